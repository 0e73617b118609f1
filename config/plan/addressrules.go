package plan

import (
	"net/netip"
	"slices"

	"shunt/config/model"
)

// maxAddressRules bounds a table. Past it the proxy decides.
const maxAddressRules = 256

// AddressRule decides about an incoming connection that is in no tunnel. A list holds if it is empty or any entry does.
type AddressRule struct {
	Sources, Destinations []netip.Prefix
	// Verdict is Passthrough to admit it, Refuse, or Proxy to leave it to the Guard.
	Verdict Verdict
	// Policy has decided, by its rule at Origin. It is nil if none has.
	Policy *model.Attachment
	Origin model.Origin
}

// Matches reports whether the rule takes a connection.
func (r *AddressRule) Matches(source, destination netip.Addr) bool {
	return inSubnets(r.Sources, source) && inSubnets(r.Destinations, destination)
}

// addressRules returns the table that decides as a guard does about callers with no identity. Its last rule has no condition.
func addressRules(g *Guard) []AddressRule {
	if g == nil {
		return []AddressRule{{Verdict: Passthrough}}
	}
	viaProxy := []AddressRule{{Verdict: Proxy}}
	if len(g.Tokens)+len(g.Audit) > 0 || g.Trial != nil {
		return viaProxy
	}
	table, ok := expandAll(g.Deny, Refuse)
	if i := slices.IndexFunc(table, AddressRule.isUnconditional); i >= 0 {
		return table[:i+1]
	}
	admitted, last := []AddressRule{{Verdict: Passthrough}}, AddressRule{Verdict: Refuse}
	for _, set := range g.Allow {
		own, fits := expandAll(set.Rules, Passthrough)
		if ok = ok && fits && len(admitted)*len(own) <= maxAddressRules; !ok {
			break
		}
		admitted = overlaps(own, admitted)
		last.Policy, last.Origin = &set.Policies[0].Attachment, set.Policies[0].Origin
	}
	if table = append(append(table, admitted...), last); !ok || len(table) > maxAddressRules {
		return viaProxy
	}
	return table[:slices.IndexFunc(table, AddressRule.isUnconditional)+1]
}

func (r AddressRule) isUnconditional() bool { return len(r.Sources)+len(r.Destinations) == 0 }

// expandAll returns the rules that addresses alone decide, and reports whether that is all of them.
func expandAll(rules []*GuardRule, verdict Verdict) (table []AddressRule, whole bool) {
	whole = true
	for _, rule := range rules {
		clauses, possible := settle(rule.Clauses, func(c *model.Condition) (holds, known bool) { return c.Negated, c.Attribute.IsOfPeer() })
		if !possible {
			continue
		}
		rows := []AddressRule{{Verdict: verdict, Policy: &rule.Policy.Attachment, Origin: rule.Origin()}}
		fits := !rule.OnlyRequests && !model.Tests(clauses, model.Attribute.NeedsProxy)
		for _, clause := range clauses {
			if fits = fits && len(rows)*len(clause) <= maxAddressRules; fits {
				rows = overlaps(rows, alternatives(clause))
			}
		}
		if whole = whole && fits; fits {
			table = append(table, rows...)
		}
	}
	return table, whole
}

// alternatives returns a rule for each entry of a clause that can hold.
func alternatives(clause model.Clause) (rules []AddressRule) {
	for _, conditions := range clause {
		own := []AddressRule{{}}
		for _, c := range conditions {
			subnets := c.Subnets
			if c.Negated {
				subnets = outside(subnets)
			}
			switch {
			case len(subnets) == 0:
				own = nil
			case c.Attribute == model.DestinationAddress:
				own = overlaps(own, []AddressRule{{Destinations: subnets}})
			default:
				own = overlaps(own, []AddressRule{{Sources: subnets}})
			}
		}
		rules = append(rules, own...)
	}
	return rules
}

// overlaps narrows each of some rules to each of some others, and keeps what can still match.
func overlaps(rules, others []AddressRule) (both []AddressRule) {
	for _, rule := range rules {
		for _, other := range others {
			sources, anySource := commonSubnets(rule.Sources, other.Sources)
			destinations, anyDestination := commonSubnets(rule.Destinations, other.Destinations)
			if anySource && anyDestination {
				both = append(both, AddressRule{sources, destinations, rule.Verdict, rule.Policy, rule.Origin})
			}
		}
	}
	return both
}

// commonSubnets takes an empty list for every address, and reports false if no address is in both.
func commonSubnets(as, bs []netip.Prefix) (common []netip.Prefix, found bool) {
	if len(as) == 0 || len(bs) == 0 {
		return slices.Concat(as, bs), true
	}
	for _, a := range as {
		for _, b := range bs {
			switch {
			case !a.Overlaps(b):
			case a.Bits() > b.Bits():
				common = append(common, a)
			default:
				common = append(common, b)
			}
		}
	}
	slices.SortFunc(common, netip.Prefix.Compare)
	return slices.Compact(common), len(common) > 0
}

// outside returns the addresses of both families that are in none of some subnets.
func outside(subnets []netip.Prefix) (rest []netip.Prefix) {
	var split func(part netip.Prefix, holes []netip.Prefix)
	split = func(part netip.Prefix, holes []netip.Prefix) {
		switch holes = those(holes, part.Overlaps); {
		case len(holes) == 0:
			rest = append(rest, part)
		case !slices.ContainsFunc(holes, func(hole netip.Prefix) bool { return hole.Bits() <= part.Bits() }):
			bits, bytes := part.Bits(), part.Addr().AsSlice()
			bytes[bits/8] |= 0x80 >> (bits % 8)
			upper, _ := netip.AddrFromSlice(bytes)
			split(netip.PrefixFrom(part.Addr(), bits+1), holes)
			split(netip.PrefixFrom(upper, bits+1), holes)
		}
	}
	for _, family := range everyAddress {
		split(family, subnets)
	}
	return rest
}
