package plan

import (
	"maps"
	"slices"
	"strings"

	"shunt/config/model"
)

// ClientCertificateHeader is where a proxy tells of its caller's certificate. A client's own is removed.
const ClientCertificateHeader = "x-forwarded-client-cert"

// asWorkload returns a Gateway as policies see it.
func (p *Planner) asWorkload(g *model.Gateway) model.Caller {
	labels := model.Labels{}
	maps.Copy(labels, p.opts.GatewayLabels)
	maps.Copy(labels, g.Labels)
	return model.Caller{Namespace: g.Namespace, Labels: labels}
}

// gatewayGuard returns the guard of traffic that each of some Gateways must admit, or nil.
func (p *Planner) gatewayGuard(port uint16, protocol model.Protocol, gateways ...*model.Gateway) *Guard {
	s := p.common.Security
	if s == nil {
		return nil
	}
	var layers []layer
	p.read(about(aboutSecurity, s.root))
	for _, g := range gateways {
		p.read(about(aboutSecurity, g.Namespace))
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

// guardGateways readies a server for policies. A request for no known host meets them only if the port has one set of them.
func (p *Planner) guardGateways(server *HTTPServer, t *gatewayTable) {
	if p.mesh == nil {
		return
	}
	server.Options.InternalOnlyHeaders = []string{ClientCertificateHeader}
	first := t.servers[0].gateway
	if every(t.servers, func(s gatewayServer) bool { return s.gateway == first }) {
		server.Guard = p.guardOf(t, first)
	}
	// The table's guards last as long as it does.
	p.read(about(aboutSecurity, p.opts.RootNamespace))
	for _, s := range t.servers {
		p.read(about(aboutSecurity, s.gateway.Namespace))
	}
}

// guardOf gives a host the policies of the Gateways that serve it, so that those which share a port do not share them.
func (p *Planner) guardOf(t *gatewayTable, gateways ...*model.Gateway) *Guard {
	if p.mesh == nil {
		return nil
	}
	var key strings.Builder
	for _, g := range gateways {
		key.WriteString(gatewayName(g) + " ")
	}
	if _, known := t.guards[key.String()]; !known {
		t.guards[key.String()] = p.gatewayGuard(t.servers[0].Address.Port(), model.HTTP1, gateways...)
	}
	return t.guards[key.String()]
}

// lintModes warns of the policies of a namespace that cannot set the modes that they say.
func (p *Planner) lintModes(policies []*model.PeerPolicy) {
	oldest := map[string]*model.PeerPolicy{}
	for _, policy := range policies {
		if older := oldest[policy.Labels.String()]; older != nil {
			p.warnf(policy.Origin, "%s (%s) sets the mode of the same workloads, and wins; keep one of them", older, older.Origin)
			continue
		}
		if oldest[policy.Labels.String()] = policy; policy.Namespace == p.opts.RootNamespace && len(policy.Labels) > 0 {
			p.warnf(policy.Origin, "with a selector, this sets the mode only of workloads in %s itself; write one in each namespace", policy.Namespace)
		}
	}
}

func (p *Planner) lintTokenClaims(set *model.RouteSet) {
	if p.mesh == nil {
		return
	}
	for _, route := range set.HTTP {
		for _, match := range route.Matches {
			if slices.Equal(gatewaysOf(set, match.Scope), meshOnly) && slices.ContainsFunc(match.Headers, func(h model.HeaderMatch) bool { return h.Claim != nil }) {
				p.warnf(match.Origin, "routes see claims only at a Gateway, so no request has them here; bind the rule to one")
			}
		}
	}
}

// lintGatewaySelector warns of a policy that seems to be written for a gateway's pods, and misses the Gateways that take their place.
func (p *Planner) lintGatewaySelector(a *model.Attachment) {
	if len(a.Labels) == 0 {
		return
	}
	p.read(about(aboutGateway, ""))
	var open []*model.Gateway
	for _, e := range slices.SortedFunc(slices.Values(slices.Concat(slices.Collect(maps.Values(p.gateways))...)), oldestGateway) {
		if g := e.Item.(*model.Gateway); len(g.Servers) > 0 {
			open = append(open, g)
		}
	}
	if slices.ContainsFunc(open, func(g *model.Gateway) bool { return p.common.Security.selects(a, p.asWorkload(g)) }) {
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
