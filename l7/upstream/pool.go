package upstream

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"shunt/config/model"
	"shunt/internal/fair"
	"shunt/l7/http2"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// group is one network namespace's use of a cluster. Its lock guards its pools and links too, but a request that finds a connection takes none.
type group struct {
	network  *Network
	requests atomic.Int64

	mu                              sync.Mutex
	limits                          *model.Limits
	pools                           map[poolKey]*pool
	conns, relays, pending, retries int
	dropped                         bool
}

// poolKey is all that two requests must share to share a connection.
type poolKey struct {
	groupKey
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
	hash uint64
	// next follows it in the Network's index.
	next  atomic.Pointer[pool]
	group *group
	host  atomic.Pointer[host]
	// waiting is the number of waiters.
	waiting atomic.Int32
	idle    shelves
	// shared holds the HTTP/2 connections, the latest last. favourite is the one that last took a waiter, if any request may ask it.
	shared    []*link
	favourite atomic.Pointer[link]
	// want is that of the request which made the pool.
	want Want
	// conns counts the dials too.
	conns, dials int
	waiters      []*waiter
	// backendStreams is the limit that the latest HTTP/2 connection was given, or 0 before the first.
	backendStreams int
}

type waiter struct {
	lease  *Lease
	budget *message.Budget
	lane   int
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
	key := poolKey{groupKey: groupKey{c.state, want.HighPriority}, transport: c.transport, address: e.Address, http2: want.HTTP2, binding: want.Binding, way: n.wayTo(c, e, want)}
	if c.transport.tls != nil {
		key.serverName = c.transport.tls.ServerName(want.Host)
	}
	if c.transport.proxyProtocol != 0 {
		key.source, key.dialled = want.Source, want.Dialled
	}
	*lease = Lease{host: e.host}
	e.host.addActive(1)
	var err error
	hash := key.hash(want)
	if p := n.index.find(&key, hash); p == nil || !p.lend(lease, want) {
		err = n.queue(lease, c, &key, hash, want, cancel)
	}
	if want.Server = ""; err != nil {
		e.host.addActive(-1)
	} else {
		want.Server = lease.link.via.server()
	}
	return err
}

// lend is the way of most requests, with no lock. It reports false if there is more to do than to take a connection.
func (p *pool) lend(lease *Lease, want *Want) bool {
	if p.waiting.Load() > 0 || p.host.Load() != lease.host || !p.group.admit(p.transport.limits(p.high)) {
		return false
	}
	if !p.http2 {
		for l := p.idle.take(want.Lane); l != nil; l = p.idle.take(want.Lane) {
			if l.lendWhole(lease) {
				return true
			}
			l.settle(true)
		}
	} else if l := p.favourite.Load(); l != nil && !l.isSpent() && l.hold() {
		if l.lendStream(lease, l.h2.OpenUnclogged(p.streamsEach(), want.Budget)) {
			return true
		}
		l.letGo()
	}
	p.group.requests.Add(-1)
	return false
}

// admit counts one more request, unless that would be over the limit.
func (g *group) admit(limits *model.Limits) bool {
	if limits.MaxRequests == 0 {
		g.requests.Add(1)
		return true
	}
	for n := g.requests.Load(); n < int64(limits.MaxRequests); n = g.requests.Load() {
		if g.requests.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

// queue is the rest of Acquire, under the group's lock.
func (n *Network) queue(lease *Lease, c *Cluster, key *poolKey, hash uint64, want *Want, cancel <-chan struct{}) error {
	g := n.lockGroup(c, want.HighPriority)
	p := g.pools[*key]
	if p == nil {
		p = g.addPool(key, hash, want)
	}
	p.host.Store(lease.host)
	w, err := p.enter(waiter{lease: lease, budget: want.Budget, lane: want.Lane})
	if g.mu.Unlock(); w != nil {
		return p.await(w, cancel)
	}
	return err
}

// addPool keeps its copies off the stack of each request.
//
//go:noinline
func (g *group) addPool(key *poolKey, hash uint64, want *Want) *pool {
	p := &pool{poolKey: *key, hash: hash, group: g, want: *want}
	p.serverName, p.want.Host = strings.Clone(key.serverName), strings.Clone(want.Host)
	g.pools[p.poolKey] = p
	g.network.index.add(p)
	return p
}

// enter serves a request at once, refuses it, or queues it.
func (p *pool) enter(request waiter) (*waiter, error) {
	g := p.group
	if len(p.waiters) == 0 {
		if answered, err := p.serve(&request, false); answered {
			return nil, err
		}
	}
	if reached(int(g.requests.Load()), g.limits.MaxRequests) || reached(g.pending, g.limits.MaxPending) {
		return nil, ErrOverflow
	}
	w := new(request)
	w.done, p.waiters = make(chan error, 1), append(p.waiters, w)
	g.pending++
	// Either a request that ends now sees this, or dispatch sees its connection.
	p.waiting.Add(1)
	p.dispatch()
	return w, nil
}

func (p *pool) dequeue(i int) *waiter {
	w := p.waiters[i]
	if i == 0 && len(p.waiters) > 1 {
		p.waiters[0], p.waiters = nil, p.waiters[1:]
	} else {
		p.waiters = slices.Delete(p.waiters, i, i+1)
	}
	p.group.pending--
	p.waiting.Add(-1)
	return w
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
	p.dequeue(i)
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

// serve answers a request, unless it must wait.
func (p *pool) serve(w *waiter, lastResort bool) (answered bool, _ error) {
	switch g := p.group; {
	case !g.admit(g.limits):
		return true, ErrOverflow
	case p.attach(w, lastResort):
		return true, nil
	default:
		g.requests.Add(-1)
		return false, nil
	}
}

// attach gives the lease a stream of an open connection, if one has room. An HTTP/2 one whose window is used up
// is the last resort: for when no other can be had.
func (p *pool) attach(w *waiter, lastResort bool) bool {
	if p.http2 {
		return p.attachBy((*http2.ClientConn).OpenUnclogged, w) || (lastResort || p.dials == 0 && !p.mayDial()) && p.attachBy((*http2.ClientConn).Open, w)
	}
	for l := p.idle.take(w.lane); l != nil; l = p.idle.take(w.lane) {
		if l.lendWhole(w.lease) {
			return true
		}
		l.close()
	}
	return false
}

func (p *pool) attachBy(open func(*http2.ClientConn, int, *message.Budget) *http2.ClientStream, w *waiter) bool {
	for i := len(p.shared) - 1; i >= 0; i-- {
		l := p.shared[i]
		if l.uses > 0 && l.via != nil && l.via.retired.Load() && l.closeIfIdle() {
			continue
		}
		if !l.retired.Load() && l.lendStream(w.lease, open(l.h2, p.streamsEach(), w.budget)) {
			l.streams.Add(1)
			if l.countUse(); p.transport.pool.MaxRequestsPerConnection == 0 {
				p.favourite.Store(l)
			}
			return true
		}
	}
	return false
}

func (p *pool) answer(err error) { p.dequeue(0).done <- err }

// serveFirst reports whether it could answer the first waiter.
func (p *pool) serveFirst(lastResort bool) bool {
	answered, err := p.serve(p.waiters[0], lastResort)
	if answered {
		p.answer(err)
	}
	return answered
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
		go p.dial(share, p.waiters[i].lane)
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
	w := p.dequeue(i)
	answered, err := p.serve(w, true)
	if !answered {
		err = ErrOverflow
	}
	w.done <- err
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
	p := l.pool
	if l.h2 != nil {
		lease.h2.Finish(alone)
	} else if !l.h1.Finish() {
		l.retired.Store(true)
	}
	lease.host.addActive(-1)
	*lease = Lease{}
	if p.group.requests.Add(-1); l.isUnwanted() {
		l.retired.Store(true)
	}
	if !l.touched.Load() {
		l.touched.Store(true)
	}
	l.letGo()
}
