package harm

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"

	"shunt/test/harness"
)

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// entry is a ServiceEntry, and perhaps a rule for it. What it takes never reaches a world.
type entry struct {
	host, protocol, resolution, rule string
	port                             uint16
	addresses                        netip.Prefix
	neverAssigned                    bool
}

type ruleSet struct {
	dns     bool
	entries []entry
}

const (
	httpRule = "http"
	tcpRule  = "tcp"
	hashRule = "hash"
	tlsRule  = "origination"
)

func randomRules(random *rand.Rand, dns bool) ruleSet {
	rules := ruleSet{dns: dns}
	for i := range 2 + random.IntN(5) {
		e := entry{
			host:       fmt.Sprintf(pick(random, "s%d.mesh.test", "s%d.mesh.test", "*.w%d.mesh.test"), i),
			protocol:   pick(random, "", "", "HTTP", "HTTP2", "TLS", "TLS", "TCP", "UDP"),
			resolution: pick(random, "STATIC", "STATIC", "DNS", "NONE"),
			rule:       pick(random, "", "", "", httpRule, tcpRule, hashRule, tlsRule),
			port:       pick(random, ports...), neverAssigned: random.IntN(5) == 0,
		}
		if text := pick(random, "", "", "", fmt.Sprintf("10.96.0.%d/32", i+1), "198.18.0.0/24", "198.18.0.0/16", "fc00:f::/64"); text != "" {
			e.addresses = netip.MustParsePrefix(text)
		}
		rules.entries = append(rules.entries, e)
	}
	return rules
}

// text differs for each round, so that the daemon counts a change.
func (r ruleSet) text(round int) string {
	text := harness.Service(fmt.Sprint("round", round), "10.96.1.1", "HTTP", "10.1.0.1")
	for i, e := range r.entries {
		name := fmt.Sprint("e", i)
		spec := fmt.Sprintf("hosts: [%q], ports: [{number: %d, name: p, protocol: %q, targetPort: 9}], resolution: %s", e.host, e.port, e.protocol, e.resolution)
		if e.addresses.IsValid() {
			spec += fmt.Sprintf(", addresses: [%q]", e.addresses)
		}
		if e.resolution != "NONE" {
			spec += `, endpoints: [{address: 10.1.0.1}, {address: "fd00:1::1"}]`
		}
		text += harness.Istio("ServiceEntry", fmt.Sprintf(`%s, labels: {networking.istio.io/enable-autoallocate-ip: "%t"}`, name, !e.neverAssigned), "{"+spec+"}")
		switch e.rule {
		case httpRule:
			text += harness.Istio("VirtualService", name, fmt.Sprintf("{hosts: [%q], http: [{directResponse: {status: 418}}]}", e.host))
		case tcpRule:
			text += harness.Istio("VirtualService", name, fmt.Sprintf("{hosts: [%q], tcp: [{route: [{destination: {host: %[1]q}}]}]}", e.host))
		case hashRule:
			text += harness.Istio("DestinationRule", name, fmt.Sprintf("{host: %q, trafficPolicy: {loadBalancer: {consistentHash: {httpHeaderName: x-user}}}}", e.host))
		case tlsRule:
			text += harness.Istio("DestinationRule", name, fmt.Sprintf("{host: %q, trafficPolicy: {tls: {mode: SIMPLE}}}", e.host))
		}
	}
	return text
}

// looksAt reports whether a call is to the entry's port, at an address that may be the entry's.
func (e entry) looksAt(c call) bool {
	return e.port == c.To.Port() && (e.protocol == "UDP") == (c.Mode != tcp) &&
		(!e.addresses.IsValid() || e.addresses.Contains(c.To.Addr().WithZone("")))
}

// names reports whether the entry is about a call, which never has one of its hosts.
func (e entry) names(c call, dns bool) bool {
	const tcpByConvention = dnsPort
	opaque := e.protocol == "TCP" || e.protocol == "UDP" || e.protocol == "" && (e.rule == tcpRule || e.port == tcpByConvention)
	nameless := !strings.HasPrefix(string(c.Talk), "http") && c.Talk != tlsWithName
	switch {
	case !e.looksAt(c) || c.To.Addr().Zone() != "":
		return false
	case e.addresses.IsValid():
		return opaque || e.protocol == "" && nameless
	}
	assigned := dns && e.resolution != "NONE" && !e.neverAssigned
	return !assigned && (opaque || e.protocol == "" && e.rule == tlsRule && nameless)
}
