package plan

import (
	"slices"

	"shunt/config/model"
)

// Refusals returns the plan for a kernel that no daemon will serve again. It refuses what this one encrypts or
// refuses, for the same callers, and leaves all else alone. With denials, it also refuses where a route denies.
func (p *Plan) Refusals(denials bool) *Plan {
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
	}
	return left
}

// MayRefuse reports whether some connection of a caller can meet a rule that refuses.
func (f *Frontend) MayRefuse(caller model.Caller) bool {
	decides := func(r *L4Rule) bool {
		return r.Source.Admits(caller) && (r.Verdict == Refuse || len(r.DestinationSubnets)+len(r.SourceSubnets) == 0)
	}
	first := slices.IndexFunc(f.Rules, decides)
	return first >= 0 && f.Rules[first].Verdict == Refuse
}
