package envoy

import (
	"cmp"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"

	"shunt/config/model"
)

// applyToServices makes a table that no listener uses the rules of the services that its domains name.
func (l *linker) applyToServices(t *table) {
	claims := map[string]map[uint16]*model.VirtualHost{} // By service and port; port 0 is any.
	for _, host := range t.hosts {
		for _, domain := range host.Domains {
			name, port := splitDomain(domain)
			if name = l.serviceName(name); name == "*" {
				continue
			}
			if claims[name] == nil {
				claims[name] = map[uint16]*model.VirtualHost{}
			}
			if earlier := claims[name][port]; earlier == nil {
				claims[name][port] = host
			} else if earlier != host {
				l.diags.Warnf(host.Origin, "domains", "the virtual host at %s also names the service %s, and wins", earlier.Origin, name)
			}
		}
	}
	l.claimForStar(t, claims)

	routes := map[*model.VirtualHost][]*model.HTTPRoute{}
	for _, name := range slices.Sorted(maps.Keys(claims)) {
		set := &model.RouteSet{Kind: "route table", Name: stem(t.origin.File), Rank: model.RankRouteTable, Hosts: []string{name}, KnownHostsOnly: true}
		for _, port := range slices.Backward(slices.Sorted(maps.Keys(claims[name]))) {
			host := claims[name][port]
			if port != 0 && host == claims[name][0] {
				continue
			}
			if routes[host] == nil {
				routes[host] = l.meshRoutes(t, host)
			}
			set.Origin, set.HTTP = host.Origin, append(set.HTTP, onPort(routes[host], port)...)
		}
		l.cfg.RouteSets = append(l.cfg.RouteSets, set)
	}
}

// claimForStar gives the domain "*" to the service that the file is named for.
// Were it given to all, a table whose listener is missing would take over the node.
func (l *linker) claimForStar(t *table, claims map[string]map[uint16]*model.VirtualHost) {
	i := slices.IndexFunc(t.hosts, func(host *model.VirtualHost) bool { return slices.Contains(host.Domains, "*") })
	if i < 0 {
		return
	}
	service := l.services.Named(l.serviceName(stem(t.origin.File)))
	switch {
	case service == nil:
		l.diags.Warnf(t.hosts[i].Origin, "domains", `"*" applies to nothing here; list the services' names, `+
			"name the file for a service, or set a listener's rds.route_config_name to %q", stem(t.origin.File))
	case claims[service.Name] == nil:
		claims[service.Name] = map[uint16]*model.VirtualHost{0: t.hosts[i]}
	default:
		claims[service.Name][0] = cmp.Or(claims[service.Name][0], t.hosts[i])
	}
}

func splitDomain(domain string) (name string, port uint16) {
	name, digits, splitErr := net.SplitHostPort(domain)
	number, portErr := strconv.ParseUint(digits, 10, 16)
	if splitErr != nil || portErr != nil {
		return domain, 0
	}
	return name, uint16(number)
}

// meshRoutes returns a virtual host's routes for steered workloads, whose requests all count as external.
func (l *linker) meshRoutes(t *table, host *model.VirtualHost) []*model.HTTPRoute {
	var routes []*model.HTTPRoute
	if host.RequireTLS != model.TLSOptional {
		plain := model.HeaderMatch{
			Name: "x-forwarded-proto", StringMatch: model.StringMatch{Kind: model.MatchExact, Value: "https"}, Invert: true, MissingAsEmpty: true,
		}
		routes = append(routes, &model.HTTPRoute{
			Origin: host.Origin, Name: "require_ssl", Matches: []model.HTTPMatch{{Origin: host.Origin, Headers: []model.HeaderMatch{plain}}},
			Redirect: &model.Redirect{Status: http.StatusMovedPermanently, Scheme: "https"},
		})
	}
	var removals []model.HeaderOp
	for _, name := range t.internalOnly {
		removals = append(removals, model.HeaderOp{Action: model.RemoveHeader, Name: name})
	}
	isInternal := func(m model.HeaderMatch) bool { return slices.Contains(t.internalOnly, m.Name) }

	for _, route := range host.Routes {
		if slices.ContainsFunc(route.Matches[0].Headers, isInternal) {
			l.diags.Warnf(route.Origin, "headers", "this route tests one of the internal_only_headers, which only a listener lets through, so it is left out")
			continue
		}
		var choices map[string]model.Destination
		if route.ByHeader != nil && !slices.Contains(t.internalOnly, route.ByHeader.Header) {
			choices = l.everyDestination()
		}
		own := resolveRoute(route, func(d model.Destination) model.Destination { return l.destination(d, nil) }, choices)
		own.RequestHeaders = slices.Concat(removals, own.RequestHeaders)
		if len(own.RateLimits) > 0 {
			l.diags.Warnf(route.Origin, "rate_limits", "these have no effect unless a listener with a rate_limit filter uses this table")
			own.RateLimits = nil
		}
		routes = append(routes, own)
	}
	// A miss must not fall through to another virtual host, nor to the service's default route.
	return append(routes, &model.HTTPRoute{
		Origin: host.Origin, Name: "unmatched", Implicit: true,
		Matches: []model.HTTPMatch{{Origin: host.Origin}}, Direct: &model.DirectResponse{Status: http.StatusNotFound},
	})
}

// everyDestination returns what cluster_header may name: any cluster, and any service with one port, for HTTP.
func (l *linker) everyDestination() map[string]model.Destination {
	choices := map[string]model.Destination{}
	for name, service := range l.services.All() {
		if len(service.Ports) == 1 && service.Ports[0].Protocol.IsHTTP() {
			choices[name] = model.Destination{Host: service.Name}
			if short, ok := l.shortName(name); ok {
				choices[short] = choices[name]
			}
		}
	}
	for _, s := range slices.Backward(l.scopes) {
		maps.Copy(choices, s.clusters)
	}
	return choices
}

// onPort returns the routes for one port alone, or as they are for port 0.
func onPort(routes []*model.HTTPRoute, port uint16) []*model.HTTPRoute {
	if port == 0 {
		return routes
	}
	narrowed := make([]*model.HTTPRoute, len(routes))
	for i, route := range routes {
		own := *route
		own.Matches = slices.Clone(route.Matches)
		own.Matches[0].Port = port
		narrowed[i] = &own
	}
	return narrowed
}
