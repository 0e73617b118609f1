package inspect

import (
	"strings"
	"testing"
	"unicode/utf8"

	"shunt/internal/inspect"
	"shunt/test/harness"
)

func TestEndpointsShowTheirFailures(t *testing.T) {
	n := harness.New(t)
	n.HTTP("good", "10.1.0.1:8080")
	n.Write("rules.yaml", harness.Service("web", "10.96.0.1", "HTTP", "10.1.0.1", "10.1.0.2")+harness.Service("db", "10.96.0.2", "TCP", "10.2.0.1")+
		harness.Istio("DestinationRule", "web", "{host: web.test, trafficPolicy: {loadBalancer: {simple: ROUND_ROBIN}}}")+
		harness.Istio("VirtualService", "web", "{hosts: [web.test], http: [{route: [{destination: {host: web.test}}], retries: {attempts: 0}}]}"))
	n.Start()
	client := n.Client()
	client.Send(harness.Request{URL: harness.Web, Times: 10})
	client.Send(harness.Request{URL: harness.DB, Times: 3})
	const failures = `connect ×5, last \w+ ago \(connection refused\)`
	says(t, n, 0, "get ep", `10.1.0.1:8080 +ready +1 +0 +\S+ +0$`, `10.1.0.2:8080 +ready .* 5\n +`+failures, `10.2.0.1:8080 +ready .* unseen$`, "^unseen: the kernel")
	says(t, n, 0, "get ep -o wide", `10.1.0.2:8080 +ready .* 5: `+failures)
	says(t, n, 0, "explain http://web.test/", `10.1.0.2:8080 +ready .*\n +`+failures)
	got := ask[[]inspect.Endpoint](t, n, "get", "ep")
	if len(got) != 3 || got[0].FailuresSeen != inspect.SeesNone || got[2].FailuresSeen != inspect.SeesAll || len(got[2].Failures) != 1 || got[2].Failures[0].Count != 5 {
		t.Errorf("endpoints: %+v", got)
	}
}

func TestLongNamesFitEightyColumnsWhole(t *testing.T) {
	const (
		service = "product-recommendations.storefront-production.svc.cluster.local"
		subset  = "canary-2026-12-release-candidate-"
		route   = "beta-testers-in-northern-europe"
	)
	n := harness.New(t)
	n.HTTP("v1", "10.1.0.1:8080")
	rules := versions("web", 1, "HTTP", `http: [{name: `+route+`, match: [{uri: {prefix: /beta}}], route: [{to(1), weight: 50}, {to(2), weight: 50}]},
  {name: rest, route: [{to(1), weight: 50}, {destination: {host: other.storefront-production.svc.cluster.local}, weight: 50}]}]`)
	n.Write("rules.yaml", strings.NewReplacer("web.test", service, "name: v", "name: "+subset, "subset: v", "subset: "+subset).Replace(rules))
	n.Write("broken.yaml", harness.Istio("VirtualService", "broken", "{hosts: [a], http: [{route: [{destination: {host: a}}], timeuot: 1s}]}"))
	n.Start()
	client := n.Client("--namespace", "storefront-production", "--label", "app.kubernetes.io/name=checkout,app.kubernetes.io/instance=checkout-eu,pod-template-hash=7d9f8b6c5d,app=checkout")
	for _, path := range []string{"/beta", "/"} {
		client.Send(harness.Request{URL: harness.Web + path, Times: 20})
	}
	n.Env = append(n.Env, "COLUMNS=80")
	for command, names := range map[string][]string{
		"top --interval 100ms":               {service, route, subset + "1", subset + "2"},
		"top --interval 100ms -n default":    {service},
		"get svc":                            {service},
		"get routes":                         {service, route, subset + "1", subset + "2"},
		"get ep":                             {service, subset + "1", subset + "2"},
		"get workloads":                      {"storefront-production", "app=checkout"},
		"get vs,dr,se":                       {"default/web"},
		"status":                             {"broken.yaml"},
		"explain http://10.96.0.1/beta/test": {route},
	} {
		for line := range strings.Lines(says(t, n, 0, command, names...)) {
			// Prose keeps a longer word whole, on a line of its own.
			if utf8.RuneCountInString(strings.TrimSuffix(line, "\n")) > 80 && len(strings.Fields(line)) > 1 {
				t.Errorf("%s has the line %q", command, line)
			}
		}
	}
	says(t, n, 0, "top --interval 100ms -n other", "No traffic")
	says(t, n, 0, "get workloads -o wide", "app.kubernetes.io/instance=checkout-eu,pod-template-hash=7d9f8b6c5d")
}
