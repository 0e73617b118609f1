// Package l7 is the proxy: it serves the connections that need a rule about their contents.
//
// It runs a plan and owns no listener. Its caller accepts connections, says who
// opened each, and gives it a way to dial from each network namespace.
package l7

import (
	"context"
	"hash/maphash"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/census"
	"shunt/internal/fair"
	"shunt/internal/meter"
	"shunt/l7/accesslog"
	"shunt/l7/internal/exchange"
	"shunt/l7/internal/message"
	"shunt/l7/internal/token"
	"shunt/l7/internal/wire"
	"shunt/l7/ratelimit"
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
	// revision is the last that was applied, with any later endpoints. It and inventory belong to whoever applies them.
	revision  *plan.Revision
	inventory inventory

	// A connection opens and closes with no lock of the Proxy's.
	accounts census.Table[uint64, exchange.Account]
	followers
	// winding is how connections end, once Drain has been called.
	winding atomic.Uint32

	// mu is held to replace the two lists.
	mu sync.Mutex
	// editions are the plan in force, first, and those that the kernel may still be redirecting by.
	editions atomic.Pointer[[]*edition]
	networks atomic.Pointer[[]*Network]
	// emptied is closed after the last connection of a drain.
	emptied chan struct{}
}

// New returns a Proxy that must be closed.
func New(opts Options) *Proxy {
	wire.Start()
	l := opts.Limits
	p := &Proxy{limits: l, descriptors: opts.Descriptors}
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
	for _, n := range p.allNetworks() {
		n.cut()
		n.pools.Close()
	}
	p.engine.Limiter.Close()
	p.engine.Tokens.Close()
}

func (p *Proxy) sweep(ctx context.Context) {
	ticker := time.NewTicker(sweepEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			if p.forgetEditions(now) {
				p.cohorts.Prune() // One that was empty when its plan was replaced has kept it.
			}
			for _, n := range p.allNetworks() {
				n.pools.Sweep(now)
			}
		}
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
	for _, n := range p.allNetworks() {
		r.Connections += n.conns.Len()
	}
	if e := p.current(); e != nil {
		r.Ejections = e.rules.Clusters.Ejections()
	}
	return r
}
