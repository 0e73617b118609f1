package units

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"shunt/daemon/admin"
	"shunt/daemon/internal/inotify"
	"shunt/daemon/internal/registry"
	"shunt/daemon/internal/systemd"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
)

// sweepEvery is how often the Provider looks for units whose command could not ask.
const sweepEvery = 15 * time.Second

// Options configure a Provider.
type Options struct {
	Dir        rundir.Dir
	CgroupRoot string
	Registry   *registry.Registry
	// SyncWorkloads returns once each cgroup that a Workload selects is enrolled.
	SyncWorkloads func(context.Context) error
	// AdmitGate enrols the cgroup of a unit's gate, if a Workload selects it, and says why some rules may not be in force yet.
	AdmitGate func(ctx context.Context, cgroup string, pid int) (unready string, err error)
	Log       *slog.Logger
}

// Provider is the workload.Provider of the services whose command is "shunt exec".
type Provider struct {
	Options
	view workload.Supervisor
	// woken tells Run that there is a watcher.
	woken chan struct{}

	turns   sync.Mutex
	pending map[unit]int

	mu    sync.Mutex
	known map[unit]*enrolment
	// watcher is nil until there is a unit to watch.
	watcher *inotify.Watcher

	// others are the services that have another command. Only Run uses them.
	others map[start]bool
}

// enrolment is that of one start of a unit.
type enrolment struct {
	start
	failed bool
	// settled says that its network namespace is that of its ExecStart=, and will not be looked at again.
	settled bool
}

// start tells one start of a unit from the next, which finds the cgroup still there if a process was left in it.
type start struct {
	cgroupID   uint64
	invocation string
}

// NewProvider returns one that serves what it is given to Admit.
func NewProvider(opts Options) *Provider {
	return &Provider{
		Options: opts, view: workload.Supervise(opts.Registry.For(registry.UnitProvider)),
		woken: make(chan struct{}, 1), pending: map[unit]int{}, known: map[unit]*enrolment{},
	}
}

// Name implements workload.Provider.
func (*Provider) Name() string { return registry.UnitProvider }

func (p *Provider) startOf(u unit) (s start, err error) {
	s.invocation = systemd.Invocation(u.name)
	s.cgroupID, err = cgroup.ID(p.CgroupRoot + u.cgroup)
	return s, err
}

// grant enrols an applicant's unit. Once that is settled, an unprivileged one cannot have more namespaces opened.
func (p *Provider) grant(a applicant, starts bool) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.check(a.unit); !a.root && p.known[a.unit] != nil && p.known[a.unit].settled {
		return p.view.Relabel(a.name, a.wants)
	}
	return p.enrol(a.unit, a.pid, request{Caller: a.wants, Ports: a.ports}, starts)
}

// enrol steers a unit in the network namespace of one of its processes, or records why it cannot.
func (p *Provider) enrol(u unit, pid int, r request, settled bool) error {
	now, err := p.startOf(u)
	if err != nil {
		return err
	}
	w := workload.Workload{Name: u.name, Cgroup: p.CgroupRoot + u.cgroup, Netns: fmt.Sprintf("/proc/%d/ns/net", pid), Caller: r.Caller, Ports: r.Ports}
	if err = p.view.Enrol(w); errors.Is(err, admin.ErrUnavailable) || errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if old := p.known[u]; err != nil && (old == nil || !old.failed) {
		p.Log.Warn("cannot steer a unit", "unit", u.name, "error", errors.Join(err, p.view.Fail(w, err.Error())))
	}
	p.watch(u, &enrolment{start: now, failed: err != nil, settled: settled && err == nil})
	return err
}

// watch follows a unit to its end. systemd sets the attributes of its cgroup each time that it has attached an IP filter.
func (p *Provider) watch(u unit, e *enrolment) {
	p.known[u] = e
	var err error
	if p.watcher == nil {
		if p.watcher, err = inotify.New(); err == nil {
			p.woken <- struct{}{}
		}
	}
	if err == nil {
		_, err = p.watcher.Add(filepath.Dir(p.CgroupRoot+u.cgroup), unix.IN_DELETE|unix.IN_ATTRIB|unix.IN_ONLYDIR)
	}
	if err == nil {
		_, err = p.watcher.Add(systemd.Invocations, unix.IN_DELETE|unix.IN_MOVED_TO)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		p.Log.Warn("cannot watch a unit, so its end is noticed late", "unit", u.name, "delay", sweepEvery, "error", err)
	}
	p.check(u)
}

// check removes a unit's enrolment if the start that it was for is over.
func (p *Provider) check(u unit) {
	if now, err := p.startOf(u); p.known[u] == nil || err == nil && now == p.known[u].start && now.invocation != "" {
		return
	}
	delete(p.known, u)
	for other := range p.known {
		if other.name == u.name {
			return // It has started again in another slice.
		}
	}
	if err := p.view.Remove(u.name); err != nil && !errors.Is(err, admin.ErrUnavailable) {
		p.Log.Warn("cannot remove a unit that has ended", "unit", u.name, "error", err)
	}
}

// listed returns what the registry has for a unit.
func (p *Provider) listed(u unit) (admin.Workload, bool) {
	for _, w := range p.Registry.List() {
		if w.Provider == p.Name() && w.Name == u.name {
			return w, true
		}
	}
	return admin.Workload{}, false
}

// Run implements workload.Provider. The units of an earlier run have been restored from their records.
func (p *Provider) Run(ctx context.Context, _ workload.Registry) error {
	p.watchRestored()
	sweeps := time.NewTicker(sweepEvery)
	defer sweeps.Stop()
	var watcher *inotify.Watcher
	var happened <-chan struct{}
	for p.discover(ctx); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-p.woken:
			p.mu.Lock()
			watcher = p.watcher
			p.mu.Unlock()
			context.AfterFunc(ctx, func() { _ = watcher.Close() })
			happened = watcher.Signal(ctx.Done())
		case <-happened:
			names := map[string]bool{}
			for _, event := range watcher.Take() {
				names[event.Name] = true
			}
			p.refresh(func(u unit) bool { return names[filepath.Base(u.cgroup)] || names[systemd.InvocationPrefix+u.name] })
		case <-sweeps.C:
			p.refresh(func(unit) bool { return true })
			p.discover(ctx)
		}
	}
}

func (p *Provider) watchRestored() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range p.Registry.List() {
		path, _ := filepath.Rel(p.CgroupRoot, w.Cgroup)
		if u, ok := unitAt(path); ok && w.Provider == p.Name() && p.known[u] == nil {
			p.watch(u, &enrolment{start: start{w.CgroupID, systemd.Invocation(u.name)}})
		}
	}
}

func (p *Provider) refresh(concerned func(unit) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for u := range p.known {
		if concerned(u) {
			p.check(u)
			_ = p.Registry.Refresh(p.Name(), u.name) // The registry tries again, and logs what fails then.
		}
	}
}
