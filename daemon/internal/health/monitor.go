// Package health sends the checks that rules ask for, and puts what they find into the clusters.
//
// An endpoint gets each check once, however many clusters share it. A probe is a timer
// between two checks, so a plan that asks for none costs nothing.
package health

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
)

// Findings are those of one cluster.
type Findings = map[netip.AddrPort]plan.Finding

// Options configure a Monitor.
type Options struct {
	// Known are an earlier run's findings, from which the checks go on.
	Known map[plan.ClusterID]Findings
	// Tenants says that others can give endpoints to any service that has a namespace.
	Tenants bool
	// OnHostNetwork reports whether a namespace has a pod in this node's own network. It may be nil.
	OnHostNetwork func(namespace string) bool
	// Unused reports whether the proxy has had no traffic for a cluster. It may be nil.
	Unused func(plan.ClusterID) bool
	// Passed hears of each pass of an endpoint whose ejection that ends. It may be nil.
	Passed func(plan.ClusterID, netip.AddrPort)
	Log    *slog.Logger
}

// Monitor follows the checks of clusters. One goroutine calls its methods, apart from Report.
type Monitor struct {
	opts    Options
	changed chan struct{}
	running sync.WaitGroup
	slots   slots

	mu       sync.Mutex // Guards the rest, and the state of each probe.
	clusters map[plan.ClusterID]*watched
	probes   map[probeKey]*probe
	// dirty are the clusters with news for Refreshed, and unsaved those with news for Unsaved.
	dirty, unsaved map[plan.ClusterID]bool
	// direct counts the ways in which the kernel sends a cluster traffic, unseen, by the frontends in counted.
	direct         map[plan.ClusterID]int
	counted        plan.Map[plan.FrontendKey, *plan.Frontend]
	started        bool
	passes, faults uint64
	// warned is when the log last heard of a check that could not be made.
	warned time.Time
}

// watched is a cluster that has checks.
type watched struct {
	spec   *plan.Cluster
	probes map[netip.AddrPort][]*probe
	// skipped says why an endpoint lacks a check.
	skipped map[netip.AddrPort]string
}

// New returns a Monitor that follows no cluster yet.
func New(opts Options) *Monitor {
	return &Monitor{
		opts: opts, changed: make(chan struct{}, 1), clusters: map[plan.ClusterID]*watched{}, probes: map[probeKey]*probe{},
		dirty: map[plan.ClusterID]bool{}, unsaved: map[plan.ClusterID]bool{},
	}
}

func isChecked(c *plan.Cluster) bool {
	return c.Policy.Health != nil && len(c.Policy.Health.Checks) > 0
}

// Follow takes new versions of some clusters, of which a nil one is gone, and puts the findings into them.
// The frontends are all that the plan has. It waits at most patience for the first checks of new endpoints.
func (m *Monitor) Follow(changes map[plan.ClusterID]*plan.Cluster, frontends plan.Map[plan.FrontendKey, *plan.Frontend], patience time.Duration) {
	m.mu.Lock()
	var left, fresh []*probe
	for id, c := range changes {
		if c != nil && isChecked(c) || m.clusters[id] != nil {
			left, fresh = m.follow(cmp.Or(c, &plan.Cluster{ID: id}), left, fresh)
		}
	}
	m.dropUnused(left)
	m.noteDirect(frontends)
	none := len(m.clusters) == 0
	m.mu.Unlock()
	if none {
		return
	}

	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for _, pr := range fresh {
		select {
		case <-pr.tried:
		case <-ctx.Done():
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for id := range changes {
		if w := m.clusters[id]; w != nil {
			changes[id] = w.judged()
		}
	}
}

// Clusters follows new versions of some clusters, and puts the findings so far into the slice.
func (m *Monitor) Clusters(clusters []*plan.Cluster) []*plan.Cluster {
	m.mu.Lock()
	defer m.mu.Unlock()
	var left []*probe
	for i, c := range clusters {
		if isChecked(c) {
			left, _ = m.follow(c, left, nil)
			clusters[i] = m.clusters[c.ID].judged()
		}
	}
	m.dropUnused(left)
	return clusters
}

// CatchUp takes a newer version of Known, before Start. It asks for that only if any endpoint is checked.
func (m *Monitor) CatchUp(read func() map[plan.ClusterID]Findings) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.probes) == 0 {
		return
	}
	m.opts.Known = read()
	for _, pr := range m.probes {
		if pr.timer != nil { // It has its own results.
			continue
		}
		for u := range pr.users {
			if latest := m.opts.Known[u.cluster][u.address]; latest.Since.After(pr.finding.Since) {
				pr.finding = latest
			}
			m.dirty[u.cluster] = true
		}
	}
}

// Start begins the checks of endpoints whose state is known from an earlier run. Until a daemon
// is in charge its own connections may be steered, and another endpoint could answer for a dead one.
func (m *Monitor) Start() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.started, m.opts.Known = true, nil
	for _, pr := range m.probes {
		if pr.timer == nil {
			m.schedule(pr, pr.firstWait())
		}
	}
}

// Changed receives when Refreshed has something new.
func (m *Monitor) Changed() <-chan struct{} { return m.changed }

// Refreshed returns the clusters whose findings have changed.
func (m *Monitor) Refreshed() (clusters []*plan.Cluster) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for id := range m.dirty {
		if w := m.clusters[id]; w != nil {
			clusters = append(clusters, w.judged())
		}
	}
	clear(m.dirty)
	return clusters
}

// Unsaved returns the findings that have changed since the last call. A cluster that is no longer checked has nil.
func (m *Monitor) Unsaved() map[plan.ClusterID]Findings {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.unsaved) == 0 {
		return nil
	}
	all := make(map[plan.ClusterID]Findings, len(m.unsaved))
	for id := range m.unsaved {
		if all[id] = nil; m.clusters[id] != nil {
			all[id] = m.clusters[id].judged().Findings
		}
	}
	clear(m.unsaved)
	return all
}

// Close ends the checks.
func (m *Monitor) Close() {
	m.mu.Lock()
	for _, pr := range m.probes {
		m.drop(pr)
	}
	m.mu.Unlock()
	m.running.Wait()
}

// follow replaces a cluster. It appends the probes that it has let go of, and the new ones whose first check begins at once.
func (m *Monitor) follow(c *plan.Cluster, left, fresh []*probe) (_, _ []*probe) {
	before := c.Findings
	if old := m.clusters[c.ID]; old != nil {
		before = old.judged().Findings
		for address, probes := range old.probes {
			for _, pr := range probes {
				delete(pr.users, user{c.ID, address})
			}
			left = append(left, probes...)
		}
		delete(m.clusters, c.ID)
	} else if before == nil {
		before = m.opts.Known[c.ID]
	}
	if m.unsaved[c.ID] = true; !isChecked(c) {
		return left, fresh
	}
	w := &watched{spec: c, probes: map[netip.AddrPort][]*probe{}, skipped: map[netip.AddrPort]string{}}
	m.clusters[c.ID] = w
	offNode := c.Policy.Health.OffNode || m.opts.Tenants && c.Namespace != ""
	for i := range c.Policy.Health.Checks {
		r := newRecipe(c, &c.Policy.Health.Checks[i], m.opts.Log)
		for j := range c.Endpoints {
			e := &c.Endpoints[j]
			key, why := r.aim(c, e, offNode)
			if why != "" {
				w.skipped[e.Address] = why
				continue
			}
			pr := m.probes[key]
			if pr == nil {
				pr = m.add(key, r, c.Namespace, before[e.Address])
				if pr.finding.Fitness == model.Pending && r.InitialDelay+r.InitialJitter == 0 {
					fresh = append(fresh, pr)
				}
			}
			pr.users[user{c.ID, e.Address}] = true
			w.probes[e.Address] = append(w.probes[e.Address], pr)
		}
	}
	for address, why := range w.skipped {
		if why != uncheckedByRule && before[address].Reason != why {
			m.opts.Log.Warn(uncheckedWarning, "destination", c.ID, "endpoint", address, "reason", why)
		}
	}
	return left, fresh
}

// add makes a probe, which goes on from what an earlier one has found of the endpoint.
func (m *Monitor) add(key probeKey, r *recipe, namespace string, before plan.Finding) *probe {
	pr := &probe{probeKey: key, recipe: r, namespace: namespace, users: map[user]bool{}, tried: make(chan struct{})}
	pr.ctx, pr.cancel = context.WithCancel(context.Background())
	if pr.finding = before; before.Since.IsZero() {
		pr.finding = plan.Finding{Fitness: model.Pending}
	}
	if m.probes[key] = pr; m.started || pr.finding.Fitness == model.Pending {
		m.schedule(pr, pr.firstWait())
	}
	return pr
}

func (m *Monitor) dropUnused(probes []*probe) {
	for _, pr := range probes {
		if len(pr.users) == 0 {
			m.drop(pr)
		}
	}
}

func (m *Monitor) drop(pr *probe) {
	delete(m.probes, pr.probeKey)
	if pr.cancel(); pr.timer != nil && pr.timer.Stop() {
		m.slots.hangUp(pr)
		m.running.Done()
	}
}

func (m *Monitor) noteDirect(frontends plan.Map[plan.FrontendKey, *plan.Frontend]) {
	if len(m.clusters) == 0 {
		m.direct, m.counted = nil, plan.Map[plan.FrontendKey, *plan.Frontend]{}
		return
	}
	if m.direct == nil {
		m.direct = map[plan.ClusterID]int{}
	}
	plan.Changes(m.counted, frontends, func(_ plan.FrontendKey, old, next *plan.Frontend) {
		m.countDirect(old, -1)
		m.countDirect(next, 1)
	})
	m.counted = frontends
}

func (m *Monitor) countDirect(f *plan.Frontend, more int) {
	if f == nil {
		return
	}
	for _, rule := range f.Rules {
		if rule.Verdict != plan.Balance {
			continue
		}
		for _, target := range rule.Targets {
			if m.direct[target.Cluster] += more; m.direct[target.Cluster] == 0 {
				delete(m.direct, target.Cluster)
			}
		}
	}
}

// judged returns the cluster with the worst finding of each endpoint.
func (w *watched) judged() *plan.Cluster {
	c := *w.spec
	c.Findings = make(Findings, len(c.Endpoints))
	for address, why := range w.skipped {
		c.Findings[address] = plan.Finding{Reason: why}
	}
	for address, probes := range w.probes {
		worst := probes[0].finding
		for _, pr := range probes[1:] {
			if pr.finding.Fitness > worst.Fitness {
				worst = pr.finding
			}
		}
		c.Findings[address] = worst
	}
	return &c
}
