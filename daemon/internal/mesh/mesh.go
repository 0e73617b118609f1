// Package mesh is what a daemon has only with identity on. It stands before the planes, and so hears of each workload and each plan.
package mesh

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/config/settings"
	"shunt/daemon/admin"
	"shunt/daemon/internal/netns"
	"shunt/daemon/internal/registry"
	"shunt/daemon/internal/rules"
	"shunt/daemon/workload"
	"shunt/internal/identity"
)

// Planes is the kernel and the proxy.
type Planes interface {
	rules.Planes
	registry.Planes
}

// Mesh keeps a certificate for each identity that the node needs. It is safe for concurrent use.
type Mesh struct {
	Planes
	Store  *identity.Store
	source string
	// everyone is the cgroup of the processes that nothing else names. It is mostly empty.
	everyone string
	stop     func()

	mu      sync.Mutex
	members map[uint64]*member
}

// member is a workload's hold on its identity.
type member struct {
	workload string
	release  func()
	// problem is why it has no identity.
	problem string
}

// New starts to follow the source that the settings name.
func New(s *settings.Settings, log *slog.Logger) (*Mesh, error) {
	domain, source, err := findSource(s)
	if err != nil {
		return nil, err
	}
	m := &Mesh{Store: identity.NewStore(domain, source, log), source: s.Identity.Source, members: map[uint64]*member{}}
	var ctx context.Context
	ctx, m.stop = context.WithCancel(context.Background())
	go m.Store.Run(ctx)
	return m, nil
}

// Before returns the planes to use in place of these.
func (m *Mesh) Before(planes Planes, steeredCgroup string) Planes {
	m.Planes, m.everyone = planes, steeredCgroup
	return m
}

// Stop ends the renewals.
func (m *Mesh) Stop() { m.stop() }

// Apply implements rules.Planes.
func (m *Mesh) Apply(next *plan.Plan) error {
	err := m.Planes.Apply(next)
	if err == nil {
		m.Store.FetchAhead(next.Security != nil && next.Security.AsksForTunnels)
	}
	return err
}

// Set implements registry.Planes. The identity is held before the workload's first connection can ask for it.
func (m *Mesh) Set(cgroupID uint64, ns *netns.Namespace, w workload.Workload) error {
	joined := m.join(w)
	if err := m.Planes.Set(cgroupID, ns, w); err != nil {
		joined.release()
		return err
	}
	m.replace(cgroupID, joined)
	return nil
}

// Unset implements registry.Planes.
func (m *Mesh) Unset(cgroupID uint64) error {
	defer m.replace(cgroupID, nil)
	return m.Planes.Unset(cgroupID)
}

func (m *Mesh) join(w workload.Workload) *member {
	joined := &member{workload: w.Name, release: func() {}}
	if w.Caller.ServiceAccount == model.UnknownAccount {
		joined.problem = "the API server has not named its service account"
	} else if release, err := m.Store.Hold(w.Caller.Namespace, w.Caller.Account(), w.Cgroup != m.everyone); err != nil {
		joined.problem = err.Error()
	} else {
		joined.release = release
	}
	return joined
}

func (m *Mesh) replace(cgroupID uint64, next *member) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if old := m.members[cgroupID]; old != nil {
		old.release()
	}
	if m.members[cgroupID] = next; next == nil {
		delete(m.members, cgroupID)
	}
}

// Status describes the certificates.
func (m *Mesh) Status() *admin.Identity {
	status := &admin.Identity{Source: m.source, Summary: m.Store.Summary()}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, one := range m.members {
		if one.problem != "" {
			status.Nameless = append(status.Nameless, admin.Nameless{Workload: one.workload, Reason: one.problem})
		}
	}
	slices.SortFunc(status.Nameless, func(a, b admin.Nameless) int { return cmp.Compare(a.Workload, b.Workload) })
	return status
}
