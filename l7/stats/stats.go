// Package stats counts what the proxy does. Every label comes from the rules, never from a request.
package stats

import (
	"math"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config/plan"
	"shunt/internal/percore"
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

// Leg holds the counts of a Key.
type Leg struct {
	Key
	share  atomic.Uint64
	events [eventCount]atomic.Uint64
	counts percore.Parts[counts]
}

// counts is a part of a Leg's. What most exchanges change comes first, in one cache line with the lock.
type counts struct {
	ok             uint64
	time           time.Duration
	received, sent int64
	buckets        [len(Bounds) + 1]uint64
	others         map[Outcome]uint64
}

// SetShare records the fraction of its route's traffic that the rules give the destination.
func (l *Leg) SetShare(share float64) {
	if bits := math.Float64bits(share); l.share.Load() != bits {
		l.share.Store(bits)
	}
}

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
	part := l.counts.Lock()
	c := &part.Value
	c.buckets[bucket]++
	c.time, c.received, c.sent = c.time+took, c.received+max(received, 0), c.sent+sent
	switch {
	case outcome.Status == http.StatusOK && outcome.Reason == "":
		c.ok++
	case c.others == nil:
		c.others = map[Outcome]uint64{outcome: 1}
	default:
		c.others[outcome]++
	}
	part.Unlock()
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
	r := Row{Key: l.Key, Share: l.Share()}
	for i := range l.events {
		r.Events[i] = l.events[i].Load()
	}
	var ok uint64
	others := map[Outcome]uint64{}
	for c := range l.counts.All() {
		ok, r.Time, r.Received, r.Sent = ok+c.ok, r.Time+c.time, r.Received+c.received, r.Sent+c.sent
		for i, n := range c.buckets {
			r.Buckets[i] += n
		}
		for outcome, n := range c.others {
			others[outcome] += n
		}
	}
	if ok > 0 {
		r.Outcomes = append(r.Outcomes, Count{Outcome{Status: http.StatusOK}, ok})
	}
	for outcome, n := range others {
		r.Outcomes = append(r.Outcomes, Count{outcome, n})
	}
	return r
}

// Registry holds the Legs that have been asked for. The zero value is ready.
type Registry struct {
	legs sync.Map // Key to *Leg.
}

// Leg returns the same one for a key, from plan to plan.
func (r *Registry) Leg(key Key) *Leg {
	leg, ok := r.legs.Load(key)
	if !ok {
		leg, _ = r.legs.LoadOrStore(key, &Leg{Key: key})
	}
	return leg.(*Leg)
}

// Retain drops the Legs that the rules no longer have.
func (r *Registry) Retain(keep func(Key) bool) {
	for key := range r.legs.Range {
		if !keep(key.(Key)) {
			r.legs.Delete(key)
		}
	}
}

// Rows returns a copy of every Leg.
func (r *Registry) Rows() (rows []Row) {
	for _, leg := range r.legs.Range {
		rows = append(rows, leg.(*Leg).row())
	}
	return rows
}
