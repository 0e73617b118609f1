package plan

import (
	"net/netip"
	"slices"
	"strings"

	"shunt/config/model"
)

// listenerCaller is the identity of connections at a Listener that no Gateway opened.
var listenerCaller = model.Caller{Namespace: "default"}

// buildListeners lists the sockets that the proxy opens. Of two for one address, a Gateway's wins, then the first.
func (p *Planner) buildListeners() {
	p.buildGateways()
	for _, listener := range p.cfg.Listeners {
		if !listener.Bind {
			continue
		}
		i := slices.IndexFunc(p.plan.Listeners, func(l *Listener) bool { return l.Address == listener.Address })
		if i >= 0 {
			if taken := p.plan.Listeners[i]; taken.Name != listener.Name {
				p.warnf(listener.Origin, "the listener at %s also binds %s, and wins", taken.Origin, listener.Address)
			}
			continue
		}
		if server := p.listenerServer(listener); server != nil {
			p.plan.Listeners = append(p.plan.Listeners, &Listener{listener.Origin, listener.Name, listener.Address, listenerCaller, server, listener.OnlyIPv6})
		}
	}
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
	s := v.pick(v.services.named(listener.Service))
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

// interceptListener steers the workloads that dial a listener's address.
func (p *Planner) interceptListener(listener *model.Listener, frontends map[FrontendKey]*Frontend) {
	addr := listener.Address.Addr().Unmap()
	key := FrontendKey{model.TCP, singleIP(addr), listener.Address.Port()}
	if addr.IsUnspecified() {
		key.Prefix = netip.PrefixFrom(addr, 0)
	}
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
	f := &Frontend{Key: key, Origin: listener.Origin, Service: listener.Name, Loopback: addr.IsLoopback()}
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
