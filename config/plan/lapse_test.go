package plan_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/model"
	"shunt/config/plan"
)

// lapseOf says what becomes of a caller's connections once the lease has run out.
func lapseOf(t *testing.T, p *plan.Plan, caller model.Caller, transport model.Transport, address string) string {
	t.Helper()
	destination := netip.MustParseAddrPort(address)
	f := p.Frontend(transport, destination)
	if f == nil {
		t.Fatalf("nothing captures %s", address)
	}
	rule := plan.FirstMatch(f.Rules, &plan.Connection{Caller: caller, Destination: destination})
	return [...]string{"holds", "lapses", "lapses with no proxy"}[rule.Lapse]
}

func fromCluster(t *testing.T, opts config.Options, texts ...string) *plan.Plan {
	t.Helper()
	var inputs []config.Input
	for i, text := range texts {
		inputs = append(inputs, config.Input{Name: fmt.Sprint(i), Data: []byte(text), FromAPI: true})
	}
	opts.AllServices = true
	p, diags := config.Load(opts, inputs...)
	if diags.HasErrors() {
		t.Fatal(diags)
	}
	return p
}

const shopHost = "shop.default.svc.cluster.local"

func shopService(port string) string {
	return "{apiVersion: v1, kind: Service, metadata: {name: shop}, spec: {clusterIP: 10.96.0.1, ports: [{port: 80, " + port + "}]}}"
}

func shopRules(fields string) string {
	return resource("VirtualService", "shop", "{hosts: ["+shopHost+"], "+fields+"}")
}

func shopPolicy(name, fields string) string {
	return resource("DestinationRule", name, "{host: "+shopHost+", "+fields+"}")
}

func TestWhatLapsesWithTheLease(t *testing.T) {
	const toShop, simple = "route: [{destination: {host: " + shopHost + "}}]", "trafficPolicy: {tls: {mode: SIMPLE}}"
	tcp, http := shopService("name: tcp"), shopService("name: http")
	abort := func(percent string) string {
		return shopRules("http: [{fault: {abort: {httpStatus: 403, percentage: {value: " + percent + "}}}, " + toShop + "}]")
	}
	direct := func(status string) string {
		return shopRules("http: [{match: [{uri: {prefix: /admin}}], directResponse: {status: " + status + "}}, {" + toShop + "}]")
	}
	meshWide := resource("DestinationRule", "all, namespace: istio-system", `{host: "*.local", trafficPolicy: {tls: {mode: ISTIO_MUTUAL}}}`)
	for name, c := range map[string]struct {
		want  string
		texts []string
	}{
		"TCP, with no endpoint":       {"lapses", []string{tcp}},
		"HTTP":                        {"lapses", []string{http, shopRules("http: [{" + toShop + "}]")}},
		"an SNI rule":                 {"lapses", []string{shopService("name: tls"), shopRules("tls: [{match: [{sniHosts: [" + shopHost + "]}], " + toShop + "}]")}},
		"an undefined subset":         {"lapses", []string{tcp, shopRules("tcp: [{route: [{destination: {host: " + shopHost + ", subset: x}}]}]")}},
		"a route to a ServiceEntry":   {"lapses", []string{tcp, web("TCP"), shopRules("tcp: [{" + toWeb + "}]")}},
		"TLS that is turned off":      {"lapses", []string{tcp, meshWide, shopPolicy("shop", "trafficPolicy: {tls: {mode: DISABLE}}")}},
		"an abort of some requests":   {"lapses", []string{http, abort("10")}},
		"a direct answer":             {"lapses", []string{http, direct("200")}},
		"an abort of all":             {"lapses with no proxy", []string{http, abort("100")}},
		"a denial":                    {"lapses with no proxy", []string{http, direct("403")}},
		"TLS origination":             {"holds", []string{tcp, shopPolicy("shop", simple)}},
		"HTTP with TLS origination":   {"holds", []string{http, shopPolicy("shop", simple)}},
		"a PROXY header":              {"holds", []string{tcp, shopPolicy("shop", "trafficPolicy: {proxyProtocol: {version: V1}}")}},
		"ISTIO_MUTUAL":                {"holds", []string{tcp, meshWide}},
		"a route to TLS":              {"holds", []string{tcp, web("TCP"), policy("tls: {mode: SIMPLE}"), shopRules("tcp: [{" + toWeb + "}]")}},
		"a route to a refusal":        {"holds", []string{tcp, web("TCP"), policy("tls: {mode: ISTIO_MUTUAL}"), shopRules("tcp: [{" + toWeb + "}]")}},
		"a route away from TLS":       {"holds", []string{tcp, web("TCP"), shopPolicy("shop", simple), shopRules("tcp: [{" + toWeb + "}]")}},
		"a Service that is only ours": {"holds", []string{strings.Replace(tcp, "{name: shop}", "{name: shop, labels: {service.kubernetes.io/service-proxy-name: shunt}}", 1)}},
	} {
		t.Run(name, func(t *testing.T) {
			if got := lapseOf(t, fromCluster(t, config.Options{}, c.texts...), stranger, model.TCP, "10.96.0.1:80"); got != c.want {
				t.Errorf("it %s, want: it %s", got, c.want)
			}
		})
	}
}

func TestOnlyWhatKubeProxyCarriesLapses(t *testing.T) {
	is := func(what string, p *plan.Plan, caller model.Caller, transport model.Transport, address, want string) {
		t.Helper()
		if got := lapseOf(t, p, caller, transport, address); got != want {
			t.Errorf("%s %s, want: it %s", what, got, want)
		}
	}
	tcp := shopService("name: tcp")
	is("a Service from a file", build(t, tcp), stranger, model.TCP, "10.96.0.1:80", "holds")
	is("a ServiceEntry", fromCluster(t, config.Options{}, web("TCP")), stranger, model.TCP, "10.0.0.1:80", "holds")
	is("UDP", fromCluster(t, config.Options{}, shopService("protocol: UDP")), stranger, model.UDP, "10.96.0.1:80", "lapses")

	mutual := shopPolicy("shop", "trafficPolicy: {tls: {mode: ISTIO_MUTUAL}}")
	is("ISTIO_MUTUAL as plain text", fromCluster(t, config.Options{PlaintextMeshIdentity: true}, tcp, mutual), stranger, model.TCP, "10.96.0.1:80", "lapses")

	p := fromCluster(t, config.Options{}, tcp, resource("ServiceEntry", "more", "{hosts: ["+shopHost+"], addresses: [10.0.0.9], "+
		"ports: [{number: 80, name: tcp, protocol: TCP}], resolution: STATIC, endpoints: [{address: 10.1.0.9}]}"))
	is("a Service's own address", p, stranger, model.TCP, "10.96.0.1:80", "lapses")
	is("the address that a ServiceEntry adds", p, stranger, model.TCP, "10.0.0.9:80", "holds")

	p = fromCluster(t, config.Options{}, strings.Replace(tcp, "10.96.0.1", "None", 1), shopPolicy("shop", "trafficPolicy: {connectionPool: {tcp: {maxConnections: 1}}}"),
		"{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: shop, labels: {kubernetes.io/service-name: shop}}, "+
			"addressType: IPv4, ports: [{name: tcp, port: 80}], endpoints: [{addresses: [10.1.0.1]}]}")
	is("a headless Service's pod", p, stranger, model.TCP, "10.1.0.1:80", "lapses")

	p = fromCluster(t, config.Options{}, tcp, web("TCP"), shopRules("tcp: [{"+toWeb+"}]"),
		shopPolicy("shop, namespace: bank", `exportTo: ["."], trafficPolicy: {tls: {mode: SIMPLE}}`))
	is("for a namespace that asks for TLS, it", p, model.Caller{Namespace: "bank"}, model.TCP, "10.96.0.1:80", "holds")
	is("for the others, it", p, stranger, model.TCP, "10.96.0.1:80", "lapses")
}

func TestWhenNamesGuard(t *testing.T) {
	const simple = "tls: {mode: SIMPLE}"
	bare := func(protocol string) string { return strings.Replace(web(protocol), "addresses: [10.0.0.1], ", "", 1) }
	for name, c := range map[string]struct {
		want  bool
		texts []string
	}{
		"nothing is encrypted":            {false, []string{web("TCP")}},
		"a Service of the cluster":        {false, []string{shopService("name: tcp"), shopPolicy("shop", "trafficPolicy: {"+simple+"}")}},
		"HTTP, captured at every address": {false, []string{bare("HTTP"), policy(simple)}},
		"TCP at an assigned address":      {true, []string{bare("TCP"), policy(simple)}},
		"an address of its own":           {true, []string{web("HTTP"), policy(simple)}},
		"a refusal":                       {true, []string{web("TCP"), policy("tls: {mode: ISTIO_MUTUAL}")}},
	} {
		if got := fromCluster(t, config.Options{AssignAddresses: true}, c.texts...).NamesGuard; got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
