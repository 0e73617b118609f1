package istio_test

import (
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
)

func TestServiceEntryAnalysis(t *testing.T) {
	const (
		one, two = "hosts: [a.test], ", "hosts: [a.test, b.test], "
		tcp      = "ports: [{number: 5432, name: db, protocol: TCP}], "
		web      = "ports: [{number: 443, name: web, protocol: HTTP}], "
		secure   = "ports: [{number: 443, name: web, protocol: TLS}], "
	)
	entry := func(name, fields string) string { return resource("ServiceEntry", name, "{"+fields+"}") }
	// Each has an entry that draws the warning, and the nearest one that does not.
	for want, c := range map[string][2]string{
		"allows a range only": {
			entry("a", one+tcp+"addresses: [10.0.0.0/24], resolution: DNS"), entry("a", one+tcp+"addresses: [10.0.0.0/24], resolution: NONE")},
		"one endpoint at most": {
			entry("a", one+web+"resolution: DNS_ROUND_ROBIN, endpoints: [{address: x.test}, {address: y.test}]"),
			entry("a", one+web+"resolution: DNS, endpoints: [{address: x.test}, {address: y.test}]")},
		"nothing tells these hosts apart": {
			entry("a", two+tcp+"addresses: [10.0.0.1], resolution: DNS"), entry("a", two+tcp+"resolution: DNS")},
		`refuses "my_port"`: {
			entry("a", one+"ports: [{number: 80, name: my_port, protocol: HTTP}]"), entry("a", one+"ports: [{number: 80, name: my-port, protocol: HTTP}]")},
		"selects no workload": {
			entry("a", one+web+"resolution: STATIC, workloadSelector: {}"), entry("a", one+web+"resolution: STATIC, workloadSelector: {labels: {a: b}}")},
		"so this has no effect": {entry("a", one+web+"workloadSelector: {labels: {a: b}}"), entry("a", one+web)},
		"has no wildcards":      {entry("a", one+web+"resolution: STATIC, workloadSelector: {labels: {a: 'b*'}}"), entry("a", one+web)},
		"listed twice":          {entry("a", one+web+"exportTo: [., default]"), entry("a", one+web+"exportTo: [., other]")},
		"to every namespace":    {entry("a", one+web+"exportTo: [., '*']"), entry("a", one+web+"exportTo: ['*']")},
		"beside other entries":  {entry("a", one+web+"exportTo: [., '~']"), entry("a", one+web+"exportTo: ['~']")},
		"port 443 of a.test has the protocol tls here and the conflicting protocol http at 0.yaml:2": {
			entry("a", one+web) + entry("b", two+secure), entry("a", one+web) + entry("b", one+tcp)},
		"conflicting protocol": {
			entry("a, namespace: x", one+web+"exportTo: [.]") + entry("b, namespace: y", one+secure+"exportTo: [x]"),
			entry("a, namespace: x", one+web+"exportTo: [.]") + entry("b, namespace: y", one+secure+"exportTo: [.]")},
	} {
		opts := config.Options{AssignAddresses: true}
		_, diags := configtest.Load(opts, c[0])
		if configtest.Says(t, diags, model.Warning, want); diags.HasErrors() {
			t.Errorf("%s does not load: %v", c[0], diags)
		}
		_, diags = configtest.Load(opts, c[1])
		for _, d := range diags {
			if d.Severity == model.Error || strings.Contains(d.Message, want) {
				t.Errorf("%s draws %v", c[1], d)
			}
		}
	}
}
