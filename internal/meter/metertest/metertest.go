// Package metertest reads Istio's series, for tests.
package metertest

import (
	"slices"
	"strconv"
	"strings"

	"shunt/internal/meter"
)

// Page is some series in Prometheus' text format.
type Page string

// Of returns a Meter's.
func Of(m *meter.Meter) Page {
	var text strings.Builder
	_ = m.WriteText(&text) // It is in memory.
	return Page(text.String())
}

// Sum adds up the series istio_NAME that have some labels, which are given as "name=value name=value".
func (p Page) Sum(name, labels string) (sum float64) {
	for line := range strings.Lines(string(p)) {
		rest, found := strings.CutPrefix(line, "istio_"+name+"{")
		if !found {
			continue
		}
		pairs, value, _ := strings.Cut(rest, "} ")
		lacks := func(label string) bool {
			return !strings.Contains(","+pairs+",", ","+strings.Replace(label, "=", `="`, 1)+`",`)
		}
		if !slices.ContainsFunc(strings.Fields(labels), lacks) {
			n, _ := strconv.ParseFloat(strings.TrimSpace(value), 64) // A wrong sum fails the test.
			sum += n
		}
	}
	return sum
}

// Counters returns the page without its histograms, to show in a failure.
func (p Page) Counters() (lines string) {
	for line := range strings.Lines(string(p)) {
		if strings.HasPrefix(line, "istio_") && strings.Contains(line, "_total{") {
			lines += line
		}
	}
	return lines
}
