package upstream

import (
	"net/netip"
	"strings"
	"sync"
	"time"

	"shunt/config/plan"
)

// FailureKind is how a try failed.
type FailureKind uint8

// The kinds of failure.
const (
	// FailedConnect includes a TLS handshake.
	FailedConnect FailureKind = iota
	FailedReset
	FailedTimeout
	FailedProtocol
	// FailedStatus is an answer of 5xx, or a gRPC status that stands for one.
	FailedStatus
	failureKinds
)

func (k FailureKind) String() string {
	return [failureKinds]string{"connect", "reset", "timeout", "protocol", "5xx"}[k]
}

const (
	// FailureWindow is how long a failure is remembered, to within one of its failureSlots.
	FailureWindow = 5 * time.Minute
	failureSlots  = 10
	slotLength    = FailureWindow / failureSlots
	// longestCause bounds text that may quote a backend.
	longestCause = 200
)

// failureLog is the recent failures of an endpoint. One that has never failed has none.
type failureLog struct {
	mu sync.Mutex
	// slots are a ring, whose newest is that of the latest failure.
	slots  [failureSlots]failureSlot
	newest int
	last   [failureKinds]time.Time
	causes [failureKinds]string
}

type failureSlot struct {
	began  time.Time
	counts [failureKinds]uint64
}

// Fail records a failed try, for operators. It has no part in ejection.
func (e *Endpoint) Fail(kind FailureKind, cause string) {
	if e.host == nil {
		return
	}
	if e.host.failures.Load() == nil {
		e.host.failures.CompareAndSwap(nil, new(failureLog))
	}
	log := e.host.failures.Load()
	log.mu.Lock()
	defer log.mu.Unlock()
	now := time.Now()
	if now.Sub(log.slots[log.newest].began) >= slotLength {
		log.newest = (log.newest + 1) % failureSlots
		log.slots[log.newest] = failureSlot{began: now}
	}
	log.slots[log.newest].counts[kind]++
	log.last[kind] = now
	if cause = cause[:min(len(cause), longestCause)]; cause != log.causes[kind] {
		log.causes[kind] = strings.Clone(cause)
	}
}

// Failure is the tries of one kind that have failed at an endpoint within FailureWindow.
type Failure struct {
	Cluster plan.ClusterID
	Address netip.AddrPort
	Kind    FailureKind
	Count   uint64
	// Last and Cause are those of the latest.
	Last  time.Time
	Cause string
}

// Failures returns those of every endpoint.
func (s *Set) Failures() (all []Failure) {
	now := time.Now()
	for id, c := range s.clusters.All() {
		c.mu.Lock()
		for address, h := range c.hosts {
			if log := h.failures.Load(); log != nil {
				all = log.appendRecent(all, Failure{Cluster: id, Address: address}, now)
			}
		}
		c.mu.Unlock()
	}
	return all
}

func (l *failureLog) appendRecent(all []Failure, f Failure, now time.Time) []Failure {
	l.mu.Lock()
	defer l.mu.Unlock()
	for kind := range failureKinds {
		f.Kind, f.Count, f.Last, f.Cause = kind, 0, l.last[kind], l.causes[kind]
		for _, slot := range l.slots {
			if now.Sub(slot.began) < FailureWindow {
				f.Count += slot.counts[kind]
			}
		}
		if f.Count > 0 {
			all = append(all, f)
		}
	}
	return all
}
