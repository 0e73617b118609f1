package plan

import (
	"slices"

	"shunt/config/model"
)

// attachPortRoutes gives a port the rules that take it over.
func (p *Planner) attachPortRoutes(routes *model.PortRoutes) {
	for _, s := range p.services.named(routes.Hosts[0]) {
		if port := s.port(routes.Transport, routes.Port); port != nil {
			port.routes = append(port.routes, routes)
		}
	}
}

func (p *servicePort) isRouted() bool { return len(p.routes) > 0 }

// routesRequests reports whether some caller's PortRoutes are HTTP rules, and routesStreams whether some are not.
func (p *servicePort) routesRequests() bool {
	return slices.ContainsFunc(p.routes, func(r *model.PortRoutes) bool { return hasHTTP(&r.RouteSet) })
}

func (p *servicePort) routesStreams() bool {
	return slices.ContainsFunc(p.routes, func(r *model.PortRoutes) bool { return !hasHTTP(&r.RouteSet) })
}

// ignoresHost reports whether the dialled address alone picks the port.
func (p *servicePort) ignoresHost() bool {
	return p.part.IgnoreHost || p.isRouted() && !p.hasNoAddress()
}

// portRoutes returns the rules that take a port over for the caller, or nil.
func (v *view) portRoutes(port *servicePort) *model.RouteSet {
	if !port.isRouted() {
		return nil
	}
	var best *model.RouteSet
	for _, routes := range port.routes {
		if v.sees(routes.ExportTo) && (best == nil || routes.ExportTo.Private) {
			best = &routes.RouteSet
		}
	}
	for _, rival := range v.sets.mesh[port.service.Name] {
		if rival.Contests(port.Port) && v.sees(rival.ExportTo) {
			best = nil
		}
	}
	v.choices = append(v.choices, choice{set: best})
	return best
}

// portTable returns the routes of a set that has taken a port over.
func (v *view) portTable(port *servicePort, set *model.RouteSet) *RouteTable {
	rules := set.HTTP
	if !hasHTTP(set) { // The proxy reads this caller's requests only because it reads those of others.
		last := set.TCP[len(set.TCP)-1]
		rules = []*model.HTTPRoute{{Origin: last.Origin, Name: last.Name, Destinations: last.Destinations}}
	}
	return &RouteTable{Origin: set.Origin, Name: port.service.Name, Routes: v.routes(set, rules, port.arrival())}
}

// portStreams is serviceStreams for a set that has taken a port over.
func (v *view) portStreams(port *servicePort, set *model.RouteSet) []*L4Rule {
	rules := v.streamRules(set, set.Name, slices.Concat(set.TCP, set.UDP), port.arrival())
	if i := slices.IndexFunc(rules, (*L4Rule).isUnconditional); i >= 0 {
		return rules[:i+1]
	}
	return append(rules, &L4Rule{Origin: set.Origin, Name: "unmatched", Verdict: Refuse})
}

// lintPortRoutes also reports the rules that another set beats.
func (p *Planner) lintPortRoutes(routes *model.PortRoutes) {
	v := &view{Planner: p, caller: model.Caller{Namespace: routes.Namespace}}
	v.lintHTTP(routes.HTTP)
	for _, s := range p.named(routes.Hosts[0]) {
		port := s.port(routes.Transport, routes.Port)
		for _, rival := range p.sets.mesh[s.Name] {
			if port != nil && rival.Contests(port.Port) && seenTogether(rival.ExportTo, routes.ExportTo) {
				p.warnf(routes.Origin, "%s %s and %s %s (%s) both claim %s on port %d, and the latter wins; put the rules in one",
					routes.Kind, routes.Name, rival.Kind, rival.Name, rival.Origin, s.Name, routes.Port)
				break
			}
		}
	}
}
