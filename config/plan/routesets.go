package plan

import (
	"cmp"
	"slices"

	"shunt/config/model"
)

// routeSets indexes the sets, each list in order of precedence.
type routeSets struct {
	mesh      hostIndex[*model.RouteSet]
	byGateway map[string][]*model.RouteSet
	// atGateway has those of each Gateway by their hosts.
	atGateway map[string]hostIndex[*model.RouteSet]
}

func newRouteSets() routeSets {
	return routeSets{hostIndex[*model.RouteSet]{}, map[string][]*model.RouteSet{}, map[string]hostIndex[*model.RouteSet]{}}
}

func (p *Planner) byPrecedence(a, b *model.RouteSet) int {
	if first := cmp.Or(cmp.Compare(a.Rank, b.Rank), a.Created.Compare(b.Created), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Namespace, b.Namespace)); first != 0 {
		return first
	}
	return p.inOrder(a, b)
}

func (p *Planner) fileRouteSet(set *model.RouteSet, add bool) {
	x := &p.sets
	fileHosts := func(index hostIndex[*model.RouteSet]) {
		for _, host := range set.Hosts {
			setOrDelete(index, host, sorted(index[host], set, add, p.byPrecedence))
		}
	}
	for _, gateway := range boundGateways(set) {
		if gateway == model.Mesh {
			fileHosts(x.mesh)
			for _, host := range set.Hosts {
				p.unsettle(host)
			}
			continue
		}
		setOrDelete(x.byGateway, gateway, sorted(x.byGateway[gateway], set, add, p.byPrecedence))
		if x.atGateway[gateway] == nil {
			x.atGateway[gateway] = hostIndex[*model.RouteSet]{}
		}
		if fileHosts(x.atGateway[gateway]); len(x.atGateway[gateway]) == 0 {
			delete(x.atGateway, gateway)
		}
		p.touchGateway(gateway, set)
	}
}

// setsCovering returns those at a Gateway that cover a host, in order of precedence.
func (p *Planner) setsCovering(gateway, host string) (all []*model.RouteSet) {
	for sets := range p.sets.atGateway[gateway].covering(host) {
		all = append(all, sets...)
	}
	slices.SortFunc(all, p.byPrecedence)
	return slices.Compact(all)
}

// boundGateways returns every gateway that the set or one of its matches names.
func boundGateways(set *model.RouteSet) []string {
	gateways := appendNew(nil, gatewaysOf(set, model.Scope{})...)
	for _, route := range set.HTTP {
		for i := range route.Matches {
			gateways = appendNew(gateways, route.Matches[i].Gateways...)
		}
	}
	for _, route := range slices.Concat(set.TLS, set.TCP, set.UDP) {
		for i := range route.Matches {
			gateways = appendNew(gateways, route.Matches[i].Gateways...)
		}
	}
	return gateways
}

var meshOnly = []string{model.Mesh}

// gatewaysOf returns where a match applies.
func gatewaysOf(set *model.RouteSet, scope model.Scope) []string {
	switch {
	case len(scope.Gateways) > 0:
		return scope.Gateways
	case set != nil && len(set.Gateways) > 0:
		return set.Gateways
	}
	return meshOnly
}

// A ruleKind says whether a set has rules of one kind. The kinds are claimed
// apart, so a host's HTTP rules and its TCP rules can live in two sets.
type ruleKind func(*model.RouteSet) bool

func hasHTTP(set *model.RouteSet) bool { return len(set.HTTP) > 0 }
func hasTLS(set *model.RouteSet) bool  { return len(set.TLS) > 0 }
func hasTCP(set *model.RouteSet) bool  { return len(set.TCP) > 0 }
func hasUDP(set *model.RouteSet) bool  { return len(set.UDP) > 0 }

// routeSet returns the set that serves a host for the caller, or nil.
func (v *view) routeSet(host string, kind ruleKind) *model.RouteSet {
	var best *model.RouteSet
	for sets := range v.sets.mesh.covering(host) {
		for _, set := range sets {
			if kind(set) && v.sees(set.ExportTo) && (best == nil || set.ExportTo.Private && !best.ExportTo.Private) {
				best = set
			}
		}
		if best != nil {
			break
		}
	}
	v.choices = append(v.choices, choice{set: best})
	return best
}

// streamSets returns the sets whose rules for whole connections are tried for the caller, in order.
// Those of one rank add up.
func (v *view) streamSets(host string, kind ruleKind) []*model.RouteSet {
	var all []*model.RouteSet
	for sets := range v.sets.mesh.covering(host) {
		for _, private := range []bool{true, false} {
			for _, set := range sets {
				if kind(set) && set.ExportTo.Private == private && v.sees(set.ExportTo) && (all == nil || set.Rank == all[0].Rank) {
					all = appendNew(all, set)
					v.choices = append(v.choices, choice{set: set})
				}
			}
		}
	}
	return all
}

// inScope reports whether a match applies on this port, here. It returns the
// condition on the caller that is left to test for each connection.
func (v *view) inScope(set *model.RouteSet, scope model.Scope, port uint16) (model.Source, bool) {
	gateways := gatewaysOf(set, scope)
	inMesh := slices.Contains(gateways, model.Mesh)
	switch {
	case scope.Port != 0 && scope.Port != port:
		return model.Source{}, false
	case v.gateway == nil:
		return scope.Source, inMesh
	}
	return model.Source{}, slices.Contains(gateways, gatewayName(v.gateway)) && (!inMesh || scope.Source.Admits(v.caller))
}

func gatewayName(g *model.Gateway) string { return g.Namespace + "/" + g.Name }

// claimed reports whether any set in the mesh has rules of a kind for the host.
func (x *routeSets) claimed(host string, kind ruleKind) bool {
	for sets := range x.mesh.covering(host) {
		if slices.ContainsFunc(sets, kind) {
			return true
		}
	}
	return false
}

// isNamed reports whether a rule or a policy concerns the service.
func (p *Planner) isNamed(s *service) bool { return p.isRuled(s.Name) || len(p.ruledAliases(s)) > 0 }

// isRuled reports whether the host of a rule or a policy covers a name.
func (p *Planner) isRuled(name string) bool {
	for range p.sets.mesh.covering(name) {
		return true
	}
	for range p.policies.byHost.covering(name) {
		return true
	}
	return false
}
