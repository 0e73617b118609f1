package main

import (
	"fmt"
	"html"
)

// drawChart shows each ratio as a bar that is longer where shunt does better, with its spread.
func drawChart(ratios []ratio) []byte {
	const left, scale, longest, row, top = 450.0, 180.0, 2.0, 24, 44
	height := top + row*len(ratios) + 10
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="880" height="%d" font-family="sans-serif" font-size="12">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="10" y="20" font-size="14" font-weight="bold">How many times as good as its rival shunt is. Whiskers span the rounds; orange misses its target.</text>
`, height)
	x := func(value float64) float64 { return left + scale*min(value, longest) }
	for i, r := range ratios {
		median, low, high, colour := r.median, r.low, r.high, "#2a7ab0"
		if r.lower {
			median, low, high = 1/median, 1/high, 1/low
		}
		if !r.met() {
			colour = "#e08a2e"
		}
		y := top + row*i
		svg = fmt.Appendf(svg, `<text x="%.0f" y="%d" text-anchor="end">%s</text>
<rect x="%.0f" y="%d" width="%.1f" height="16" fill="%s"/><path d="M%.1f %dH%.1f" stroke="#222"/><text x="%.1f" y="%d">%.2f</text>
`, left-8, y+12, html.EscapeString(r.work+": "+r.unit+", against "+r.rival),
			left, y, x(median)-left, colour, x(low), y+8, x(high), x(high)+6, y+12, median)
	}
	return fmt.Appendf(svg, `<path d="M%.0f %dV%d" stroke="#222" stroke-dasharray="3"/><text x="%.0f" y="%d" text-anchor="middle">1</text>
</svg>
`, x(1), top-4, height-6, x(1), top-8)
}
