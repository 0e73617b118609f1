package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"shunt/cmd/shunt/internal/style"
	"shunt/internal/inspect"
)

// rateLines lays rates out under their services, to fit some columns if that is not 0.
func rateLines(paint style.Style, rates []inspect.Rate, columns int) []string {
	if len(rates) == 0 {
		return []string{"No traffic has been steered yet."}
	}
	// Services with traffic come first, and otherwise keep their order, so that rows stay put.
	idle := map[string]int{}
	for _, r := range rates {
		if _, seen := idle[r.Service]; !seen || !r.Idle {
			idle[r.Service] = map[bool]int{true: 1}[r.Idle]
		}
	}
	slices.SortStableFunc(rates, func(a, b inspect.Rate) int { return idle[a.Service] - idle[b.Service] })

	const shortestBar, longestBar = 10, 30
	table := rateTable(paint, rates, longestBar, columns)
	if over := table.Width() - columns; columns > 0 && over > 0 {
		table = rateTable(paint, rates, max(shortestBar, longestBar-over), columns)
	}
	// Below the usual width the names need the room.
	for rank, column := range []int{2, 5, 9} {
		if columns > 0 && columns < style.UsualColumns {
			table.Columns[column].Rank = rank + 1
		}
	}
	return table.Lines(columns)
}

// counted says what the figures of each kind of rule count, at length and in brief.
var counted = map[inspect.Kind][2]string{
	inspect.HTTP: {"requests, through the proxy", "requests"}, inspect.Relay: {"connections, through the proxy", "relayed"},
	inspect.TCP: {"connections, in the kernel", "kernel"}, inspect.UDP: {"UDP, in the kernel", "kernel UDP"},
}

// rateTable has a row for each rate, and a title over each service's rows.
func rateTable(paint style.Style, rates []inspect.Rate, barWidth, columns int) style.Table {
	table := style.Table{Style: paint, Columns: []style.Column{{Heading: "  ROUTE", Spills: true}, {Heading: "TO", Spills: true}}}
	for heading := range strings.FieldsSeq("TOTAL RATE/s ERR P50 P99 WANT GOT") {
		table.Columns = append(table.Columns, style.Column{Heading: heading, Right: true})
	}
	table.Columns = append(table.Columns, style.Column{Heading: "SPLIT"})
	for i, r := range rates {
		route, title := "", ""
		if i == 0 || r.Rule() != rates[i-1].Rule() {
			route = "  " + cell(r.Route)
		}
		if before := rates[max(i-1, 0)]; i == 0 || before.Service != r.Service || before.Port != r.Port || before.Kind != r.Kind {
			name := paint.Bold(strings.TrimSuffix(fmt.Sprintf("%s:%d", cell(r.Service), r.Port), ":0")) + "  "
			if title = name + paint.Dim(counted[r.Kind][0]); columns > 0 && style.Width(title) > columns {
				title = name + paint.Dim(counted[r.Kind][1])
			}
		}
		errors, p50, p99, want, split := "0%", "-", "-", "-", paint.Bar(r.Observed/100, barWidth)
		if r.ErrorPercent > 0 {
			errors = paint.Bad(percent(r.ErrorPercent))
		}
		if r.P50 > 0 {
			p50, p99 = milliseconds(r.P50), milliseconds(r.P99)
		}
		if r.Configured > 0 {
			want, split = percent(r.Configured), paint.Gauge(r.Observed/100, r.Configured/100, barWidth)
		}
		rate := compact(r.PerSecond, 1)
		if r.Idle {
			rate = paint.Dim("idle")
		}
		table.Rows = append(table.Rows, style.Row{Title: title, Cells: []string{
			route, cell(relativeTo(r.Service, r.Port, r.Destination)), compact(float64(r.Total), 0), rate, errors, p50, p99, want, percent(r.Observed), split,
		}})
	}
	return table
}

// percent does not round a little to nothing, or nearly all to all.
func percent(p float64) string {
	if p > 0 && p < 9.95 || p > 99.5 && p < 100 {
		return fmt.Sprintf("%.1f%%", min(max(p, 0.1), 99.9))
	}
	return fmt.Sprintf("%.0f%%", p)
}

// compact writes a number in at most five columns.
func compact(n float64, decimals int) string {
	unit := ""
	for _, next := range []string{"k", "M", "G", "T"} {
		if math.Round(n) < 10_000 {
			break
		}
		n, unit, decimals = n/1000, next, 1
	}
	if n >= 99.95 {
		decimals = 0
	}
	return strconv.FormatFloat(n, 'f', decimals, 64) + unit
}
