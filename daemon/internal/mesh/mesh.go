// Package mesh is what a daemon has only with identity on. It stands before the planes, and so hears of each workload and
// each plan. It holds their certificates, and guards what they accept.
package mesh

import (
	"context"
	"errors"
	"log/slog"
	"reflect"
	"sync"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/config/settings"
	"shunt/daemon/internal/netns"
	"shunt/daemon/internal/planes"
	"shunt/daemon/internal/registry"
	"shunt/daemon/internal/rules"
	"shunt/daemon/workload"
	"shunt/internal/identity"
	"shunt/l7/accesslog"
	"shunt/loader"
	"shunt/maps"
)

// Planes is the kernel and the proxy.
type Planes interface {
	rules.Planes
	registry.Planes
}

// Mesh is safe for concurrent use.
type Mesh struct {
	*planes.Planes
	Store *identity.Store
	// Denials tells of each connection that the kernel has refused, or that was closed there.
	Denials accesslog.Hub

	settings *settings.Settings
	log      *slog.Logger
	// everyone is the cgroup of the processes that nothing else names. It is mostly empty.
	everyone string
	stop     func()
	programs *loader.Inbound
	tables   *maps.Inbound

	// changing is held for each change of the sentries, and across a takeover.
	changing        sync.Mutex
	active, retired bool
	// followed is the part of the last revision that concerns it.
	followed *plan.Common
	// gateways holds what releases each identity that listeners prove.
	gateways map[string]func()
	// declaring are the plan's Workloads that have ports.
	declaring []*model.Workload

	// mu guards the rest, and the sites' fields. Only holders of changing write them.
	mu       sync.Mutex
	security *plan.Security
	// informed says that the policies are known. Until then nothing is admitted.
	informed bool
	members  map[uint64]*member
	sites    map[uint64]*site
	kubelet  kubelet
	// closed counts, by policy, the connections that were admitted and then closed.
	closed map[string]uint64
}

// member is a workload. It never changes.
type member struct {
	workload.Workload
	id   uint64
	site *site
	// release gives up its hold on its identity, and nameless is why it has none.
	release  func()
	nameless string
}

// New starts to follow the source of certificates that the settings name.
func New(s *settings.Settings, log *slog.Logger) (*Mesh, error) {
	domain, source, err := findSource(s)
	if err != nil {
		return nil, err
	}
	m := &Mesh{
		Store: identity.NewStore(domain, source, log), settings: s, log: log,
		members: map[uint64]*member{}, sites: map[uint64]*site{}, closed: map[string]uint64{},
	}
	var ctx context.Context
	ctx, m.stop = context.WithCancel(context.Background())
	go m.Store.Run(ctx)
	return m, nil
}

// Before loads the inbound programs, and makes the Mesh the planes to use in place of these. It guards nothing until Activate.
func (m *Mesh) Before(planes *planes.Planes, steeredCgroup, pins string) (err error) {
	m.Planes, m.everyone = planes, steeredCgroup
	if m.programs, err = loader.LoadInbound(pins); err == nil {
		m.tables, err = maps.NewInbound(&m.programs.Maps)
	}
	return err
}

// Stop ends the renewals, and lets go of the programs. Those that are attached carry on.
func (m *Mesh) Stop() {
	if m.stop(); m.programs != nil {
		_ = m.programs.Close()
	}
}

// edit changes what mu guards.
func (m *Mesh) edit(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

// Apply implements rules.Planes. A namespace that cannot follow is reported, and holds up no other.
func (m *Mesh) Apply(next *plan.Revision) error {
	if err := m.Planes.Apply(next); err != nil || next.Common == m.followed {
		return err
	}
	m.changing.Lock()
	defer m.changing.Unlock()
	m.followed = next.Common
	m.holdGateways(next.Common)
	m.setWorkloads(next.Workloads)
	m.Store.FetchAhead(next.Security.AsksForTunnels)
	changed := !next.Security.DecidesAs(m.security)
	m.edit(func() {
		m.security = next.Security
		m.forgetPolicies()
	})
	for _, s := range m.sites {
		s.unswept = s.unswept || changed
	}
	m.postAll()
	return nil
}

// Inform says that the plan in force has the policies of every source.
func (m *Mesh) Inform() {
	m.changing.Lock()
	defer m.changing.Unlock()
	m.edit(func() { m.informed = true })
	m.postAll()
}

func (m *Mesh) holdGateways(next *plan.Common) {
	held := map[string]func(){}
	for _, l := range next.Listeners {
		caller, name := next.Security.GatewayCaller(l.Caller), next.Security.GatewayIdentity(l.Caller)
		if held[name] != nil {
			continue
		}
		// A name that is not valid shows in the error of each tunnel that needs it.
		if release, err := m.Store.Hold(caller.Namespace, caller.Account(), true); err == nil {
			held[name] = release
		}
	}
	for _, release := range m.gateways {
		release()
	}
	m.gateways = held
}

// Set implements registry.Planes. The identity is held before the workload's first connection
// can ask for it. A new workload that cannot be guarded is not enrolled, so that it need not start.
func (m *Mesh) Set(id uint64, ns *netns.Namespace, w workload.Workload) error {
	joined := m.join(id, w)
	if err := m.Planes.Set(id, ns, w); err != nil {
		joined.release()
		return err
	}
	fresh, err := m.seat(joined, ns)
	if err != nil && fresh {
		return errors.Join(err, m.Unset(id))
	}
	return nil
}

func (m *Mesh) join(id uint64, w workload.Workload) *member {
	joined := &member{Workload: w, id: id, release: func() {}}
	if w.Caller.ServiceAccount == model.UnknownAccount {
		joined.nameless = "the API server has not named its service account"
	} else if release, err := m.Store.Hold(w.Caller.Namespace, w.Caller.Account(), w.Cgroup != m.everyone); err != nil {
		joined.nameless = err.Error()
	} else {
		joined.release = release
	}
	return joined
}

// seat puts a member in place of the one with its cgroup, and reports whether there was none.
// It fails only if the sentry is not in force. Any other fault is tried again, and must not cost the member its sentry.
func (m *Mesh) seat(joined *member, ns *netns.Namespace) (fresh bool, err error) {
	m.changing.Lock()
	defer m.changing.Unlock()
	old := m.members[joined.id]
	if old != nil && old.site.ns == ns && reflect.DeepEqual(old.Workload, joined.Workload) {
		joined.release()
		return false, nil
	}
	m.edit(func() {
		if old != nil {
			old.leave()
		}
		if m.sites[ns.Cookie] == nil {
			m.sites[ns.Cookie] = newSite(ns)
		}
		joined.site, m.members[joined.id] = m.sites[ns.Cookie], joined
		joined.site.add(joined)
	})
	joined.site.unswept = true
	if err = m.post(joined.site); old != nil && old.site != joined.site {
		_ = m.post(old.site)
	}
	if !joined.site.unposted {
		err = nil
	}
	return old == nil, err
}

// Unset implements registry.Planes.
func (m *Mesh) Unset(id uint64) error {
	err := m.Planes.Unset(id)
	m.changing.Lock()
	defer m.changing.Unlock()
	old := m.members[id]
	if old == nil {
		return err
	}
	m.edit(func() {
		delete(m.members, id)
		old.leave()
	})
	if m.active {
		err = errors.Join(err, m.programs.HideCallers(id))
	}
	delete(old.site.shown, id)
	return errors.Join(err, m.post(old.site))
}

// Close implements registry.Planes.
func (m *Mesh) Close(ns *netns.Namespace) {
	m.changing.Lock()
	m.edit(func() { delete(m.sites, ns.Cookie) })
	m.changing.Unlock()
	m.Planes.Close(ns)
}
