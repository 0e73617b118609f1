package plan

import (
	"cmp"
	"slices"
	"time"

	"shunt/config/model"
)

// lint warns of a rule that loads but cannot do what it says.
func (p *Planner) lint(r *rule) {
	switch item := r.Item.(type) {
	case *model.RouteSet:
		p.lintSet(item)
		if slices.Contains(boundGateways(item), model.Mesh) {
			p.lintClaims(item)
			p.lintAliases(item)
			p.findRuleHosts(r, item)
		}
	case *model.PortRoutes:
		p.lintPortRoutes(item)
	case *model.Listener:
		(&view{Planner: p, caller: listenerCaller}).lintListener(item)
	case *model.Policy:
		p.lintPolicy(item)
	case *model.AccessPolicy:
		p.lintGatewaySelector(&item.Attachment)
	case *model.TokenPolicy:
		p.lintGatewaySelector(&item.Attachment)
	}
}

func (p *Planner) lintSet(set *model.RouteSet) {
	p.lintGateways(set)
	p.lintPorts(set)
	p.lintTokenClaims(set)
	v := &view{Planner: p, caller: model.Caller{Namespace: set.Namespace}}
	v.lintHTTP(set.HTTP)
	for _, routes := range [][]*model.StreamRoute{set.TLS, set.TCP, set.UDP} {
		v.lintStreams(routes)
	}
}

func (v *view) lintListener(listener *model.Listener) {
	for _, host := range listener.VirtualHosts {
		v.lintHTTP(host.Routes)
	}
	v.lintStreams(listener.Streams)
	for _, chain := range listener.Chains {
		v.lintListener(chain.Serves)
	}
}

func (v *view) lintHTTP(routes []*model.HTTPRoute) {
	v.lintShadowedRequests(routes)
	for _, route := range routes {
		for i := range route.Destinations {
			if route.Destinations[i].Forwards() {
				v.lintDestination(&route.Destinations[i].Destination)
			}
		}
		for i := range route.Mirrors {
			v.lintDestination(&route.Mirrors[i].Destination)
		}
		retry := route.Retry
		if retry.Attempts == 0 || retry.PerTryTimeout == 0 || route.Timeout == 0 {
			continue
		}
		if retry.PerTryTimeout >= route.Timeout {
			v.warnf(route.Origin, "the timeout for each try, %s, is not below the route's timeout, %s, so a slow try is never retried; shorten it",
				retry.PerTryTimeout, route.Timeout)
		} else if lastStart := retry.PerTryTimeout * time.Duration(retry.Attempts); lastStart >= route.Timeout {
			v.warnf(route.Origin, "%d tries of %s cannot fit the timeout of %s; lower the retries or raise the timeout",
				retry.Attempts+1, retry.PerTryTimeout, route.Timeout)
		}
	}
}

func (v *view) lintStreams(routes []*model.StreamRoute) {
	v.lintShadowedStreams(routes)
	for _, route := range routes {
		for i := range route.Destinations {
			v.lintDestination(&route.Destinations[i].Destination)
		}
	}
}

func (v *view) lintDestination(d *model.Destination) {
	rivals := v.named(d.Host)
	if len(rivals) == 0 {
		v.warnf(d.Origin, "no service %s is loaded, so this destination takes no traffic; define it or correct the name", d.Host)
		return
	}
	s := cmp.Or(v.pick(rivals), rivals[0])
	subset := v.policyFor(s).subset(d.Subset)
	if d.Subset != "" && subset == nil {
		v.warnf(d.Origin, "%s has no subset %q, so this destination takes no traffic; define it in a DestinationRule or correct the name", s.Name, d.Subset)
		return
	}
	if !v.opts.CheckEndpoints || s.Passthrough || subset == nil && len(d.Labels) == 0 {
		return
	}
	labels := d.Labels
	if subset != nil {
		labels = subset.Labels
	}
	for _, part := range s.parts {
		for e := range part.AllEndpoints() {
			if selects(labels, e) {
				return
			}
		}
		if slices.ContainsFunc(v.selected(part), func(i *model.Instance) bool { return selects(labels, &i.Endpoint) }) {
			return
		}
	}
	v.warnf(d.Origin, "no endpoint of %s has the labels %s, so this destination takes no traffic", s.Name, labels)
}

// lintClaims reports hosts that are no service, and hosts that two sets claim.
func (p *Planner) lintClaims(set *model.RouteSet) {
	for _, host := range set.Hosts {
		if len(p.coveredBy(host, 1))+len(p.wildcardServices(host)) == 0 && len(boundGateways(set)) == 1 {
			p.warnf(set.Origin, "no service %s is loaded; define it or correct the name", host)
		}
		for _, winner := range p.sets.mesh[host] {
			if winner == set {
				break
			}
			if compete(winner, set) {
				p.warnf(set.Origin, "%s %s and %s %s (%s) both claim %s, and the latter wins; put the rules in one",
					set.Kind, set.Name, winner.Kind, winner.Name, winner.Origin, host)
				break
			}
		}
	}
}

// lintLeftAlone reports the rules for a service whose callers are never steered.
func (p *Planner) lintLeftAlone(s *service) {
	if s.LeftAlone == "" {
		return
	}
	for _, set := range p.sets.mesh[s.Name] {
		p.warnf(set.Origin, "these rules do not apply to callers of %s: %s", s.Name, s.LeftAlone)
	}
	for all := range p.policies.byHost.covering(s.Name) {
		for _, policy := range all {
			// A wildcard is not about this service in particular, but what it would encrypt now goes in the clear.
			if policy.Host == s.Name || slices.ContainsFunc(s.ports, func(port *servicePort) bool { return encrypts(policyGroup{policy}.traffic(nil, port.Number)) }) {
				p.warnf(policy.Origin, "this policy applies only where another service's rule leads to %s: %s", s.Name, s.LeftAlone)
			}
		}
	}
}

// compete reports whether two sets for a host offer the same callers the same kind of rules.
func compete(a, b *model.RouteSet) bool {
	if a.ExportTo.Private != b.ExportTo.Private || a.ExportTo.Private && !slices.ContainsFunc(a.ExportTo.Namespaces, b.ExportTo.Includes) {
		return false
	}
	kinds := []ruleKind{hasHTTP}
	if a.Rank != b.Rank || hasCatchAll(a) { // Otherwise their rules for whole connections add up.
		kinds = append(kinds, hasTLS, hasTCP, hasUDP)
	}
	return slices.ContainsFunc(kinds, func(kind ruleKind) bool { return kind(a) && kind(b) })
}

// hasCatchAll reports whether a set has a rule for whole connections with no match, after which none is tried.
func hasCatchAll(set *model.RouteSet) bool {
	return slices.ContainsFunc(slices.Concat(set.TLS, set.TCP, set.UDP), func(r *model.StreamRoute) bool { return len(r.Matches) == 0 })
}

func (p *Planner) lintPolicy(policy *model.Policy) {
	services := p.coveredBy(policy.Host, 2)
	if target := p.services.aliasOf[policy.Host]; target != "" {
		p.warnf(policy.Origin, "%s is only another name for %s, so this policy does nothing; write it for %[2]s", policy.Host, target)
	}
	if len(services) == 0 {
		p.warnf(policy.Origin, "no service %s is loaded, so this policy does nothing; define it or correct the name", policy.Host)
	}
	blocks := []model.PortPolicies{policy.Traffic}
	for _, subset := range policy.Subsets {
		blocks = append(blocks, subset.Traffic)
	}
	for _, block := range blocks {
		p.lintTraffic(policy.Origin, block.Default, services)
		for _, port := range sortedKeys(block.Ports) {
			p.lintTraffic(policy.Origin, block.Ports[port], services)
		}
	}
}

func (p *Planner) lintTraffic(origin model.Origin, traffic model.TrafficPolicy, services []*service) {
	if traffic.TLS != nil && traffic.TLS.Mode == model.MeshIdentity && !p.opts.PlaintextMeshIdentity && !p.opts.Identity {
		p.warnf(cmp.Or(traffic.TLS.Origin, origin), "ISTIO_MUTUAL needs workload certificates, which shunt does not issue, "+
			"so the destination refuses traffic; on a network that encrypts already, set --istio-mutual=plaintext")
	}
	if len(services) != 1 || slices.ContainsFunc(services[0].ports, p.servesHTTP) || traffic.TLS != nil && traffic.TLS.Mode == model.Originate {
		return
	}
	if pool := traffic.Pool; traffic.Outlier != nil || pool != nil && (pool.StreamIdleTimeout > 0 || pool.MaxConnectionAge > 0) {
		p.warnf(origin, "the kernel steers %s and does not watch a connection once it is open, "+
			"so outlier detection, idle timeouts and connection ages act only at a gateway", services[0].Name)
	}
}
