// Package meter keeps Istio's standard series. Their labels come from workloads and rules, never from a request.
package meter

import (
	"iter"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unique"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/fair"
	"shunt/internal/percore"
)

const (
	// linger is how long a series outlasts a workload at either end, so that its last counts are scraped.
	linger = 2 * time.Minute
	// neglect is how long one stays unused where the node cannot tell whether the other end still exists.
	neglect = time.Hour
)

// Options configure a Meter.
type Options struct {
	// Cluster is the value of source_cluster and destination_cluster.
	Cluster string
	// Limit bounds the sets of labels. Past its share of them, a workload's traffic is counted under a few coarse ones.
	Limit int
}

// Rules is what a Meter asks of the plan in force.
type Rules interface {
	// Cluster returns one with its present endpoints, or nil.
	Cluster(plan.ClusterID) *plan.Cluster
	// Clusters yields those of a namespace likewise.
	Clusters(namespace string) iter.Seq[*plan.Cluster]
	Listeners() iter.Seq[*plan.Listener]
}

// Meter is safe for concurrent use.
type Meter struct {
	opts   Options
	shares *fair.Pool
	// nowhere and beyond stand for no known service and for whatever was dialled, and stranger for an unknown caller.
	nowhere, beyond, stranger unique.Handle[remote]
	coarsened                 atomic.Uint64
	// views holds a *view for each plan.ClusterID that has had traffic. viewing is held to replace one.
	views   sync.Map
	viewing sync.Mutex
	// entries remembers what servicesAt has found.
	entries sync.Map

	// frozen is what is shown once a successor has the counts. showing guards it, and comes before the locks below.
	showing sync.Mutex
	frozen  *[]row

	// The locks of streams come before mu, and that before a book's.
	streams percore.Parts[map[*Stream]bool]

	mu       sync.RWMutex
	books    map[Party]*book
	serial   uint64
	accounts map[uint64]*account
}

// account is an enrolled cgroup.
type account struct {
	tap *Tap
	// left is zero while it is enrolled.
	left time.Time
}

// New returns a Meter with no series.
func New(opts Options) *Meter {
	opts.Cluster = word(opts.Cluster)
	return &Meter{
		opts: opts, shares: fair.New(opts.Limit), books: map[Party]*book{}, accounts: map[uint64]*account{},
		nowhere: destination(nobody, noService), beyond: destination(nobody, passthrough), stranger: unique.Make(remote{Party: nobody, Called: noService, Inbound: true}),
	}
}

// Enrol names the workload of an account. The name may be empty.
func (m *Meter) Enrol(id uint64, caller model.Caller, name string) {
	tap := m.newTap(PartyOf(caller.Namespace, caller.Labels, name))
	m.mu.Lock()
	defer m.mu.Unlock()
	if a := m.accounts[id]; a != nil {
		a.tap.book.Store(tap.book.Load())
		tap = a.tap
	}
	m.accounts[id] = &account{tap: tap}
}

// Dismiss lets the series of an account expire, unless a replica shares them. The Meter may be nil.
func (m *Meter) Dismiss(id uint64) {
	if m == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if a := m.accounts[id]; a != nil {
		a.left = time.Now()
	}
}

// Account returns nil unless one is enrolled, or was until lately.
func (m *Meter) Account(id uint64) *Tap {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if a := m.accounts[id]; a != nil {
		return a.tap
	}
	return nil
}

// Tap returns that of an account, or else that of a listener, which is not enrolled and calls as the caller.
func (m *Meter) Tap(id uint64, caller model.Caller) *Tap {
	if tap := m.Account(id); tap != nil {
		return tap
	}
	return m.newTap(gatewayOf(caller))
}

func (m *Meter) newTap(party Party) *Tap {
	tap := &Tap{meter: m, book: new(atomic.Pointer[book])}
	tap.book.Store(m.bookOf(party))
	return tap
}

func (m *Meter) bookOf(party Party) *book {
	m.mu.RLock()
	b := m.books[party]
	if m.mu.RUnlock(); b != nil {
		return b
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.books[party] == nil {
		m.serial++
		m.books[party] = &book{meter: m, party: party, share: m.shares.Of(m.serial), series: map[key]*series{}}
	}
	return m.books[party]
}

// Sweep drops the series whose workloads have gone. It is to be called every few seconds.
func (m *Meter) Sweep(rules Rules) {
	m.flushStreams()
	m.entries.Clear()
	now, present, owned := time.Now(), m.sweepViews(rules), map[Party]bool{}
	for l := range rules.Listeners() {
		owned[gatewayOf(l.Caller)] = true
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for id, a := range m.accounts {
		if a.left.IsZero() {
			owned[a.tap.book.Load().party] = true
		} else if now.Sub(a.left) >= linger {
			delete(m.accounts, id)
		}
	}
	for party, b := range m.books {
		if b.sweep(now, owned[party], present) {
			delete(m.books, party)
		}
	}
}

// rows returns a copy of every series.
func (m *Meter) rows() (rows []row) {
	m.flushStreams()
	m.mu.Lock()
	books := slices.Collect(maps.Values(m.books))
	m.mu.Unlock()
	for _, b := range books {
		b.mu.Lock()
		b.foldLocked()
		for k, s := range b.series {
			rows = append(rows, row{labels{b.party, k.proof, k.remote.Value(), k.outcome}, slices.Clone(s.counts)})
		}
		b.mu.Unlock()
	}
	return rows
}

// NoteCoarsened counts connections that came with no destination, for want of room in the kernel.
func (m *Meter) NoteCoarsened(connections uint64) { m.coarsened.Add(connections) }

// Usage returns how many sets of labels there are, of how many, and how often one was refused.
func (m *Meter) Usage() (used, limit int, coarsened uint64) {
	used, limit = m.shares.Used()
	return used, limit, m.coarsened.Load()
}
