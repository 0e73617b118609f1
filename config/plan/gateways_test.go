package plan_test

import (
	"testing"

	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
)

func edge(servers string) string { return resource("Gateway", "edge", "{servers: ["+servers+"]}") }

func TestGatewayJoinsTheRulesOfAHost(t *testing.T) {
	bound := func(name, host, rule string) string {
		return resource("VirtualService", name, "{hosts: ["+host+"], gateways: [default/edge], http: [{"+rule+", "+toWeb+"}]}")
	}
	p := build(t, web("HTTP"), edge(`{port: {number: 8080, protocol: HTTP}, hosts: ["./*.test"]}`),
		bound("a", "web.test", "name: rest, match: [{uri: {prefix: /}}]"), bound("b", "web.test", "name: api, match: [{uri: {prefix: /api}}]"),
		bound("c, namespace: other", "web.test", "name: foreign"), bound("d", `"*"`, "name: wild"))
	for host, want := range map[string]string{"web.test:8080": "api rest", "x.test": "wild", "test": "404"} {
		configtest.Equal(t, host, routeNames(p.Listeners[0].Server.HTTP, stranger, host), want)
	}
	configtest.Equal(t, "in the mesh", routeNames(configtest.Frontend(t, p, "10.0.0.1:80").Server.HTTP, stranger, "web.test"), "default")
}

func TestMatchGatewaysOverrideTheTopLevelList(t *testing.T) {
	p := build(t, web("HTTP"), edge("{port: {number: 8080, protocol: HTTP}}"),
		rules("http: [{name: outside, match: [{gateways: [edge]}], "+toWeb+"}, {name: inside, "+toWeb+"}]"))
	configtest.Equal(t, "at the gateway", routeNames(p.Listeners[0].Server.HTTP, stranger, "web.test"), "outside")
	configtest.Equal(t, "in the mesh", routeNames(configtest.Frontend(t, p, "10.0.0.1:80").Server.HTTP, stranger, "web.test"), "inside")
}

func TestHTTPSRedirectNeedsNoRule(t *testing.T) {
	table := build(t, edge("{port: {number: 80, protocol: HTTP}, hosts: [a.test], tls: {httpsRedirect: true}}")).Listeners[0].Server.HTTP.Table(stranger, "a.test")
	configtest.Equal(t, "table", table, &plan.RouteTable{Name: "a.test", RequireTLS: model.TLSForAll, RedirectStatus: 301})
}

func TestServerNamePicksAmongServersOnAPort(t *testing.T) {
	const port = "{port: {number: 443, protocol: HTTPS}, "
	server := build(t, web("TLS"), secret("wild", "tls.crt: wild, tls.key: k"), secret("own", "tls.crt: own, tls.key: k"),
		edge(port+`hosts: ["*.test"], tls: {mode: SIMPLE, credentialName: wild}}, `+port+"hosts: [own.test], tls: {mode: SIMPLE, credentialName: own}}, "+
			port+"hosts: [lost.example], tls: {mode: SIMPLE, credentialName: missing}}, "+port+"hosts: [web.test], tls: {mode: PASSTHROUGH}}"),
		rules("gateways: [edge], tls: [{match: [{sniHosts: [web.test]}], "+toWeb+"}]")).Listeners[0].Server
	for name, want := range map[string]string{"x.test": "wild", "own.test": "own", "web.test": "relayed", "lost.example": "closed"} {
		c, got := &plan.Connection{SNI: name}, "closed"
		if termination := server.Terminates(c); termination != nil {
			got = string(termination.TLS.Credentials[0].Certificate.Data)
		} else if plan.FirstMatch(server.Streams, c) != nil {
			got = "relayed"
		}
		configtest.Equal(t, name, got, want)
	}
}
