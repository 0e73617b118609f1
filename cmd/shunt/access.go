package main

import (
	"fmt"
	"strings"

	"shunt/cmd/shunt/internal/style"
	"shunt/internal/inspect"
)

// access describes what the policies make of some traffic. With named, it says at which endpoints.
func (s sheet) access(answer *inspect.Answer, a *inspect.Access, named bool) (lines []string) {
	if a == nil {
		return nil
	}
	verdict := s.Good("allowed")
	switch {
	case a.Plane == inspect.Nobody:
		verdict = s.Warn("not judged")
	case a.Status != 0:
		verdict = s.Bad(fmt.Sprint("denied with ", a.Status))
	case !a.Allowed:
		verdict = s.Bad("denied")
	}
	if named {
		verdict += " at " + style.Safe(a.Endpoints[0])
		if more := len(a.Endpoints) - 1; more > 0 {
			verdict += fmt.Sprintf(" and %d more", more)
		}
	}
	lines = []string{strings.TrimSpace(verdict + ": " + style.Safe(a.Why) + "  " + s.cite(answer, a.Origin))}
	if a.Audit != "" {
		lines = append(lines, "  audited by "+style.Safe(a.Audit))
	}
	if a.DryRun != "" {
		lines = append(lines, "  on dry run, "+style.Safe(a.DryRun))
	}
	mode := ""
	if a.Mode != "" {
		mode = "; the port is " + a.Mode
	}
	switch {
	case a.Encrypted:
		lines = append(lines, "  mutual TLS from "+style.Safe(a.Identity)+" to "+style.Safe(strings.Join(a.ServerIdentities, " or "))+mode)
	case a.Mode != "" || a.Plane == inspect.Nobody:
		lines = append(lines, "  no mutual TLS"+mode)
	}
	return lines
}
