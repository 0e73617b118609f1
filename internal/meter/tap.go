package meter

import (
	"sync/atomic"
	"time"

	"shunt/internal/fair"
	"shunt/internal/percore"
)

// Tap counts for one workload.
type Tap struct {
	meter *Meter
	// book changes with the workload's labels, for its open connections too.
	book *atomic.Pointer[book]
	// arrival is set for a connection that the workload has taken.
	arrival Link
}

func (t *Tap) key(l Link, o Outcome) key {
	if t.arrival != (Link{}) {
		l = t.arrival
	} else if l.remote == (Link{}).remote {
		l.remote = t.meter.nowhere
	}
	return key{l, o}
}

// bounds are Envoy's, which Istio uses for milliseconds and for bytes alike. They are in thousandths.
var bounds = [...]uint64{
	500, 1e3, 5e3, 10e3, 25e3, 50e3, 100e3, 250e3, 500e3, 1000e3, 2500e3, 5000e3, 10000e3, 30000e3, 60000e3, 300000e3, 600000e3, 1800000e3, 3600000e3,
}

// A histogram is a count for each bound, one for the rest, and the sum.
const (
	sumAt         = len(bounds) + 1
	histogramSize = sumAt + 1
)

// observe takes a value in some thousandths of the histogram's unit.
func observe(histogram []uint64, value int64, thousandths uint64) {
	n, bucket := uint64(max(value, 0)), 0
	for bucket < len(bounds) && n*thousandths > bounds[bucket] {
		bucket++
	}
	histogram[bucket]++
	histogram[sumAt] += n
}

// Request counts one, with the bytes of the request and of its answer. It allocates only for the first of its kind.
func (t *Tap) Request(l Link, o Outcome, took time.Duration, received, sent int64) {
	k, b := t.key(l, o), t.book.Load()
	draft := b.drafts.Lock()
	counts := draft.Value[k]
	if counts == nil {
		draft.Unlock()
		b.addRequest(k, took, received, sent)
		return
	}
	observeRequest(counts, took, received, sent)
	draft.Unlock()
}

func observeRequest(counts []uint64, took time.Duration, received, sent int64) {
	observe(counts, took.Microseconds(), 1)
	observe(counts[histogramSize:], received, 1000)
	observe(counts[2*histogramSize:], sent, 1000)
}

// Traffic is what some connections have done. As in Istio, Sent went to the client, and Received came from it.
type Traffic struct{ Opened, Closed, Sent, Received uint64 }

// Connections counts some Traffic. Even with none, it keeps the series from expiring.
func (t *Tap) Connections(l Link, flags Flags, n Traffic) {
	t.book.Load().add(t.key(l, Outcome{Protocol: TCP, Flags: flags}), fair.Share.Take, []uint64{n.Opened, n.Closed, n.Sent, n.Received})
}

// Stream is an open connection, whose bytes are counted as they move.
type Stream struct {
	tap   *Tap
	link  Link
	moved func() (fromClient, toClient int64)
	part  *percore.Part[map[*Stream]bool]
	// These have been counted.
	fromClient, toClient int64
}

// Open counts a connection until Close. One that is inherited has been counted this far by another daemon.
func (t *Tap) Open(l Link, inherited bool, moved func() (fromClient, toClient int64)) *Stream {
	s := &Stream{tap: t, link: l, moved: moved}
	if inherited {
		s.fromClient, s.toClient = moved()
	} else {
		s.flush(Traffic{Opened: 1})
	}
	s.part = t.meter.streams.Lock()
	defer s.part.Unlock()
	if s.part.Value == nil {
		s.part.Value = map[*Stream]bool{}
	}
	s.part.Value[s] = true
	return s
}

// Close counts the last bytes, and the connection's end unless it goes on in another daemon.
func (s *Stream) Close(handedOn bool) {
	s.part.Lock()
	delete(s.part.Value, s)
	s.part.Unlock()
	if handedOn {
		s.flush(Traffic{})
	} else {
		s.flush(Traffic{Closed: 1})
	}
}

func (s *Stream) flush(n Traffic) {
	from, to := s.moved()
	n.Received, n.Sent = uint64(from-s.fromClient), uint64(to-s.toClient)
	s.fromClient, s.toClient = from, to
	s.tap.Connections(s.link, 0, n)
}

func (m *Meter) flushStreams() {
	for streams := range m.streams.All() {
		for s := range *streams {
			s.flush(Traffic{})
		}
	}
}
