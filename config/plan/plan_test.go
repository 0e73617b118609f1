package plan_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
)

const toWeb = "route: [{destination: {host: web.test}}]"

var (
	resource = configtest.Istio
	stranger = model.Caller{Namespace: "elsewhere"}
	subsets  = resource("DestinationRule", "subsets", "{host: web.test, subsets: [{name: a, labels: {v: a}}, {name: b, labels: {v: b}}]}")
)

// web is a service at 10.0.0.1:80 with an endpoint in each of two versions and two regions.
func web(protocol string) string {
	return resource("ServiceEntry", "web", `{hosts: [web.test], addresses: [10.0.0.1], ports: [{number: 80, name: p, protocol: "`+protocol+`"}], resolution: STATIC,
  endpoints: [{address: 10.1.0.1, labels: {v: a}, locality: east/1}, {address: 10.1.0.2, labels: {v: b}, locality: west/1}]}`)
}

func rules(fields string) string {
	return resource("VirtualService", "web", "{hosts: [web.test], "+fields+"}")
}

func policy(fields string) string {
	return resource("DestinationRule", "web", "{host: web.test, trafficPolicy: {"+fields+"}}")
}

func to(subset string) string {
	return "route: [{destination: {host: web.test, subset: " + subset + "}}]"
}

func build(t *testing.T, texts ...string) *plan.Plan {
	t.Helper()
	return configtest.Plan(t, config.Options{}, texts...)
}

// routeNames lists the routes that a caller has for a Host.
func routeNames(server *plan.HTTPServer, caller model.Caller, host string) string {
	table := server.Table(caller, host)
	if table == nil {
		return "404"
	}
	var names []string
	for _, route := range table.Routes {
		if route.Match.Source.Admits(caller) {
			names = append(names, route.Name)
		}
	}
	if len(names) == 0 {
		return table.Default.Name
	}
	return strings.Join(names, " ")
}

func TestKernelOrProxy(t *testing.T) {
	kubeService := "{apiVersion: v1, kind: Service, metadata: {name: web}, spec: {clusterIP: 10.0.0.1, ports: [{name: http, port: 80}]}}"
	for name, c := range map[string][2]string{
		"TCP":                       {web("TCP") + rules("tcp: [{"+toWeb+"}]"), "balance"},
		"TLS with no tls rule":      {web("TLS"), "balance"},
		"an SNI rule":               {web("TLS") + rules("tls: [{match: [{sniHosts: [web.test]}], "+toWeb+"}]"), "proxy"},
		"any server name":           {web("TLS") + rules(`tls: [{match: [{sniHosts: ["*"]}], `+toWeb+"}]"), "balance"},
		"HTTP":                      {web("HTTP"), "proxy"},
		"a Service with no rule":    {kubeService, "balance"},
		"no protocol":               {web(""), "balance"},
		"no protocol and HTTP rule": {web("") + rules("http: [{"+toWeb+"}]"), "proxy, sniffed"},
		"TLS origination":           {web("TCP") + policy("tls: {mode: SIMPLE}"), "proxy, never bypassed"},
		"HTTP with TLS origination": {web("HTTP") + policy("tls: {mode: SIMPLE}"), "proxy, never bypassed"},
		"PASSTHROUGH":               {web("TCP") + policy("loadBalancer: {simple: PASSTHROUGH}"), "passthrough"},
		"a rule with no route":      {web("TCP") + rules("tcp: [{route: []}]"), "refuse"},
	} {
		f := configtest.Frontend(t, build(t, c[0]), "10.0.0.1:80")
		got := f.Rules[0].Verdict.String()
		if f.Server != nil && f.Server.Sniff {
			got += ", sniffed"
		}
		if f.Rules[0].NeverBypass {
			got += ", never bypassed"
		}
		configtest.Equal(t, name, got, c[1])
	}
}

func TestLongestPrefixCapturesAndLoopbackIsLeftAlone(t *testing.T) {
	p := build(t, web("TCP"),
		resource("ServiceEntry", "range", "{hosts: [range.test], addresses: [10.0.0.0/8], ports: [{number: 80, protocol: TCP}]}"),
		resource("ServiceEntry", "any", "{hosts: [any.test], ports: [{number: 80, protocol: HTTP}]}"))
	for address, want := range map[string]string{
		"10.0.0.1:80": "web.test", "10.9.9.9:80": "range.test", "192.0.2.1:80": "any.test", "[fd00::1]:80": "any.test", "127.0.0.1:80": "", "10.0.0.1:81": "",
	} {
		got := ""
		if f := p.Frontend(model.TCP, netip.MustParseAddrPort(address)); f != nil {
			got = f.Service
		}
		configtest.Equal(t, address, got, want)
	}
}

func TestStreamRulesAreWalkedInOrder(t *testing.T) {
	f := configtest.Frontend(t, build(t, web("TCP"), subsets, rules("tcp: [{match: [{port: 81}, {sourceLabels: {app: x}}], "+to("a")+"}, "+
		"{match: [{sourceSubnet: 10.5.0.0/16}], "+to("b")+"}, {match: [{sourceNamespace: lost}], "+to("nowhere")+"}]")), "10.0.0.1:80")
	inSubnet := netip.MustParseAddrPort("10.5.0.1:1")
	for want, c := range map[plan.ClusterID]plan.Connection{
		"web.test:80/a": {Caller: model.Caller{Labels: model.Labels{"app": "x"}}, Source: inSubnet},
		"web.test:80/b": {Source: inSubnet},
		"undefined":     {Caller: model.Caller{Namespace: "lost"}},
		"web.test:80":   {},
	} {
		configtest.Equal(t, "cluster", plan.FirstMatch(f.Rules, &c).Targets[0].Cluster, want)
	}
}

func TestHostAndCallerPickTheRoutes(t *testing.T) {
	set := func(name, fields, match string) string {
		label, _, _ := strings.Cut(name, ",")
		return resource("VirtualService", name, "{"+fields+", http: [{name: "+label+", match: ["+match+"], "+toWeb+"}]}")
	}
	p := build(t, web("HTTP"),
		"{apiVersion: v1, kind: Service, metadata: {name: cart, namespace: shop}, spec: {clusterIP: 10.0.0.2, ports: [{name: http, port: 80}]}}",
		resource("ServiceEntry", "others", "{hosts: [other.test], addresses: [10.0.0.3], ports: [{number: 80, protocol: HTTP}]}"),
		set("newer, creationTimestamp: '2024-01-01T00:00:00Z'", "hosts: [web.test]", ""),
		set("older, creationTimestamp: '2023-01-01T00:00:00Z'", "hosts: [web.test]", ""),
		set("private, namespace: shop, creationTimestamp: '2025-01-01T00:00:00Z'", "hosts: [web.test], exportTo: [.]", ""),
		set("wild", `hosts: ["*.test"]`, ""), set("cart, namespace: shop", "hosts: [cart]", "{sourceNamespace: shop}"))
	server, shop := configtest.Frontend(t, p, "10.0.0.1:80").Server.HTTP, model.Caller{Namespace: "shop"}
	for _, c := range []struct {
		caller     model.Caller
		host, want string
	}{
		{stranger, "WEB.test:80", "older"}, {stranger, "web.test.", "older"}, {stranger, "10.0.0.1", "older"}, {shop, "web.test", "private"},
		{stranger, "other.test", "wild"}, {stranger, "unknown.example", "passthrough"},
		{shop, "cart", "cart"}, {stranger, "cart", "passthrough"}, {stranger, "cart.shop", "default"},
	} {
		configtest.Equal(t, c.caller.Namespace+" calls "+c.host, routeNames(server, c.caller, c.host), c.want)
	}
}

func TestPolicyIsLookedUpByCallerThenServiceThenRoot(t *testing.T) {
	limit := func(namespace, host string, n int) string {
		return resource("DestinationRule", "a, namespace: "+namespace, fmt.Sprintf("{host: %q, trafficPolicy: {connectionPool: {tcp: {maxConnections: %d}}}}", host, n))
	}
	seenBy := func(namespace string, texts ...string) uint32 {
		p := build(t, append(texts, web("TCP"))...)
		rule := plan.FirstMatch(configtest.Frontend(t, p, "10.0.0.1:80").Rules, &plan.Connection{Caller: model.Caller{Namespace: namespace}})
		return p.Clusters[rule.Targets[0].Cluster].Policy.Pool.MaxConnections
	}
	caller, own, root := limit("shop", "*.test", 1), limit("default", "web.test", 2), limit("istio-system", "web.test", 3)
	configtest.Equal(t, "the caller's", seenBy("shop", caller, own, root), 1)
	configtest.Equal(t, "the service's", seenBy("bank", caller, own, root), 2)
	configtest.Equal(t, "the root's", seenBy("bank", caller, root), 3)
}

func TestSubsetsInheritBlocksAndPortsDoNot(t *testing.T) {
	p := build(t, web("TCP"), rules("tcp: [{match: [{sourceNamespace: x}], "+to("a")+"}, {"+to("b")+"}]"),
		resource("DestinationRule", "web", `{host: web.test, trafficPolicy: {loadBalancer: {simple: RANDOM}, connectionPool: {tcp: {maxConnections: 1}}}, subsets: [
  {name: a, trafficPolicy: {connectionPool: {tcp: {maxConnections: 2}}}},
  {name: b, trafficPolicy: {portLevelSettings: [{port: {number: 80}, connectionPool: {tcp: {maxConnections: 3}}}]}}]}`))
	for id, want := range map[plan.ClusterID]string{"web.test:80/a": "random 2", "web.test:80/b": "round-robin 3"} {
		configtest.Equal(t, string(id), fmt.Sprint(p.Clusters[id].KernelAlgorithm, p.Clusters[id].Policy.Pool.MaxConnections), want)
	}
}

func TestLocality(t *testing.T) {
	inWest := config.Options{Locality: model.Locality{Region: "west", Zone: "1"}}
	for fields, want := range map[string]string{
		"":                     "10.1.0.1:80 10.1.0.2:80",
		"outlierDetection: {}": "10.1.0.2:80 10.1.0.1:80@1",
		"outlierDetection: {}, loadBalancer: {localityLbSetting: {enabled: false}}":            "10.1.0.1:80 10.1.0.2:80",
		"loadBalancer: {localityLbSetting: {distribute: [{from: west/*, to: {east/*: 100}}]}}": "10.1.0.1:80",
	} {
		configtest.Equal(t, fields, configtest.Endpoints(configtest.Plan(t, inWest, web("HTTP"), policy(fields)).Clusters["web.test:80"]), want)
	}
}

func secret(name, data string) string {
	return "{apiVersion: v1, kind: Secret, metadata: {name: " + name + "}, stringData: {" + data + "}}"
}

func TestTLSThatCannotStartRefusesTraffic(t *testing.T) {
	for _, fields := range []string{"mode: ISTIO_MUTUAL", "mode: MUTUAL, credentialName: missing", "mode: SIMPLE, credentialName: pair", "mode: MUTUAL, credentialName: roots"} {
		c := build(t, web("TCP"), policy("tls: {"+fields+"}"), secret("pair", "tls.crt: c, tls.key: k"), secret("roots", "ca.crt: ca")).Clusters["web.test:80"]
		if c.Refusal == "" || len(c.Endpoints) > 0 {
			t.Errorf("%s: got %+v", fields, c)
		}
	}
	c := configtest.Plan(t, config.Options{PlaintextMeshIdentity: true}, web("TCP"), policy("tls: {mode: ISTIO_MUTUAL}")).Clusters["web.test:80"]
	if c.Policy.TLS != nil || len(c.Endpoints) != 2 {
		t.Errorf("with plaintext allowed: got %+v", c)
	}
}

func TestTLSTakesSecretsAndTheServicesNames(t *testing.T) {
	named := strings.Replace(web("TCP"), "resolution", "subjectAltNames: [backend.test], resolution", 1)
	for mode, want := range map[string]string{"MUTUAL": "c,k,ca,[backend.test]", "SIMPLE": ",,ca,[backend.test]"} {
		p := build(t, named, policy("tls: {mode: "+mode+", credentialName: s}"), secret("s", "tls.crt: c, tls.key: k"), secret("s-cacert", "cacert: ca"))
		got := p.Clusters["web.test:80"].Policy.TLS
		configtest.Equal(t, mode, fmt.Sprintf("%s,%s,%s,%s", got.Certificate.Data, got.Key.Data, got.CA.Data, got.SubjectAltNames), want)
	}
}

func TestAssignedAddressesAreKept(t *testing.T) {
	entry := resource("ServiceEntry", "a", "{hosts: [a.test], ports: [{number: 1, protocol: TCP}], resolution: DNS}")
	first := configtest.Plan(t, config.Options{AssignAddresses: true}, entry)
	if addr := first.Assigned["a.test"]; !plan.AssignedRange().Contains(addr) || first.Names["a.test"][0].Addresses[0] != addr {
		t.Errorf("got %v and %v", first.Assigned, first.Names)
	}
	earlier := map[string]netip.Addr{"a.test": netip.MustParseAddr("240.240.0.7")}
	p := configtest.Plan(t, config.Options{AssignAddresses: true, Assigned: earlier}, entry)
	configtest.Equal(t, "the frontend", configtest.Frontend(t, p, "240.240.0.7:1").Key.String(), "tcp 240.240.0.7:1")
}
