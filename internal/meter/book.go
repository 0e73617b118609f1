package meter

import (
	"slices"
	"sync"
	"time"
	"unique"

	"shunt/internal/fair"
	"shunt/internal/percore"
)

// assured is how many series a workload may have even when others have used up the node's.
const assured = 16

// book holds the series of one Party of this node.
type book struct {
	meter *Meter
	party Party
	share fair.Share
	// drafts have the counts of the series in use that are yet to be added to them. Their locks come after mu.
	drafts percore.Parts[map[key][]uint64]

	mu     sync.Mutex
	series map[key]*series
	// dropped says that the Meter has it no more, though a connection still may.
	dropped bool
}

type key struct {
	Link
	outcome Outcome
}

// series is all those that have one set of labels.
type series struct {
	// counts are three histograms, or the four counters of TCP.
	counts []uint64
	// charged says that it holds a unit of its book's share, and touched that it has been used since the last sweep.
	charged, touched bool
	usedAt           time.Time
}

func countsOf(p Protocol) int {
	if p == TCP {
		return len(tcpNames)
	}
	return len(histograms) * histogramSize
}

// lock returns the book that now stands for b.
func (b *book) lock() *book {
	for b.mu.Lock(); b.dropped; b.mu.Lock() {
		b.mu.Unlock()
		b = b.meter.bookOf(b.party)
	}
	return b
}

// countsLocked returns those of a key, or of a coarse one if there is no room. Such are few, and are always given room.
func (b *book) countsLocked(k key, take func(fair.Share) bool) []uint64 {
	s := b.series[k]
	if s == nil {
		charged := take(b.share)
		if !charged && len(b.series) >= assured {
			b.meter.coarsened.Add(1)
			far := b.meter.nowhere
			if k.remote.Value().Inbound {
				far = b.meter.stranger
			}
			k = key{Link{remote: far}, k.outcome.coarse()}
		}
		if s = b.series[k]; s == nil {
			s = &series{counts: make([]uint64, countsOf(k.outcome.Protocol)), charged: charged}
			b.series[k] = s
		}
	}
	s.touched = true
	return s.counts
}

func (b *book) add(k key, take func(fair.Share) bool, counts []uint64) {
	b = b.lock()
	defer b.mu.Unlock()
	own := b.countsLocked(k, take)
	for i, n := range counts {
		own[i] += n
	}
}

// addRequest counts one that has found no draft, and begins a draft for the next.
func (b *book) addRequest(k key, took time.Duration, received, sent int64) {
	b = b.lock()
	defer b.mu.Unlock()
	counts := b.countsLocked(k, fair.Share.Take)
	if observeRequest(counts, took, received, sent); b.series[k] == nil {
		return
	}
	draft := b.drafts.Lock()
	defer draft.Unlock()
	if draft.Value == nil {
		draft.Value = map[key][]uint64{}
	}
	if draft.Value[k] == nil {
		draft.Value[k] = make([]uint64, len(counts))
	}
}

// foldLocked adds the drafts to their series, and drops those that had nothing to add. So no series expires while it has one.
func (b *book) foldLocked() {
	for drafts := range b.drafts.All() {
		for k, counts := range *drafts {
			if slices.Max(counts) == 0 {
				delete(*drafts, k)
				continue
			}
			s := b.series[k]
			for i, n := range counts {
				s.counts[i] += n
			}
			clear(counts)
			s.touched = true
		}
	}
}

// sweep reports whether the book is dropped. present holds the destinations that are still endpoints.
func (b *book) sweep(now time.Time, owned bool, present map[unique.Handle[remote]]bool) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.foldLocked()
	for k, s := range b.series {
		if s.touched {
			s.touched, s.usedAt = false, now
		}
		patience := linger
		switch far := k.remote.Value(); {
		case !owned:
		case present[k.remote]:
			continue
		case far.Inbound || far.Party == nobody:
			patience = neglect
		}
		if now.Sub(s.usedAt) >= patience {
			if delete(b.series, k); s.charged {
				b.share.Give()
			}
		}
	}
	b.dropped = !owned && len(b.series) == 0
	return b.dropped
}
