// Package l7 is the proxy: it serves the connections that need a rule about their contents.
//
// It runs a plan and owns no listener. Its caller accepts connections, says who
// opened each, and gives it a way to dial from each network namespace.
package l7

import (
	"context"
	"hash/maphash"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"shunt/config/model"
	"shunt/internal/fair"
	"shunt/internal/meter"
	"shunt/l7/accesslog"
	"shunt/l7/internal/exchange"
	"shunt/l7/internal/message"
	"shunt/l7/internal/token"
	"shunt/l7/internal/wire"
	"shunt/l7/ratelimit"
	"shunt/l7/relay"
	"shunt/l7/stats"
	"shunt/l7/tracing"
	"shunt/l7/upstream"
)

// sweepEvery is the precision of the time limits on pooled connections.
const sweepEvery = 250 * time.Millisecond

// Options configure a Proxy.
type Options struct {
	Limits model.ProxyLimits
	// RateLimitService is the host:port of an external limiter, if there is one.
	RateLimitService string
	// Descriptors, if set, is charged for each socket, by Peer.Account.
	Descriptors *fair.Pool
	// Identities is nil to leave identity off.
	Identities Identities
	// KeyFolder, if set, keeps the keys that are fetched for tokens, so that the next Proxy has them in an issuer's outage.
	KeyFolder token.Folder
	// Tracer is nil to leave tracing off.
	Tracer *tracing.Tracer
	// Meter is nil to leave Istio's series off.
	Meter *meter.Meter
	Log   *slog.Logger
}

// Proxy is safe for concurrent use. Apply must come before the first Serve.
type Proxy struct {
	engine      exchange.Engine
	limits      model.ProxyLimits
	protocol    message.Limits
	descriptors *fair.Pool
	meter       *meter.Meter
	stop        context.CancelFunc
	loops       loops
	// udpLoops is apart, since a UDP session may have the addresses of a TCP connection.
	udpLoops loops
	// mesh is nil with identity off.
	mesh *mesh
	// refusals counts the connections that were over their workload's limit.
	refusals atomic.Uint64
	// inherited and handedOn count the streams that came from other daemons, and that went to one.
	inherited, handedOn atomic.Uint64
	// keptFor has the reasons for which some could not go.
	keptFor sync.Map

	mu sync.Mutex
	// editions are the plan in force, first, and those that the kernel may still be redirecting by.
	editions []*edition
	networks map[*Network]bool
	accounts map[uint64]*account
	conns    map[*connection]bool
	// winding is how connections end, once Drain has been called. emptied is closed after the last.
	winding winding
	emptied chan struct{}
}

// account is what one workload holds.
type account struct {
	exchange.Account
	conns int
}

// New returns a Proxy that must be closed.
func New(opts Options) *Proxy {
	wire.Start()
	l := opts.Limits
	p := &Proxy{limits: l, descriptors: opts.Descriptors, networks: map[*Network]bool{}, accounts: map[uint64]*account{}, conns: map[*connection]bool{}}
	p.protocol = message.Limits{
		MaxHeaderBytes: l.MaxHeaderBytes, MaxHeaders: l.MaxHeaders, HeaderTimeout: l.HeaderTimeout,
		IdleTimeout: l.IdleTimeout, MaxStreams: l.MaxStreams, MaxResets: l.MaxResets,
	}
	p.engine.MaxReplay, p.engine.Tracer, p.engine.Log = l.MaxReplayBytes, opts.Tracer, opts.Log
	p.engine.IdleTimeout, p.engine.Seed = l.IdleTimeout, maphash.MakeSeed()
	p.engine.Limiter = ratelimit.New(ratelimit.Options{Service: opts.RateLimitService, Log: opts.Log})
	p.engine.Tokens.Log, p.engine.Tokens.Folder, p.meter = opts.Log, opts.KeyFolder, opts.Meter
	if opts.Identities != nil {
		p.mesh = newMesh(opts)
	}
	var ctx context.Context
	ctx, p.stop = context.WithCancel(context.Background())
	go p.sweep(ctx)
	return p
}

// Close cuts the connections that are left.
func (p *Proxy) Close() {
	p.stop()
	p.mu.Lock()
	defer p.mu.Unlock()
	for c := range p.conns {
		c.cut()
	}
	for n := range p.networks {
		n.pools.Close()
	}
	p.engine.Limiter.Close()
	p.engine.Tokens.Close()
}

func (p *Proxy) sweep(ctx context.Context) {
	ticker := time.NewTicker(sweepEvery)
	defer ticker.Stop()
	var networks []*Network
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			p.mu.Lock()
			p.forgetEditionsLocked(now)
			for n := range p.networks {
				networks = append(networks, n)
			}
			p.mu.Unlock()
			for _, n := range networks {
				n.pools.Sweep(now)
			}
			clear(networks)
			networks = networks[:0]
		}
	}
}

// Network is a network namespace, from which the proxy dials on behalf of its workloads.
type Network struct {
	proxy *Proxy
	pools *upstream.Network
	// These are guarded by the Proxy's lock. closed is set by Close.
	conns     int
	closed    func()
	reception *reception
	// incoming holds the connections that are served at their destination.
	incoming map[*connection]bool
}

// NewNetwork takes a function that opens TCP connections.
func (p *Proxy) NewNetwork(dial upstream.Dialer) *Network {
	n := &Network{proxy: p, pools: upstream.NewNetwork(dial, &p.protocol)}
	if p.mesh != nil {
		n.pools.Mesh = &p.mesh.Mesh
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.networks[n] = true
	return n
}

// Close lets the namespace's requests finish, for at most a grace period, and then calls done.
func (n *Network) Close(grace time.Duration, done func()) {
	p := n.proxy
	each := func(f func(*connection)) {
		for c := range p.conns {
			if c.peer.Network == n {
				f(c)
			}
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	timer := time.AfterFunc(grace, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		each((*connection).cut)
	})
	n.closed = sync.OnceFunc(func() {
		timer.Stop()
		delete(p.networks, n)
		n.pools.Close()
		done()
	})
	n.pools.Leave()
	if each(func(c *connection) { c.wind(closing) }); n.conns == 0 {
		n.closed()
	}
}

// Peer is who opened a connection.
type Peer struct {
	Network *Network
	// Account is the same for the connections that share a workload's limits.
	Account             uint64
	Caller              model.Caller
	Source, Destination netip.AddrPort
	// Binding is that of its socket, which the connections made for it get too.
	Binding model.Binding
	// Filter, if set, says where those may lead.
	Filter upstream.Filter
	// Listener is the Address of the plan.Listener that accepted it, if one did. That gives the Caller.
	Listener netip.AddrPort

	// Inbound says that it is for one of the workloads that the Network receives for. That gives the Account and the Caller.
	Inbound bool
	Passed  bool
	// Pass, if set, hands the connection to another daemon while it is idle. That one sets Passed.
	Pass func(syscall.Conn) error
	// Heir, if set, lets it go to that daemon in mid-stream, once it is a relay or a tunnel with no TLS of the proxy's.
	Heir Heir
}

// onward returns where PASSTHROUGH leads. At a listener that is nowhere: the address is the proxy's own.
func (p *Peer) onward() netip.AddrPort {
	if p.Listener.IsValid() {
		return netip.AddrPort{}
	}
	return p.Destination
}

// Serve takes a TCP connection over, and returns at once.
func (p *Proxy) Serve(conn net.Conn, peer Peer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if peer.Inbound {
		if !p.serveInboundLocked(conn, peer) {
			relay.Reset(conn)
		}
		return
	}
	a := p.placeLocked(peer.Account)
	if a == nil {
		relay.Reset(conn)
		return
	}
	c := &connection{peer: peer, socket: conn}
	if c.entrance = p.enterLocked(&c.peer); c.entrance == nil {
		c.entrance = p.enterDirectLocked(&c.peer)
	}
	if c.entrance == nil {
		a.Budget.Descriptors.Give()
		relay.Reset(conn)
		return
	}
	p.startLocked(c, a, func() { c.begin(conn) })
}

// placeLocked charges a workload for one more connection, or returns nil if it has its limit of them.
func (p *Proxy) placeLocked(id uint64) *account {
	a := p.accountLocked(id)
	if a.conns >= p.limits.MaxConnections || !a.Budget.Descriptors.Take() {
		p.refusals.Add(1)
		return nil
	}
	return a
}

// accountLocked returns a new one for a workload with no connection.
func (p *Proxy) accountLocked(id uint64) *account {
	a := p.accounts[id]
	if a == nil {
		a = new(account)
		a.Budget.Limit, a.Budget.Descriptors = int64(p.limits.MaxBufferedBytes), p.descriptors.Of(id)
	}
	return a
}

// startLocked takes a connection whose descriptor has been charged.
func (p *Proxy) startLocked(c *connection, a *account, serve func()) {
	p.enrolLocked(c, a)
	go c.run(serve)
}

// enrolLocked is startLocked for a connection that its caller runs.
func (p *Proxy) enrolLocked(c *connection, a *account) {
	c.proxy, c.account, c.winding, c.succeeded = p, a, p.winding, p.winding == passing
	c.ctx, c.cancel = context.WithCancel(context.Background())
	p.accounts[c.peer.Account], p.conns[c] = a, true
	a.conns++
	n := c.peer.Network
	if n.conns++; c.inbound != nil {
		if n.incoming == nil {
			n.incoming = map[*connection]bool{}
		}
		n.incoming[c] = true
	}
}

// vacateLocked gives back the place that a connection has in its account.
func (p *Proxy) vacateLocked(c *connection) {
	c.account.Budget.Descriptors.Give()
	if c.account.conns--; c.account.conns == 0 {
		delete(p.accounts, c.peer.Account)
	}
}

func (p *Proxy) forget(c *connection) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.conns, c)
	p.vacateLocked(c)
	n := c.peer.Network
	delete(n.incoming, c)
	if n.conns--; n.conns == 0 && n.closed != nil {
		n.closed()
	}
	if len(p.conns) == 0 && p.emptied != nil {
		close(p.emptied)
		p.emptied = nil
	}
}

// Drain winds every connection down, and returns when none is left or ctx ends.
// With a successor, idle HTTP/1.1 connections are passed on and not closed, and so are streams that have an Heir.
func (p *Proxy) Drain(ctx context.Context, successor bool) {
	if successor {
		p.windDown(ctx, passing)
		p.logHandedOn()
	} else {
		p.windDown(ctx, closing)
	}
}

func (p *Proxy) windDown(ctx context.Context, how winding) {
	p.mu.Lock()
	p.winding = how
	for n := range p.networks {
		n.pools.Leave()
	}
	for c := range p.conns {
		c.wind(p.winding)
	}
	if len(p.conns) == 0 {
		p.mu.Unlock()
		return
	}
	if p.emptied == nil {
		p.emptied = make(chan struct{})
	}
	emptied := p.emptied
	p.mu.Unlock()
	select {
	case <-emptied:
	case <-ctx.Done():
	}
}

// Records is where the proxy tells of each request and relayed connection.
func (p *Proxy) Records() *accesslog.Hub { return &p.engine.Records }

// Report is the proxy's counters.
type Report struct {
	Rows        []stats.Row
	Ejections   []upstream.Ejection
	Connections int
	// Refusals counts the connections that were over their workload's limit.
	Refusals, RateLimitFailures uint64
	// Unenforced counts the requests that a local limit has let through with no token.
	Unenforced uint64
	// Inherited counts the streams that earlier daemons have handed on.
	Inherited uint64
	// SpareBytes are in buffers that the process keeps for the next burst.
	SpareBytes int
	// Policies counts all that they have done but admit, and Keys are those that are fetched for tokens.
	Policies map[PolicyOutcome]uint64
	Keys     []KeyStatus
}

// Report returns the counters as they are now.
func (p *Proxy) Report() Report {
	r := Report{Rows: p.engine.Stats.Rows(), Refusals: p.refusals.Load(), RateLimitFailures: p.engine.Limiter.Failures(), SpareBytes: wire.Spare()}
	r.Inherited, r.Unenforced = p.inherited.Load(), p.engine.Unenforced.Load()
	r.Policies, r.Keys = p.engine.Tally.Counts(), p.Keys()
	p.mu.Lock()
	r.Connections = len(p.conns)
	p.mu.Unlock()
	if e := p.current(); e != nil {
		r.Ejections = e.rules.Clusters.Ejections()
	}
	return r
}
