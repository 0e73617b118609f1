package plan

import (
	"slices"
	"strings"

	"shunt/config/model"
)

// lintGateways warns of a set that names a Gateway at which it cannot apply.
func (p *Planner) lintGateways(set *model.RouteSet) {
	for _, name := range boundGateways(set) {
		if name == model.Mesh {
			continue
		}
		admits := func(s model.GatewayServer) bool { return len(admittedHosts(&s, set)) > 0 }
		switch gateway := p.openGateway(name); {
		case gateway == nil:
			p.warnf(set.Origin, "no Gateway %s is loaded, so no rule applies there", name)
		case !set.ExportTo.Includes(gateway.Namespace):
			p.warnf(set.Origin, "exportTo hides these rules from the Gateway %s; add its namespace", name)
		case len(gateway.Servers) > 0 && !slices.ContainsFunc(gateway.Servers, admits):
			p.warnf(set.Origin, "no server of the Gateway %s admits these hosts from this namespace, so no rule applies there; add one of them to a server", name)
		}
	}
}

// openGateway returns the last of a name that is not closed, or nil.
func (p *Planner) openGateway(name string) *model.Gateway {
	p.read(about(aboutGateway, name))
	for _, e := range slices.Backward(p.gateways[name]) {
		if g := e.Item.(*model.Gateway); !g.Closed {
			return g
		}
	}
	return nil
}

// lintPorts warns of matches in the mesh on a port that none of the set's services has.
func (p *Planner) lintPorts(set *model.RouteSet) {
	check := func(at model.Origin, scope model.Scope) {
		if scope.Port == 0 || !slices.Equal(gatewaysOf(set, scope), meshOnly) {
			return
		}
		for _, host := range set.Hosts {
			services := p.named(host)
			hasPort := func(s *service) bool {
				return s.port(model.TCP, scope.Port) != nil || s.port(model.UDP, scope.Port) != nil
			}
			if len(services) == 0 || model.IsWildcard(host) || slices.ContainsFunc(services, hasPort) {
				return
			}
		}
		p.warnf(at, "this rule can never match: no service of %s has port %d; correct the port", strings.Join(set.Hosts, ", "), scope.Port)
	}
	for _, route := range set.HTTP {
		for i := range route.Matches {
			check(route.Matches[i].Origin, route.Matches[i].Scope)
		}
	}
	for _, route := range slices.Concat(set.TLS, set.TCP, set.UDP) {
		for i := range route.Matches {
			check(route.Matches[i].Origin, route.Matches[i].Scope)
		}
	}
}
