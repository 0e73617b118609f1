// Package inspect tests the commands that show traffic, against a real daemon and real traffic.
package inspect

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"

	"shunt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// ask runs a command with -o json.
func ask[T any](t *testing.T, n *harness.Node, args ...string) (answer T) {
	t.Helper()
	harness.Must(t, json.Unmarshal([]byte(n.Shunt(append(args, "-o", "json")...)), &answer))
	return answer
}

// plausible reports whether a count of some draws is within six standard deviations of a percentage.
func plausible(count, draws int, percent float64) bool {
	p := percent / 100
	return math.Abs(float64(count)-float64(draws)*p) <= 6*math.Sqrt(float64(draws)*p*(1-p))
}

// versions returns a service at 10.96.0.N whose subset vV is 10.N.0.V, and rules for it, in which to(V) is a destination.
// The subset v3 has no endpoint.
func versions(name string, n int, protocol, rules string) string {
	at := func(v int) string { return fmt.Sprintf("10.%d.0.%d", n, v) }
	var subsets []string
	for v := 1; v <= 3; v++ {
		subsets = append(subsets, fmt.Sprintf("{name: v%d, labels: {at: %s}}", v, at(v)))
		rules = strings.ReplaceAll(rules, fmt.Sprintf("to(%d)", v), fmt.Sprintf("destination: {host: %s.test, subset: v%d}", name, v))
	}
	return harness.Service(name, fmt.Sprint("10.96.0.", n), protocol, at(1), at(2)) +
		harness.Istio("DestinationRule", name, fmt.Sprintf("{host: %s.test, subsets: [%s]}", name, strings.Join(subsets, ", "))) +
		harness.Istio("VirtualService", name, fmt.Sprintf("{hosts: [%s.test], %s}", name, rules))
}

// canaries starts a daemon with an HTTP and a TCP service, whose backends are named by their addresses.
func canaries(t *testing.T) (*harness.Node, *harness.Process) {
	n := harness.New(t)
	for v := 1; v <= 2; v++ {
		web, db := fmt.Sprintf("10.1.0.%d:8080", v), fmt.Sprintf("10.2.0.%d:8080", v)
		n.HTTP(web, web)
		n.TCP(db, db)
	}
	n.Write("rules.yaml", versions("web", 1, "HTTP", `http: [
  {name: testers, match: [{headers: {x-canary: {exact: "yes"}}}, {queryParams: {canary: {regex: "1|true"}}}], route: [{to(2)}]},
  {name: batch, match: [{sourceLabels: {app: batch}}, {sourceNamespace: jobs, uri: {prefix: /jobs}}], route: [{to(2)}]},
  {name: added, match: [{uri: {exact: /added}, headers: {x-request-id: {}, x-forwarded-proto: {exact: http}}}], route: [{to(2)}]},
  {name: teapot, match: [{uri: {exact: /tea, }, ignoreUriCase: true}], directResponse: {status: 418}},
  {name: gone, match: [{uri: {prefix: /gone}}], route: [{to(3)}]},
  {name: split, match: [{uri: {prefix: /split}}], route: [{to(1), weight: 75}, {to(2), weight: 25}]},
  {name: rest, match: [{withoutHeaders: {x-canary: {}}}], route: [{to(1)}]}]`)+
		versions("db", 2, "TCP", `tcp: [
  {match: [{sourceLabels: {app: batch}}], route: [{to(2)}]},
  {match: [{sourceNamespace: jobs}], route: [{to(3)}]},
  {route: [{to(1), weight: 60}, {to(2), weight: 40}]}]`))
	return n, n.Start()
}
