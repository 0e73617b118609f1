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

func (p *Planner) fileGateway(e *Entry, g *model.Gateway, add bool) {
	name := gatewayName(g)
	setOrDelete(p.gateways, name, filed(p.gateways[name], e, add))
	p.touch(about(aboutGateway, name))
	p.touch(about(aboutGateway, ""))
	for i := range g.Servers {
		at := p.boundPort(g.Servers[i].Address)
		at.gateways = sorted(at.gateways, e, add, oldestGateway)
		p.schedule(&at.unit)
	}
}

func oldestGateway(x, y *Entry) int {
	a, b := x.Item.(*model.Gateway), y.Item.(*model.Gateway)
	return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Namespace, b.Namespace), x.Compare(y.Order))
}

// gatewayListener merges the servers at an address, oldest Gateway first.
func (p *Planner) gatewayListener(at *boundPort) *Listener {
	var group []gatewayServer
	for _, e := range at.gateways {
		gateway := e.Item.(*model.Gateway)
		for i := range gateway.Servers {
			switch s := (gatewayServer{&gateway.Servers[i], gateway}); {
			case s.Address != at.address:
			case group == nil:
				group, at.position = []gatewayServer{s}, i
			case group[0].family() == s.family():
				group = append(group, s)
			default:
				p.warnf(s.Origin, "the server at %s has port %d for another protocol, and wins", group[0].Origin, s.Address.Port())
			}
		}
	}
	first, server := group[0], p.gatewayPort(at, group)
	server.ProxyHeader = first.gateway.ProxyHeader
	return &Listener{Origin: first.Origin, Name: gatewayName(first.gateway), Address: first.Address, Caller: first.view(p).caller, Server: server}
}

func (p *Planner) gatewayPort(at *boundPort, servers []gatewayServer) *Server {
	if servers[0].family() == model.HTTP1 {
		return &Server{HTTP: p.gatewayHTTP(at, servers)}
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
			t.Server.HTTP = p.gatewayHTTP(at, []gatewayServer{s})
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
func boundSets(s gatewayServer, sets []*model.RouteSet) func(yield func(*model.RouteSet, []string) bool) {
	return func(yield func(*model.RouteSet, []string) bool) {
		for _, set := range sets {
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

// gatewayStreams returns a server's TLS rules if it passes TLS through, else its TCP rules.
func (p *Planner) gatewayStreams(s gatewayServer) []*L4Rule {
	v, at := s.view(p), arrival{port: s.Address.Port()}
	rules := v.streamRules(s.scope(), s.gateway.Name, s.rules().Streams, at)
	for set, hosts := range boundSets(s, p.sets.byGateway[gatewayName(s.gateway)]) {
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
