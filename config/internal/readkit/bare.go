package readkit

import (
	"cmp"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"

	"shunt/config/model"
)

// Table is a route table that no listener uses. Each route has one match.
type Table struct {
	Origin model.Origin
	// Name, if it has one, stands in for that of its file.
	Name         string
	Hosts        []*model.VirtualHost
	InternalOnly []string
	// Resolve returns a copy of a route that names services.
	Resolve func(*model.HTTPRoute) *model.HTTPRoute
}

func (t *Table) name() string { return cmp.Or(t.Name, Stem(t.Origin.File)) }

// ApplyToServices makes a table that no listener uses the rules of the services that its domains name.
func (l *Linker) ApplyToServices(t *Table) {
	claims := map[string]map[uint16]*model.VirtualHost{} // By service and port; port 0 is any.
	for _, host := range t.Hosts {
		for _, domain := range host.Domains {
			name, port := splitDomain(domain)
			if name = l.ServiceName(name); name == "*" {
				continue
			}
			if claims[name] == nil {
				claims[name] = map[uint16]*model.VirtualHost{}
			}
			if earlier := claims[name][port]; earlier == nil {
				claims[name][port] = host
			} else if earlier != host {
				l.Diags.Warnf(host.Origin, "domains", "the virtual host at %s also names the service %s, and wins", earlier.Origin, name)
			}
		}
	}
	l.claimForStar(t, claims)

	routes := map[*model.VirtualHost][]*model.HTTPRoute{}
	for _, name := range slices.Sorted(maps.Keys(claims)) {
		set := &model.RouteSet{Kind: "route table", Name: t.name(), Rank: model.RankRouteTable, Hosts: []string{name}, KnownHostsOnly: true}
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
		l.Config.RouteSets = append(l.Config.RouteSets, set)
	}
}

// claimForStar gives the domain "*" to the service that the file is named for.
// Were it given to all, a table whose listener is missing would take over the node.
func (l *Linker) claimForStar(t *Table, claims map[string]map[uint16]*model.VirtualHost) {
	i := slices.IndexFunc(t.Hosts, func(host *model.VirtualHost) bool { return slices.Contains(host.Domains, "*") })
	if i < 0 {
		return
	}
	service := cmp.Or(l.services.Named(l.ServiceName(t.name())), l.services.Named(l.ServiceName(Stem(t.Origin.File))))
	switch {
	case service == nil:
		l.Diags.Warnf(t.Hosts[i].Origin, "domains", `"*" applies to nothing here; list the services' names, `+
			"name the file for a service, or set a listener's rds.route_config_name to %q", t.name())
	case claims[service.Name] == nil:
		claims[service.Name] = map[uint16]*model.VirtualHost{0: t.Hosts[i]}
	default:
		claims[service.Name][0] = cmp.Or(claims[service.Name][0], t.Hosts[i])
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
func (l *Linker) meshRoutes(t *Table, host *model.VirtualHost) []*model.HTTPRoute {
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
	for _, name := range t.InternalOnly {
		removals = append(removals, model.HeaderOp{Action: model.RemoveHeader, Name: name})
	}
	isInternal := func(m model.HeaderMatch) bool { return slices.Contains(t.InternalOnly, m.Name) }

	for _, route := range host.Routes {
		if slices.ContainsFunc(route.Matches[0].Headers, isInternal) {
			l.Diags.Warnf(route.Origin, "headers", "this route tests one of the internal_only_headers, which only a listener lets through, so it is left out")
			continue
		}
		own := t.Resolve(route)
		if own.ByHeader != nil && slices.Contains(t.InternalOnly, own.ByHeader.Header) {
			own.ByHeader = &model.HeaderChoice{Header: own.ByHeader.Header}
		}
		own.RequestHeaders = slices.Concat(removals, own.RequestHeaders)
		if len(own.RateLimits) > 0 {
			l.Diags.Warnf(route.Origin, "rate_limits", "these have no effect unless a listener with a rate_limit filter uses this table")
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
