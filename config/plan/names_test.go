package plan_test

import (
	"fmt"
	"net/netip"
	"testing"

	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
)

const headless = `---
{apiVersion: v1, kind: Service, metadata: {name: db, namespace: shop}, spec: {clusterIP: None, ports: [{name: http, port: 80}]}}
---
{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: db, namespace: shop, labels: {kubernetes.io/service-name: db}},
 addressType: IPv4, ports: [{name: http, port: 80}], endpoints: [{addresses: [10.1.0.1], hostname: db-0}, {addresses: [10.1.0.2], hostname: db-1}]}
`

func TestWhichNamesAreAnswered(t *testing.T) {
	p := configtest.Plan(t, withDNS, headless, entry("*.given", "TCP", "addresses: [10.0.0.7]"), entry("*.tcp", "TCP", ""), entry("*.tls", "TLS", ""),
		resource("ServiceEntry", "all", `{hosts: ["*.local", "*.shop.svc.cluster.local", "*.a.shop.svc.cluster.local"], addresses: [10.0.0.9], ports: [{number: 1}]}`),
		entry("own.given", "TCP", "addresses: [10.0.0.8]"), resource("ServiceEntry", "real", "{hosts: [real.given.test], ports: [{number: 1}]}"),
		resource("ServiceEntry", `off, labels: {networking.istio.io/enable-autoallocate-ip: "false"}`, "{hosts: [off.test], ports: [{number: 1}], resolution: DNS}"))
	answer := func(host string, caller model.Caller) string {
		switch name, ok := plan.Meaning(p.Names, host, caller); {
		case !ok:
			return "real DNS"
		case name.LastResort:
			return "real DNS first"
		case plan.AssignedRange().Contains(name.Addresses[0]):
			return "assigned"
		default:
			return fmt.Sprint(name.Addresses)
		}
	}
	for host, want := range map[string]string{
		"a.given.test": "[10.0.0.7]", "a.b.given.test": "[10.0.0.7]", "own.given.test": "[10.0.0.8]", "given.test": "real DNS", "real.given.test": "real DNS",
		"a.tcp.test": "assigned", "a.tls.test": "real DNS first", "off.test": "real DNS",
		"github.com.shop.svc.cluster.local": "real DNS", "github.com.cluster.local": "real DNS", "x.a.shop.svc.cluster.local": "[10.0.0.9]",
		"db.shop": "[10.1.0.1 10.1.0.2]", "db-1.db.shop.svc.cluster.local": "[10.1.0.2]", "db-0.db.shop": "[10.1.0.1]", "db-2.db.shop": "real DNS", "db-0.db": "real DNS",
	} {
		configtest.Equal(t, host, answer(host, stranger), want)
	}
	configtest.Equal(t, "in its namespace", answer("db-0.db", model.Caller{Namespace: "shop"}), "[10.1.0.1]")
}

func TestOtherPortsOfAnAssignedAddressLeadToTheRealName(t *testing.T) {
	p := configtest.Plan(t, withDNS, entry("a", "TCP", ""), entry("b", "TCP", "addresses: [0.0.0.0/0]"))
	for _, transport := range []model.Transport{model.TCP, model.UDP} {
		f := p.Frontend(transport, netip.AddrPortFrom(p.Assigned["a.test"], 22))
		configtest.Equal(t, f.Key.String(), fmt.Sprint(f.Again, " ", f.Rules[0].Targets[0].Cluster), "true "+string(plan.RealNameCluster("a.test")))
	}
	configtest.Equal(t, "its own port", taker(p, netip.AddrPortFrom(p.Assigned["a.test"], 99).String(), "bytes"), "a")
}

func TestAPodsNameIsItsHeadlessServicesHost(t *testing.T) {
	p := build(t, headless, resource("VirtualService", "db, namespace: shop", "{hosts: [db], http: [{name: own, route: [{destination: {host: db}}]}]}"))
	server := configtest.Frontend(t, p, "10.1.0.2:80").Server.HTTP
	for host, want := range map[string]string{"db-1.db.shop.svc.cluster.local:80": "own", "any.db.shop": "own", "db-1.db": "passthrough"} {
		configtest.Equal(t, host, routeNames(server, stranger, host), want)
	}
	configtest.Equal(t, "in its namespace", routeNames(server, model.Caller{Namespace: "shop"}, "db-1.db"), "own")
}

func externalName(target, ports string) string {
	return "---\n{apiVersion: v1, kind: Service, metadata: {name: alias}, spec: {type: ExternalName, externalName: " + target + ", ports: [" + ports + "]}}\n"
}

func TestRulesForAnExternalName(t *testing.T) {
	const full = "alias.default.svc.cluster.local"
	own := resource("VirtualService", "alias", "{hosts: [alias], http: [{name: own, directResponse: {status: 200}}]}")
	target := "{apiVersion: v1, kind: Service, metadata: {name: web}, spec: {clusterIP: 10.0.0.1, ports: [{name: http, port: 80}]}}"
	server := configtest.Frontend(t, build(t, target, externalName("web.default.svc.cluster.local", ""), own), "10.0.0.1:80").Server.HTTP
	for host, want := range map[string]string{full: "own", "alias.default": "default", "web.default": "default"} {
		configtest.Equal(t, host, routeNames(server, stranger, host), want)
	}

	for ports, address := range map[string]string{"": "192.0.2.1:80", "{name: http, port: 81}": "192.0.2.1:81"} {
		p := build(t, externalName("outside.example", ports), own)
		server := configtest.Frontend(t, p, address).Server.HTTP
		configtest.Equal(t, "outside the registry", routeNames(server, stranger, full), "own")
		configtest.Equal(t, "its target", routeNames(server, stranger, "outside.example"), "passthrough")
		configtest.Equal(t, "frontends, one for each family", len(p.Frontends), 2)
	}
	configtest.Equal(t, "for a Service that has not arrived", len(build(t, externalName("web.default.svc.cluster.local", ""), own).Frontends), 0)

	_, diags := configtest.Load(withDNS, web("TCP"), externalName("web.test", ""),
		resource("VirtualService", "alias", "{hosts: [alias], tcp: [{"+toWeb+"}]}"), resource("DestinationRule", "alias", "{host: alias}"))
	configtest.Says(t, diags, model.Warning, "write the others for web.test", "so this policy does nothing; write it for web.test")
}
