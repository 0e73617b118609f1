package plan

import (
	"cmp"
	"slices"

	"shunt/config/model"
)

type policies struct {
	byHost hostIndex[*model.Policy] // Oldest first.
}

func (p *Planner) filePolicy(policy *model.Policy, add bool) {
	p.unsettle(policy.Host)
	setOrDelete(p.policies.byHost, policy.Host, sorted(p.policies.byHost[policy.Host], policy, add, func(a, b *model.Policy) int {
		return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.Name, b.Name), p.inOrder(a, b))
	}))
}

// policyGroup is the policies for one host in one namespace, oldest first.
type policyGroup []*model.Policy

// policyFor returns the group that governs a service for the caller.
func (v *view) policyFor(s *service) policyGroup {
	for all := range v.policies.byHost.covering(s.Name) {
		for _, policy := range all {
			v.note(model.Source{Namespace: policy.Namespace, Labels: policy.Callers})
		}
	}
	selected := func(policy *model.Policy) bool {
		return len(policy.Callers) > 0 && policy.Callers.Selects(v.caller.Labels)
	}
	general := func(policy *model.Policy) bool { return len(policy.Callers) == 0 && v.sees(policy.ExportTo) }

	if group := v.policies.in(v.caller.Namespace, s.Name, selected, general); group != nil {
		return group
	}
	if group := v.policies.in(s.Namespace, s.Name, general); group != nil {
		return group
	}
	return v.policies.in(v.opts.RootNamespace, s.Name, general)
}

// in returns a namespace's policies for its most specific host that passes a test. Earlier tests win.
func (x policies) in(namespace, host string, tests ...func(*model.Policy) bool) policyGroup {
	for all := range x.byHost.covering(host) {
		for _, applies := range tests {
			var group policyGroup
			for _, policy := range all {
				if policy.Namespace == namespace && applies(policy) {
					group = append(group, policy)
				}
			}
			if group != nil {
				return group
			}
		}
	}
	return nil
}

func (g policyGroup) subset(name string) *model.Subset {
	for _, policy := range g {
		for i := range policy.Subsets {
			if policy.Subsets[i].Name == name {
				return &policy.Subsets[i]
			}
		}
	}
	return nil
}

// traffic returns the policy for a port of a subset, which may be nil.
func (g policyGroup) traffic(subset *model.Subset, port uint16) model.TrafficPolicy {
	var result model.TrafficPolicy
	for _, policy := range g {
		if policy.Traffic.Default == (model.TrafficPolicy{}) && len(policy.Traffic.Ports) == 0 {
			continue
		}
		var ok bool
		if result, ok = policy.Traffic.Ports[port]; !ok {
			result = policy.Traffic.Default
		}
		break
	}
	if subset == nil {
		return result
	}
	if own, ok := subset.Traffic.Ports[port]; ok {
		return own
	}
	return subset.Traffic.Default.Over(result)
}

func encrypts(policy model.TrafficPolicy) bool {
	return policy.TLS != nil && policy.TLS.Mode != model.Plaintext
}

// needsRequests reports whether a policy does its job only where requests are seen.
func needsRequests(policy model.TrafficPolicy) bool {
	inRequest := func(key model.HashKey) bool { return key.Source != model.HashSourceAddress }
	if policy.Outlier != nil || policy.Balancer != nil && slices.ContainsFunc(policy.Balancer.Hash, inRequest) {
		return true
	}
	pool := policy.Pool
	return pool != nil && (pool.MaxPending|pool.MaxRequests|pool.MaxRetries|pool.MaxRequestsPerConnection|pool.MaxConcurrentStreams != 0 ||
		pool.RetryBudget != nil || pool.IdleTimeout != 0 || pool.Upstream != model.VersionOfPort)
}

// mayNeedRequests reports whether some caller's policy for an undeclared port does. A tcp rule declares the port to have none.
func (p *Planner) mayNeedRequests(port *servicePort) bool {
	return p.anyPolicy(port, needsRequests) && !p.sets.claimed(port.service.Name, hasTCP)
}

// anyPolicy reports whether some caller's policy for a port passes a test.
func (p *Planner) anyPolicy(port *servicePort, test func(model.TrafficPolicy) bool) bool {
	for all := range p.policies.byHost.covering(port.service.Name) {
		if slices.ContainsFunc(all, func(policy *model.Policy) bool { return test(policyGroup{policy}.traffic(nil, port.Number)) }) {
			return true
		}
	}
	return false
}
