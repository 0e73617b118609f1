package l7

import (
	"cmp"
	"maps"
	"net/netip"
	"reflect"
	"slices"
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
	maxEditions  = 64
)

// edition is a plan, ready to serve.
type edition struct {
	plan      *plan.Revision
	rules     exchange.Rules
	listeners map[netip.AddrPort]*plan.Listener
	tls       map[*plan.Termination]*certs.Server
	// serial counts the editions. Proxy.mu guards replaced.
	serial   uint64
	replaced time.Time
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
		if f := e.plan.Frontend(model.TCP, peer.Destination); f != nil {
			return entrance{e, f.Server, f.Service, peer.Caller}
		}
	} else if l := e.listeners[peer.Listener]; l != nil {
		return entrance{e, l.Server, l.Name, l.Caller}
	}
	return entrance{}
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
func (p *Proxy) Apply(next *plan.Plan) { p.Revise(plan.RevisionOf(next)) }

// Revise is Apply at the cost of what differs from the last revision. New endpoints, pods and names make no new edition.
func (p *Proxy) Revise(next *plan.Revision) {
	last, previous := cmp.Or(p.revision, &plan.Revision{Common: new(plan.Common)}), p.current()
	if p.revision = next; p.mesh != nil {
		p.mesh.SetPeers(next.Peers)
	}
	clusters, lostClusters := map[plan.ClusterID]*plan.Cluster{}, false
	plan.Changes(last.Clusters, next.Clusters, func(id plan.ClusterID, _, c *plan.Cluster) { clusters[id], lostClusters = c, lostClusters || c == nil })
	if next.SameRules(last) {
		previous.rules.Clusters.Update(slices.Collect(maps.Values(clusters)))
		return
	}
	if previous == nil {
		previous = new(edition)
		previous.rules.Clusters = new(upstream.Set)
	}
	e := &edition{plan: next, serial: previous.serial + 1, listeners: previous.listeners, tls: previous.tls}
	e.rules.Router = route.NewRouter(next.Runtime)
	e.rules.Clusters = previous.rules.Clusters.With(clusters, p.engine.Log)
	if next.Common != last.Common {
		e.listeners = make(map[netip.AddrPort]*plan.Listener, len(next.Listeners))
		for _, l := range next.Listeners {
			e.listeners[l.Address] = l
		}
		p.engine.Limiter.SetDomains(next.RateLimits)
	}
	change := p.inventory.follow(last, next)
	if change.newTLS {
		p.renewTLS(e, previous)
	}
	if change.lostLimits {
		p.engine.Buckets.Retain(p.inventory.inForce)
	}
	if change.lostRoutes || lostClusters {
		p.engine.Stats.Retain(func(key stats.Key) bool { return p.inventory.counts(next, key) })
	}
	p.applySecurity(e, previous, change.guards)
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

// UpdateClusters gives some clusters of the plan in force new endpoints. It must not overlap with Apply.
func (p *Proxy) UpdateClusters(clusters []*plan.Cluster) { p.Revise(p.revision.WithClusters(clusters)) }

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

func (p *Proxy) renewTLS(e, previous *edition) {
	e.tls = make(map[*plan.Termination]*certs.Server, len(p.inventory.terminations))
	// Most new ones take the place of one that is gone.
	gone := &edition{tls: maps.Clone(previous.tls)}
	for t := range p.inventory.terminations {
		if server := previous.tls[t]; server != nil {
			e.tls[t] = server
			delete(gone.tls, t)
		}
	}
	for t := range p.inventory.terminations {
		if e.tls[t] == nil {
			e.tls[t] = p.serverTLS(t, gone, e)
		}
	}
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

// enter returns where a new connection enters the newest plan that serves it, if one does.
func (p *Proxy) enter(peer *Peer) entrance {
	for _, e := range p.allEditions() {
		if found := e.find(peer); found.server != nil {
			return found
		}
	}
	return entrance{}
}
