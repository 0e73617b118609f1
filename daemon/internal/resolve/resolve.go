// Package resolve turns the host names among a plan's endpoints into addresses.
//
// Each name is looked up once for all the clusters that use it, and again at
// an interval. A failed look-up keeps the last answer.
package resolve

import (
	"cmp"
	"context"
	"log/slog"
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
	opts     Options
	slots    chan struct{}
	changed  chan struct{}
	running  sync.WaitGroup
	clusters map[plan.ClusterID]*plan.Cluster // Those with Lookups, as they were given.
	hosts    map[string]*host

	mu    sync.Mutex // Guards dirty, and each host's answer and interval.
	dirty map[string]bool
}

type host struct {
	users    map[plan.ClusterID]time.Duration
	stop     context.CancelFunc
	tried    chan struct{} // Closed after the first look-up.
	interval time.Duration
	answer   []netip.Addr
}

// New returns a Resolver that follows no cluster yet.
func New(opts Options) *Resolver {
	return &Resolver{
		opts: opts, slots: make(chan struct{}, parallel), changed: make(chan struct{}, 1),
		clusters: map[plan.ClusterID]*plan.Cluster{}, hosts: map[string]*host{}, dirty: map[string]bool{},
	}
}

// Follow takes new versions of some clusters, of which a nil one is gone, and puts the answers into them.
// It waits at most patience for names that are new.
func (r *Resolver) Follow(changes map[plan.ClusterID]*plan.Cluster, patience time.Duration) {
	var untried []*host
	concerned := map[string]bool{}
	for id, cluster := range changes {
		for _, version := range []*plan.Cluster{r.clusters[id], cluster} {
			for i := 0; version != nil && i < len(version.Lookups); i++ {
				concerned[version.Lookups[i].Hostname] = true
			}
		}
		if cluster == nil {
			cluster = &plan.Cluster{ID: id}
		}
		untried = append(untried, r.follow(cluster)...)
	}
	if len(concerned) == 0 {
		return
	}
	r.dropUnused(concerned)
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for _, h := range untried {
		select {
		case <-h.tried:
		case <-ctx.Done():
		}
	}
	for id, cluster := range changes {
		if cluster != nil {
			changes[id] = r.answered(cluster)
		}
	}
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
	interval := cmp.Or(cluster.DNS.Refresh, r.opts.Interval)
	for _, lookup := range cluster.Lookups {
		r.clusters[cluster.ID] = cluster
		h := r.hosts[lookup.Hostname]
		if h == nil {
			ctx, stop := context.WithCancel(context.Background())
			h = &host{
				users: map[plan.ClusterID]time.Duration{}, stop: stop, tried: make(chan struct{}),
				interval: interval, answer: r.opts.Known[lookup.Hostname],
			}
			if r.hosts[lookup.Hostname] = h; h.answer == nil {
				untried = append(untried, h)
			} else {
				r.markDirty(lookup.Hostname)
			}
			delete(r.opts.Known, lookup.Hostname)
			r.running.Go(func() { r.watch(ctx, lookup.Hostname, h) })
		}
		h.users[cluster.ID] = interval
	}
	return untried
}

// dropUnused ends those of some look-ups that no cluster needs, and gives the others their users' shortest interval.
func (r *Resolver) dropUnused(names map[string]bool) {
	for name := range names {
		h := r.hosts[name]
		if len(h.users) == 0 {
			h.stop()
			delete(r.hosts, name)
			r.markDirty(name)
			continue
		}
		shortest := time.Duration(1<<63 - 1)
		for _, interval := range h.users {
			shortest = min(shortest, interval)
		}
		r.mu.Lock()
		h.interval = shortest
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
		answer, err := r.lookup(ctx, name)
		if ctx.Err() != nil {
			return
		}
		if err != nil && !failing {
			r.opts.Log.Warn("cannot resolve an endpoint; its last addresses stay", "host", name, "error", err)
		}
		failing = err != nil

		r.mu.Lock()
		changed := len(answer) > 0 && !slices.Equal(answer, h.answer)
		if changed {
			h.answer = answer
		}
		pause := h.interval
		if h.answer == nil && retry < pause {
			pause, retry = retry, 2*retry
		}
		r.mu.Unlock()
		if changed {
			r.markDirty(name)
		}
		tried()
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// lookup returns a name's addresses in order, so that a server's rotation is not a change.
func (r *Resolver) lookup(ctx context.Context, name string) ([]netip.Addr, error) {
	r.slots <- struct{}{}
	defer func() { <-r.slots }()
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
	slices.SortFunc(answer, netip.Addr.Compare)
	return slices.Compact(answer), nil
}
