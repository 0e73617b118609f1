package main

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"shunt/cmd/shunt/internal/style"
	"shunt/config/model"
	"shunt/internal/inspect"
)

// shownEndpoints is how many of a destination's endpoints "shunt explain" lists as text.
const shownEndpoints = 6

func printAnswer(s sheet, a *inspect.Answer) {
	s.text("request", a.Request)
	caller := "namespace " + cmp.Or(inspect.DescribeCaller(a.Caller), "none")
	if a.Source.IsValid() {
		caller += ", from " + a.Source.String()
	}
	if a.Plane != inspect.Listener {
		s.text("caller", caller)
		s.text("dials", a.Transport+" "+a.Dialled.String())
	}
	if a.Service != "" {
		s.section("service", strings.TrimSpace(style.Safe(a.Service)+"  "+s.cite(a, a.Origin)))
	}
	s.section("steering", s.Accent(string(a.Plane))+": "+style.Safe(a.Why))
	if a.Termination.File != "" {
		s.section("tls", "terminated  "+s.cite(a, a.Termination))
	}
	s.section("policies", s.access(a, a.Access, false)...)
	s.section("rules", s.rules(a)...)
	s.section("outcome", s.outcome(a)...)
	if a.Outcome == inspect.Forwarded && a.Request != "" {
		timeout := cmp.Or(a.Timeout, "none")
		if a.IdleTimeout != "" {
			timeout += "; " + a.IdleTimeout + " when idle"
		}
		s.text("timeout", timeout)
		s.text("retries", describeRetries(a.Retries))
	}
	s.text("faults", a.Faults...)
	s.text("mirrors", a.Mirrors...)
	if a.RateLimits > 0 {
		s.text("limits", plural(a.RateLimits, "rate limit")+" may answer 429")
	}
	var opaque []string
	for _, key := range slices.Sorted(maps.Keys(a.Opaque)) {
		opaque = append(opaque, key+"="+a.Opaque[key])
	}
	s.text("opaque", opaque...)
	s.text("note", a.Notes...)
}

// cite marks a line that is no longer the file's, but that of its last good version.
func (s sheet) cite(a *inspect.Answer, o model.Origin) string {
	text := s.Dim(style.Safe(o.String()))
	if slices.Contains(a.LastGood, o.File) {
		text += " " + s.Warn("(last good version)")
	}
	return text
}

func (s sheet) rules(a *inspect.Answer) (lines []string) {
	add := func(mark string, r *inspect.Rule) {
		lines = append(lines, strings.TrimSpace(mark+" "+style.Safe(r.Name)+"  "+s.cite(a, r.Origin)), "    "+style.Safe(r.Why))
	}
	for _, missed := range a.Missed {
		if missed.Percent > 0 {
			add(s.Warn("?"), &missed)
		} else {
			add(s.Bad("✗"), &missed)
		}
	}
	if a.Rule != nil {
		add(s.Good("✓"), a.Rule)
	}
	return lines
}

func (s sheet) outcome(a *inspect.Answer) (lines []string) {
	reason := style.Safe(a.Reason)
	if reason != "" {
		reason = ": " + reason
	}
	switch a.Outcome {
	case inspect.Untouched:
		return []string{"goes where it was dialled" + reason}
	case inspect.Refused:
		return []string{s.Bad("refused") + reason}
	case inspect.Answered:
		status := strings.TrimSpace(fmt.Sprint(a.Status, " ", http.StatusText(a.Status)))
		if lines = []string{"the proxy answers " + paintStatus(s.Style, a.Status, status) + reason}; a.Location != "" {
			lines = append(lines, "location: "+style.Safe(a.Location))
		}
	case inspect.Forwarded:
		for _, d := range a.Destinations {
			lines = append(lines, s.destination(a, &d)...)
		}
	}
	return lines
}

func (s sheet) destination(a *inspect.Answer, d *inspect.Destination) []string {
	how := d.Balancer
	if how == model.OriginalDestination.String() {
		how = "to the address that was dialled"
	}
	if d.TLS {
		how += ", over TLS"
	}
	lines := []string{fmt.Sprintf("%s %4s  %s  %s", s.Bar(d.Percent/100, 10), inspect.Percent(d.Percent), s.Accent(style.Safe(d.Name)), s.Dim(how))}
	if d.Problem != "" {
		lines = append(lines, s.Bad("fails")+": "+style.Safe(d.Problem))
	}
	endpoints := style.Table{Columns: []style.Column{{}, {Spills: true}, {}, {}, {Rank: 1, List: true}}}
	for _, e := range d.Endpoints[:min(len(d.Endpoints), shownEndpoints)] {
		weight := ""
		if e.Weight > 1 {
			weight = fmt.Sprint("weight ", e.Weight)
		}
		details := describeFailures(e.Failures)
		if e.Problem != "" {
			details = append([]string{style.Safe(e.Problem)}, details...)
		}
		endpoints.Rows = append(endpoints.Rows, style.Row{
			Cells:   []string{e.Address, style.Safe(e.Hostname), paintState(s.Style, e.State), weight, style.List(labelPairs(e.Labels))},
			Details: details,
		})
	}
	const indent = 14 // That of the section, and of the destination.
	if lines = append(lines, endpoints.Lines(max(0, s.columns-indent))...); len(d.Endpoints) > shownEndpoints {
		lines = append(lines, s.Dim(fmt.Sprintf("and %d more", len(d.Endpoints)-shownEndpoints)))
	}
	for i := range d.Access {
		lines = append(lines, s.access(a, &d.Access[i], len(d.Access) > 1)...)
	}
	for _, change := range d.Changes {
		lines = append(lines, s.Warn("→")+" "+style.Safe(change))
	}
	for i := 1; i < len(lines); i++ {
		lines[i] = "    " + lines[i]
	}
	return lines
}

func describeRetries(r *inspect.Retries) string {
	text := "none"
	if r.Attempts > 0 && len(r.On) > 0 {
		text = fmt.Sprintf("up to %d, on %s", r.Attempts, strings.Join(r.On, ", "))
	}
	if r.TryTimeout != "" {
		text += "; " + r.TryTimeout + " for each try"
	}
	return text
}

func paintStatus(paint style.Style, status int, text string) string {
	switch {
	case status >= http.StatusInternalServerError || status == 0:
		return paint.Bad(text)
	case status >= http.StatusBadRequest:
		return paint.Warn(text)
	}
	return paint.Good(text)
}

func paintState(paint style.Style, state inspect.State) string {
	switch state {
	case inspect.Ready:
		return paint.Good(string(state))
	case inspect.Ejected, inspect.Unhealthy, inspect.Missing:
		return paint.Bad(string(state))
	default:
		return paint.Warn(string(state))
	}
}
