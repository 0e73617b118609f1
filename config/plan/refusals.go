package plan

import (
	"net/netip"
	"slices"

	"shunt/config/model"
)

// PodsAt returns the addresses of the pods that may serve a TCP port, with those of one service together.
type PodsAt func(port uint16) [][]netip.Addr

// Refusals returns the plan for a kernel that no daemon will serve again. It refuses what this one encrypts or
// refuses, for the same callers, and leaves all else alone. With denials, it also refuses where a route denies.
func (p *Plan) Refusals(denials bool, pods PodsAt) *Plan {
	left := &Plan{NamesGuard: p.NamesGuard}
	// One with no rules stays, since it keeps its addresses out of a wider one.
	for _, f := range p.Frontends {
		own := &Frontend{Key: f.Key, Origin: f.Origin, Service: f.Service, Loopback: f.Loopback}
		left.Frontends = append(left.Frontends, own)
		if f.Again { // An assigned address leads nowhere without its rule.
			continue
		}
		refuses := func(r *L4Rule) bool { return p.guards(r) || denials && r.Lapse == LapsesWithoutProxy }
		rules := f.Rules
		for len(rules) > 0 && !refuses(rules[len(rules)-1]) {
			rules = rules[:len(rules)-1]
		}
		for _, r := range rules {
			rule := &L4Rule{
				Origin: r.Origin, Name: r.Name, Verdict: Passthrough,
				Source: r.Source, DestinationSubnets: r.DestinationSubnets, SourceSubnets: r.SourceSubnets,
			}
			if refuses(r) {
				rule.Verdict = Refuse
			}
			own.Rules = append(own.Rules, rule)
		}
		if len(own.Rules) > 0 && f.Key.Prefix.Bits() == 0 {
			left.Frontends = append(left.Frontends, p.podsApart(f, pods)...)
		}
	}
	slices.SortFunc(left.Frontends, byKey)
	left.Frontends = slices.CompactFunc(left.Frontends, func(a, b *Frontend) bool { return a.Key == b.Key })
	return left
}

// podsApart returns the frontends that keep pods out of the refusal of a whole port.
// A service that has one of the refused hosts' endpoints stays in it, since DNS may give any of its pods for that host.
func (p *Plan) podsApart(f *Frontend, pods PodsAt) (all []*Frontend) {
	hosts, known := p.guardedAddresses(f)
	if !known {
		return nil
	}
	groups, refused := pods(f.Key.Port), map[netip.Addr]bool{}
	for _, group := range groups {
		if slices.ContainsFunc(group, func(addr netip.Addr) bool { return hosts[addr] }) {
			for _, addr := range group {
				refused[addr] = true
			}
		}
	}
	for _, addr := range slices.Concat(groups...) {
		if !refused[addr] && p.Frontend(f.Key.Transport, netip.AddrPortFrom(addr, f.Key.Port)) == f {
			all = append(all, &Frontend{Key: FrontendKey{f.Key.Transport, singleIP(addr), f.Key.Port}})
		}
	}
	return all
}

// guardedAddresses returns the endpoints to which a shared Frontend must not be bypassed. It reports false if such a
// connection may be meant for any address: it need not name a host, or it goes where it was dialled.
func (p *Plan) guardedAddresses(f *Frontend) (addresses map[netip.Addr]bool, known bool) {
	if f.Server == nil {
		return nil, false
	}
	var targets []Target
	for _, r := range f.Server.Streams {
		if p.guards(r) && (len(r.SNI) == 0 || slices.Contains(r.SNI, "")) {
			return nil, false
		}
		targets = append(targets, r.Targets...)
	}
	if f.Server.HTTP != nil {
		for _, tables := range f.Server.HTTP.Hosts {
			for _, table := range tables {
				targets = append(targets, table.destinations()...)
			}
		}
	}
	addresses = map[netip.Addr]bool{}
	for _, t := range targets {
		c := p.Clusters[t.Cluster]
		if c == nil || !mustNotBypass(c) {
			continue
		}
		if c.Algorithm == model.OriginalDestination || c.Refusal != "" {
			return nil, false
		}
		for _, e := range c.Endpoints {
			addresses[e.Address.Addr().Unmap()] = true
		}
	}
	return addresses, true
}

// MayRefuse reports whether some connection of a caller can meet a rule that refuses.
func (f *Frontend) MayRefuse(caller model.Caller) bool {
	decides := func(r *L4Rule) bool {
		return r.Source.Admits(caller) && (r.Verdict == Refuse || len(r.DestinationSubnets)+len(r.SourceSubnets) == 0)
	}
	first := slices.IndexFunc(f.Rules, decides)
	return first >= 0 && f.Rules[first].Verdict == Refuse
}
