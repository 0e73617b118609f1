// Package host enrols processes that already run on the node, as `kind: Workload`
// selects them: systemd units, slices, cgroups, or the whole host.
//
// It reads only the cgroup tree and /proc, so it needs neither systemd nor a container runtime.
package host

import (
	"cmp"
	"context"
	"log/slog"
	"reflect"
	"sync/atomic"
	"time"

	"shunt/config/model"
	"shunt/daemon/admin"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
)

// rescanEvery bounds the delay for what inotify does not report.
const rescanEvery = 15 * time.Second

// Options configure a Provider.
type Options struct {
	// CgroupRoot is the top of the cgroup2 tree. Empty means where it is mounted.
	CgroupRoot string
	Log        *slog.Logger
}

// Provider is the workload.Provider of `kind: Workload`.
type Provider struct {
	root       string
	log        *slog.Logger
	rescan     time.Duration
	workloads  atomic.Pointer[[]*model.Workload]
	changed    chan struct{}
	syncs      chan chan struct{}
	admissions chan admission
	idle       atomic.Pointer[[]admin.IdleWorkload]
}

// New returns a Provider that selects nothing.
func New(opts Options) *Provider {
	p := &Provider{
		root: opts.CgroupRoot, log: cmp.Or(opts.Log, slog.Default()), rescan: rescanEvery,
		changed: make(chan struct{}, 1), syncs: make(chan chan struct{}), admissions: make(chan admission),
	}
	p.workloads.Store(new([]*model.Workload))
	return p
}

// Name returns "host".
func (p *Provider) Name() string { return "host" }

// Set replaces the Workloads. It does not wait for Run to act on them.
func (p *Provider) Set(workloads []*model.Workload) {
	if reflect.DeepEqual(*p.workloads.Swap(&workloads), workloads) {
		return
	}
	select {
	case p.changed <- struct{}{}:
	default:
	}
}

// Sync returns once Run has enrolled all that the Workloads select now.
func (p *Provider) Sync(ctx context.Context) error {
	done := make(chan struct{})
	select {
	case p.syncs <- done:
		<-done
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Run keeps the registry up to date until ctx ends.
func (p *Provider) Run(ctx context.Context, registry workload.Registry) (err error) {
	root := p.root
	if root == "" {
		if root, err = cgroup.Mount(); err != nil {
			return err
		}
	}
	t, err := newTree(root, registry, p.log)
	if err != nil {
		return err
	}
	defer t.watches.close()
	t.choose(*p.workloads.Load())
	p.noteIdle(t, true)
	registry.Synced()

	rescan := time.NewTicker(p.rescan)
	defer rescan.Stop()
	for {
		var rescanDue <-chan time.Time
		if len(t.selectors) > 0 {
			rescanDue = rescan.C
		}
		select {
		case <-ctx.Done():
			return nil
		case <-p.changed:
			t.choose(*p.workloads.Load())
			p.noteIdle(t, true)
		case done := <-p.syncs:
			t.choose(*p.workloads.Load())
			p.noteIdle(t, false)
			close(done)
		case a := <-p.admissions:
			select {
			case <-p.changed:
				t.choose(*p.workloads.Load())
				p.noteIdle(t, true)
			default:
			}
			t.admit(a)
		case <-rescanDue:
			t.scanAll()
		case <-t.watches.ready:
			t.handleEvents()
		case <-t.nextProbe():
			t.probeDue()
		}
		p.noteIdle(t, false)
	}
}
