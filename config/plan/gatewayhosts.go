package plan

import (
	"slices"

	"shunt/config/model"
)

// gatewayTable is the hosts of the HTTP servers that share a port, or a termination of TLS. Each host is a unit.
type gatewayTable struct {
	*hostTable
	servers []gatewayServer
	// own holds the servers' own virtual hosts, by domain.
	own   map[string][]ownHost
	units map[string]*unit
	// guards are by the names of their Gateways.
	guards map[string]*Guard
}

type ownHost struct {
	*model.VirtualHost
	server gatewayServer
}

func (s gatewayServer) redirects() bool { return s.HTTPSRedirect != 0 && s.TLS == nil }

// gatewayHTTP returns a server whose hosts are yet to be listed.
func (p *Planner) gatewayHTTP(at *boundPort, servers []gatewayServer) *HTTPServer {
	t := &gatewayTable{p.newTable(), servers, map[string][]ownHost{}, map[string]*unit{}, map[string]*Guard{}}
	t.port, at.tables = at, append(at.tables, t)
	server := &HTTPServer{Options: model.GatewayHTTP(), table: t.id}
	server.Options.TrustedProxies = servers[0].gateway.TrustedProxies
	for _, s := range servers {
		for _, host := range s.rules().VirtualHosts {
			for _, domain := range host.Domains {
				t.own[domain] = append(t.own[domain], ownHost{host, s})
				p.scheduleGatewayHosts(t, domain)
			}
		}
		for _, hosts := range boundSets(s, p.sets.byGateway[gatewayName(s.gateway)]) {
			p.scheduleGatewayHosts(t, hosts...)
		}
		if s.redirects() {
			for _, host := range s.Hosts {
				p.scheduleGatewayHosts(t, host.Pattern)
			}
		}
	}
	p.guardGateways(server, t)
	return server
}

func (p *Planner) scheduleGatewayHosts(t *gatewayTable, hosts ...string) {
	for _, host := range hosts {
		if t.units[host] == nil {
			t.units[host] = &unit{phase: listing, redo: func() { p.listGatewayHost(t, host) }}
		}
		p.schedule(t.units[host])
	}
}

// touchGateway schedules what a set that comes or goes bears on, at the Gateways of a name.
func (p *Planner) touchGateway(name string, set *model.RouteSet) {
	for _, e := range p.gateways[name] {
		g := e.Item.(*model.Gateway)
		for i := range g.Servers {
			s := gatewayServer{&g.Servers[i], g}
			at := p.boundPort(s.Address)
			if at.due {
				continue
			}
			hosts := admittedHosts(s.GatewayServer, set)
			if len(hosts) > 0 && !s.Protocol.IsHTTP() && (hasTLS(set) || hasTCP(set)) {
				p.schedule(&at.unit)
			} else if len(hosts) > 0 {
				for _, t := range at.tables {
					if slices.Contains(t.servers, s) {
						p.scheduleGatewayHosts(t, hosts...)
					}
				}
			}
		}
	}
}

// listGatewayHost joins the rules of a host, with those that take every request last.
func (p *Planner) listGatewayHost(t *gatewayTable, host string) {
	var table *RouteTable
	var owners []*model.Gateway
	serve := func(s gatewayServer, origin model.Origin) {
		if owners = appendNew(owners, s.gateway); table == nil {
			table = &RouteTable{Origin: origin, Name: host}
		}
		if s.redirects() {
			table.RequireTLS, table.RedirectStatus = model.TLSForAll, s.HTTPSRedirect
		}
	}
	type binding struct {
		set     *model.RouteSet
		gateway *model.Gateway
	}
	var bound []binding
	// ordered counts the routes of one server's own rules, which keep their order if they have the host to themselves.
	ordered := 0
	for _, s := range t.servers {
		at := arrival{port: s.Address.Port()}
		for _, own := range t.own[host] {
			if own.server == s {
				routes := s.view(p).routes(s.scope(), own.Routes, at)
				if serve(s, own.Origin); len(routes) > 0 {
					table.Routes, ordered = append(table.Routes, routes...), len(routes)
				}
			}
		}
		if !slices.ContainsFunc(s.Hosts, func(h model.GatewayHost) bool { return model.HostCovers(h.Pattern, host) }) {
			continue
		}
		for set, hosts := range boundSets(s, p.setsCovering(gatewayName(s.gateway), host)) {
			if !slices.Contains(hosts, host) {
				continue
			}
			if routes := s.view(p).routes(set, set.HTTP, at); len(routes) > 0 {
				if serve(s, set.Origin); !slices.Contains(bound, binding{set, s.gateway}) {
					bound, table.Routes = append(bound, binding{set, s.gateway}), append(table.Routes, routes...)
				}
			}
		}
		if s.redirects() && slices.ContainsFunc(s.Hosts, func(h model.GatewayHost) bool { return h.Pattern == host }) {
			serve(s, s.Origin)
		}
	}
	if table == nil {
		if p.editTable(t.hostTable).Delete(host); len(p.unit.reads) == 0 {
			delete(t.units, host)
		}
		return
	}
	if len(table.Routes) > ordered {
		table.Routes = catchAllsLast(table.Routes)
	}
	table.Guard = p.guardOf(t, owners...)
	p.editTable(t.hostTable).Set(host, &ranking[*RouteTable]{values: []*RouteTable{table}})
}

func catchAllsLast(routes []*Route) []*Route {
	var first, last []*Route
	for _, route := range routes {
		if isCatchAll(route.Match) {
			last = append(last, route)
		} else {
			first = append(first, route)
		}
	}
	return append(first, last...)
}
