package gatewayapi_test

import (
	"net/netip"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
)

func TestWhoTakesAPortOfAService(t *testing.T) {
	split := `rules: [{backendRefs: [{name: a, port: 80, weight: 3}, {name: b, port: 80}, {name: c, namespace: far, port: 80, weight: 0}]}]`
	consumer := func(kind string) string {
		return object(kind, "mine, namespace: far", onPort(80)+`rules: [{backendRefs: [{name: c, port: 80}]}]`)
	}
	virtual := func(more string) string {
		return configtest.Istio("VirtualService", "web", "{hosts: [web], "+more+"http: [{match: [{port: 80}], route: [{destination: {host: b}}]}]}")
	}
	type call struct {
		from string
		port int
	}
	for name, c := range map[string]struct {
		rules string
		want  map[call]string
	}{
		"no port means all that may be HTTP": {object("HTTPRoute", "r", onWeb+toA), map[call]string{{"x", 80}: "http a", {"x", 81}: "http a", {"x", 90}: "balance web"}},
		"one port":                           {object("HTTPRoute", "r", onPort(81)+toA), map[call]string{{"x", 80}: "balance web", {"x", 81}: "http a"}},
		"a port by name": {
			object("HTTPRoute", "r", `parentRefs: [{group: core, kind: Service, name: web, sectionName: tcp}], `+toA), map[call]string{{"x", 80}: "balance web", {"x", 90}: "http a"},
		},
		"a TCP split is the kernel's": {object("TCPRoute", "r", onWeb+split), map[call]string{{"x", 80}: "balance a*3+b*1", {"x", 90}: "balance a*3+b*1"}},
		"so is a lone TLSRoute":       {object("TLSRoute", "r", onPort(90)+"hostnames: [x.test], "+toA), map[call]string{{"x", 90}: "balance a"}},
		"no weight refuses":           {object("TCPRoute", "r", onWeb+`rules: [{backendRefs: [{name: a, port: 80, weight: 0}]}]`), map[call]string{{"x", 90}: "refuse "}},
		"a lost backend keeps its share": {
			object("HTTPRoute", "r", onPort(80)+`rules: [{backendRefs: [{name: a, port: 80}, {name: gone, port: 80}, {name: b, port: 99}]}]`) +
				object("TCPRoute", "s", onPort(90)+`rules: [{backendRefs: [{name: a, port: 80}, {name: gone, port: 80}]}]`),
			map[call]string{{"x", 80}: "http a*1+500*1+500*1", {"x", 90}: "balance a*1+undefined*1"},
		},
		"kinds beat each other": {
			object("TCPRoute", "r", onWeb+split) + object("HTTPRoute", "s", onWeb+toA) + object("GRPCRoute", "t", onPort(81)+toB),
			map[call]string{{"x", 80}: "http a", {"x", 81}: "http b", {"x", 90}: "balance a*3+b*1"},
		},
		"a consumer replaces the producer on its port": {
			object("HTTPRoute", "r", onWeb+toA) + consumer("HTTPRoute"), map[call]string{{"x", 80}: "http a", {"far", 80}: "http c", {"far", 81}: "http a"},
		},
		"and of another kind":         {object("HTTPRoute", "r", onWeb+toA) + consumer("TCPRoute"), map[call]string{{"x", 80}: "http a", {"far", 80}: "balance c"}},
		"and leaves others unproxied": {consumer("HTTPRoute"), map[call]string{{"default", 80}: "balance web", {"far", 80}: "http c"}},
		"a VirtualService wins its port": {
			object("HTTPRoute", "r", onWeb+toA) + consumer("HTTPRoute") + virtual(""), map[call]string{{"x", 80}: "http b", {"far", 80}: "http b", {"x", 81}: "http a"},
		},
		"for those who see it": {object("HTTPRoute", "r", onWeb+toA) + virtual("exportTo: [.], "), map[call]string{{"default", 80}: "http b", {"x", 80}: "http a"}},
		"a filter that cannot run is never bypassed": {
			object("HTTPRoute", "r", onWeb+`rules: [{filters: [{type: ExternalAuth, externalAuth: {protocol: HTTP}}], backendRefs: [{name: a, port: 80}]}]`),
			map[call]string{{"x", 80}: "only http 500"},
		},
		"nor is encryption": {object("HTTPRoute", "r", onWeb+toA) + tlsPolicy("p", "wellKnownCACertificates: System"), map[call]string{{"x", 80}: "only http a"}},
		"nor a policy's failure": {
			object("HTTPRoute", "r", onWeb+toA) + tlsPolicy("p", `caCertificateRefs: [{group: "", kind: ConfigMap, name: gone}]`), map[call]string{{"x", 80}: "only http 500"},
		},
	} {
		p := configtest.Plan(t, config.Options{}, shop, c.rules)
		for at, want := range c.want {
			if got := handling(t, p, at.from, at.port); got != want {
				t.Errorf("%s: %v gets %q, want %q", name, at, got, want)
			}
		}
	}
}

func TestOnlyTheRoutedPortsOfAClustersServiceAreCaptured(t *testing.T) {
	p, _ := config.Load(config.Options{}, inputs(true, shop, object("HTTPRoute", "r", onPort(80)+toA),
		object("UDPRoute", "u", onWeb+`rules: [{backendRefs: [{name: a, port: 53}]}]`))...)
	var keys []string
	for _, f := range p.Frontends {
		keys = append(keys, f.Key.String())
	}
	configtest.Equal(t, "frontends", keys, []string{"tcp 10.96.0.1:80", "udp 10.96.0.1:53"})
	configtest.Equal(t, "datagrams", describeTargets(p.Frontends[1].Rules[0].Targets), "a")
}

func TestATCPRouteThatCannotEncryptNeverLapses(t *testing.T) {
	for policy, want := range map[string]plan.Lapse{"": plan.LapsesAlways, tlsPolicy("p", `caCertificateRefs: [{group: "", kind: ConfigMap, name: gone}]`): plan.LapsesNever} {
		p, _ := config.Load(config.Options{}, inputs(true, shop, object("TCPRoute", "r", onWeb+toA)+policy)...)
		configtest.Equal(t, policy, configtest.Frontend(t, p, "10.96.0.1:90").Rules[0].Lapse, want)
	}
}

func TestARouteFollowsTheAddressAndNotTheHost(t *testing.T) {
	p := configtest.Plan(t, config.Options{}, shop, object("HTTPRoute", "r", onWeb+toA), configtest.Istio("DestinationRule", "b", "{host: b}"))
	table := func(address, host string) string {
		return describeTable(configtest.Frontend(t, p, address).Server.HTTP.Table(model.Caller{Namespace: "default"}, host))
	}
	configtest.Equal(t, "with another's Host", table("10.96.0.1:80", "b"), "a")
	configtest.Equal(t, "at another's address", table("10.96.0.3:80", "web"), "passthrough")
}

func TestServerNamesChooseAmongTLSRoutes(t *testing.T) {
	p := configtest.Plan(t, config.Options{}, shop,
		object("TLSRoute", "r", onPort(90)+`hostnames: ["*.test"], `+toA), object("TLSRoute", "s", onPort(90)+"hostnames: [b.test], "+toB))
	for name, want := range map[string]string{"a.test": "a", "b.test": "b", "": "a"} {
		rule := plan.FirstMatch(p.Frontend(model.TCP, netip.MustParseAddrPort("10.96.0.1:90")).Server.Streams, &plan.Connection{SNI: name})
		configtest.Equal(t, name, describeTargets(rule.Targets), want)
	}
}

func TestAVirtualServiceAndARouteAreReportedWithBothOrigins(t *testing.T) {
	_, diags := configtest.Load(config.Options{}, shop, object("HTTPRoute", "r", onPort(80)+toA),
		configtest.Istio("VirtualService", "v", "{hosts: [web], http: [{route: [{destination: {host: b}}]}]}"))
	configtest.Says(t, diags, model.Warning, "1.yaml:2: warning: HTTPRoute r and VirtualService v (2.yaml:2) both claim web.default.svc.cluster.local on port 80, and the latter wins")
}

func TestARouteFollowsItsServicesAndKeepsItsLastGoodVersion(t *testing.T) {
	store := config.NewStore(config.Options{})
	put := func(name, text string) *plan.Plan {
		store.Put(config.Input{Name: name, Data: []byte(text), FromAPI: true})
		return store.Update().Plan
	}
	put("route", object("HTTPRoute", "r", onWeb+toA))
	configtest.Equal(t, "with its parent", handling(t, put("web", service("web", "10.96.0.1", "{name: http, port: 80}")), "x", 80), "http 500")
	configtest.Equal(t, "and its backend", handling(t, put("a", service("a", "10.96.0.2", "{port: 80}")), "x", 80), "http a")
	if put("route", object("HTTPRoute", "r", onWeb+strings.Replace(toB, "backendRefs", "backends", 1))) != nil {
		t.Error("a broken version made a new plan")
	}
	configtest.Equal(t, "its standing", store.Objects("HTTPRoute")[0].State, config.LastGood)
	restarted, _ := config.Load(config.Options{}, store.Inputs()...)
	configtest.Equal(t, "after a restart", handling(t, restarted, "x", 80), "http a")
}

func TestABackendTLSPolicyThatNeverLoadedStillFailsClosed(t *testing.T) {
	good := tlsPolicy("p", "wellKnownCACertificates: System")
	route := object("HTTPRoute", "r", onWeb+`rules: [{backendRefs: [{name: a, port: 80}, {name: b, port: 80}]}]`)
	for text, want := range map[string]string{
		strings.Replace(good, "hostname", "hostnam", 1):  "only http 500*1+b*1",
		good + object("HTTPRoute", "other", "rulez: []"): "only http 500*1+b*1",
		strings.Replace(good, "targetRefs", "to", 1):     "only http 500*1+500*1",
		good + "  [": "only http 500*1+500*1",
	} {
		p, _ := configtest.Load(config.Options{}, shop, route, text)
		configtest.Equal(t, text, handling(t, p, "x", 80), want)
	}
}
