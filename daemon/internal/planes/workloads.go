package planes

import (
	"errors"
	"fmt"
	"io/fs"
	stdmaps "maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"shunt/config/model"
	"shunt/daemon/internal/netns"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
	"shunt/maps"
)

// daemonCgroup is the name of the cgroup that the daemon moves into if its own is steered.
const daemonCgroup = "shunt-daemon"

type enrolled struct {
	workload.Workload
	identity maps.Identity
	// since is when its cgroup was first Set.
	since time.Time
}

type caller struct {
	model.Caller
	// unused says that the last sweep found no workload with it.
	unused bool
}

// Set implements registry.Planes.
func (p *Planes) Set(id uint64, ns *netns.Namespace, w workload.Workload) (err error) {
	p.changing.Lock()
	defer p.changing.Unlock()
	if w.Cgroup, err = cgroup.Clean(w.Cgroup); err != nil {
		return err
	}
	if err := p.describe(p.networks[ns.Cookie], w.Addresses); err != nil {
		return err
	}
	if err := p.followFilter(id, p.networks[ns.Cookie], w); err != nil {
		return err
	}
	e, known := &enrolled{w, maps.IdentityOf(w.Caller), time.Now()}, p.workloads[id] != nil
	if known {
		e.since = p.workloads[id].since
	}
	p.mu.Lock()
	p.callers[e.identity] = &caller{Caller: w.Caller}
	p.mu.Unlock()
	if p.Meter != nil {
		p.Meter.Enrol(id, w.Caller, nameOf(w))
	}
	if id != p.exempt {
		err = p.State.SetWorkload(id, w.Caller)
	}
	if err == nil && p.active && !known {
		if err = p.steer(id, w.Cgroup); err != nil {
			_ = p.State.RemoveWorkload(id)
		}
	}
	if err == nil {
		p.mu.Lock()
		p.workloads[id] = e
		p.mu.Unlock()
	} else if !known {
		p.dropGate(id)
		p.Meter.Dismiss(id)
	}
	return err
}

// Unset implements registry.Planes.
func (p *Planes) Unset(id uint64) error {
	p.changing.Lock()
	defer p.changing.Unlock()
	p.mu.Lock()
	delete(p.workloads, id)
	p.mu.Unlock()
	p.Meter.Dismiss(id)
	if p.endGate(id); id == p.exempt {
		return p.Programs.Release(id)
	}
	return errors.Join(p.State.RemoveWorkload(id), p.Programs.Release(id))
}

// Workload returns the one that is enrolled for a cgroup id.
func (p *Planes) Workload(id uint64) (workload.Workload, bool) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if e := p.workloads[id]; e != nil {
		return e.Workload, true
	}
	return workload.Workload{}, false
}

// callerOf falls back on the workload's present identity, for a connection that an earlier daemon knew under another.
func (p *Planes) callerOf(r maps.Redirect) (model.Caller, bool) {
	p.mu.RLock()
	c := p.callers[r.Identity]
	p.mu.RUnlock()
	if c != nil {
		return c.Caller, true
	}
	w, ok := p.Workload(r.Workload)
	return w.Caller, ok
}

func (p *Planes) steer(id uint64, path string) error {
	if err := p.stepAside(path); err != nil {
		return fmt.Errorf("keep the daemon's own connections out of %s: %w", path, err)
	}
	return p.Programs.Steer(id, path)
}

// stepAside exempts the daemon, if it lives in a cgroup that is to be steered. Its neighbours there are not exempt.
func (p *Planes) stepAside(steered string) error {
	if p.exempt != 0 {
		return nil
	}
	own := cgroup.Holding(steered, os.Getpid())
	if own == "" {
		return nil
	}
	if filepath.Base(own) != daemonCgroup {
		own = filepath.Join(own, daemonCgroup)
		if err := os.Mkdir(own, 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	p.Moved(own)
	id, err := cgroup.ID(own)
	if err != nil {
		return err
	}
	if err := errors.Join(p.State.Exempt(id), cgroup.Move(os.Getpid(), own)); err != nil {
		return err
	}
	p.exempt = id
	return nil
}

// Activate puts the programs in force for the workloads that have been Set, in place of any earlier daemon's.
func (p *Planes) Activate() error {
	p.changing.Lock()
	defer p.changing.Unlock()
	outermostFirst := func(a, b uint64) int { return len(p.workloads[a].Cgroup) - len(p.workloads[b].Cgroup) }
	for _, id := range slices.SortedFunc(stdmaps.Keys(p.workloads), outermostFirst) {
		if err := p.steer(id, p.workloads[id].Cgroup); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	p.active = true
	p.prune()
	return p.Programs.Commit()
}

// Reclaim puts this daemon's programs and state back, after a successor has failed halfway. It is for use under Suspend.
func (p *Planes) Reclaim() error {
	var errs []error
	for cookie, n := range p.networks {
		errs = append(errs, p.State.SetNetwork(cookie, n.Network))
	}
	for id, w := range p.workloads {
		if id != p.exempt {
			errs = append(errs, p.State.SetWorkload(id, w.Caller))
		}
	}
	return errors.Join(append(errs, p.Programs.Reclaim())...)
}

func (p *Planes) prune() {
	p.State.Prune(
		func(id uint64) bool { return p.workloads[id] != nil },
		func(cookie uint64) bool { return p.networks[cookie] != nil },
	)
	inUse := map[maps.Identity]bool{}
	for _, w := range p.workloads {
		inUse[w.identity] = true
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for identity, c := range p.callers {
		if c.unused && !inUse[identity] {
			delete(p.callers, identity)
		} else {
			p.callers[identity] = &caller{c.Caller, !inUse[identity]}
		}
	}
}
