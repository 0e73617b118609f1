package l7

import (
	"net/netip"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/internal/certs"
	"shunt/l7/internal/exchange"
	"shunt/l7/route"
	"shunt/l7/stats"
	"shunt/l7/upstream"
)

const (
	// A connection that the kernel redirected by one plan may be accepted under the next.
	editionGrace = 2 * time.Second
	maxEditions  = 8
)

// edition is a plan, ready to serve.
type edition struct {
	plan      *plan.Plan
	rules     exchange.Rules
	listeners map[netip.AddrPort]*plan.Listener
	tls       map[*plan.Termination]*certs.Server
	// serial counts the editions. Proxy.mu guards replaced.
	serial   uint64
	replaced time.Time
	// spared holds the changes to the plan since it was applied.
	spared atomic.Pointer[plan.Spared]
	// newPolicies says that those about incoming traffic differ from the last plan's.
	newPolicies bool
}

// entrance is where a connection enters a plan.
type entrance struct {
	edition *edition
	server  *plan.Server
	name    string
	caller  model.Caller
}

// find returns an entrance with no server if the proxy has no part in the destination.
func (e *edition) find(peer *Peer) entrance {
	if !peer.Listener.IsValid() {
		if f := e.spared.Load().Frontend(e.plan, model.TCP, peer.Destination); f != nil {
			return entrance{e, f.Server, f.Service, peer.Caller}
		}
	} else if l := e.listeners[peer.Listener]; l != nil {
		return entrance{e, l.Server, l.Name, l.Caller}
	}
	return entrance{}
}

// eachServer visits the servers of a plan, with their names, those inside TLS too.
func eachServer(p *plan.Plan, visit func(name string, s *plan.Server)) {
	var walk func(string, *plan.Server)
	walk = func(name string, s *plan.Server) {
		if s != nil {
			visit(name, s)
			for _, t := range s.Terminations {
				visit(name, t.Server)
			}
			for _, b := range s.Branches {
				walk(name, b.Server)
			}
		}
	}
	for _, f := range p.Frontends {
		walk(f.Service, f.Server)
	}
	for _, l := range p.Listeners {
		walk(l.Name, l.Server)
	}
}

func (p *Proxy) allEditions() []*edition {
	if all := p.editions.Load(); all != nil {
		return *all
	}
	return nil
}

func (p *Proxy) current() *edition {
	if all := p.allEditions(); len(all) > 0 {
		return all[0]
	}
	return nil
}

// Apply puts a plan in force, for the next request of open connections too. Calls must not overlap.
func (p *Proxy) Apply(next *plan.Plan) {
	previous := p.current()
	if previous == nil {
		previous = new(edition)
	}
	e := &edition{plan: next, serial: previous.serial + 1, listeners: map[netip.AddrPort]*plan.Listener{}, tls: map[*plan.Termination]*certs.Server{}}
	e.spared.Store(new(plan.Spared))
	e.rules.Router = route.NewRouter(next.Runtime)
	e.rules.Clusters = upstream.NewSet(next.Clusters, previous.rules.Clusters, p.engine.Log)
	for _, l := range next.Listeners {
		e.listeners[l.Address] = l
	}
	eachServer(next, func(_ string, s *plan.Server) {
		for _, t := range s.Terminations {
			e.tls[t] = p.serverTLS(t, previous, e)
		}
	})
	p.engine.Limiter.SetDomains(next.RateLimits)
	p.retainBuckets(next)
	p.engine.Stats.Retain(countedBy(next))
	p.applySecurity(e, previous)
	p.publish(e)
	p.moveOn(e)
}

func (p *Proxy) publish(e *edition) {
	p.mu.Lock()
	defer p.mu.Unlock()
	earlier := p.allEditions()
	if len(earlier) > 0 {
		earlier[0].replaced = time.Now()
	}
	p.editions.Store(new(append([]*edition{e}, earlier[:min(len(earlier), maxEditions-1)]...)))
}

// UpdateClusters gives some clusters of the plan in force new endpoints.
func (p *Proxy) UpdateClusters(clusters []*plan.Cluster) { p.current().rules.Clusters.Update(clusters) }

func (p *Proxy) forgetEditions(now time.Time) (forgot bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	all := p.allEditions()
	old := slices.IndexFunc(all, func(e *edition) bool { return !e.replaced.IsZero() && now.Sub(e.replaced) > editionGrace })
	if old >= 0 {
		p.editions.Store(new(slices.Clone(all[:old])))
	}
	return old >= 0
}

// serverTLS keeps the previous plan's if it is the same, and with it the session tickets and the last good certificate.
// Equal ones of one plan share a server, or the next plan could not tell which to keep for which.
func (p *Proxy) serverTLS(t *plan.Termination, editions ...*edition) *certs.Server {
	for _, e := range editions {
		for old, server := range e.tls {
			if slices.Equal(old.SNI, t.SNI) && (old.Server.HTTP == nil) == (t.Server.HTTP == nil) {
				a, b := *old.TLS, *t.TLS
				if a.Origin = b.Origin; reflect.DeepEqual(a, b) {
					return server
				}
			}
		}
	}
	var alpn []string
	if t.Server.HTTP != nil {
		alpn = []string{"h2", "http/1.1"}
	}
	return certs.NewServer(t.TLS, alpn, p.engine.Log)
}

// countedBy returns a test of whether a plan still has a route and its destination. It walks the plan when first used.
func countedBy(p *plan.Plan) func(stats.Key) bool {
	var routes map[stats.Key]bool
	collect := func() {
		routes = map[stats.Key]bool{{}: true}
		seen := map[*plan.HTTPServer]bool{nil: true}
		addTables := func(tables []*plan.RouteTable) {
			for _, table := range tables {
				routes[stats.Key{Service: table.Name}] = true
				for r, label := range exchange.Labels(table) {
					routes[stats.Key{Service: table.Name, Route: label, StatPrefix: r.Match.StatPrefix}] = true
				}
			}
		}
		for _, l := range p.UDPListeners {
			for _, rule := range l.Rules {
				routes[stats.Key{Service: l.Name, Route: rule.Name, Relayed: true}] = true
			}
		}
		eachServer(p, func(name string, s *plan.Server) {
			routes[stats.Key{Service: name, Relayed: true}] = true
			for _, rule := range s.Streams {
				routes[stats.Key{Service: name, Route: rule.Name, Relayed: true}] = true
			}
			if !seen[s.HTTP] {
				seen[s.HTTP] = true
				addTables(s.HTTP.Fallback)
				for _, tables := range s.HTTP.Hosts {
					addTables(tables)
				}
			}
		})
	}
	return func(key stats.Key) bool {
		if routes == nil {
			collect()
		}
		if key.Service == inboundName && p.Security != nil {
			return true
		}
		destination := key.Destination
		key.Destination = ""
		return routes[key] && (destination == "" || p.Clusters[destination] != nil)
	}
}
