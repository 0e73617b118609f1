package plan

import (
	"slices"

	"shunt/config/model"
)

// Guard is the policies that decide about the traffic to one port. Conditions that the port settles have been applied already.
//
// Tokens are checked first. Then any rule of Deny denies, and after that each of the sets in Allow must have a rule that matches.
type Guard struct {
	Tokens      []TokenCheck
	Deny, Audit []*GuardRule
	Allow       []AllowSet
	// Trial, if set, is the Guard that the policies on dry run would make with the others. It has only Deny and Allow.
	Trial *Guard
}

// TokenCheck is a rule with its policy.
type TokenCheck struct {
	*model.TokenRule
	Policy *model.TokenPolicy
}

// AllowSet is the policies that allow at one place. Policies is not empty, but Rules may be.
type AllowSet struct {
	Policies []*model.AccessPolicy
	Rules    []*GuardRule
}

// GuardRule is what is left to test of a policy's rule.
type GuardRule struct {
	Policy *model.AccessPolicy
	// Index is its place among the policy's Rules.
	Index   int
	Clauses []model.Clause
	// OnlyRequests marks a rule that allows and was written with a condition on requests. It matches no other traffic.
	// In the other rules, such a condition holds for whatever is not a request.
	OnlyRequests bool
}

// Origin returns where the rule was written.
func (r *GuardRule) Origin() model.Origin { return r.Policy.Rules[r.Index].Origin }

// layer is the policies that are attached at one place: a workload or a Gateway, or a service before a workload.
type layer struct {
	access []*model.AccessPolicy
	tokens []*model.TokenPolicy
	// ports are those that callers may have dialled, as these policies see them. None means that it is not known.
	ports []uint16
	// behindService says that the address which they dialled is not known.
	behindService bool
}

func (l *layer) isEmpty() bool { return len(l.access)+len(l.tokens) == 0 }

// newGuard returns nil if no policy has a say.
func newGuard(layers []layer, protocol model.Protocol) *Guard {
	opaque := protocol == model.Opaque || protocol == model.TLS
	g, trial := &Guard{}, &Guard{}
	tried := false
	for _, l := range layers {
		var allow, trialAllow AllowSet
		for _, policy := range l.access {
			rules := l.rulesOf(policy, opaque)
			switch tried = tried || policy.DryRun && (policy.Action == model.Allow || policy.Action == model.Deny && len(rules) > 0); {
			case policy.Action == model.Allow:
				if trialAllow.add(policy, rules); !policy.DryRun {
					allow.add(policy, rules)
				}
			case policy.Action == model.Deny:
				if trial.Deny = append(trial.Deny, rules...); !policy.DryRun {
					g.Deny = append(g.Deny, rules...)
				}
			case !policy.DryRun:
				g.Audit = append(g.Audit, rules...)
			}
		}
		g.Allow, trial.Allow = withSet(g.Allow, allow), withSet(trial.Allow, trialAllow)
		for _, policy := range l.tokens {
			for _, rule := range policy.Rules {
				if !opaque {
					g.Tokens = appendNew(g.Tokens, TokenCheck{rule, policy})
				}
			}
		}
	}
	if tried {
		g.Trial = trial
	}
	if len(g.Tokens)+len(g.Deny)+len(g.Audit)+len(g.Allow) == 0 && !tried {
		return nil
	}
	return g
}

func (s *AllowSet) add(policy *model.AccessPolicy, rules []*GuardRule) {
	s.Policies, s.Rules = append(s.Policies, policy), append(s.Rules, rules...)
}

func withSet(sets []AllowSet, set AllowSet) []AllowSet {
	if len(set.Policies) == 0 {
		return sets
	}
	return append(sets, set)
}

// rulesOf returns those of a policy's rules that can match here.
func (l *layer) rulesOf(policy *model.AccessPolicy, opaque bool) (rules []*GuardRule) {
	inDoubt := policy.Action != model.Allow
	settled := func(c *model.Condition) (holds, known bool) {
		switch {
		case c.Attribute == model.DestinationPort:
			meeting := len(those(l.ports, func(port uint16) bool { return slices.Contains(c.Ports, port) != c.Negated }))
			if len(l.ports) > 0 && (meeting == 0 || meeting == len(l.ports)) {
				return meeting > 0, true
			}
			return inDoubt, true
		case c.Attribute == model.Unknowable, c.Attribute == model.DestinationAddress && l.behindService, c.Attribute.IsOfRequest() && opaque:
			return inDoubt, true
		}
		return false, false
	}
	for i, rule := range policy.Rules {
		onlyRequests := policy.Action == model.Allow && model.Tests(rule.Clauses, model.Attribute.IsOfRequest)
		if clauses, possible := settle(rule.Clauses, settled); possible && (!onlyRequests || !opaque) {
			rules = append(rules, &GuardRule{policy, i, clauses, onlyRequests})
		}
	}
	return rules
}

// settle takes out the conditions whose outcome is known. It reports false if the rest cannot hold.
func settle(clauses []model.Clause, outcome func(*model.Condition) (holds, known bool)) (left []model.Clause, possible bool) {
	for _, clause := range clauses {
		var open model.Clause
		met := false
		for _, conditions := range clause {
			fails := false
			rest := slices.DeleteFunc(slices.Clone(conditions), func(c model.Condition) bool {
				holds, known := outcome(&c)
				fails = fails || known && !holds
				return known
			})
			if !fails {
				open, met = append(open, rest), met || len(rest) == 0
			}
		}
		if len(open) == 0 {
			return nil, false
		}
		if !met {
			left = append(left, open)
		}
	}
	return left, true
}

// rules returns all that can decide or report.
func (g *Guard) rules() []*GuardRule {
	if g == nil {
		return nil
	}
	all := slices.Concat(g.Deny, g.Audit, g.Trial.rules())
	for _, set := range g.Allow {
		all = append(all, set.Rules...)
	}
	return all
}

func (r *GuardRule) needsProxy() bool {
	return r.OnlyRequests || model.Tests(r.Clauses, model.Attribute.NeedsProxy)
}

// NeedsRequests reports whether HTTP on the port must be served as such. Otherwise the connection decides.
func (g *Guard) NeedsRequests() bool {
	return g != nil && len(g.Tokens) > 0 || slices.ContainsFunc(g.rules(), func(r *GuardRule) bool {
		return r.OnlyRequests || model.Tests(r.Clauses, model.Attribute.IsOfRequest)
	})
}
