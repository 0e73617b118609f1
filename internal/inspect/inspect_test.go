package inspect

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"shunt/config"
)

func TestTargets(t *testing.T) {
	for target, want := range map[string]string{
		"reviews":                    ` reviews 80 reviews / ""`,
		"reviews/a%2Fb?x#fragment":   `http reviews 80 reviews /a%2Fb?x ""`,
		"HTTPS://me@Shop.Test.?q":    `https shop.test 443 Shop.Test. /?q "shop.test"`,
		"tls://[fd00::1]:8443":       `tls fd00::1 8443 [fd00::1]:8443 / ""`,
		"udp://10.0.0.1:53":          `udp 10.0.0.1 53 10.0.0.1:53 / ""`,
		"web:80/go?to=http://other/": `http web 80 web:80 /go?to=http://other/ ""`,
		"fd00::1":                    "error", "web:65536": "error", "web:0": "error", "http:///": "error", "udp://dns": "error",
	} {
		q, err := ParseTarget(target)
		got := fmt.Sprintf("%s %s %d %s %s %q", q.Scheme, q.Host, q.Port, q.Authority, q.Path, q.SNI)
		if err != nil {
			got = "error"
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", target, got, want)
		}
	}
}

const secureRules = `
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: api}
spec:
  hosts: [api.test]
  addresses: [10.96.0.1]
  ports: [{number: 443, name: tls, protocol: TLS}, {number: 80, name: http, protocol: HTTP}, {number: 53, name: dns, protocol: UDP}]
  resolution: STATIC
  endpoints: [{address: "fd00::1"}]
---
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: {name: edge}
spec:
  servers:
    - {port: {number: 8080, name: http, protocol: HTTP}, hosts: [api.test], tls: {httpsRedirect: true}}
    - {port: {number: 8443, name: https, protocol: HTTPS}, hosts: [api.test], tls: {mode: SIMPLE, serverCertificate: /c, privateKey: /k}}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: api}
spec:
  hosts: [api.test]
  gateways: [mesh, edge]
  tls: [{match: [{sniHosts: [api.test], gateways: [mesh]}], route: [{destination: {host: api.test, port: {number: 443}}}]}]
  http: [{name: secure, match: [{scheme: {exact: https}}], route: [{destination: {host: api.test, port: {number: 80}}}]}]
`

func TestTLSGatewaysAndFamilies(t *testing.T) {
	p, diagnostics := config.Load(config.Options{}, config.Input{Name: "api.yaml", Data: []byte(secureRules)})
	if diagnostics.HasErrors() {
		t.Fatal(diagnostics)
	}
	for line, want := range map[string]string{
		"https://api.test":               "proxy forwarded 0 api.tls[0] ready",
		"tls://10.96.0.1":                "proxy forwarded 0 default ready",
		"http://api.test":                "proxy answered 404",
		"udp://api.test:53":              "kernel forwarded 0 default other-family",
		"https://api.test:8443 gateway":  "listener forwarded 0 secure ready",
		"https://else.test:8443 gateway": "listener refused 0",
		"http://api.test:8080 gateway":   "listener answered 301",
		"http://localhost:8080":          "listener answered 404",
		"http://10.0.0.9:8080":           "none untouched 0",
	} {
		target, _, atGateway := strings.Cut(line, " ")
		q, err := ParseTarget(target)
		if q.Gateway, q.Caller.Namespace = atGateway, "default"; err != nil {
			t.Fatal(err)
		}
		q.Sources = []netip.Addr{netip.MustParseAddr("10.0.0.1")}
		a := View{Plan: p}.Explain(q)
		got := fmt.Sprintf("%s %s %d", a.Plane, a.Outcome, a.Status)
		if a.Rule != nil {
			got += fmt.Sprintf(" %s %s", a.Rule.Name, a.Destinations[0].Endpoints[0].State)
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", line, got, want)
		}
	}
}

func TestWildcardsAndOtherPorts(t *testing.T) {
	const entry = "---\n{apiVersion: networking.istio.io/v1, kind: ServiceEntry, metadata: {name: %s}, spec: {ports: [{number: 80, protocol: HTTP}], %s}}\n"
	p, _ := config.Load(config.Options{AssignAddresses: true},
		config.Input{Name: "db.hcl", Data: []byte(`service { name = "db", address = "10.1.0.9" }`)},
		config.Input{Name: "a.yaml", Data: []byte(fmt.Sprintf(entry, "a", `hosts: ["*.a.test"], addresses: [10.96.0.1]`) +
			fmt.Sprintf(entry, "b", "hosts: [real.a.test]") + fmt.Sprintf(entry, "c", "hosts: [c.test], resolution: DNS"))})
	explain := func(target string) Answer {
		q, _ := ParseTarget(target)
		return View{Plan: p}.Explain(q)
	}
	for target, want := range map[string]netip.Addr{"x.a.test": netip.MustParseAddr("10.96.0.1"), "real.a.test": elsewhere} {
		if got := explain(target).Dialled.Addr(); got != want {
			t.Errorf("%s is at %s, want %s", target, got, want)
		}
	}
	if got := explain("tcp://db.service.consul:22").Destinations[0].Endpoints[0].Address; got != "10.1.0.9:*" {
		t.Errorf("an endpoint on the dialled port is shown as %s", got)
	}
}

func TestRates(t *testing.T) {
	sample := func(second int64, a, b, refused uint64) Sample {
		s := Sample{time.Unix(second, 0), []Counter{
			{Leg: Leg{Destination: "a"}, Count: a, Errors: a / 10}, {Leg: Leg{Destination: "b"}, Count: b}, {Count: refused, Errors: refused, Drawn: true},
		}}
		s.Counters[0].Buckets[2] = a // From 0.5 to 1 ms.
		return s
	}
	before := sample(0, 100, 100, 0)
	for name, c := range map[string]struct {
		now  Sample
		want string
	}{
		"busy":      {sample(2, 130, 110, 10), "15/s 75% 10% 0.75ms false, 25% refused"},
		"idle":      {sample(2, 100, 100, 0), "0/s 50% 10% 0.75ms true, 0% refused"},
		"restarted": {sample(2, 120, 40, 0), "60/s 75% 10% 0.75ms false, 0% refused"},
	} {
		r := c.now.Since(before)
		if got := fmt.Sprintf("%g/s %g%% %g%% %gms %v, %g%% refused", r[0].PerSecond, r[0].Observed, r[0].ErrorPercent, r[0].P50, r[0].Idle, r[2].Observed); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
