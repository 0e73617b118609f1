package mesh

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"time"

	"shunt/loader"
)

const (
	// tendEvery is how often what has failed is tried again, and the kubelet is looked for.
	tendEvery = time.Second
	// sweepEvery is how often the kernel is cleared of what is no longer used.
	sweepEvery = 20 * time.Second
)

// Activate puts the sentries in force, in place of any earlier daemon's. Where that fails, the earlier one stays.
func (m *Mesh) Activate() {
	m.changing.Lock()
	defer m.changing.Unlock()
	m.active = true
	m.followKubelet()
	m.postAll()
}

// Suspend holds up the housekeeping until resume is called. With retire, it never runs again.
func (m *Mesh) Suspend() (resume func(retire bool)) {
	m.changing.Lock()
	return func(retire bool) {
		m.retired = m.retired || retire
		m.changing.Unlock()
	}
}

// Reclaim puts this daemon's sentries back, after a successor has failed halfway. It is for use under Suspend.
func (m *Mesh) Reclaim() error {
	var errs []error
	for _, s := range m.sites {
		if s.duty == nil {
			errs = append(errs, m.programs.Unguard(s.ns.Cookie))
		}
		clear(s.shown)
		m.edit(func() { s.duty = nil })
		errs = append(errs, m.post(s))
	}
	m.edit(func() { m.kubelet.id = 0 })
	m.followKubelet()
	return errors.Join(errs...)
}

// Run does the housekeeping until ctx ends. settled reports whether every workload of the node has been enrolled.
func (m *Mesh) Run(ctx context.Context, settled func() bool) {
	var following sync.WaitGroup
	defer following.Wait()
	following.Go(func() {
		if err := m.tables.Follow(ctx, m.report); err != nil {
			m.log.Warn("cannot read the kernel's denials, so they are only counted", "error", err)
		}
	})
	ticker := time.NewTicker(tendEvery)
	defer ticker.Stop()
	for swept := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		due := time.Since(swept) > sweepEvery
		if due {
			swept = time.Now()
		}
		m.tend(due, due && settled())
	}
}

func (m *Mesh) tend(sweep, settled bool) {
	m.changing.Lock()
	defer m.changing.Unlock()
	if m.retired {
		return
	}
	m.followKubelet()
	for _, s := range m.sites {
		if s.problem != "" || s.resweep {
			settled = m.post(s) == nil && settled
		}
	}
	var err error
	if sweep {
		err = m.tables.Sweep()
	}
	// Until then, a sentry that an earlier daemon left may be all that guards its namespace.
	if settled && m.informed {
		err = errors.Join(err, m.programs.Commit())
	}
	if err != nil {
		m.log.Warn("cannot clear up the inbound programs", "error", err)
	}
}

func (m *Mesh) postAll() {
	for _, s := range m.sites {
		_ = m.post(s) // It is reported, and tried again.
	}
}

// post brings a site's proxy and sentry up to date, and records why it cannot.
func (m *Mesh) post(s *site) error {
	if m.retired {
		return nil
	}
	reserved, err := m.reserved(s)
	problem := ""
	if err = errors.Join(err, m.guard(s, m.dutyOf(s, reserved))); err != nil {
		problem = err.Error()
	}
	if problem != s.problem && err != nil {
		m.log.Error("cannot guard a network namespace; trying again", "workloads", s.names(), "error", err)
	}
	m.edit(func() { s.problem = problem })
	return err
}

func (s *site) names() (names []string) {
	for _, one := range s.members {
		names = append(names, one.Name)
	}
	return names
}

func (m *Mesh) guard(s *site, next *duty) error {
	if s.unposted = false; next == nil {
		return m.unguard(s)
	}
	// The listeners are claimed even before Activate, or those of the daemon before would be closed.
	listeners, err := m.ListenInbound(s.ns)
	if next.shut {
		m.Receive(s.ns, m.dialer(s), nil)
	} else {
		m.noteOwnPorts(s)
		m.Receive(s.ns, m.dialer(s), next.servers)
	}
	if !m.active {
		return err
	}
	// With a listener missing, the sentry refuses what was for that one.
	err = errors.Join(err, m.showCallers(s, next))
	if s.problem != "" || next.orders() != s.duty.orders() {
		tables, failure := m.tables.Tables(s.ns.Cookie, &next.protection)
		if failure == nil {
			failure = m.programs.Guard(loader.Sentry{Netns: s.ns.File(), Cookie: s.ns.Cookie, Shared: next.hasNeighbours(), Tables: tables, Listeners: listeners})
		}
		if s.unposted = failure != nil; s.unposted {
			return errors.Join(err, failure)
		}
		s.unswept, s.owned = true, true
	}
	m.edit(func() { s.duty = next })
	return errors.Join(err, m.closeDenied(s))
}

func (m *Mesh) unguard(s *site) error {
	if s.resweep = false; !m.active {
		return nil
	}
	if s.duty == nil && s.problem == "" {
		return nil
	}
	// Without every workload, this cannot tell that an earlier daemon's sentry has no use. Commit sees to that one.
	if s.owned {
		if err := m.programs.Unguard(s.ns.Cookie); err != nil {
			return err
		}
		s.owned = false
	}
	m.tables.Forget(s.ns.Cookie)
	m.CloseInbound(s.ns)
	m.Receive(s.ns, m.dialer(s), nil)
	m.edit(func() { s.duty = nil })
	return nil
}

// showCallers also covers the workloads that only share a server's namespace, since any of them may be what listens.
func (m *Mesh) showCallers(s *site, d *duty) error {
	var errs []error
	for _, one := range s.members {
		if s.shown[one.id] || d.isShared() && len(one.Ports) == 0 {
			continue
		}
		if err := m.programs.ShowCallers(one.id, one.Cgroup); err != nil && !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		} else {
			s.shown[one.id] = true
		}
	}
	return errors.Join(errs...)
}
