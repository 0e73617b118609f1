package gatewayapi_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
)

// summary has each condition that is not as it should be, and the counts of routes.
func summary(opts config.Options, all []config.Input) string {
	var words []string
	note := func(of string, conditions []config.GatewayCondition) {
		for _, c := range conditions {
			if c.Reason != c.Type && c.Reason != "NoConflicts" || c.Type == "Conflicted" && c.Status == "True" {
				words = append(words, fmt.Sprintf("%s:%s=%s/%s", of, c.Type, c.Status, c.Reason))
			}
		}
	}
	for _, s := range config.GatewayStatuses(opts, all) {
		note(s.Name, s.Conditions)
		for _, l := range s.Listeners {
			words = append(words, fmt.Sprintf("%s:%d", l.Name, l.AttachedRoutes))
			note(l.Name, l.Conditions)
		}
		for _, parent := range s.Parents {
			note(s.Name, parent.Conditions)
		}
		for _, ancestor := range s.Ancestors {
			note(s.Name+"@"+ancestor.AncestorRef.Name, ancestor.Conditions)
		}
	}
	return strings.Join(words, " ")
}

func TestStatuses(t *testing.T) {
	const plain = "{name: l, port: 80, protocol: HTTP}"
	secure := func(ref string) string {
		return edge("{name: l, port: 443, protocol: HTTPS, tls: {certificateRefs: [{" + ref + "}]}}")
	}
	allowing := func(rule string) string {
		return edge("{name: l, port: 80, protocol: HTTP, allowedRoutes: {" + rule + "}}")
	}
	grant := func(from, to string) string {
		return object("ReferenceGrant", "g, namespace: far", `from: [{group: gateway.networking.k8s.io, namespace: default, kind: `+from+`}], to: [{group: "", `+to+"}]")
	}
	toFar := `rules: [{backendRefs: [{name: c, namespace: far, port: 80}]}]`
	fromFar := object("HTTPRoute", "r, namespace: far", onEdge+toFar)
	labelled := "---\n{apiVersion: v1, kind: Namespace, metadata: {name: far, labels: {team: x}}}\n"
	const shut = "edge:Programmed=False/Invalid l:0 l:Programmed=False/Invalid l:ResolvedRefs=False/"
	held := shop + keys(t, "far") + keys(t, "default")

	for _, c := range []struct{ name, rules, want string }{
		{"all is well", edge(plain) + object("HTTPRoute", "r", onEdge+toA) + object("GRPCRoute", "s", onEdge+toA), "l:2"},
		{"another class", strings.Replace(edge(plain), "shunt", "other", 1) + object("HTTPRoute", "r", onEdge+"rules: [{backendRefs: [{name: x, port: 1}]}]"), ""},
		{"our name, taken", object("GatewayClass", "shunt", "controllerName: example.com/other") + edge(plain), ""},
		{"a route with an error", edge(plain) + object("HTTPRoute", "r", onEdge+"rulez: []"), "l:0 r:Accepted=False/UnsupportedValue"},
		{"no such listener", edge(plain) + object("HTTPRoute", "r", "parentRefs: [{name: edge, sectionName: l, port: 81}], "+toA), "l:0 r:Accepted=False/NoMatchingParent"},
		{"another kind", edge(plain) + object("TCPRoute", "r", onEdge+toA), "l:0 r:Accepted=False/NotAllowedByListeners"},
		{"another namespace", edge(plain) + fromFar, "l:0 r:Accepted=False/NotAllowedByListeners"},
		{"any namespace", allowing("namespaces: {from: All}") + fromFar, "l:1"},
		{"a selected one", allowing("namespaces: {from: Selector, selector: {matchLabels: {team: x}}}") + labelled + fromFar, "l:1"},
		{
			"an excluded one", allowing("namespaces: {from: Selector, selector: {matchExpressions: [{key: team, operator: NotIn, values: [x]}]}}") + labelled + fromFar,
			"l:0 r:Accepted=False/NotAllowedByListeners",
		},
		{
			"other hosts", edge("{name: l, port: 80, protocol: HTTP, hostname: '*.a.test'}") + object("HTTPRoute", "r", onEdge+"hostnames: [a.test], "+toA),
			"l:0 r:Accepted=False/NoMatchingListenerHostname",
		},
		{"unknown kinds", allowing("kinds: [{kind: HTTPRoute}, {kind: Other}]"), "l:0 l:ResolvedRefs=False/InvalidRouteKinds"},
		{"no grant", edge(plain) + object("HTTPRoute", "r", onEdge+toFar), "l:1 r:ResolvedRefs=False/RefNotPermitted"},
		{"a grant", edge(plain) + object("HTTPRoute", "r", onEdge+toFar) + grant("HTTPRoute", "kind: Service"), "l:1"},
		{"a grant of another", edge(plain) + object("HTTPRoute", "r", onEdge+toFar) + grant("HTTPRoute", "kind: Service, name: d"), "l:1 r:ResolvedRefs=False/RefNotPermitted"},
		{"the mesh needs none", object("HTTPRoute", "r", onWeb+toFar), ""},
		{"no backend", object("HTTPRoute", "r", onWeb+"rules: [{backendRefs: [{name: x, port: 80}]}]"), "r:ResolvedRefs=False/BackendNotFound"},
		{"no Service", object("HTTPRoute", "r", onWeb+"rules: [{backendRefs: [{name: a, kind: Pod}]}]"), "r:ResolvedRefs=False/InvalidKind"},
		{"no parent port", object("HTTPRoute", "r", onPort(99)+toA), "r:Accepted=False/NoMatchingParent"},
		{"a lost port", object("HTTPRoute", "r", onPort(80)+toA) + object("GRPCRoute", "s", onWeb+toA), "r:Accepted=False/Conflicted"},
		{
			"a VirtualService", object("HTTPRoute", "r", onWeb+toA) + configtest.Istio("VirtualService", "v", "{hosts: [web], http: [{route: [{destination: {host: b}}]}]}"),
			"r:Accepted=False/Conflicted",
		},
		{"a certificate", secure("name: pair"), "l:0"},
		{"none", secure("name: gone"), shut + "InvalidCertificateRef"},
		{"a bad one", secure("name: bad") + "---\n{apiVersion: v1, kind: Secret, metadata: {name: bad}, stringData: {tls.crt: a, tls.key: b}}\n", shut + "InvalidCertificateRef"},
		{"another's", secure("name: pair, namespace: far") + grant("HTTPRoute", "kind: Secret"), shut + "RefNotPermitted"},
		{"a granted one", secure("name: pair, namespace: far") + grant("Gateway", "kind: Secret"), "l:0"},
		{
			"a protocol too many", edge(plain + ", {name: u, port: 80, protocol: UDP}"),
			"edge:Accepted=True/ListenersNotValid l:0 u:0 u:Accepted=False/UnsupportedProtocol u:Programmed=False/Invalid",
		},
		{
			"a port that an older Gateway has", edge(plain) + object("Gateway", "late", "gatewayClassName: shunt, listeners: [{name: m, port: 80, protocol: TCP}]"),
			"l:0 late:Accepted=False/ListenersNotValid late:Programmed=False/Invalid m:0 m:Accepted=False/ProtocolConflict m:Programmed=False/Invalid m:Conflicted=True/ProtocolConflict",
		},
		{
			"at another address", object("Gateway", "edge", "gatewayClassName: shunt, addresses: [{value: 192.0.2.1}], listeners: ["+plain+"]") +
				object("Gateway", "late", "gatewayClassName: shunt, addresses: [{value: 192.0.2.2}], listeners: [{name: m, port: 80, protocol: TCP}]"), "l:0 m:0",
		},
		{
			"two policies", edge(plain) + object("HTTPRoute", "r", onEdge+toA) + tlsPolicy("p", "wellKnownCACertificates: System") + tlsPolicy("q", "wellKnownCACertificates: System"),
			"l:1 q@edge:Accepted=False/Conflicted",
		},
		{
			"no roots", object("HTTPRoute", "r", onWeb+toA) + tlsPolicy("p", `caCertificateRefs: [{group: "", kind: Secret, name: pair}]`),
			"p@web:Accepted=False/NoValidCACertificate p@web:ResolvedRefs=False/InvalidKind",
		},
	} {
		if got := summary(config.Options{}, inputs(false, held, c.rules)); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", c.name, got, c.want)
		}
	}
}

func TestATenantsGatewayStaysWithinTheOperatorsLimits(t *testing.T) {
	alias := "---\n{apiVersion: v1, kind: Service, metadata: {name: out}, spec: {type: ExternalName, externalName: localhost, ports: [{port: 80}]}}\n"
	all := inputs(true, keys(t, "default"), alias, object("HTTPRoute", "r", onEdge+"rules: [{backendRefs: [{name: out, port: 80}]}]"),
		edge("{name: l, port: 443, protocol: HTTPS, tls: {certificateRefs: [{name: pair}, {name: pair, namespace: far}]}}, {name: m, port: 80, protocol: HTTP}"))
	open := func(namespaces ...string) (string, int, []model.ObjectName) {
		opts := config.Options{GatewayNamespaces: namespaces}
		store := config.NewStore(opts)
		for _, input := range all {
			store.Put(input)
		}
		return summary(opts, all), len(store.Update().Plan.Listeners), store.Needs().Secrets
	}
	if status, listeners, secrets := open("other"); !strings.HasPrefix(status, "edge:Accepted=False/NamespaceNotAllowed") || listeners+len(secrets) > 0 {
		t.Errorf("outside the limits: %s, %d listeners, %v", status, listeners, secrets)
	}
	status, listeners, secrets := open("default")
	if !strings.HasSuffix(status, "r:ResolvedRefs=False/RefNotPermitted") || listeners != 1 || !slices.Equal(secrets, []model.ObjectName{{Namespace: "default", Name: "pair"}}) {
		t.Errorf("within them: %s, %d listeners, %v", status, listeners, secrets)
	}
}

func TestAClustersGatewaysOfOtherClassesDrawNoWord(t *testing.T) {
	for class, want := range map[string]int{"other": 0, "shunt": 3} {
		_, diags := config.Load(config.Options{GatewayNamespaces: []string{"*"}}, inputs(true, shop,
			object("Gateway", "edge", "gatewayClassName: "+class+", infrastructure: {annotations: {a: b}}, listeners: [{name: l, port: 80, protocol: HTTP}]"),
			object("HTTPRoute", "r", onEdge+"rules: [{matches: [{method: CONNECT}], backendRefs: [{name: gone, port: 80}]}]"))...)
		if len(diags) != want {
			t.Errorf("the class %s draws %v", class, diags)
		}
	}
}

func TestARouteForAnotherClassDrawsNoErrorAndNoPlan(t *testing.T) {
	for class, ours := range map[string]bool{"other": false, "shunt": true} {
		store := config.NewStore(config.Options{GatewayNamespaces: []string{"*"}})
		put := func(name, text string) (planned, blamed bool) {
			store.Put(config.Input{Name: name, Data: []byte(text), FromAPI: true})
			next, diags := store.Update().Plan, store.Diagnostics()
			return next != nil, diags.HasErrors()
		}
		gateway := object("Gateway", "edge", "gatewayClassName: "+class+", listeners: [{name: l, port: 80, protocol: HTTP}]")
		put("shop", shop)
		put("edge", gateway)
		planned, _ := put("r", object("HTTPRoute", "r", onEdge+toA))
		configtest.Equal(t, class+": a plan for a new route", planned, ours)
		lookahead := `rules: [{matches: [{path: {type: RegularExpression, value: "/(?!a).*"}}]}]`
		_, blamed := put("r", object("HTTPRoute", "r", onEdge+lookahead))
		configtest.Equal(t, class+": an error in a route", blamed, ours)
		put("r", object("HTTPRoute", "r", onEdge+toB))
		_, blamed = put("edge", strings.Replace(gateway, "listeners", "later: {}, listeners", 1))
		configtest.Equal(t, class+": an error in a Gateway", blamed, ours)

		put("edge", strings.Replace(gateway, class, "shunt", 1)+"# Now it is shunt's.\n")
		_, blamed = put("r", object("HTTPRoute", "r", "parentRefs: [{name: another}], "+lookahead))
		configtest.Equal(t, class+": an error while the last good version is shunt's", blamed, true)
		planned, blamed = put("r", object("HTTPRoute", "r", "parentRefs: [{name: another}], "+toA))
		configtest.Equal(t, class+": a plan and no error once it has left", planned && !blamed, true)
	}
}

func TestAPortAtOneAddressAndAtAllGoesToTheOlderGateway(t *testing.T) {
	const spec, named = "gatewayClassName: shunt, listeners: [{name: l, port: 80, protocol: HTTP}]", ", addresses: [{value: 192.0.2.7}]"
	opts := config.Options{GatewayNamespaces: []string{"*"}}
	for want, more := range map[string][2]string{"[::]:80": {"", named}, "192.0.2.7:80": {named, ""}} {
		all := inputs(true, object("Gateway", `old, namespace: z, creationTimestamp: "2025-01-01T00:00:00Z"`, spec+more[0]),
			object("Gateway", `new, namespace: a, creationTimestamp: "2025-01-02T00:00:00Z"`, spec+more[1]))
		configtest.Equal(t, want, summary(opts, all),
			"l:0 new:Accepted=False/ListenersNotValid new:Programmed=False/Invalid l:0 l:Accepted=False/PortUnavailable l:Programmed=False/Invalid")
		if p, _ := config.Load(opts, all...); len(p.Listeners) != 1 || p.Listeners[0].Address.String() != want {
			t.Errorf("%d listeners, want only %s", len(p.Listeners), want)
		}
	}
}

func TestListenersWhoseServerNamesOverlapSaySo(t *testing.T) {
	listener := func(name, host, port string) string {
		return fmt.Sprintf("{name: %s, port: %s, protocol: HTTPS, hostname: %q, tls: {certificateRefs: [{name: pair}]}}, ", name, port, host)
	}
	all := inputs(false, keys(t, "default"),
		edge(listener("a", "x.a.test", "443")+listener("b", "x.b.test", "443")+listener("c", "*.a.test", "443")+listener("d", "*.test", "8443")))
	const overlaps = ":OverlappingTLSConfig=True/OverlappingHostnames"
	configtest.Equal(t, "the statuses", summary(config.Options{}, all), "a:0 a"+overlaps+" b:0 c:0 c"+overlaps+" d:0")
}

func TestEachGatewayGetsAnAddressAndKeepsIt(t *testing.T) {
	opts := config.Options{GatewayNamespaces: []string{"*"}, GatewayAddresses: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/30")}}
	gateway := func(name, more string) string {
		return object("Gateway", name, more+"gatewayClassName: shunt, listeners: [{name: l, port: 80, protocol: HTTP}]")
	}
	for _, held := range []string{"192.0.2.1", "192.0.2.2"} {
		all := inputs(true, gateway("a", ""), gateway("b", "")+"status: {addresses: [{value: "+held+"}]}\n", gateway("c", ""), gateway("d", "addresses: [{value: 127.0.0.1}], "))
		statuses := config.GatewayStatuses(opts, all)
		configtest.Equal(t, "the held address", statuses[1].Addresses, []config.GatewayAddress{{Type: "IPAddress", Value: held}})
		configtest.Equal(t, "with none left", statuses[2].Conditions[1].Reason, "AddressNotAssigned")
		configtest.Equal(t, "outside the range", statuses[3].Conditions[1].Reason, "AddressNotUsable")
		p, _ := config.Load(opts, all...)
		if len(p.Listeners) != 2 || p.Listeners[0].Address.Addr().String() != statuses[0].Addresses[0].Value || p.Listeners[1].Address.String() != held+":80" {
			t.Errorf("the listeners are %v, and the statuses %v", p.Listeners, statuses)
		}
	}
}

func TestAGatewayCannotTakeAnotherNamespacesAddress(t *testing.T) {
	opts := config.Options{GatewayNamespaces: []string{"*"}, GatewayAddresses: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}
	const spec, named = "gatewayClassName: shunt, listeners: [{name: l, port: 80, protocol: HTTP}]", ", addresses: [{value: 192.0.2.7}]"
	for _, own := range []string{"", named} {
		for namespace, want := range map[string]string{"a": "AddressNotUsable", "z": "AddressNotUsable", "m": "Programmed"} {
			for _, s := range config.GatewayStatuses(opts, inputs(true, object("Gateway", "other, namespace: "+namespace, spec+named),
				object("Gateway", "holder, namespace: m", spec+own)+"status: {addresses: [{value: 192.0.2.7}]}\n")) {
				if s.Name == "holder" {
					configtest.Equal(t, "the holder beside "+namespace, s.Addresses, []config.GatewayAddress{{Type: "IPAddress", Value: "192.0.2.7"}})
				} else {
					configtest.Equal(t, "the one in "+namespace, s.Conditions[1].Reason, want)
				}
			}
		}
	}
}

func TestAHostBelongsToTheListenerThatNamesItMostClosely(t *testing.T) {
	on := func(section string) string { return "parentRefs: [{name: edge, sectionName: " + section + "}], " }
	p := configtest.Plan(t, config.Options{}, shop,
		edge(`{name: any, port: 80, protocol: HTTP}, {name: wild, port: 80, protocol: HTTP, hostname: "*.a.test"}, {name: idle, port: 80, protocol: HTTP, hostname: idle.a.test}`),
		object("HTTPRoute", "r", on("any")+`hostnames: [x.a.test, "*.test"], rules: [{matches: [{path: {value: /long}}], backendRefs: [{name: a, port: 80}]}]`),
		object("HTTPRoute", "s", on("any")+"hostnames: [b.test], "+toB),
		object("HTTPRoute", "t", on("wild")+"rules: [{backendRefs: [{name: web, port: 80}]}]"))
	for host, want := range map[string]string{"c.test": "a", "B.test:80": "b a", "x.a.test": "web", "y.z.a.test": "web", "idle.a.test": "", "other": ""} {
		configtest.Equal(t, host, describeTable(p.Listeners[0].Server.HTTP.Table(model.Caller{}, host)), want)
	}
}

func TestPassthroughAndTerminationShareAPort(t *testing.T) {
	p := configtest.Plan(t, config.Options{}, shop, keys(t, "default"), tlsPolicy("p", "wellKnownCACertificates: System"),
		edge(`{name: wide, port: 443, protocol: TLS, hostname: "*.test", tls: {mode: Passthrough}}, {name: idle, port: 443, protocol: TLS, hostname: idle.test, tls: {mode: Passthrough}}, `+
			`{name: ended, port: 443, protocol: TLS, hostname: end.test, tls: {certificateRefs: [{name: pair}]}}`),
		object("TLSRoute", "r", `parentRefs: [{name: edge, sectionName: wide}, {name: edge, sectionName: ended}], hostnames: ["*.test"], `+toA),
		object("TLSRoute", "s", `parentRefs: [{name: edge, sectionName: wide}], hostnames: [b.test, idle.test], `+toB))
	for name, want := range map[string]string{"a.test": "a", "b.test": "b", "idle.test": "", "end.test": "ended, encrypted a"} {
		server, c, got := p.Listeners[0].Server, &plan.Connection{SNI: name}, ""
		if ended := server.Terminates(c); ended != nil {
			server, got = ended.Server, "ended, "
		}
		targets := plan.FirstMatch(server.Streams, c).Targets
		if len(targets) > 0 && p.Clusters[targets[0].Cluster].Policy.TLS != nil {
			got += "encrypted "
		}
		configtest.Equal(t, name, got+describeTargets(targets), want)
	}
}
