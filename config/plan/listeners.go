package plan

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"shunt/config/model"
)

// listenerCaller is the identity of connections at a Listener that no Gateway opened.
var listenerCaller = model.Caller{Namespace: "default"}

// boundPort is an address at which the proxy opens a socket.
type boundPort struct {
	unit
	address             netip.AddrPort
	gateways, listeners []*Entry
	tables              []*gatewayTable
	// listener lacks the hosts of its tables, and whole has them.
	listener, whole *Listener
	// position is that of the server among its Gateway's, or of the listener among the port's, that has opened it.
	position int
}

func (p *Planner) boundPort(address netip.AddrPort) *boundPort {
	at := p.ports[address]
	if at == nil {
		at = &boundPort{address: address}
		at.unit, p.ports[address] = unit{phase: opening, redo: func() { p.open(at) }}, at
	}
	return at
}

func (p *Planner) fileListener(e *Entry, listener *model.Listener, add bool) {
	if listener.Bind {
		at := p.boundPort(listener.Address)
		at.listeners = filed(at.listeners, e, add)
		p.schedule(&at.unit)
		return
	}
	at := p.site(interceptedAt(listener))
	at.listeners = filed(at.listeners, e, add)
	p.schedule(&at.unit)
}

// open makes a port's Listener. Of two for one address, a Gateway's wins, then the first.
func (p *Planner) open(at *boundPort) {
	for _, t := range at.tables {
		for _, u := range t.units {
			p.drop(u)
		}
		p.dropTable(t.hostTable)
	}
	at.tables, at.listener, at.whole, p.reopened = nil, nil, nil, true
	if len(at.gateways) > 0 {
		at.listener = p.gatewayListener(at)
	} else if len(at.listeners) == 0 {
		delete(p.ports, at.address)
	}
	for i, e := range at.listeners {
		listener := e.Item.(*model.Listener)
		if taken := at.listener; taken != nil {
			if taken.Name != listener.Name {
				p.warnf(listener.Origin, "the listener at %s also binds %s, and wins", taken.Origin, listener.Address)
			}
		} else if server := p.listenerServer(listener); server != nil {
			at.listener, at.position = &Listener{listener.Origin, listener.Name, listener.Address, listenerCaller, server, listener.OnlyIPv6}, i
		}
	}
}

// publishListeners lists them again if one has changed, Gateways first.
func (p *Planner) publishListeners(next *Revision) {
	for t := range p.editedTables {
		if t.port != nil {
			t.port.whole, p.reopened = nil, true
		}
	}
	if !p.reopened {
		return
	}
	open := those(slices.Collect(maps.Values(p.ports)), func(at *boundPort) bool { return at.listener != nil })
	slices.SortFunc(open, func(a, b *boundPort) int {
		switch {
		case len(a.gateways) > 0 && len(b.gateways) > 0:
			return cmp.Or(oldestGateway(a.gateways[0], b.gateways[0]), a.position-b.position)
		case len(a.gateways)+len(b.gateways) > 0:
			return len(b.gateways) - len(a.gateways)
		}
		return a.listeners[a.position].Compare(b.listeners[b.position].Order)
	})
	var all []*Listener
	for _, at := range open {
		if at.whole == nil {
			at.whole = at.listener.withHTTP(next.withHosts)
		}
		all = append(all, at.whole)
	}
	p.editCommon().Listeners, p.reopened = all, false
}

// listenerServer returns nil if the listener cannot serve.
func (p *Planner) listenerServer(listener *model.Listener) *Server {
	v := &view{Planner: p, caller: listenerCaller}
	at := arrival{port: listener.Address.Port()}
	server := &Server{}
	switch {
	case len(listener.Chains) > 0:
		server = p.branches(listener)
	case listener.Service != "":
		server = v.serviceEntrance(listener)
	case listener.HTTP != nil:
		server.HTTP = &HTTPServer{Options: *listener.HTTP, Hosts: map[string][]*RouteTable{}}
		for _, host := range listener.VirtualHosts {
			tables := []*RouteTable{{
				Origin: host.Origin, Name: host.Name, Routes: v.routes(nil, host.Routes, at),
				RequireTLS: host.RequireTLS, RedirectStatus: 301,
			}}
			for _, domain := range host.Domains {
				if domain == "*" {
					server.HTTP.Fallback = tables
					continue
				}
				server.HTTP.addHost(domain, tables)
				if !model.IsWildcard(domain) && strings.HasSuffix(domain, "*") {
					server.HTTP.Starts = append(server.HTTP.Starts, domain)
				}
			}
		}
		slices.SortStableFunc(server.HTTP.Starts, func(a, b string) int { return len(b) - len(a) })
	default:
		server.Streams = append(v.streamRules(nil, listener.Name, listener.Streams, at),
			&L4Rule{Origin: listener.Origin, Name: "unmatched", Verdict: Refuse})
		server.Streams = server.Streams[:slices.IndexFunc(server.Streams, (*L4Rule).isUnconditional)+1]
	}
	if server == nil {
		return nil
	}
	if listener.TLS != nil {
		settings := p.serverTLS(listener.TLS)
		if settings == nil {
			return nil
		}
		server = &Server{Terminations: []*Termination{{SNI: []string{"*"}, TLS: settings, Server: server}}}
	}
	server.ProxyHeader, server.ConnectionRate = listener.ProxyHeader, listener.ConnectionRate
	return server
}

// serviceEntrance serves a listener as the first port of its service.
func (v *view) serviceEntrance(listener *model.Listener) *Server {
	s := v.pick(v.named(listener.Service))
	if s == nil || len(s.ports) == 0 {
		v.warnf(listener.Origin, "no service %s is loaded, so %s is not opened", listener.Service, listener.Address)
		return nil
	}
	server := v.serviceServer(s.ports[:1], true)
	if server.HTTP == nil || server.Sniff {
		server.Streams = v.serviceStreams(s.ports[0])
	}
	return &server
}

func interceptedAt(listener *model.Listener) FrontendKey {
	addr := listener.Address.Addr().Unmap()
	if addr.IsUnspecified() {
		return FrontendKey{model.TCP, netip.PrefixFrom(addr, 0), listener.Address.Port()}
	}
	return FrontendKey{model.TCP, singleIP(addr), listener.Address.Port()}
}

// interceptListener steers the workloads that dial a listener's address.
func (p *Planner) interceptListener(listener *model.Listener, frontends map[FrontendKey]*Frontend) {
	key := interceptedAt(listener)
	if taken := frontends[key]; taken != nil {
		p.warnf(listener.Origin, "the listener at %s also claims %s, and wins", taken.Origin, key)
		return
	}
	server := p.listenerServer(listener)
	if server == nil {
		server = &Server{Streams: []*L4Rule{{Origin: listener.Origin, Name: "unmatched", Verdict: Refuse}}}
	}
	h := handling{streams: server.Streams, reason: "no rule needs to see what is sent"}
	switch {
	case len(server.Branches) > 0:
		h.http, h.reason = &L4Rule{Name: "chains", NeverBypass: true}, "the listener chooses among filter chains"
	case len(server.Terminations) > 0:
		h.http, h.reason = &L4Rule{Name: "tls", NeverBypass: true}, "the listener terminates TLS"
	case server.ProxyHeader:
		h.http, h.reason = &L4Rule{Name: "proxy-header", NeverBypass: true}, "the listener reads a PROXY header"
	case server.HTTP != nil:
		h.http, h.reason = p.httpListenerRule(server.HTTP), "the listener serves HTTP"
	case server.ConnectionRate != nil:
		h.http, h.reason = &L4Rule{Name: "connection-rate", NeverBypass: true}, "the listener limits the rate of connections"
	}
	if h.http != nil {
		h.http.Origin, h.http.Verdict = listener.Origin, Proxy
	}
	server.Streams = nil
	f := &Frontend{Key: key, Origin: listener.Origin, Service: listener.Name, Loopback: key.Prefix.Addr().IsLoopback()}
	frontends[key] = p.assemble(f, []variant[handling]{{value: h}}, *server)
}

// httpListenerRule says what becomes of a listener's connections while the proxy is down.
func (p *Planner) httpListenerRule(server *HTTPServer) *L4Rule {
	tables := slices.Clone(server.Fallback)
	for _, domain := range sortedKeys(server.Hosts) {
		tables = appendNew(tables, server.Hosts[domain]...)
	}
	rule := &L4Rule{Name: "http", NeverBypass: slices.ContainsFunc(tables, p.guarded)}
	if len(tables) == 1 && !rule.NeverBypass {
		rule.Targets = p.catchAllTargets(tables[0])
	}
	return rule
}
