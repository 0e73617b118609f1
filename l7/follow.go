package l7

import (
	"net/netip"
	"sync"
	"time"

	"shunt/config/plan"
	"shunt/internal/census"
	"shunt/internal/percore"
	"shunt/l7/internal/certs"
	"shunt/l7/internal/exchange"
)

// followers is how open connections get a new plan. An edition is published and then looks here,
// and a connection enters itself here and then looks at the edition, so one of the two sees the other.
type followers struct {
	cohorts census.Table[cohortKey, cohort]
	// apart has those that a plan must visit one by one: HTTP ones with no cohort, and those that policies may come to deny.
	apart percore.Set[*connection]
}

// cohort is the HTTP connections that any plan without branches would serve alike. One store moves them all on.
type cohort struct {
	site *exchange.SharedSite

	mu sync.Mutex
	// serial is that of the site's edition.
	serial uint64
}

type cohortKey struct {
	// address is the listener's, or else the one that was dialled.
	address    netip.AddrPort
	atListener bool
	tls        *certs.Server
	serverName string
}

// serverIn returns nil unless a plan serves all the cohort's connections as they are, and by one server.
func (k *cohortKey) serverIn(e *edition) *plan.HTTPServer {
	peer := Peer{Destination: k.address}
	if k.atListener {
		peer.Listener = k.address
	}
	server := e.find(&peer).server
	if server == nil || len(server.Branches) > 0 || k.tls != nil && len(server.Streams) > 0 {
		return nil
	}
	if server = e.within(server, k.tls, &plan.Connection{SNI: k.serverName}); server == nil {
		return nil
	}
	return server.HTTP
}

// advance never goes back to an earlier edition.
func (k *cohort) advance(e *edition, server *plan.HTTPServer) {
	if site := k.site.Load(); site != nil && site.Rules == &e.rules {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if e.serial > k.serial {
		k.serial = e.serial
		k.site.Store(&exchange.Site{Rules: &e.rules, Server: server})
	}
}

// moveOn gives the open connections an edition that has been published. It visits them all only if it strands or divides a cohort.
func (p *Proxy) moveOn(e *edition) {
	p.cohorts.Prune()
	concerned := p.apart.All()
	for key, k := range p.cohorts.All() {
		if server := key.serverIn(e); server != nil {
			k.Value.advance(e, server)
		} else {
			concerned = p.connections()
		}
	}
	for c := range concerned {
		c.follow()
		c.rejudge(e)
	}
}

// within returns the server inside the TLS that has been terminated, if any, or nil if the plan would not have terminated it so.
func (e *edition) within(server *plan.Server, terminated *certs.Server, facts *plan.Connection) *plan.Server {
	if server = server.For(facts); server == nil || terminated == nil {
		return server
	}
	if t := server.Terminates(facts); t != nil && e.tls[t] == terminated {
		return t.Server
	}
	return nil
}

// settleIn gives an HTTP connection its first site.
func (c *connection) settleIn(e *edition, server *plan.HTTPServer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if key := c.cohortKey(); key.serverIn(e) == server {
		c.joinLocked(key, e, server)
	} else {
		c.keepLocked(&exchange.Site{Rules: &e.rules, Server: server})
	}
	// The plans that came during its handshake found no site to rejudge.
	if latest := c.catchUpLocked(e); c.http.Guarded && c.isBehindLocked(latest) && !e.plan.Security.DecidesAs(latest.plan.Security) {
		c.abandonLocked()
	}
}

// isBehindLocked reports whether the connection, having caught up with an edition, has kept the rules of an earlier one.
func (c *connection) isBehindLocked(e *edition) bool {
	site := c.http.Site.Load()
	return c.cohort == nil && site != nil && site.Rules != &e.rules
}

// follow moves an HTTP connection on to the plan in force.
func (c *connection) follow() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.http.Site.Load() != nil && c.inbound == nil {
		c.catchUpLocked(nil)
	}
}

// catchUpLocked leaves its rules to a connection that the plan would not serve as it is, and winds it down. It returns the last edition that it saw.
func (c *connection) catchUpLocked(e *edition) *edition {
	for current := c.proxy.current(); e != current; current = c.proxy.current() {
		e = current
		key := c.cohortKey()
		if server := key.serverIn(e); server != nil {
			c.joinLocked(key, e, server)
		} else if server := e.within(e.find(&c.peer).server, c.tls, &c.facts); server != nil && server.HTTP != nil {
			c.keepLocked(&exchange.Site{Rules: &e.rules, Server: server.HTTP})
		} else if c.keepLocked(c.http.Site.Load()); c.winding == running {
			c.windLocked(stranded)
			time.AfterFunc(strandedIdle, c.abandon)
		}
	}
	return e
}

func (c *connection) cohortKey() cohortKey {
	key := cohortKey{address: c.peer.Destination}
	if c.peer.Listener.IsValid() {
		key.address, key.atListener = c.peer.Listener, true
	}
	if c.tls != nil {
		key.tls, key.serverName = c.tls, c.facts.SNI
	}
	return key
}

func (c *connection) joinLocked(key cohortKey, e *edition, server *plan.HTTPServer) {
	k, _ := c.proxy.cohorts.Join(key, func(k *cohort) { k.site = exchange.NewSharedSite() })
	k.Value.advance(e, server)
	c.http.Site.Share(k.Value.site)
	c.leaveCohortLocked()
	c.cohort = k
}

// keepLocked gives the connection a site of its own, or none.
func (c *connection) keepLocked(site *exchange.Site) {
	if c.http.Site.Store(site); site != nil {
		c.setApartLocked()
	}
	c.leaveCohortLocked()
}

func (c *connection) leaveCohortLocked() {
	if c.cohort != nil {
		c.cohort.Leave()
		c.cohort = nil
	}
}

func (c *connection) setApartLocked() {
	if c.apart == (percore.Place[*connection]{}) {
		c.apart = c.proxy.apart.Add(c)
	}
}

// abandon ends the time of a stranded connection. What is under way goes on, and keeps only its own route.
func (c *connection) abandon() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.abandonLocked()
}

func (c *connection) abandonLocked() {
	c.windLocked(closing)
	c.keepLocked(nil)
}
