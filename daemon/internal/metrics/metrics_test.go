package metrics

import (
	"encoding/json"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"shunt/daemon/admin"
	"shunt/internal/identity"
	"shunt/internal/meter"
	"shunt/l7"
	"shunt/l7/stats"
	"shunt/l7/upstream"
	kernel "shunt/maps"
)

// exported scrapes a Sample that has something of every kind, and returns each metric's labels.
func exported(t *testing.T) map[string][]string {
	row := stats.Row{Key: stats.Key{Service: "not UTF-8: \xff"}, Outcomes: []stats.Count{{Count: 1}}}
	for i := range row.Events {
		row.Events[i] = 1
	}
	relayed := row
	relayed.Relayed = true
	certificates := &admin.Identity{Summary: identity.Summary{Expires: time.Now(), Roots: make([]identity.Root, 1)}}
	checks := &admin.Checks{Failing: make([]admin.FailingEndpoint, 1)}
	families, err := Registry(func() Sample {
		return Sample{
			Status:   admin.Status{Rules: admin.Rules{Sources: []admin.Source{{Stale: true}}}, Listeners: make([]admin.Listener, 1), Lease: new(admin.Lease), Identity: certificates, Checks: checks},
			Meter:    meter.New(meter.Options{}),
			Verdicts: make([]kernel.Count, 1), Draws: make([]kernel.Draw, 1), Tables: make([]kernel.Usage, 1), Datagrams: make([]l7.UDPReport, 1),
			Proxy: l7.Report{
				Rows: []stats.Row{row, relayed}, Ejections: make([]upstream.Ejection, 1),
				Policies: map[l7.PolicyOutcome]uint64{{}: 1}, Keys: make([]l7.KeyStatus, 1),
			},
		}
	}).Gather()
	if err != nil {
		t.Fatal(err)
	}
	labels, own := map[string][]string{}, 0
	for _, family := range families {
		var names []string
		for _, pair := range family.GetMetric()[0].GetLabel() {
			names = append(names, pair.GetName())
		}
		if labels[family.GetName()] = names; strings.HasPrefix(family.GetName(), "shunt_") {
			own++
		}
	}
	if own != len(descriptions) {
		t.Fatalf("%d metrics are defined, and the sample gives %d", len(descriptions), own)
	}
	return labels
}

func read(t *testing.T, path string) []byte {
	data, err := os.ReadFile("../../../" + path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestThePageListsEveryMetric(t *testing.T) {
	listed := map[string][]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `(shunt_\\w+)` \\|([^|]*)\\|").FindAllStringSubmatch(string(read(t, "docs/observing.md")), -1) {
		listed[row[1]] = slices.Sorted(strings.FieldsSeq(strings.ReplaceAll(row[2], ",", "")))
	}
	for name, labels := range exported(t) {
		if got, ok := listed[name]; strings.HasPrefix(name, "shunt_") && (!ok || !slices.Equal(got, labels)) {
			t.Errorf("docs/observing.md must list %s, with the labels %v", name, labels)
		}
		delete(listed, name)
	}
	if len(listed) > 0 {
		t.Errorf("docs/observing.md lists %v, which are not exported", slices.Sorted(maps.Keys(listed)))
	}
}

func expressions(t *testing.T) (all []string) {
	var dashboard struct {
		Templating struct {
			List []struct{ Type, Query string }
		}
		Panels []struct{ Targets []struct{ Expr string } }
	}
	var alerts struct {
		Groups []struct{ Rules []struct{ Expr string } }
	}
	if err := json.Unmarshal(read(t, "deploy/monitoring/dashboard.json"), &dashboard); err != nil {
		t.Fatal(err)
	}
	if err := yaml.Unmarshal(read(t, "deploy/monitoring/alerts.yaml"), &alerts); err != nil {
		t.Fatal(err)
	}
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			all = append(all, variable.Query)
		}
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			all = append(all, target.Expr)
		}
	}
	for _, rule := range alerts.Groups[0].Rules {
		all = append(all, rule.Expr)
	}
	return all
}

func TestDashboardAndAlertsNameRealMetricsAndLabels(t *testing.T) {
	metrics := exported(t)
	const histogram = "shunt_http_request_duration_seconds"
	metrics[histogram+"_bucket"] = append(slices.Clone(metrics[histogram]), "le")
	delete(metrics, histogram)
	metric, word := regexp.MustCompile(`\b(shunt|process|go)_\w+`), regexp.MustCompile(`\w+`)
	labelled := regexp.MustCompile(`(?:by|on|ignoring) \(([^)]*)\)|(\w+)(?:=~|!=|=)"`)
	for _, query := range expressions(t) {
		known, names := []string{"job", "instance", "__name__"}, metric.FindAllString(query, -1)
		if len(names) == 0 {
			t.Errorf("%q names no metric", query)
		}
		for _, name := range names {
			labels, ok := metrics[name]
			if known = append(known, labels...); !ok {
				t.Errorf("%s: there is no metric %s", query, name)
			}
		}
		for _, use := range labelled.FindAllStringSubmatch(query, -1) {
			for _, label := range word.FindAllString(use[1]+use[2], -1) {
				if !slices.Contains(known, label) {
					t.Errorf("%s: there is no label %s", query, label)
				}
			}
		}
	}
}
