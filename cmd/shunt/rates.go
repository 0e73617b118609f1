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

	const shortestName, longestName, shortestBar, longestBar = 10, 40, 10, 30
	name, bar := longestName, longestBar
	for {
		lines := rateTable(paint, rates, name, bar)
		switch over := style.Width(lines[0]) - columns; {
		case columns == 0 || over <= 0 || name == shortestName:
			return withServices(paint, rates, lines)
		case bar > shortestBar:
			bar = max(shortestBar, bar-over)
		default:
			name -= 5
		}
	}
}

// rateTable returns a heading, and a line for each rate.
func rateTable(paint style.Style, rates []inspect.Rate, nameWidth, barWidth int) []string {
	table := style.Table{Right: map[int]bool{2: true, 3: true, 4: true, 5: true, 6: true, 7: true, 8: true}}
	header := headings(paint, "ROUTE TO TOTAL RATE/s ERR P50 P99 WANT GOT")
	header[0] = "  " + header[0]
	table.Add(append(header, paint.Bold(style.Pad("SPLIT", barWidth)))...)
	for i, r := range rates {
		route, to := "", r.Destination
		if i == 0 || r.Rule() != rates[i-1].Rule() {
			route = "  " + style.Shorten(cell(r.Route), nameWidth)
		}
		if own, ok := strings.CutPrefix(to, r.Service+":"); ok {
			if to = ":" + own; strings.HasPrefix(own, strconv.Itoa(int(r.Port))+"/") {
				_, to, _ = strings.Cut(own, "/")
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
		table.Add(route, style.Shorten(cell(to), nameWidth), compact(float64(r.Total), 0), rate, errors, p50, p99, want, percent(r.Observed), split)
	}
	return table.Lines()
}

// withServices puts a title over each service's lines.
func withServices(paint style.Style, rates []inspect.Rate, table []string) []string {
	counted := map[inspect.Kind]string{
		inspect.HTTP: "requests, through the proxy", inspect.Relay: "connections, through the proxy",
		inspect.TCP: "connections, in the kernel", inspect.UDP: "UDP, in the kernel",
	}
	lines := table[:1:1]
	for i, r := range rates {
		if before := rates[max(i-1, 0)]; i == 0 || before.Service != r.Service || before.Port != r.Port || before.Kind != r.Kind {
			title := strings.TrimSuffix(fmt.Sprintf("%s:%d", cell(r.Service), r.Port), ":0")
			lines = append(lines, paint.Bold(title)+"  "+paint.Dim(counted[r.Kind]))
		}
		lines = append(lines, table[i+1])
	}
	return lines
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
