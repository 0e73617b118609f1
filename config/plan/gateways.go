package plan

import (
	"cmp"
	"slices"

	"shunt/config/model"
)

// gatewayServer is a server with the Gateway that it belongs to.
type gatewayServer struct {
	*model.GatewayServer
	gateway *model.Gateway
}

// family groups the servers that can share a port.
func (s gatewayServer) family() model.Protocol {
	switch {
	case s.TLS != nil || s.Protocol == model.TLS:
		return model.TLS
	case s.Protocol.IsHTTP():
		return model.HTTP1
	}
	return model.Opaque
}

func (s gatewayServer) view(p *Planner) *view {
	return &view{Planner: p, gateway: s.gateway, caller: model.Caller{Namespace: s.gateway.Namespace, Labels: s.gateway.Labels}}
}

// rules returns the server's own, which may be none.
func (s gatewayServer) rules() *model.ServerRules { return cmp.Or(s.Rules, new(model.ServerRules)) }

// scope stands for the set that binds the server's own rules to its Gateway.
func (s gatewayServer) scope() *model.RouteSet {
	return &model.RouteSet{Gateways: []string{gatewayName(s.gateway)}}
}

// buildGateways opens a Listener for each address, merging the servers on it, oldest Gateway first.
func (p *Planner) buildGateways() {
	gateways := slices.Clone(p.cfg.Gateways)
	slices.SortStableFunc(gateways, func(a, b *model.Gateway) int {
		return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Namespace, b.Namespace))
	})
	var groups [][]gatewayServer
	for _, gateway := range gateways {
		for i := range gateway.Servers {
			s := gatewayServer{&gateway.Servers[i], gateway}
			at := slices.IndexFunc(groups, func(g []gatewayServer) bool { return g[0].Address == s.Address })
			switch {
			case at < 0:
				groups = append(groups, []gatewayServer{s})
			case groups[at][0].family() == s.family():
				groups[at] = append(groups[at], s)
			default:
				p.warnf(s.Origin, "the server at %s has port %d for another protocol, and wins", groups[at][0].Origin, s.Address.Port())
			}
		}
	}
	for _, group := range groups {
		first, server := group[0], p.gatewayPort(group)
		server.ProxyHeader = first.gateway.ProxyHeader
		p.plan.Listeners = append(p.plan.Listeners,
			&Listener{Origin: first.Origin, Name: gatewayName(first.gateway), Address: first.Address, Caller: first.view(p).caller, Server: server})
	}
}

func (p *Planner) gatewayPort(servers []gatewayServer) *Server {
	if servers[0].family() == model.HTTP1 {
		return &Server{HTTP: p.gatewayHTTP(servers)}
	}
	port := &Server{}
	owners := map[string]model.Origin{}
	var bySpecificity []*L4Rule
	for _, s := range servers {
		if s.TLS == nil && s.Rules != nil {
			bySpecificity = append(bySpecificity, p.gatewayStreams(s)...)
			continue
		} else if s.TLS == nil {
			port.Streams = append(port.Streams, p.gatewayStreams(s)...)
			continue
		}
		t := &Termination{TLS: p.serverTLS(s.TLS), Server: &Server{}}
		for _, host := range s.Hosts {
			if owner, taken := owners[host.Pattern]; taken && owner != s.Origin {
				p.warnf(s.Origin, "the server at %s also terminates TLS for %s on this port, and wins", owner, host.Pattern)
			} else if t.TLS != nil {
				owners[host.Pattern] = s.Origin
				t.SNI = appendNew(t.SNI, host.Pattern)
			}
		}
		if len(t.SNI) == 0 {
			continue
		}
		if s.Protocol.IsHTTP() {
			t.Server.HTTP = p.gatewayHTTP([]gatewayServer{s})
		} else {
			t.Server.Streams = p.gatewayStreams(s)
		}
		port.Terminations = append(port.Terminations, t)
	}
	slices.SortStableFunc(bySpecificity, func(a, b *L4Rule) int { return slices.CompareFunc(a.SNI, b.SNI, mostSpecificFirst) })
	port.Streams = append(port.Streams, bySpecificity...)
	return port
}

// boundSets yields the sets that a server admits, oldest first, with the hosts that both have.
func (p *Planner) boundSets(s gatewayServer) func(yield func(*model.RouteSet, []string) bool) {
	return func(yield func(*model.RouteSet, []string) bool) {
		for _, set := range p.sets.byGateway[gatewayName(s.gateway)] {
			if s.gateway.Closed || !set.ExportTo.Includes(s.gateway.Namespace) {
				continue
			}
			if hosts := admittedHosts(s.GatewayServer, set); len(hosts) > 0 && !yield(set, hosts) {
				return
			}
		}
	}
}

// admittedHosts returns the hosts that a server and a set both have.
func admittedHosts(server *model.GatewayServer, set *model.RouteSet) []string {
	var admitted []string
	for _, host := range server.Hosts {
		if host.Namespace == "" || host.Namespace == set.Namespace {
			admitted = append(admitted, host.Pattern)
		}
	}
	return intersect(admitted, set.Hosts)
}

// intersect returns the narrower of each pair of host patterns that overlap.
func intersect(as, bs []string) []string {
	var both []string
	for _, a := range as {
		for _, b := range bs {
			if model.HostCovers(a, b) {
				both = appendNew(both, b)
			} else if model.HostCovers(b, a) {
				both = appendNew(both, a)
			}
		}
	}
	return both
}

// gatewayHTTP joins the rules of each host, with those that take every request last.
func (p *Planner) gatewayHTTP(servers []gatewayServer) *HTTPServer {
	server := &HTTPServer{Options: model.GatewayHTTP(), Hosts: map[string][]*RouteTable{}}
	server.Options.TrustedProxies = servers[0].gateway.TrustedProxies
	tableOf := func(host string, s gatewayServer, origin model.Origin) *RouteTable {
		if server.Hosts[host] == nil {
			server.Hosts[host] = []*RouteTable{{Origin: origin, Name: host}}
		}
		table := server.Hosts[host][0]
		if s.HTTPSRedirect != 0 && s.TLS == nil {
			table.RequireTLS, table.RedirectStatus = model.TLSForAll, s.HTTPSRedirect
		}
		return table
	}
	type binding struct {
		host    string
		set     *model.RouteSet
		gateway *model.Gateway
	}
	bound := map[binding]bool{}
	owners := map[string][]*model.Gateway{}
	// ordered holds the routes of the hosts that one server's own rules have to themselves.
	ordered := map[string][]*Route{}
	for _, s := range servers {
		for _, host := range s.rules().VirtualHosts {
			routes := s.view(p).routes(s.scope(), host.Routes, arrival{port: s.Address.Port()})
			for _, domain := range host.Domains {
				table := tableOf(domain, s, host.Origin)
				if len(routes) > 0 || len(table.Routes) == 0 {
					table.Routes, ordered[domain] = append(table.Routes, routes...), routes
				}
				owners[domain] = appendNew(owners[domain], s.gateway)
			}
		}
		for set, hosts := range p.boundSets(s) {
			routes := s.view(p).routes(set, set.HTTP, arrival{port: s.Address.Port()})
			if len(routes) == 0 {
				continue
			}
			for _, host := range hosts {
				if table, b := tableOf(host, s, set.Origin), (binding{host, set, s.gateway}); !bound[b] {
					bound[b], owners[host] = true, appendNew(owners[host], s.gateway)
					table.Routes = append(table.Routes, routes...)
				}
			}
		}
		if s.HTTPSRedirect != 0 && s.TLS == nil {
			for _, host := range s.Hosts {
				tableOf(host.Pattern, s, s.Origin)
				owners[host.Pattern] = appendNew(owners[host.Pattern], s.gateway)
			}
		}
	}
	for host, tables := range server.Hosts {
		if len(tables[0].Routes) > len(ordered[host]) {
			tables[0].Routes = catchAllsLast(tables[0].Routes)
		}
	}
	p.guardGateways(server, servers, owners)
	return server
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

// gatewayStreams returns a server's TLS rules if it passes TLS through, else its TCP rules.
func (p *Planner) gatewayStreams(s gatewayServer) []*L4Rule {
	v, at := s.view(p), arrival{port: s.Address.Port()}
	rules := v.streamRules(s.scope(), s.gateway.Name, s.rules().Streams, at)
	for set, hosts := range p.boundSets(s) {
		if s.Protocol != model.TLS || s.TLS != nil {
			rules = append(rules, v.streamRules(set, set.Name+".tcp", set.TCP, at)...)
			continue
		}
		for _, rule := range v.streamRules(set, set.Name+".tls", set.TLS, at) {
			if len(rule.SNI) == 0 {
				rule.SNI = hosts
			}
			if rule.SNI = intersect(rule.SNI, hosts); len(rule.SNI) > 0 {
				rules = append(rules, rule)
			}
		}
	}
	guard := p.gatewayGuard(at.port, model.Opaque, s.gateway)
	for _, rule := range rules {
		rule.Guard = guard
	}
	return rules
}
