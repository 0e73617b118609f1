package maps

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/config/plan"
)

const (
	// maxSentryRules is the bits of a bpf.InboundMatches.
	maxSentryRules = 64 * len(bpf.InboundMatches{}.Words)
	// subnetKeyBits are those of a key that come before its address.
	subnetKeyBits = 64
)

var admissions = map[plan.Verdict]bpf.InboundAdmission{
	plan.Refuse: bpf.InboundAdmissionADMISSION_REFUSE, plan.Passthrough: bpf.InboundAdmissionADMISSION_PASS, plan.Proxy: bpf.InboundAdmissionADMISSION_CAPTURE,
}

// sentryTables are the contents of one sentry's maps.
type sentryTables struct {
	ports, subnets, rules []ebpf.MapKV
	// policies are the names that refusals are counted under, by fingerprint.
	policies map[uint64]string
	// starts has the index of each table, which several ports may share.
	starts map[*plan.AddressRule]uint32
}

// compileSentry leaves alone the ports for which a Protection has nil, as a host's has for all but the declared ones.
func compileSentry(p *plan.Protection) (*sentryTables, error) {
	g := &sentryTables{policies: map[uint64]string{}, starts: map[*plan.AddressRule]uint32{}}
	if p == nil {
		return g, nil
	}
	err := g.addPort(model.OtherPorts, p.Other)
	for port, in := range p.Ports {
		err = cmp.Or(err, g.addPort(port, in))
	}
	return g, err
}

func (g *sentryTables) addPort(port uint16, in *plan.Inbound) error {
	if in == nil {
		return nil
	}
	if len(in.Table) == 0 || len(in.Table) > maxSentryRules {
		return fmt.Errorf("port %d has %d rules on addresses, and the kernel takes 1 to %d", port, len(in.Table), maxSentryRules)
	}
	start, known := g.starts[&in.Table[0]]
	if !known {
		start = uint32(len(g.rules))
		g.starts[&in.Table[0]] = start
		g.addTable(start, in.Table)
	}
	g.ports = append(g.ports, ebpf.MapKV{Key: uint32(port), Value: start})
	return nil
}

func (g *sentryTables) addTable(start uint32, table []plan.AddressRule) {
	for i, r := range table {
		rule := bpf.InboundRule{Admission: admissions[r.Verdict]}
		if rule.Admission == bpf.InboundAdmissionADMISSION_REFUSE {
			var name string
			if r.Policy != nil {
				name = r.Policy.String()
			}
			rule.Policy = fingerprint(name)
			g.policies[rule.Policy] = name
		}
		g.rules = append(g.rules, ebpf.MapKV{Key: start + uint32(i), Value: rule})
	}
	g.addSide(start, bpf.InboundSideSIDE_SOURCE, table, func(r *plan.AddressRule) []netip.Prefix { return r.Sources })
	g.addSide(start, bpf.InboundSideSIDE_DESTINATION, table, func(r *plan.AddressRule) []netip.Prefix { return r.Destinations })
}

// addSide gives each subnet the rules that name it or a wider one, since the kernel finds only the narrowest.
func (g *sentryTables) addSide(start uint32, side bpf.InboundSide, table []plan.AddressRule, subnetsOf func(*plan.AddressRule) []netip.Prefix) {
	named := map[netip.Prefix]bpf.InboundMatches{}
	for i := range table {
		subnets := subnetsOf(&table[i])
		if len(subnets) == 0 {
			subnets = []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
		}
		for _, subnet := range subnets {
			matches := named[subnet.Masked()]
			matches.Words[i/64] |= 1 << (i % 64)
			named[subnet.Masked()] = matches
		}
	}
	for subnet := range named {
		var all bpf.InboundMatches
		for bits := range subnet.Bits() + 1 {
			for i, word := range named[netip.PrefixFrom(subnet.Addr(), bits).Masked()].Words {
				all.Words[i] |= word
			}
		}
		key := bpf.InboundSubnet{Bits: uint32(subnetKeyBits + mappedBits(subnet)), Table: start, Side: uint32(side), Address: bpf.InboundAddress(toAddress(subnet.Addr()))}
		if subnet.Addr().Is6() {
			key.Side |= uint32(bpf.InboundSideSIDE_IPV6)
		}
		g.subnets = append(g.subnets, ebpf.MapKV{Key: key, Value: all})
	}
}
