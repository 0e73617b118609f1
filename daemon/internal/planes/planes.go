// Package planes keeps the kernel and the proxy in step: with the plan, with the workloads, and with each other.
package planes

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/daemon/dns"
	"shunt/daemon/internal/handover"
	"shunt/daemon/internal/memory"
	"shunt/daemon/internal/sockets"
	"shunt/internal/fair"
	"shunt/internal/meter"
	"shunt/l7"
	"shunt/loader"
	"shunt/maps"
)

const (
	// retryEvery is how often ports that could not be bound are tried again.
	retryEvery = 2 * time.Second
	// sweepEvery is how often the kernel's state is cleared of what is no longer used.
	sweepEvery = 20 * time.Second
	// manyPorts is the size of a change whose garbage is worth giving back to the system.
	manyPorts = 256
	// settleTime lets the connections that the kernel has already redirected be accepted.
	settleTime = 50 * time.Millisecond
)

// Options configure Planes, which take the Programs and the Proxy over.
type Options struct {
	Programs *loader.Programs
	Proxy    *l7.Proxy
	Sockets  *sockets.Table
	// Descriptors is the pool that the Proxy was given.
	Descriptors *fair.Pool
	// Meter is the one that the Proxy was given, if any.
	Meter *meter.Meter
	// DNS says that the programs capture DNS.
	DNS bool
	// Workloads hears of each plan's.
	Workloads func([]*model.Workload)
	// Successor returns the daemon that has taken over, or nil.
	Successor func() *handover.Successor
	// Moved hears of the cgroup that the daemon has moved into, to stay unsteered.
	Moved func(cgroup string)
	// RefuseWhileDown says that the programs refuse what needs a proxy that is out of reach.
	RefuseWhileDown bool
	// Plan returns the one in force, with its present endpoints.
	Plan       func() *plan.Plan
	CgroupRoot string
	Log        *slog.Logger
}

// Planes implements rules.Planes and registry.Planes. It is safe for concurrent use.
type Planes struct {
	Options
	Tables *maps.Tables
	State  maps.State
	Names  *dns.Server
	// Strangers counts the connections that reached the proxy with no record of a redirect.
	Strangers atomic.Uint64
	// FilterWarnings counts those that the log has given of IP filters.
	FilterWarnings atomic.Uint64

	// plans counts those that were applied, and proxies the last one's proxied ports.
	plans   atomic.Uint64
	proxies atomic.Int64
	// applied is the last one, as the proxy has it.
	applied atomic.Pointer[plan.Revision]
	ownGate gate

	// changed wakes Run when endpoints may have left.
	changed chan struct{}
	// planned wakes it for each plan that has left much garbage.
	planned  chan struct{}
	queries  sync.WaitGroup
	gateways gateways
	// leaving ends when the daemon takes no more queries.
	leaving context.Context
	leave   context.CancelFunc

	// changing is held for each change of the pinned state, and across a takeover.
	changing        sync.Mutex
	active, retired bool
	// exempt is the daemon's own cgroup, if that lies in a steered one.
	exempt uint64

	// mu guards the rest, which only holders of changing write.
	mu        versioned
	networks  map[uint64]*network
	workloads map[uint64]*enrolled
	gates     map[uint64]*gate
	// callers keeps an identity for a while after its last workload, whose connections may not have been accepted yet.
	callers map[maps.Identity]*caller
}

// New returns Planes that steer nothing until Activate.
func New(opts Options) (*Planes, error) {
	tables, err := maps.NewGrowing(&opts.Programs.ShuntObjects, opts.Programs, func(err error) {
		opts.Log.Warn("the kernel's tables are filling up, and could not grow; a change that needs the room will try again", "error", err)
	})
	if err != nil {
		return nil, err
	}
	p := &Planes{
		Options: opts, Tables: tables, State: maps.State{Maps: &opts.Programs.ShuntMaps}, Names: dns.New(opts.Log),
		changed: make(chan struct{}, 1), planned: make(chan struct{}, 1),
		networks: map[uint64]*network{}, workloads: map[uint64]*enrolled{}, callers: map[maps.Identity]*caller{}, gates: map[uint64]*gate{},
	}
	p.leaving, p.leave = context.WithCancel(context.Background())
	p.gateways.network = opts.Proxy.NewNetwork(dialer(nil))
	p.Names.Descriptors = opts.Descriptors
	p.sizeDescriptors()
	p.followOwnFilter()
	return p, nil
}

// Apply gives the proxy its routes and listeners before the kernel redirects to them.
func (p *Planes) Apply(next *plan.Revision) error {
	first := p.applied.Load() == nil
	last, ports := cmp.Or(p.applied.Load(), &plan.Revision{Common: new(plan.Common)}), 0
	err := p.Tables.Revise(next, func() {
		p.applied.Store(next)
		p.Proxy.Revise(next)
		p.Names.Know(next.Names)
		if next.Common != last.Common {
			p.setListeners(next.Common)
		}
		if first || !slices.Equal(next.Workloads, last.Workloads) {
			p.Workloads(next.Workloads)
		}
		plan.Changes(last.Frontends, next.Frontends, func(_ plan.FrontendKey, old, f *plan.Frontend) {
			if ports++; old != nil && old.Server != nil {
				p.proxies.Add(-1)
			}
			if f != nil && f.Server != nil {
				p.proxies.Add(1)
			}
		})
	})
	if first || next.Serial != last.Serial {
		p.plans.Add(1)
	}
	if first || ports >= manyPorts {
		notify(p.planned)
	}
	if ports > 0 || next.Clusters != last.Clusters {
		notify(p.changed)
	}
	return err
}

func notify(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// Run does the housekeeping until ctx ends.
func (p *Planes) Run(ctx context.Context) {
	retries, sweeps := time.NewTicker(retryEvery), time.NewTicker(sweepEvery)
	defer retries.Stop()
	defer sweeps.Stop()
	go memory.Return(ctx, p.planned)
	sweeper := maps.Sweeper{State: p.State}
	for {
		select {
		case <-ctx.Done():
			return
		case <-p.changed:
			p.whileInCharge(p.abortStranded)
			time.Sleep(settleTime) // A burst of changes needs only one look.
		case <-retries.C:
			p.whileInCharge(p.retryListeners)
			p.whileInCharge(p.retryLoopbacks)
			p.sizeDescriptors()
			p.FilterLosses()
		case <-sweeps.C:
			p.followOwnFilter()
			p.whileInCharge(func() {
				p.pruneGates()
				p.prune()
				p.abortStranded()
				sweeper.Sweep()
			})
		}
	}
}

func (p *Planes) whileInCharge(f func()) {
	p.changing.Lock()
	defer p.changing.Unlock()
	if !p.retired {
		f()
	}
}

// Suspend holds up the housekeeping until resume is called. With retire, it never runs again.
func (p *Planes) Suspend() (resume func(retire bool)) {
	p.changing.Lock()
	return func(retire bool) {
		p.retired = p.retired || retire
		p.changing.Unlock()
	}
}

// Withdraw readies the sockets for closing. With no successor, the kernel stops redirecting to them first.
func (p *Planes) Withdraw(successor bool) {
	p.changing.Lock()
	defer p.changing.Unlock()
	if !successor {
		for cookie, n := range p.networks {
			// The DNS port stays on record for the next daemon, and its socket passes for a stranger's.
			_ = p.State.SetNetwork(cookie, maps.Network{Source4: n.Source4, Source6: n.Source6, DNS: n.DNS}) // It checks for the listener anyway.
			n.setQueryOption(unix.SO_PRIORITY, 0)
		}
		time.Sleep(settleTime)
	}
	p.stopReadingQueries()
	p.stopReadingDatagrams()
}

// Shut lets go of everything. What is attached carries on.
func (p *Planes) Shut() {
	p.Proxy.Close()
	p.Tables.Close()
	_ = p.Programs.Close()
	for _, n := range p.networks {
		n.ns.Close()
	}
}
