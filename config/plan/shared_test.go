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

var withDNS = config.Options{AssignAddresses: true}

// entry is NAME.test on port 99, with more fields.
func entry(name, protocol, fields string) string {
	return resource("ServiceEntry", strings.TrimPrefix(name, "*."), fmt.Sprintf(
		"{hosts: [%q], ports: [{number: 99, name: p, protocol: %q}], resolution: STATIC, endpoints: [{address: 10.1.0.1}], %s}", name+".test", protocol, fields))
}

// taker returns the service that a connection reaches, or "dialled". It says "http HOST", "tls NAME", or anything else.
func taker(p *plan.Plan, address, says string) string {
	c := &plan.Connection{Caller: stranger, Destination: netip.MustParseAddrPort(address)}
	f := p.Frontend(model.TCP, c.Destination)
	if f == nil {
		return "dialled"
	}
	rule := plan.FirstMatch(f.Rules, c)
	targets := rule.Targets
	if kind, name, _ := strings.Cut(says, " "); rule.Verdict != plan.Proxy {
	} else if server := f.Server.HTTP; server != nil && (kind == "http" || !f.Server.Sniff) {
		targets = server.Table(stranger, name).Routes[0].Targets
	} else {
		if kind == "tls" {
			c.SNI = name
		}
		targets = plan.FirstMatch(f.Server.Streams, c).Targets
	}
	if len(targets) == 0 || targets[0].Cluster == plan.OriginalDestination {
		return "dialled"
	}
	return strings.TrimSuffix(p.Clusters[targets[0].Cluster].Service, ".test")
}

func TestNamesDecideAtSharedAddresses(t *testing.T) {
	const anywhere, inner, outer = "192.0.2.1:99", "10.5.5.1:99", "10.5.9.1:99"
	type calls map[[2]string]string
	for name, c := range map[string]struct {
		opts  config.Options
		rules string
		calls calls
	}{
		"no protocol and no address": {rules: entry("a", "", "") + entry("b", "", ""), calls: calls{
			{anywhere, "http a.test"}: "a", {anywhere, "http b.test"}: "b", {anywhere, "tls b.test"}: "b",
			{anywhere, "http c.test"}: "dialled", {anywhere, "tls c.test"}: "dialled", {anywhere, "bytes"}: "dialled",
		}},
		"no protocol and a range": {rules: entry("a", "", "addresses: [10.5.0.0/16]"), calls: calls{
			{inner, "http a.test"}: "a", {inner, "tls a.test"}: "a", {inner, "bytes"}: "a", {inner, "http 10.5.5.1:99"}: "a",
			{inner, "http c.test"}: "dialled", {inner, "tls c.test"}: "dialled", {anywhere, "tls a.test"}: "dialled",
		}},
		"ranges within ranges": {
			rules: entry("a", "TLS", "addresses: [10.5.0.0/16]") + entry("b", "TLS", "addresses: [10.5.5.0/24]") +
				entry("c", "TLS", "addresses: [10.5.5.0/24]") + entry("d", "TLS", ""),
			calls: calls{
				{inner, "tls a.test"}: "a", {inner, "tls b.test"}: "b", {inner, "tls c.test"}: "c", {inner, "tls d.test"}: "d",
				{outer, "tls b.test"}: "dialled", {inner, "tls e.test"}: "dialled", {inner, "bytes"}: "dialled",
			},
		},
		"a TLS range within a TCP one": {rules: entry("a", "TCP", "addresses: [10.5.0.0/16]") + entry("b", "TLS", "addresses: [10.5.5.0/24]"), calls: calls{
			{inner, "tls b.test"}: "b", {inner, "tls c.test"}: "a", {outer, "tls b.test"}: "a",
		}},
		"requests in a TCP range": {rules: entry("a", "TCP", "addresses: [10.5.0.0/16]") + entry("b", "HTTP", "addresses: [10.5.5.0/24]") + entry("c", "HTTP", ""), calls: calls{
			{inner, "http b.test"}: "b", {inner, "http c.test"}: "a", {inner, "http d.test"}: "a", {anywhere, "http c.test"}: "c",
		}},
		"no protocol, and encrypted": {rules: entry("a", "", "") + resource("DestinationRule", "a", "{host: a.test, trafficPolicy: {tls: {mode: SIMPLE}}}"), calls: calls{
			{anywhere, "bytes"}: "a", {anywhere, "http c.test"}: "dialled", {anywhere, "tls c.test"}: "dialled",
		}},
		"Host alone, in a range": {rules: entry("a", "HTTP", "addresses: [10.9.0.1]") + entry("b", "HTTP", "addresses: [10.5.0.0/16]") + entry("c", "HTTP", ""), calls: calls{
			{inner, "http a.test"}: "dialled", {inner, "http c.test"}: "c",
		}},
		"an HTTP range": {rules: entry("a", "HTTP", "addresses: [10.5.0.0/16]"), calls: calls{
			{inner, "http a.test"}: "a", {inner, "http c.test"}: "dialled", {inner, "tls a.test"}: "dialled",
		}},
		"one address": {rules: entry("a", "TLS", "addresses: [10.5.5.1]") + entry("b", "TLS", "addresses: [10.5.5.1]") + entry("c", "", "addresses: [10.5.5.1]"), calls: calls{
			{inner, "tls a.test"}: "a", {inner, "tls b.test"}: "b", {inner, "http c.test"}: "c", {inner, "tls d.test"}: "a",
		}},
		"Host alone": {rules: entry("a", "HTTP", "addresses: [10.5.5.1]") + entry("b", "HTTP", ""), calls: calls{
			{anywhere, "http a.test"}: "dialled", {anywhere, "http b.test"}: "b", {inner, "http b.test"}: "b",
		}},
		"TCP with no address":    {rules: entry("a", "TCP", ""), calls: calls{{anywhere, "bytes"}: "a"}},
		"assigned addresses":     {opts: withDNS, rules: entry("a", "TCP", "") + entry("b", "", ""), calls: calls{{anywhere, "bytes"}: "dialled"}},
		"an assigned one by SNI": {opts: withDNS, rules: entry("a", "TLS", ""), calls: calls{{anywhere, "tls a.test"}: "a"}},
	} {
		p := configtest.Plan(t, c.opts, c.rules)
		for call, want := range c.calls {
			configtest.Equal(t, fmt.Sprint(name, call), taker(p, call[0], call[1]), want)
		}
	}
}

func TestNoProxyWhereNamesWouldChangeNothing(t *testing.T) {
	for _, spec := range []string{
		"{hosts: [a.test], ports: [{number: 99}]}",
		"{hosts: [a.test], addresses: [10.5.0.0/16], ports: [{number: 99, protocol: TLS}]}",
		"{hosts: [a.test, b.test], addresses: [10.5.5.1], ports: [{number: 99, protocol: TLS}], resolution: STATIC, endpoints: [{address: 10.1.0.1}]}",
	} {
		if f := configtest.Frontend(t, build(t, resource("ServiceEntry", "a", spec)), "10.5.5.1:99"); f.Server != nil {
			t.Errorf("%s goes to the proxy", spec)
		}
	}
}

func TestAPortThatIsTakenWholeIsReported(t *testing.T) {
	_, diags := configtest.Load(config.Options{}, entry("a", "TCP", ""), entry("b", "", ""))
	configtest.Says(t, diags, model.Warning, "a.test has no address, so it takes the whole port", "or run with --dns", "b.test has no address and port 99 no protocol")
	_, diags = configtest.Load(withDNS, strings.Replace(entry("a", "TCP", ""), "name: a", `name: a, labels: {networking.istio.io/enable-autoallocate-ip: "false"}`, 1))
	configtest.Says(t, diags, model.Warning, "takes the whole port")
	_, diags = configtest.Load(withDNS, entry("*.a", "TCP", ""))
	configtest.Says(t, diags, model.Warning, "their other ports are refused")
	if _, diags = configtest.Load(withDNS, entry("a", "TCP", ""), entry("b", "", ""), entry("c", "TLS", "")); len(diags) > 0 {
		t.Errorf("with assigned addresses: %v", diags)
	}
}

func TestLinkLocalAddressesAreInNoRange(t *testing.T) {
	p := build(t, entry("a", "TCP", ""))
	configtest.Equal(t, "global", taker(p, "[fd00::1]:99", "bytes"), "a")
	configtest.Equal(t, "link-local", taker(p, "[fe80::1]:99", "bytes"), "dialled")
}
