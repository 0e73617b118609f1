// Package maps turns plans into the kernel's tables, and reads back what the kernel records.
//
// An update writes what is new under free indexes, publishes each port with one
// store, and frees the old indexes once no program can be reading them.
package maps

import (
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/config/plan"
)

// Tables are one daemon's rules in the kernel. They are safe for concurrent use.
type Tables struct {
	objects        *bpf.ShuntObjects
	heads, cursors words
	barrier        rcuBarrier

	// leasing guards the mapping of lease, so that reading it never waits for an update.
	leasing sync.Mutex
	lease   words
	clock   kernelClock

	// changing is held for a whole update, and growing for a whole growth. They come before the other locks, in that order.
	changing, growing sync.Mutex

	mu     sync.Mutex
	arenas arenas
	growth growth
	// revision is the one in force.
	revision  *plan.Revision
	frontends map[plan.FrontendKey]*frontend
	clusters  map[plan.ClusterID]*cluster
	counters  map[RuleKey]counter
	// names holds the rule of each counter.
	names map[uint32]RuleKey
	cover coverage
	// retired are no longer published, but a program may still be reading them.
	retired []extent
	// reclaimDue says that a goroutine will take those, and freeing that one has taken some and not freed them yet.
	reclaimDue, freeing bool
	// reclaiming is held from taking the retired extents until they are free. It comes before mu.
	reclaiming sync.Mutex
	// closed is written under every lock but changing.
	closed bool
}

type arenas struct{ heads, tests, actions, targets, clusters, pools, endpoints, counters *arena }

// frontend is a published plan.Frontend.
type frontend struct {
	slot                    extent
	tests, actions, targets extent
	head                    uint64
	digest                  digest
	splits                  []split
}

// counter is shared by the rules with one RuleKey.
type counter struct {
	extent
	users int
}

// cluster is a published plan.Cluster.
type cluster struct {
	slot, pool, endpoints extent
	digest                digest
	// users counts the targets that lead to it.
	users int
	// datagrams are the endpoints of a UDP cluster, of every tier.
	datagrams map[netip.AddrPort]bool
}

var errClosed = errors.New("the kernel's tables are closed")

// New takes charge of the empty tables of programs that were just loaded. They keep their sizes.
func New(objects *bpf.ShuntObjects) (*Tables, error) {
	return newTables(objects, growth{ceilings: objects.Sizes()})
}

// NewGrowing is New for tables that grow with the rules. objects must be those that e changes.
// An update that needs room and cannot get it returns the error. failed hears of room that was to be made ahead of need.
func NewGrowing(objects *bpf.ShuntObjects, e Enlarger, failed func(error)) (*Tables, error) {
	return newTables(objects, growth{Enlarger: e, failed: failed, ceilings: e.Ceilings()})
}

func newTables(objects *bpf.ShuntObjects, g growth) (*Tables, error) {
	const ports, rules = "max-ports", "max-rules"
	g.sizes = objects.Sizes()
	t := &Tables{objects: objects, growth: g, names: map[uint32]RuleKey{}, arenas: arenas{
		heads:     newArena(g.ceilings[bpf.Heads], ports, "ports"),
		clusters:  newArena(g.ceilings[bpf.Clusters], ports, "destinations"),
		pools:     newArena(g.ceilings[bpf.Pools], ports, "endpoint sets"),
		counters:  newArena(g.ceilings[bpf.Counters], rules, "rule counters"),
		tests:     newArena(g.ceilings[bpf.Tests], rules, "conditions"),
		actions:   newArena(g.ceilings[bpf.Actions], rules, "rules"),
		targets:   newArena(g.ceilings[bpf.Targets], rules, "weighted destinations"),
		endpoints: newArena(g.ceilings[bpf.Endpoints], "max-endpoints", "endpoints"),
	}}
	t.frontends, t.counters = map[plan.FrontendKey]*frontend{}, map[RuleKey]counter{}
	t.revision, t.clusters = new(plan.Revision), map[plan.ClusterID]*cluster{}
	t.cover.pods = map[netip.Addr]*plan.Protection{}
	var errs [5]error
	t.heads, errs[0] = mapWords(objects.Heads)
	t.cursors, errs[1] = mapWords(objects.Clusters)
	t.barrier, errs[2] = newBarrier()
	t.lease, errs[3] = mapWords(objects.ShuntLease)
	t.clock, errs[4] = newKernelClock()
	if err := errors.Join(errs[:]...); err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

// Close leaves the rules in force. They cannot be changed afterwards.
func (t *Tables) Close() {
	t.growing.Lock()
	defer t.growing.Unlock()
	t.reclaiming.Lock()
	defer t.reclaiming.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return
	}
	t.leasing.Lock()
	defer t.leasing.Unlock()
	t.closed = true
	t.heads.unmap()
	t.cursors.unmap()
	t.lease.unmap()
	_, _ = t.barrier.outer.Close(), t.barrier.inner.Close()
}

// Apply replaces the rules. Once it is sure that they fit, and before any
// takes effect, it calls before, if that is set. After an error the old ones stay.
func (t *Tables) Apply(p *plan.Plan, before func()) error {
	// The next change reads these rules to learn what they used, and by then the caller may have edited its own.
	next := plan.RevisionOf(p)
	for _, f := range next.Frontends.All() {
		f.Rules = slices.Clone(f.Rules)
		for i, rule := range f.Rules {
			f.Rules[i] = new(*rule)
			f.Rules[i].Targets = slices.Clone(rule.Targets)
		}
	}
	return t.Revise(next, before)
}

// Revise is Apply at the cost of what differs from the revision in force.
func (t *Tables) Revise(next *plan.Revision, before func()) error {
	return t.change(func(u *update) error { return u.apply(next, before) })
}

// UpdateClusters replaces some clusters' endpoints, and leaves the rules alone.
func (t *Tables) UpdateClusters(clusters []*plan.Cluster) error {
	return t.change(func(u *update) error { return u.apply(u.revision.WithClusters(clusters), nil) })
}

// change runs an update, a second time if it lacked room that was about to be free.
func (t *Tables) change(run func(*update) error) error {
	t.changing.Lock()
	defer t.changing.Unlock()
	attempt := func(last bool) error {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.closed {
			return errClosed
		}
		u := &update{Tables: t, last: last, nextDatagrams: map[*cluster]map[netip.AddrPort]bool{}}
		err := run(u)
		if err != nil {
			u.abandon()
		}
		if len(t.retired) > 0 && !t.reclaimDue {
			t.reclaimDue = true
			go t.reclaim()
		}
		if used, _ := t.demand(0); err == nil && !t.growth.ahead && t.growth.crowded(used) {
			t.growth.ahead = true
			go t.growAhead()
		}
		return err
	}
	err := attempt(false)
	if errors.Is(err, errCramped) || errors.As(err, new(*LimitError)) {
		t.reclaim()
		err = attempt(true)
	}
	return err
}

func (t *Tables) reclaim() {
	t.reclaiming.Lock()
	defer t.reclaiming.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	retired := t.retired
	t.retired, t.reclaimDue = nil, false
	if t.closed || len(retired) == 0 {
		return
	}
	t.freeing = true
	t.mu.Unlock()
	err := t.barrier.wait()
	t.mu.Lock()
	if t.freeing = false; err != nil {
		t.retired = append(t.retired, retired...) // They are tried again after the next update.
		return
	}
	for _, e := range retired {
		e.release()
	}
}

// index returns the map that finds a key, with the key and the value for a slot.
func (t *Tables) index(key plan.FrontendKey, slot uint32) (*ebpf.Map, *bpf.ShuntDestination, uint64) {
	const beforeAddress = 32
	k := &bpf.ShuntDestination{
		PrefixLength: uint32(beforeAddress + mappedBits(key.Prefix)), Protocol: unix.IPPROTO_TCP,
		Port: key.Port, Address: toAddress(key.Prefix.Addr()),
	}
	if key.Transport == model.UDP {
		k.Protocol = unix.IPPROTO_UDP
	}
	if key.Prefix.Addr().Is4() {
		k.Ipv4 = 1
	}
	check := uint64(k.Port)<<16 | uint64(k.Protocol)
	if key.Prefix.IsSingleIP() {
		return t.objects.Addresses, k, hashAddress(k.Address, check)<<32 | uint64(slot)
	}
	return t.objects.Ranges, k, check<<32 | uint64(slot)
}
