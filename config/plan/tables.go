package plan

import (
	"cmp"
	"slices"

	"shunt/config/model"
)

// routes returns a Route for each match of the rules that is in scope. The set is nil for a Listener's rules.
func (v *view) routes(set *model.RouteSet, rules []*model.HTTPRoute, at arrival) []*Route {
	var routes []*Route
	for _, rule := range rules {
		matches := rule.Matches
		if len(matches) == 0 {
			matches = []model.HTTPMatch{{Origin: rule.Origin}}
		}
		var resolved *Route
		for i := range matches {
			match := &matches[i]
			source, ok := v.inScope(set, match.Scope, at.port)
			if !ok {
				continue
			}
			if source.IsZero() && !match.Source.IsZero() {
				settled := *match
				settled.Source = source
				match = &settled
			}
			if resolved == nil {
				resolved = v.route(rule, at)
			}
			route := *resolved
			route.Match, route.Name = match, cmp.Or(rule.Name, match.Name)
			if rule.Name != "" && match.Name != "" {
				route.Name += "." + match.Name
			}
			v.routeShares(&route, at)
			routes = append(routes, &route)
		}
	}
	return routes
}

// route resolves the destinations of a rule.
func (v *view) route(rule *model.HTTPRoute, at arrival) *Route {
	route := &Route{Rule: rule, Targets: v.targets(rule.Destinations, at)}
	for i := range rule.Mirrors {
		route.Mirrors = append(route.Mirrors, v.cluster(&rule.Mirrors[i].Destination, at))
	}
	if rule.ByHeader != nil {
		route.Choices = map[string]Target{}
		for _, value := range sortedKeys(rule.ByHeader.Choices) {
			route.Choices[value] = v.targets([]model.WeightedDestination{{Destination: rule.ByHeader.Choices[value]}}, at)[0]
		}
	}
	return route
}

// routeShares gives a Route to each of a route's targets that has a rule of its own.
func (v *view) routeShares(route *Route, at arrival) {
	if !slices.ContainsFunc(route.Targets, func(t Target) bool { return t.Spec.Rule != nil }) {
		return
	}
	route.Targets = slices.Clone(route.Targets)
	for i, target := range route.Targets {
		if target.Spec.Rule != nil {
			own := v.route(target.Spec.Rule, at)
			own.Name, own.Match, own.Targets = route.Name, route.Match, []Target{target}
			route.Targets[i].Route = own
		}
	}
}

var everyRequest = &model.HTTPMatch{}

// defaultRoute sends requests to all of a service's endpoints.
func (v *view) defaultRoute(port *servicePort) *Route {
	var rule model.HTTPRoute
	if port.part.DefaultRoute != nil {
		rule = *port.part.DefaultRoute
	}
	rule.Origin, rule.Matches, rule.Destinations = port.part.Origin, nil, port.self()
	route := v.route(&rule, port.arrival())
	route.Name, route.Match = "default", everyRequest
	return route
}

// passthroughRoute sends requests where they were dialled, once.
func (p *Planner) passthroughRoute() *Route {
	rule := &model.HTTPRoute{Destinations: []model.WeightedDestination{{Weight: 1}}}
	target := Target{Cluster: p.builtin(OriginalDestination), Weight: 1, Spec: &rule.Destinations[0]}
	return &Route{Name: string(OriginalDestination), Match: everyRequest, Rule: rule, Targets: []Target{target}}
}

// hostTable returns the mesh's routes for a host, with otherwise for callers that no rule concerns.
func (v *view) hostTable(host string, origin model.Origin, at arrival, otherwise func() *Route) *RouteTable {
	table := &RouteTable{Origin: origin, Name: host}
	if set := v.routeSet(host, hasHTTP); set != nil {
		if table.Routes = v.routes(set, set.HTTP, at); len(table.Routes) > 0 {
			table.Origin = set.Origin
		}
	}
	switch {
	case len(table.Routes) == 0:
		table.Routes = []*Route{otherwise()}
	case !slices.ContainsFunc(table.Routes, func(r *Route) bool { return r.Match.Source.IsZero() }):
		table.Default = otherwise()
	}
	return table
}

func (v *view) serviceTable(port *servicePort) *RouteTable {
	if set := v.portRoutes(port); set != nil {
		return v.portTable(port, set)
	}
	return v.hostTable(port.service.Name, port.part.Origin, port.arrival(), func() *Route { return v.defaultRoute(port) })
}

// tablesFor returns a table for each kind of caller. Resolve returns nil for one that does not see the host.
func (p *Planner) tablesFor(resolve func(*view) *RouteTable) []*RouteTable {
	var tables []*RouteTable
	for _, variant := range forEachCaller(p, resolve) {
		table := cmp.Or(variant.value, &RouteTable{Hidden: true})
		table.For = variant.callers
		tables = append(tables, table)
	}
	for len(tables) > 0 && tables[len(tables)-1].Hidden {
		tables = tables[:len(tables)-1]
	}
	return slices.Clip(tables)
}

// rivalTables returns the tables of whichever of the ports each caller sees.
func (p *Planner) rivalTables(ports []*servicePort) []*RouteTable {
	return p.tablesFor(func(v *view) *RouteTable {
		if port := v.pickPort(ports); port != nil {
			return v.serviceTable(port)
		}
		return nil
	})
}

func (v *view) pickPort(ports []*servicePort) *servicePort {
	rivals := make([]*service, len(ports))
	for i, port := range ports {
		rivals[i] = port.service
	}
	if i := slices.Index(rivals, v.pick(rivals)); i >= 0 {
		return ports[i]
	}
	return nil
}

// isCatchAll reports whether a match takes every request that reaches it.
func isCatchAll(m *model.HTTPMatch) bool {
	anyPath := m.Path.Kind == model.MatchAny ||
		m.Path.Kind == model.MatchPrefix && (m.Path.Value == "/" || m.Path.Value == "") ||
		m.Path.Kind == model.MatchRegex && m.Path.Pattern.String() == ".*"
	return anyPath && m.Source.IsZero() && len(m.Methods)+len(m.Headers)+len(m.Query) == 0 && m.Chance == nil
}

// catchAllTargets returns where a table sends the requests that no rule singles
// out, if whole connections can be sent there unchanged.
func (p *Planner) catchAllTargets(table *RouteTable) []Target {
	for _, route := range table.Routes {
		if isCatchAll(route.Match) {
			if route.anyRule(func(rule *model.HTTPRoute) bool { return rule.Rewrite != model.Rewrite{} }) {
				return nil
			}
			return p.connectionTargets(route.Targets)
		}
	}
	return nil
}

// guarded reports whether any request of the table must not go around the proxy.
func (p *Planner) guarded(table *RouteTable) bool {
	return p.anyCluster(table.destinations(), mustNotBypass) || slices.ContainsFunc(table.Routes, func(r *Route) bool { return r.anyRule(failsClosed) })
}

// anyRule reports whether the route's rule, or that of one of its shares, passes a test.
func (r *Route) anyRule(test func(*model.HTTPRoute) bool) bool {
	return test(r.Rule) || slices.ContainsFunc(r.Targets, func(t Target) bool { return t.Route != nil && test(t.Route.Rule) })
}

// destinations returns the targets and choices of all its routes.
func (t *RouteTable) destinations() (all []Target) {
	add := func(route *Route) {
		all = append(all, route.Targets...)
		for _, choice := range route.Choices {
			all = append(all, choice)
		}
	}
	for _, route := range t.Routes {
		add(route)
	}
	if t.Default != nil {
		add(t.Default)
	}
	return all
}
