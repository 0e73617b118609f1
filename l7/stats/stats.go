// Package stats counts what the proxy does. Every label comes from the rules, never from a request.
package stats

import (
	"maps"
	"math"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config/plan"
)

// Bounds are the upper ends of the latency buckets. One more holds the rest.
var Bounds = [...]time.Duration{
	250 * time.Microsecond, 500 * time.Microsecond, time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond,
	500 * time.Millisecond, time.Second, 2500 * time.Millisecond, 10 * time.Second, time.Minute,
}

// Key names a route's traffic to one destination.
type Key struct {
	Service     string         `json:"service"`
	Route       string         `json:"route"`
	StatPrefix  string         `json:"statPrefix,omitempty"`
	Destination plan.ClusterID `json:"destination"`
	// Relayed counts connections, not requests.
	Relayed bool `json:"relayed,omitempty"`
}

// Outcome is how a request or a relayed connection ended.
type Outcome struct {
	// Status is 0 if there was no answer.
	Status int `json:"status"`
	// Reason is set if the proxy answered, or cut the exchange short.
	Reason string `json:"reason,omitempty"`
}

// Event is something that happens on the way.
type Event uint8

// The events of a request.
const (
	Retried Event = iota
	RetryRefused
	Delayed
	Aborted
	Mirrored
	MirrorDropped
	eventCount
)

// Leg holds the counts of a Key. Its methods take no lock for an answer of 200.
type Leg struct {
	Key
	share          atomic.Uint64
	ok             atomic.Uint64
	buckets        [len(Bounds) + 1]atomic.Uint64
	time           atomic.Int64
	received, sent atomic.Int64
	events         [eventCount]atomic.Uint64

	mu     sync.Mutex
	others map[Outcome]uint64
}

// SetShare records the fraction of its route's traffic that the rules give the destination.
func (l *Leg) SetShare(share float64) { l.share.Store(math.Float64bits(share)) }

// Share returns what SetShare was given, or 0.
func (l *Leg) Share() float64 { return math.Float64frombits(l.share.Load()) }

// Note counts an event.
func (l *Leg) Note(e Event) { l.events[e].Add(1) }

// Finish counts an exchange, with the body bytes that the client sent and was sent.
func (l *Leg) Finish(outcome Outcome, took time.Duration, received, sent int64) {
	bucket := 0
	for bucket < len(Bounds) && took > Bounds[bucket] {
		bucket++
	}
	l.buckets[bucket].Add(1)
	l.time.Add(int64(took))
	if l.sent.Add(sent); received > 0 {
		l.received.Add(received)
	}
	if outcome.Status == http.StatusOK && outcome.Reason == "" {
		l.ok.Add(1)
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.others[outcome]++
}

// Count is how often there was an Outcome.
type Count struct {
	Outcome
	Count uint64 `json:"count"`
}

// Row is a copy of a Leg.
type Row struct {
	Key
	Share    float64 `json:"share"`
	Outcomes []Count `json:"outcomes"`
	// Buckets follow Bounds, and are not cumulative.
	Buckets  [len(Bounds) + 1]uint64 `json:"buckets"`
	Time     time.Duration           `json:"nanoseconds"`
	Received int64                   `json:"receivedBytes"`
	Sent     int64                   `json:"sentBytes"`
	Events   [eventCount]uint64      `json:"-"`
}

func (l *Leg) row() Row {
	r := Row{Key: l.Key, Share: l.Share(), Time: time.Duration(l.time.Load()), Received: l.received.Load(), Sent: l.sent.Load()}
	for i := range l.buckets {
		r.Buckets[i] = l.buckets[i].Load()
	}
	for i := range l.events {
		r.Events[i] = l.events[i].Load()
	}
	if ok := l.ok.Load(); ok > 0 {
		r.Outcomes = append(r.Outcomes, Count{Outcome{Status: http.StatusOK}, ok})
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for outcome, n := range l.others {
		r.Outcomes = append(r.Outcomes, Count{outcome, n})
	}
	return r
}

// Registry holds the Legs that have been asked for. The zero value is ready.
type Registry struct {
	mu   sync.Mutex
	legs map[Key]*Leg
}

// Leg returns the same one for a key, from plan to plan.
func (r *Registry) Leg(key Key) *Leg {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.legs == nil {
		r.legs = map[Key]*Leg{}
	}
	if r.legs[key] == nil {
		r.legs[key] = &Leg{Key: key, others: map[Outcome]uint64{}}
	}
	return r.legs[key]
}

func (r *Registry) all() []*Leg {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.legs))
}

// Retain drops the Legs that the rules no longer have.
func (r *Registry) Retain(keep func(Key) bool) {
	for _, leg := range r.all() {
		if !keep(leg.Key) {
			r.mu.Lock()
			delete(r.legs, leg.Key)
			r.mu.Unlock()
		}
	}
}

// Rows returns a copy of every Leg.
func (r *Registry) Rows() (rows []Row) {
	for _, leg := range r.all() {
		rows = append(rows, leg.row())
	}
	return rows
}
