package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"shunt/cmd/shunt/internal/style"
	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

var endpoints = listing[inspect.Endpoint]{
	fetch: func(s *subject) ([]inspect.Endpoint, error) {
		return report(s, admin.EndpointsPath, inspect.View.Endpoints)
	},
	identify: func(e inspect.Endpoint) identity {
		return identity{names: []string{e.Destination}, namespace: e.Namespace, labels: e.Labels, file: e.Origin.File}
	},
	table: endpointTable, legend: endpointLegend,
}

func endpointTable(l look, all []inspect.Endpoint) style.Table {
	table := style.Table{Style: l.Style, Columns: []style.Column{
		{Heading: "DESTINATION", Spills: true}, {Heading: "ENDPOINT", Spills: true}, {Heading: "STATE"},
		{Heading: "WEIGHT", Rank: 1}, {Heading: "TIER", Rank: 2}, {Heading: "LABELS", Rank: 3, List: true}, {Heading: "FAILURES"}, versionColumn,
	}}
	for _, e := range all {
		state, details := l.explained(paintState(l.Style, e.State), e.Problem)
		weight, tier := "-", "-"
		if e.State != inspect.Missing {
			weight, tier = strconv.Itoa(int(e.Weight)), strconv.Itoa(int(e.Priority))
		}
		failures := countFailures(l.Style, &e)
		if kinds := describeFailures(e.Failures); l.narrow {
			details = append(details, kinds...)
		} else if len(kinds) > 0 {
			failures += ": " + strings.Join(kinds, "; ")
		}
		table.Rows = append(table.Rows, style.Row{Details: details, Cells: []string{
			cell(e.Destination), cell(strings.TrimSpace(e.Address + " " + e.Hostname)), state, weight, tier, labelsCell(e.Labels), failures, l.version(e.Origin.File),
		}})
	}
	return table
}

// countFailures never says 0 of an endpoint that may fail unseen.
func countFailures(paint style.Style, e *inspect.Endpoint) string {
	var count uint64
	for _, f := range e.Failures {
		count += f.Count
	}
	text := strconv.FormatUint(count, 10)
	if count > 0 {
		text = paint.Bad(text)
	}
	switch {
	case e.FailuresSeen == "":
		return ""
	case e.FailuresSeen == inspect.SeesAll:
		return text
	case e.FailuresSeen == inspect.SeesNone && count == 0:
		return paint.Dim("unseen")
	}
	return text + paint.Dim("+unseen")
}

// describeFailures has a phrase for each kind, as in "connect ×3, last 2s ago (connection refused)".
func describeFailures(failures []inspect.Failure) (phrases []string) {
	for _, f := range failures {
		phrase := fmt.Sprintf("%s ×%d, last %v ago", f.Kind, f.Count, max(0, time.Since(f.Last)).Round(time.Second))
		// The row has the address already.
		cause := f.Cause
		if _, rest, ok := strings.Cut(cause, ": "); ok && strings.HasPrefix(cause, "dial ") {
			cause = strings.TrimPrefix(rest, "connect: ")
		}
		if cause != "" {
			phrase += " (" + cell(cause) + ")"
		}
		phrases = append(phrases, phrase)
	}
	return phrases
}

func endpointLegend(all []inspect.Endpoint) (legend []string) {
	if slices.ContainsFunc(all, func(e inspect.Endpoint) bool { return len(e.Failures) > 0 }) {
		legend = append(legend, fmt.Sprintf("Failures are the proxy's tries in the last %.0f minutes.", inspect.FailureWindow.Minutes()))
	}
	if slices.ContainsFunc(all, func(e inspect.Endpoint) bool { return e.FailuresSeen != "" && e.FailuresSeen != inspect.SeesAll }) {
		legend = append(legend, "unseen: the kernel steers there, and does not learn whether a connection works.")
	}
	return legend
}
