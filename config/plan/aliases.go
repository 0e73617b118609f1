package plan

import (
	"slices"

	"shunt/config/model"
)

// externalName returns the service of a name, if that is only an alias of something that is no service.
func (p *Planner) externalName(host string) *service {
	if services := p.services.byName[host]; len(services) == 1 && services[0].AliasOf != "" {
		return services[0]
	}
	return nil
}

// ruledAliases returns the full names that stand for a service and have HTTP rules of their own.
func (p *Planner) ruledAliases(s *service) (names []string) {
	for _, alias := range s.aliases {
		if p.services.aliasOf[alias] != "" && slices.ContainsFunc(p.sets.mesh[alias], hasHTTP) {
			names = append(names, alias)
		}
	}
	return names
}

// aliasTables serves such a name of rival ports by those rules.
func (p *Planner) aliasTables(alias string, ports []*servicePort) []*RouteTable {
	return p.tablesFor(func(v *view) *RouteTable {
		port := v.pickPort(ports)
		switch {
		case port == nil:
			return nil
		case v.routeSet(alias, hasHTTP) == nil:
			return v.serviceTable(port)
		}
		return v.hostTable(alias, port.part.Origin, port.arrival(), func() *Route { return v.defaultRoute(port) })
	})
}

// lintAliases warns of rules that are written for an alias and cannot apply, since only a Host header tells it from its target.
func (p *Planner) lintAliases(set *model.RouteSet) {
	hasHTTPPort := func(s *service) bool {
		return slices.ContainsFunc(s.ports, func(port *servicePort) bool { return port.Protocol.IsHTTP() })
	}
	for _, host := range set.Hosts {
		target := p.services.aliasOf[host]
		if alias := p.externalName(host); alias != nil {
			target = alias.AliasOf
		}
		if target == "" {
			continue
		}
		services := p.services.byName[target]
		if hasTLS(set) || hasTCP(set) || hasUDP(set) || len(services) > 0 && !slices.ContainsFunc(services, hasHTTPPort) {
			p.warnf(set.Origin, "%s is only another name for %s, so its rules apply only to requests on a port that is declared as HTTP; "+
				"write the others for %[2]s", host, target)
		}
	}
}
