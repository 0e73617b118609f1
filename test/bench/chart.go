package main

import (
	"fmt"
	"html"
)

var colours = map[verdict]string{met: "#2a7ab0", missed: "#e08a2e", unresolved: "#a0a6ad"}

// drawChart shows each ratio as a bar that is longer where shunt does better, with its interval.
func drawChart(ratios []ratio) []byte {
	const left, scale, longest, row, top = 520.0, 180.0, 2.0, 24, 44
	height := top + row*len(ratios) + 10
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="940" height="%d" font-family="sans-serif" font-size="12">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="10" y="20" font-size="13" font-weight="bold">How many times as good as its rival shunt is. Whiskers are 95%% intervals. Orange misses its target; grey is not resolved.</text>
`, height)
	x := func(value float64) float64 { return left + scale*min(max(value, 0), longest) }
	for i, r := range ratios {
		value, low, high, colour := r.value, r.low, r.high, colours[r.verdict]
		if r.lower {
			value, low, high = 1/value, 1/high, 1/max(low, 0)
		}
		y := top + row*i
		svg = fmt.Appendf(svg, `<text x="%.0f" y="%d" text-anchor="end">%s</text>
<rect x="%.0f" y="%d" width="%.1f" height="16" fill="%s"/><path d="M%.1f %dH%.1f" stroke="#222"/><text x="%.1f" y="%d">%.2f</text>
`, left-8, y+12, html.EscapeString(r.work+": "+r.name+", against "+r.rival),
			left, y, x(value)-left, colour, x(low), y+8, x(high), x(high)+6, y+12, value)
	}
	return fmt.Appendf(svg, `<path d="M%.0f %dV%d" stroke="#222" stroke-dasharray="3"/><text x="%.0f" y="%d" text-anchor="middle">1</text>
</svg>
`, x(1), top-4, height-6, x(1), top-8)
}
