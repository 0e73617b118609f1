//go:build compat

package compat

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"shunt/test/harness"
)

var (
	typeLine   = regexp.MustCompile(`(?m)^# TYPE (\w+) (\w+)$`)
	seriesLine = regexp.MustCompile(`(?m)^(\w+)\{(.*)\} `)
	labelPair  = regexp.MustCompile(`(\w+)=("(?:[^"\\]|\\.)*")`)
	// listedMetric is a row of docs/observing.md, which a test holds to list every metric.
	listedMetric = regexp.MustCompile("(?m)^\\| `(shunt_\\w+)` \\|")
)

func (s *showroom) offerOfMetrics() offer {
	page, found := s.Admin("/metrics"), offer{}
	for _, m := range typeLine.FindAllStringSubmatch(page, -1) {
		found.add("%s", m[1])
		found.add("%s is a %s", m[1], m[2])
	}
	for _, series := range seriesLine.FindAllStringSubmatch(page, -1) {
		for _, label := range labelPair.FindAllStringSubmatch(series[2], -1) {
			found.add("%s{%s}", series[1], label[1])
			// Alerts select by value too. Versions change, kernel tables come and go, and a draw is chance.
			if strings.HasPrefix(series[1], "shunt_") && label[1] != "version" && label[1] != "map" && series[1] != "shunt_l4_draws_total" {
				found.add("%s{%s}", series[1], label[0])
			}
		}
	}
	return found
}

func TestMetricsRemain(t *testing.T) {
	s := newShowroom(t)
	s.open(released(t))
	page, err := os.ReadFile(filepath.Join(*releasedTree, "docs", "observing.md"))
	harness.Must(t, err)
	listed := offer{}
	for _, m := range listedMetric.FindAllSubmatch(page, -1) {
		listed.add("%s", m[1])
	}
	listed.require(t, "shunt_ejections_total")
	// A request is counted after its answer has left.
	var before offer
	harness.Eventually(t, func() error {
		before = s.offerOfMetrics()
		return listed.lost(before)
	})
	before.require(t, "shunt_http_request_duration_seconds is a histogram", "shunt_build_info{version}", `shunt_workloads{state="steered"}`)

	s.open(harness.Binary())
	harness.Eventually(t, func() error { return before.lost(s.offerOfMetrics()) })
}
