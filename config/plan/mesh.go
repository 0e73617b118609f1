package plan

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"shunt/config/model"
)

// ClientCertificateHeader is where a proxy tells of its caller's certificate. A client's own is removed.
const ClientCertificateHeader = "x-forwarded-client-cert"

// mesh is what a Planner keeps while identity is on.
type mesh struct {
	pods map[netip.Addr][]knownPod
	// replicas holds a Peer for each kind of workload.
	replicas map[string]*Peer
	// changed holds the pods that the plan and its followers have not been told of.
	changed Peers
	// uncovered holds, by namespace, the names of the services that a new pod could make covered.
	uncovered map[string]map[string]bool
	// listed holds the addresses at which a service with no selector has looked for a pod.
	listed map[netip.Addr]bool
	// unenforceable holds the services that a policy names and that select no workload to enforce it at.
	unenforceable map[*service]*model.Attachment
	// onRequests are the policies for which it matters what a port speaks, by their namespace.
	onRequests map[string][]*model.Attachment
	// wanted are the pods that a policy may ask the tunnel for.
	wanted []model.PodSelector
}

func oldestFirst[P any](policies []P, attachment func(P) *model.Attachment) []P {
	return slices.SortedStableFunc(slices.Values(policies), func(a, b P) int {
		x, y := attachment(a), attachment(b)
		return cmp.Or(x.Created.Compare(y.Created), cmp.Compare(x.Name, y.Name))
	})
}

// buildSecurity files the policies, and finds the pods and the services that they cover.
func (p *Planner) buildSecurity() {
	if !p.opts.Identity {
		return
	}
	p.plan.Security = &Security{
		TrustDomain: cmp.Or(p.opts.TrustDomain, model.DefaultTrustDomain), root: p.opts.RootNamespace, namespaces: map[string]*namespacePolicies{},
		gateways: p.opts.GatewayAccount,
	}
	p.mesh = &mesh{
		pods: map[netip.Addr][]knownPod{}, replicas: map[string]*Peer{}, changed: Peers{}, uncovered: map[string]map[string]bool{},
		unenforceable: map[*service]*model.Attachment{}, onRequests: map[string][]*model.Attachment{}, listed: map[netip.Addr]bool{},
	}
	p.filePolicies()
	for _, s := range p.services.all {
		for _, part := range s.parts {
			if p.declaresPorts(part) {
				own := p.policiesIn(part.Namespace)
				own.services = append(own.services, &model.Service{Name: part.Name, Namespace: part.Namespace, Selector: part.Selector, Ports: part.Ports})
			}
		}
	}
	for _, instance := range p.cfg.Instances {
		p.addPeer(instance)
	}
	p.plan.Peers = p.ChangedPeers()
	for _, s := range p.services.all {
		if s.covered = p.mesh.unenforceable[s] != nil || slices.ContainsFunc(s.parts, p.needsCapture); !s.covered {
			p.watchForCover(s.Service)
		}
	}
}

func (p *Planner) policiesIn(namespace string) *namespacePolicies {
	s := p.plan.Security
	if s.namespaces[namespace] == nil {
		s.namespaces[namespace] = new(namespacePolicies)
	}
	return s.namespaces[namespace]
}

func (p *Planner) filePolicies() {
	for _, policy := range oldestFirst(p.cfg.PeerPolicies, func(x *model.PeerPolicy) *model.Attachment { return &x.Attachment }) {
		own := p.policiesIn(policy.Namespace)
		own.peers = append(own.peers, policy)
		tunnels := func(mode model.PeerMode) bool { return mode == model.EitherMode || mode == model.MutualMode }
		if tunnels(policy.Mode) || slices.ContainsFunc(slices.Collect(maps.Values(policy.Ports)), tunnels) {
			p.wantPods(&policy.Attachment)
		}
	}
	for _, policy := range oldestFirst(p.cfg.AccessPolicies, func(x *model.AccessPolicy) *model.Attachment { return &x.Attachment }) {
		own := p.policiesIn(policy.Namespace)
		own.access = append(own.access, policy)
		tests := func(kind func(model.Attribute) bool) bool {
			return slices.ContainsFunc(policy.Rules, func(rule model.AccessRule) bool { return model.Tests(rule.Clauses, kind) })
		}
		if tests(model.Attribute.NeedsProxy) {
			p.wantPods(&policy.Attachment)
		}
		if tests(model.Attribute.IsOfRequest) {
			p.mesh.onRequests[policy.Namespace] = append(p.mesh.onRequests[policy.Namespace], &policy.Attachment)
		}
		p.findServices(&policy.Attachment, policy.Action != model.Audit && !policy.DryRun)
	}
	for _, policy := range oldestFirst(p.cfg.TokenPolicies, func(x *model.TokenPolicy) *model.Attachment { return &x.Attachment }) {
		own := p.policiesIn(policy.Namespace)
		own.tokens = append(own.tokens, policy)
		p.mesh.onRequests[policy.Namespace] = append(p.mesh.onRequests[policy.Namespace], &policy.Attachment)
		p.findServices(&policy.Attachment, true)
	}
}

// findServices looks up those that a policy names.
func (p *Planner) findServices(a *model.Attachment, enforces bool) {
	for _, name := range a.Services {
		p.services.asked[name] = true
		switch s := p.services.find(name, a.Namespace); {
		case s == nil:
			p.warnf(a.Origin, "no service %s is loaded, so this policy does not apply to it; define it or correct the name", name)
		case !slices.ContainsFunc(s.parts, func(part *model.Service) bool { return len(part.Selector) == 0 }):
		case enforces:
			p.warnf(a.Origin, "%s selects no workloads at which this policy could be enforced, so it takes no traffic; give it a selector", name)
			p.mesh.unenforceable[s] = a
		default:
			p.warnf(a.Origin, "%s selects no workloads, so this policy reports nothing of it; give it a selector", name)
		}
	}
}

// wantPods notes that callers must know the pods of a policy.
func (p *Planner) wantPods(a *model.Attachment) {
	want := func(namespace string, labels model.Labels) {
		p.plan.Security.AsksForTunnels = true
		p.mesh.wanted = append(p.mesh.wanted, model.PodSelector{Namespace: namespace, Labels: labels})
	}
	switch {
	case len(a.Services)+len(a.Gateways) > 0:
	case a.Namespace == p.opts.RootNamespace && !a.Confined:
		want("", a.Labels)
	default:
		want(a.Namespace, a.Labels)
	}
	for _, name := range a.Services {
		if s := p.services.find(name, a.Namespace); s != nil {
			for _, part := range those(s.parts, func(part *model.Service) bool { return len(part.Selector) > 0 }) {
				want(a.Namespace, part.Selector)
			}
		}
	}
}

// CoveredPods selects the pods that a policy may ask the tunnel for. A selector with no namespace is for all.
func (p *Planner) CoveredPods() []model.PodSelector {
	if p.mesh == nil {
		return nil
	}
	return p.mesh.wanted
}

// declaresPorts reports whether a Guard, or the end of a tunnel, may depend on what a definition says of its ports.
func (p *Planner) declaresPorts(d *model.Service) bool {
	if p.mesh == nil || len(d.Selector) == 0 {
		return false
	}
	s := p.plan.Security
	mayShare := func(a *model.Attachment) bool {
		_, possible := narrow(model.Source{Labels: a.Labels}, model.Source{Labels: d.Selector})
		return s.reaches(a, d.Namespace) && possible
	}
	mayTunnel := func(pods model.PodSelector) bool {
		_, possible := narrow(model.Source(pods), model.Source{Namespace: d.Namespace, Labels: d.Selector})
		return possible
	}
	named := s.attachedTo(d)
	return !named.isEmpty() || slices.ContainsFunc(p.mesh.wanted, mayTunnel) ||
		slices.ContainsFunc(p.mesh.onRequests[d.Namespace], mayShare) || slices.ContainsFunc(p.mesh.onRequests[s.root], mayShare)
}

// asWorkload returns a Gateway as policies see it.
func (p *Planner) asWorkload(g *model.Gateway) model.Caller {
	labels := model.Labels{}
	maps.Copy(labels, p.opts.GatewayLabels)
	maps.Copy(labels, g.Labels)
	return model.Caller{Namespace: g.Namespace, Labels: labels}
}

// gatewayGuard returns the guard of traffic that each of some Gateways must admit, or nil.
func (p *Planner) gatewayGuard(port uint16, protocol model.Protocol, gateways ...*model.Gateway) *Guard {
	s := p.plan.Security
	if s == nil {
		return nil
	}
	var layers []layer
	for _, g := range gateways {
		workload := p.asWorkload(g)
		l := s.layerOf(func(a *model.Attachment) bool {
			return s.selects(a, workload) || a.Namespace == g.Namespace && slices.Contains(a.Gateways, g.Name)
		}, g.Namespace)
		l.ports = []uint16{port}
		if !slices.ContainsFunc(layers, func(other layer) bool {
			return slices.Equal(other.access, l.access) && slices.Equal(other.tokens, l.tokens)
		}) {
			layers = append(layers, l)
		}
	}
	return newGuard(layers, protocol)
}

// guardGateways gives each host of a port the policies of the Gateways that serve it, so that those which share the port do not share them.
func (p *Planner) guardGateways(server *HTTPServer, servers []gatewayServer, owners map[string][]*model.Gateway) {
	if p.mesh == nil {
		return
	}
	server.Options.InternalOnlyHeaders = []string{ClientCertificateHeader}
	guards := map[string]*Guard{}
	guardOf := func(gateways []*model.Gateway) *Guard {
		var key strings.Builder
		for _, g := range gateways {
			key.WriteString(gatewayName(g) + " ")
		}
		if _, known := guards[key.String()]; !known {
			guards[key.String()] = p.gatewayGuard(servers[0].Address.Port(), model.HTTP1, gateways...)
		}
		return guards[key.String()]
	}
	for host, tables := range server.Hosts {
		tables[0].Guard = guardOf(owners[host])
	}
	// A request for no known host meets the policies only if the port has one set of them.
	first := guardOf([]*model.Gateway{servers[0].gateway})
	if !slices.ContainsFunc(servers, func(s gatewayServer) bool { return s.gateway != servers[0].gateway }) {
		server.Guard = first
	}
}

// lintSecurity warns of policies and matches that cannot do what they say.
func (p *Planner) lintSecurity() {
	s := p.plan.Security
	if s == nil {
		return
	}
	for _, policies := range s.namespaces {
		for i, policy := range policies.peers {
			if at := slices.IndexFunc(policies.peers[:i], func(older *model.PeerPolicy) bool { return maps.Equal(older.Labels, policy.Labels) }); at >= 0 {
				p.warnf(policy.Origin, "%s (%s) sets the mode of the same workloads, and wins; keep one of them", policies.peers[at], policies.peers[at].Origin)
			} else if policy.Namespace == s.root && len(policy.Labels) > 0 {
				p.warnf(policy.Origin, "with a selector, this sets the mode only of workloads in %s itself; write one in each namespace", s.root)
			}
		}
		for _, policy := range policies.access {
			p.lintGatewaySelector(&policy.Attachment)
		}
		for _, policy := range policies.tokens {
			p.lintGatewaySelector(&policy.Attachment)
		}
	}
	for _, set := range p.cfg.RouteSets {
		for _, route := range set.HTTP {
			for _, match := range route.Matches {
				if slices.Equal(gatewaysOf(set, match.Scope), meshOnly) && slices.ContainsFunc(match.Headers, func(h model.HeaderMatch) bool { return h.Claim != nil }) {
					p.warnf(match.Origin, "routes see claims only at a Gateway, so no request has them here; bind the rule to one")
				}
			}
		}
	}
}

// lintGatewaySelector warns of a policy that seems to be written for a gateway's pods, and misses the Gateways that take their place.
func (p *Planner) lintGatewaySelector(a *model.Attachment) {
	open := those(p.cfg.Gateways, func(g *model.Gateway) bool { return len(g.Servers) > 0 })
	if len(a.Labels) == 0 || slices.ContainsFunc(open, func(g *model.Gateway) bool { return p.plan.Security.selects(a, p.asWorkload(g)) }) {
		return
	}
	for _, g := range open {
		if workload := p.asWorkload(g); a.Labels.Selects(workload.Labels) || strings.Contains(a.Labels.String(), "ingressgateway") {
			p.warnf(a.Origin, "this policy does not apply to the Gateway %s, which counts as a workload of that namespace with the labels %s; "+
				"if it should, select those from there or from %s", gatewayName(g), workload.Labels, p.opts.RootNamespace)
			return
		}
	}
}
