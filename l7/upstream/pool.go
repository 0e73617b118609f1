package upstream

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"shunt/config/model"
	"shunt/internal/fair"
	"shunt/l7/http2"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// group is one network namespace's use of a cluster. Its lock guards its pools and links too.
type group struct {
	network *Network
	state   *state

	mu                                        sync.Mutex
	limits                                    *model.Limits
	pools                                     map[poolKey]*pool
	conns, relays, pending, requests, retries int
	dropped                                   bool
}

// poolKey is all that two requests must share to share a connection.
type poolKey struct {
	transport       *transport
	address         netip.AddrPort
	http2           bool
	serverName      string
	source, dialled netip.AddrPort
	binding         model.Binding
	way             way
}

type pool struct {
	poolKey
	group *group
	host  *host
	// want is that of the request which made the pool.
	want Want
	// links holds every HTTP/2 connection, or the idle HTTP/1.1 ones, the latest last.
	links []*link
	// conns counts the dials too.
	conns, dials int
	waiters      []*waiter
	// backendStreams is the limit that the latest HTTP/2 connection was given, or 0 before the first.
	backendStreams int
}

type waiter struct {
	lease  *Lease
	budget *message.Budget
	// done gets the outcome once the waiter has left the queue.
	done chan error
}

// Lease is the use of a connection for one try.
type Lease struct {
	Stream message.Stream
	link   *link
	host   *host
	h2     *http2.ClientStream
}

// Acquire fills a Lease, and waits for a connection if it must. It gives up with
// message.ErrCanceled when something arrives on cancel.
func (n *Network) Acquire(lease *Lease, c *Cluster, e *Endpoint, want *Want, cancel <-chan struct{}) error {
	if err := want.check(e.Address); err != nil {
		return err
	}
	key := poolKey{transport: c.transport, address: e.Address, http2: want.HTTP2, binding: want.Binding, way: n.wayTo(c, e, want)}
	if c.transport.tls != nil {
		key.serverName = c.transport.tls.ServerName(want.Host)
	}
	if c.transport.proxyProtocol != 0 {
		key.source, key.dialled = want.Source, want.Dialled
	}
	*lease = Lease{host: e.host}
	e.host.addActive(1)
	g := n.lockGroup(c, want.HighPriority)
	p := g.pools[key]
	if p == nil {
		p = g.addPool(&key, want)
	}
	p.host = e.host
	w, err := p.enter(lease, want.Budget)
	g.mu.Unlock()
	if w != nil {
		err = p.await(w, cancel)
	}
	if want.Server = ""; err != nil {
		e.host.addActive(-1)
	} else {
		want.Server = lease.link.via.server()
	}
	return err
}

// addPool keeps its copies off the stack of each request.
//
//go:noinline
func (g *group) addPool(key *poolKey, want *Want) *pool {
	p := &pool{poolKey: *key, group: g, want: *want}
	p.serverName, p.want.Host = strings.Clone(key.serverName), strings.Clone(want.Host)
	g.pools[p.poolKey] = p
	return p
}

// enter serves a request at once, refuses it, or queues it.
func (p *pool) enter(lease *Lease, budget *message.Budget) (*waiter, error) {
	g := p.group
	switch {
	case reached(g.requests, g.limits.MaxRequests):
		return nil, ErrOverflow
	case len(p.waiters) == 0 && p.attach(lease, budget, false):
		return nil, nil
	case reached(g.pending, g.limits.MaxPending):
		return nil, ErrOverflow
	}
	w := &waiter{lease, budget, make(chan error, 1)}
	p.waiters = append(p.waiters, w)
	g.pending++
	p.dispatch()
	return w, nil
}

func (p *pool) await(w *waiter, cancel <-chan struct{}) error {
	wire.Aside()
	select {
	case err := <-w.done:
		return err
	case <-cancel:
	}
	p.group.mu.Lock()
	defer p.group.mu.Unlock()
	i := slices.Index(p.waiters, w)
	if i < 0 {
		return <-w.done // It was served meanwhile, and the caller will see for itself that it is too late.
	}
	p.waiters = slices.Delete(p.waiters, i, i+1)
	p.group.pending--
	return message.ErrCanceled
}

// streamsEach is how many requests the rules let one connection take.
func (p *pool) streamsEach() int {
	if !p.http2 {
		return 1
	}
	settings := &p.transport.pool
	return int(min(cmp.Or(settings.MaxConcurrentStreams, math.MaxInt32), cmp.Or(settings.MaxRequestsPerConnection, math.MaxInt32)))
}

// dialsServe is how many waiters the dials that are under way are expected to serve.
func (p *pool) dialsServe() int {
	return p.dials * min(p.streamsEach(), cmp.Or(p.backendStreams, math.MaxInt32))
}

func (p *pool) mayDial() bool {
	return p.conns == 0 || !reached(p.group.conns, p.group.limits.MaxConnections) && !reached(p.conns, p.transport.pool.MaxEndpointConnections)
}

// attach gives the lease a stream of an open connection, if one has room. An HTTP/2 one whose window is used up
// is the last resort: for when no other can be had.
func (p *pool) attach(lease *Lease, budget *message.Budget, lastResort bool) bool {
	return p.attachBy((*http2.ClientConn).OpenUnclogged, lease, budget) ||
		p.http2 && (lastResort || p.dials == 0 && !p.mayDial()) && p.attachBy((*http2.ClientConn).Open, lease, budget)
}

func (p *pool) attachBy(open func(*http2.ClientConn, int, *message.Budget) *http2.ClientStream, lease *Lease, budget *message.Budget) bool {
	for i := len(p.links) - 1; i >= 0; i-- {
		l := p.links[i]
		switch {
		case l.uses > 0 && l.streams == 0 && l.via != nil && l.via.retired.Load():
			l.close()
			continue
		case l.h2 != nil && !l.retired:
			if lease.h2 = open(l.h2, p.streamsEach(), budget); lease.h2 == nil {
				continue
			}
			lease.Stream = lease.h2
		case l.h2 != nil:
			continue
		case l.h1.Usable():
			p.links[i], p.links, lease.Stream = nil, p.links[:i], l.h1
		default:
			l.close()
			continue
		}
		lease.link = l
		l.uses++
		l.streams++
		l.retired = reached(l.uses, p.transport.pool.MaxRequestsPerConnection)
		p.group.requests++
		return true
	}
	return false
}

func (p *pool) answer(err error) {
	p.waiters[0].done <- err
	p.waiters[0], p.waiters = nil, p.waiters[1:]
	p.group.pending--
}

// serveFirst reports whether it could answer the first waiter.
func (p *pool) serveFirst(lastResort bool) bool {
	switch g, w := p.group, p.waiters[0]; {
	case reached(g.requests, g.limits.MaxRequests):
		p.answer(ErrOverflow)
	case p.attach(w.lease, w.budget, lastResort):
		p.answer(nil)
	default:
		return false
	}
	return true
}

// dispatch serves the waiters that it can, and dials for the rest. At the
// limit on connections, an endpoint that has none may still open one.
func (p *pool) dispatch() {
	for len(p.waiters) > 0 && p.serveFirst(false) {
	}
	for len(p.waiters) > 0 && p.dialsServe() < len(p.waiters) && p.mayDial() {
		i := p.dialsServe()
		share := shareOf(p.waiters[i].budget)
		if !share.Take() {
			p.turnAway(i)
			continue
		}
		p.dials++
		p.conns++
		p.group.conns++
		go p.dial(share)
	}
}

func shareOf(budget *message.Budget) fair.Share {
	if budget == nil {
		return fair.Share{}
	}
	return budget.Descriptors
}

// turnAway answers a waiter whose workload may open no more connections.
func (p *pool) turnAway(i int) {
	w := p.waiters[i]
	p.waiters = slices.Delete(p.waiters, i, i+1)
	p.group.pending--
	if p.attach(w.lease, w.budget, true) {
		w.done <- nil
	} else {
		w.done <- ErrOverflow
	}
}

// dispatchAll is for when a connection has closed, which may let any pool dial.
func (g *group) dispatchAll() {
	if g.pending > 0 {
		for _, p := range g.pools {
			p.dispatch()
		}
	}
}

// Release ends the try. With alone, no Write on its Stream can be under way or come later.
func (lease *Lease) Release(alone bool) {
	l := lease.link
	reusable := true
	if l.h2 != nil {
		lease.h2.Finish(alone)
	} else {
		reusable = l.h1.Finish()
	}
	lease.host.addActive(-1)
	*lease = Lease{}

	p := l.pool
	p.group.mu.Lock()
	defer p.group.mu.Unlock()
	p.group.requests--
	l.streams--
	l.idleSince = idleNow
	if l.retired = l.retired || !reusable || l.isUnwanted(); l.retired && l.streams == 0 {
		l.close()
		p.group.dispatchAll()
		return
	}
	if l.h2 == nil {
		p.links = append(p.links, l)
	}
	p.dispatch()
}
