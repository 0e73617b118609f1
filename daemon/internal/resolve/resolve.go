// Package resolve turns the host names among a plan's endpoints into addresses.
//
// Each name is looked up once for all the clusters that use it, and again at
// an interval. A failed look-up keeps the last answer.
package resolve

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"shunt/config/plan"
)

const (
	lookupTimeout = 10 * time.Second
	parallel      = 32
	// firstRetry is the pause after a name that has no answer yet has failed. It doubles up to the interval.
	firstRetry = 250 * time.Millisecond
	// unlikelyInterval is the longest pause for a name that no rule needs, and that has never existed.
	unlikelyInterval = 5 * time.Minute
	// realNamePatience is the most that a plan waits for such names.
	realNamePatience = 250 * time.Millisecond
)

// Options configure a Resolver.
type Options struct {
	Lookup func(ctx context.Context, host string) ([]netip.Addr, error)
	// Interval applies to clusters that set none.
	Interval time.Duration
	// Known are answers from an earlier run, used until a look-up succeeds.
	Known map[string][]netip.Addr
	Log   *slog.Logger
}

// Resolver follows the Lookups of clusters. One goroutine calls its methods.
type Resolver struct {
	opts Options
	// Names that no rule needs have slots of their own, so that they hold up no other.
	slots, spareSlots chan struct{}
	changed           chan struct{}
	running           sync.WaitGroup
	clusters          map[plan.ClusterID]*plan.Cluster // Those with Lookups, as they were given.
	hosts             map[string]*host

	mu    sync.Mutex // Guards dirty, and each host's fields from interval on.
	dirty map[string]bool
}

type host struct {
	users    map[plan.ClusterID]*plan.Cluster
	stop     context.CancelFunc
	tried    chan struct{} // Closed after the first look-up.
	interval time.Duration
	// needed says that a rule has it as an endpoint. Otherwise it is only some cluster's real name.
	needed bool
	// missing says that DNS has no such name now. The answer is the last that it had.
	missing bool
	answer  []netip.Addr
	// wake ends a pause.
	wake chan struct{}
}

// New returns a Resolver that follows no cluster yet.
func New(opts Options) *Resolver {
	return &Resolver{
		opts: opts, slots: make(chan struct{}, parallel), spareSlots: make(chan struct{}, parallel), changed: make(chan struct{}, 1),
		clusters: map[plan.ClusterID]*plan.Cluster{}, hosts: map[string]*host{}, dirty: map[string]bool{},
	}
}

// Plan follows the clusters of a plan in place of all others, and returns a
// copy of it with the answers. It waits at most patience for names that are new.
func (r *Resolver) Plan(p *plan.Plan, patience time.Duration) *plan.Plan {
	var untried []*host
	// A name's first user says how it is first looked up.
	for _, realNames := range []bool{false, true} {
		for _, cluster := range p.Clusters {
			if cluster.RealName == realNames {
				untried = append(untried, r.follow(cluster)...)
			}
		}
	}
	for id := range r.clusters {
		if p.Clusters[id] == nil {
			r.follow(&plan.Cluster{ID: id})
		}
	}
	r.dropUnused()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	brief, cancelBrief := context.WithTimeout(ctx, realNamePatience)
	defer cancelBrief()
	for _, h := range untried {
		limit := brief
		if h.needed {
			limit = ctx
		}
		select {
		case <-h.tried:
		case <-limit.Done():
		}
	}
	clusters := make(map[plan.ClusterID]*plan.Cluster, len(p.Clusters))
	for id, cluster := range p.Clusters {
		clusters[id] = r.answered(cluster)
	}
	return p.WithClusters(clusters)
}

// Clusters follows new versions of some clusters, and returns them with the answers known so far.
func (r *Resolver) Clusters(clusters []*plan.Cluster) []*plan.Cluster {
	answered := make([]*plan.Cluster, len(clusters))
	hadLookups := false
	for i, cluster := range clusters {
		hadLookups = hadLookups || r.clusters[cluster.ID] != nil
		r.follow(cluster)
		answered[i] = r.answered(cluster)
	}
	if hadLookups {
		r.dropUnused()
	}
	return answered
}

// Changed receives when Refreshed has something new.
func (r *Resolver) Changed() <-chan struct{} { return r.changed }

// Refreshed returns the clusters whose answers have changed since the last
// call, and those answers by name. A name that is no longer followed has none.
func (r *Resolver) Refreshed() (clusters []*plan.Cluster, answers map[string][]netip.Addr) {
	answers = map[string][]netip.Addr{}
	ids := map[plan.ClusterID]bool{}
	r.mu.Lock()
	for name := range r.dirty {
		if answers[name] = nil; r.hosts[name] != nil {
			answers[name] = r.hosts[name].answer
			for id := range r.hosts[name].users {
				ids[id] = true
			}
		}
	}
	clear(r.dirty)
	r.mu.Unlock()
	for id := range ids {
		clusters = append(clusters, r.answered(r.clusters[id]))
	}
	return clusters, answers
}

// Close ends the look-ups.
func (r *Resolver) Close() {
	for _, h := range r.hosts {
		h.stop()
	}
	r.running.Wait()
}

// follow replaces a cluster, and returns the hosts that it starts to look up and that have no answer.
func (r *Resolver) follow(cluster *plan.Cluster) (untried []*host) {
	if old := r.clusters[cluster.ID]; old != nil {
		for _, lookup := range old.Lookups {
			delete(r.hosts[lookup.Hostname].users, cluster.ID)
		}
		delete(r.clusters, cluster.ID)
	}
	for _, lookup := range cluster.Lookups {
		r.clusters[cluster.ID] = cluster
		h := r.hosts[lookup.Hostname]
		if h == nil {
			ctx, stop := context.WithCancel(context.Background())
			h = &host{
				users: map[plan.ClusterID]*plan.Cluster{}, stop: stop, tried: make(chan struct{}), wake: make(chan struct{}, 1),
				interval: r.intervalOf(cluster), needed: !cluster.RealName, answer: r.opts.Known[lookup.Hostname],
			}
			if r.hosts[lookup.Hostname] = h; h.answer == nil {
				untried = append(untried, h)
			} else {
				r.markDirty(lookup.Hostname)
			}
			delete(r.opts.Known, lookup.Hostname)
			r.running.Go(func() { r.watch(ctx, lookup.Hostname, h) })
		}
		h.users[cluster.ID] = cluster
	}
	return untried
}

func (r *Resolver) intervalOf(cluster *plan.Cluster) time.Duration {
	return cmp.Or(cluster.DNS.Refresh, r.opts.Interval)
}

// dropUnused ends the look-ups that no cluster needs, and gives the others their users' shortest interval.
func (r *Resolver) dropUnused() {
	for name, h := range r.hosts {
		if len(h.users) == 0 {
			h.stop()
			delete(r.hosts, name)
			r.markDirty(name)
			continue
		}
		shortest, needed := time.Duration(1<<63-1), false
		for _, cluster := range h.users {
			shortest, needed = min(shortest, r.intervalOf(cluster)), needed || !cluster.RealName
		}
		r.mu.Lock()
		if needed && !h.needed && h.answer == nil && len(h.wake) == 0 {
			h.wake <- struct{}{}
		}
		h.interval, h.needed = shortest, needed
		r.mu.Unlock()
	}
}

func (r *Resolver) markDirty(name string) {
	r.mu.Lock()
	r.dirty[name] = true
	r.mu.Unlock()
	select {
	case r.changed <- struct{}{}:
	default:
	}
}

func (r *Resolver) watch(ctx context.Context, name string, h *host) {
	tried := sync.OnceFunc(func() { close(h.tried) })
	defer tried()
	for failing, retry := false, firstRetry; ; {
		r.mu.Lock()
		needed := h.needed
		r.mu.Unlock()
		answer, err := r.lookup(ctx, name, needed)
		if ctx.Err() != nil {
			return
		}
		if err != nil && !failing && needed {
			r.opts.Log.Warn("cannot resolve an endpoint; its last addresses stay", "host", name, "error", err)
		}
		failing = err != nil && needed
		failure, _ := errors.AsType[*net.DNSError](err)
		missing := failure != nil && failure.IsNotFound

		r.mu.Lock()
		changed := len(answer) > 0 && (h.missing || !slices.Equal(answer, h.answer)) || missing && !h.missing && h.answer != nil
		if len(answer) > 0 {
			h.answer = answer
		}
		h.missing = missing || h.missing && len(answer) == 0
		pause := h.interval
		switch {
		case h.answer != nil:
		case missing && !needed:
			pause = max(pause, unlikelyInterval)
		case retry < pause:
			pause, retry = retry, 2*retry
		}
		r.mu.Unlock()
		if changed {
			r.markDirty(name)
		}
		tried()
		select {
		case <-time.After(pause):
		case <-h.wake:
		case <-ctx.Done():
			return
		}
	}
}

// lookup returns a name's addresses in order, so that a server's rotation is not a change.
func (r *Resolver) lookup(ctx context.Context, name string, needed bool) ([]netip.Addr, error) {
	slots := r.spareSlots
	if needed {
		slots = r.slots
	}
	slots <- struct{}{}
	defer func() { <-slots }()
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	found, err := r.opts.Lookup(ctx, name)
	if err != nil {
		return nil, err
	}
	answer := make([]netip.Addr, len(found))
	for i, addr := range found {
		answer[i] = addr.Unmap().WithZone("")
	}
	// A local resolver that is steered gives our own answer back.
	answer = slices.DeleteFunc(answer, plan.AssignedRange().Contains)
	slices.SortFunc(answer, netip.Addr.Compare)
	return slices.Compact(answer), nil
}
