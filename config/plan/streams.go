package plan

import (
	"cmp"
	"fmt"
	"slices"

	"shunt/config/model"
)

// streamRules returns an L4Rule for each match of the routes that is in scope.
// The set is nil for a Listener's rules.
func (v *view) streamRules(set *model.RouteSet, prefix string, routes []*model.StreamRoute, at arrival) []*L4Rule {
	var rules []*L4Rule
	inPorts := func(p model.PortRange) bool { return p.First <= at.port && at.port <= p.Last }
	for i, route := range routes {
		matches := route.Matches
		if len(matches) == 0 {
			matches = []model.StreamMatch{{Origin: route.Origin}}
		}
		for _, match := range matches {
			source, ok := v.inScope(set, match.Scope, at.port)
			if !ok || len(match.DestinationPorts) > 0 && !slices.ContainsFunc(match.DestinationPorts, inPorts) {
				continue
			}
			rule := v.connectTo(route.Destinations, at)
			rule.Origin, rule.Name = match.Origin, cmp.Or(route.Name, fmt.Sprintf("%s[%d]", prefix, i))
			rule.Source, rule.SourcePorts, rule.SNI = source, match.SourcePorts, match.SNI
			for _, subnet := range match.DestinationSubnets {
				rule.DestinationSubnets = append(rule.DestinationSubnets, canonicalPrefix(subnet))
			}
			for _, subnet := range match.SourceSubnets {
				rule.SourceSubnets = append(rule.SourceSubnets, canonicalPrefix(subnet))
			}
			rules = append(rules, rule)
		}
	}
	return rules
}

// connectTo returns a rule with no conditions.
func (v *view) connectTo(destinations []model.WeightedDestination, at arrival) *L4Rule {
	targets := v.connectionTargets(v.targets(destinations, at))
	switch {
	case len(targets) == 0:
		return &L4Rule{Verdict: Refuse}
	case len(targets) == 1 && isPlainPassthrough(v.clusters.Get(targets[0].Cluster)):
		return &L4Rule{Verdict: Passthrough}
	}
	return &L4Rule{Verdict: Balance, Targets: targets}
}

func isPlainPassthrough(c *Cluster) bool {
	return c.Algorithm == model.OriginalDestination && c.TargetPort == 0 && c.Policy.Pool == nil && !c.needsProxy()
}

// serviceStreams returns the rules for whole connections to a port. The last has no condition.
func (v *view) serviceStreams(port *servicePort) []*L4Rule {
	switch set := v.portRoutes(port); {
	case set == nil:
	case !hasHTTP(set):
		return v.portStreams(port, set)
	case v.guarded(v.portTable(port, set)): // What is not HTTP must not get past rules that check or encrypt.
		return []*L4Rule{{Origin: set.Origin, Name: "not-http", Verdict: Refuse}}
	}
	var rules []*L4Rule
	add := func(host, field string, kind ruleKind, routes func(*model.RouteSet) []*model.StreamRoute) {
		for _, set := range v.streamSets(host, kind) {
			rules = append(rules, v.streamRules(set, set.Name+"."+field, routes(set), port.arrival())...)
		}
	}
	name := port.service.Name
	if port.Transport == model.UDP {
		add(name, "udp", hasUDP, func(set *model.RouteSet) []*model.StreamRoute { return set.UDP })
	} else {
		if port.Protocol == model.TLS {
			for _, host := range append(v.ruleHostsUnder(name), name) {
				add(host, "tls", hasTLS, func(set *model.RouteSet) []*model.StreamRoute { return set.TLS })
			}
		}
		if !port.Protocol.IsHTTP() {
			add(name, "tcp", hasTCP, func(set *model.RouteSet) []*model.StreamRoute { return set.TCP })
		}
	}
	if i := slices.IndexFunc(rules, (*L4Rule).isUnconditional); i >= 0 {
		return rules[:i+1]
	}
	last := v.connectTo(port.self(), port.arrival())
	last.Origin, last.Name = port.part.Origin, "default"
	return append(rules, last)
}

// ruleHostsUnder returns the hosts of rules that only this wildcard service stands for.
func (p *Planner) ruleHostsUnder(name string) []string {
	if !model.IsWildcard(name) {
		return nil
	}
	p.read(about(aboutHostsUnder, name))
	var hosts []string
	for host := range p.sets.mesh {
		if model.HostCovers(name, host) && p.services.byName[host] == nil {
			hosts = append(hosts, host)
		}
	}
	slices.SortFunc(hosts, mostSpecificFirst)
	return hosts
}

// isForKernel reports whether the kernel can test all of the rule's conditions.
func (r *L4Rule) isForKernel() bool { return len(r.SNI)+len(r.SourcePorts) == 0 }

func (r *L4Rule) isUnconditional() bool {
	return r.isForKernel() && r.Source.IsZero() && len(r.DestinationSubnets)+len(r.SourceSubnets) == 0
}

func passthroughRule() *L4Rule {
	return &L4Rule{Name: string(OriginalDestination), Verdict: Passthrough}
}

// kernelRules turns stream rules, of which the last has no condition, into the kernel's.
// A rule that the kernel cannot test or carry out hands its connections to the proxy.
func (p *Planner) kernelRules(streams []*L4Rule) (rules []*L4Rule, reason string) {
	for i, stream := range streams {
		rule := stream
		if originates := p.anyCluster(stream.Targets, (*Cluster).needsProxy); originates || !stream.isForKernel() {
			switch {
			case len(stream.SNI) > 0:
				reason = "a rule tests the TLS server name"
			case originates:
				reason = "the proxy starts TLS or sends a PROXY header"
			default:
				reason = "a rule tests the source port"
			}
			rule = p.proxyRule(streams[i:])
		}
		if rules = append(rules, rule); rule.isUnconditional() {
			break
		}
	}
	return rules, reason
}

// proxyRule hands over the connections that may match the first of the rules.
// With the proxy down, they go where the last one says.
func (p *Planner) proxyRule(streams []*L4Rule) *L4Rule {
	rule, last := *streams[0], streams[len(streams)-1]
	rule.Verdict, rule.SNI, rule.SourcePorts = Proxy, nil, nil
	rule.NeverBypass = last.Verdict == Refuse ||
		slices.ContainsFunc(streams, func(r *L4Rule) bool { return p.anyCluster(r.Targets, mustNotBypass) })
	if rule.Targets = last.Targets; rule.NeverBypass {
		rule.Targets = nil
	}
	return &rule
}

// forCallers returns the rules with a further condition on the caller, less those that then cannot match.
func forCallers(rules []*L4Rule, callers model.Source) []*L4Rule {
	if callers.IsZero() {
		return rules
	}
	var narrowed []*L4Rule
	for _, rule := range rules {
		if source, ok := narrow(callers, rule.Source); ok {
			own := *rule
			own.Source = source
			narrowed = append(narrowed, &own)
		}
	}
	return narrowed
}
