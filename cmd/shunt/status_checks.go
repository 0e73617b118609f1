package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"shunt/cmd/shunt/internal/style"
	"shunt/daemon/admin"
)

func printChecks(row func(name, format string, args ...any), paint style.Style, checks *admin.Checks) {
	if checks == nil || len(checks.Endpoints) == 0 {
		return
	}
	var counts []string
	for _, state := range slices.Sorted(maps.Keys(checks.Endpoints)) {
		counts = append(counts, fmt.Sprintf("%d %s", checks.Endpoints[state], cell(state)))
	}
	row("checks", "%s", strings.Join(counts, ", "))
	const shown = 10
	for _, e := range checks.Failing[:min(len(checks.Failing), shown)] {
		row("unhealthy", "%s of %s, for %v: %s", cell(e.Address), cell(e.Destination), time.Since(e.Since).Round(time.Second), paint.Bad(cell(e.Reason)))
	}
	if more := len(checks.Failing) - shown; more > 0 {
		row("", "%s", paint.Dim(fmt.Sprintf(`and %d more, which "shunt get endpoints" lists`, more)))
	}
}
