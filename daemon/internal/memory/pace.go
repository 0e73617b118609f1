package memory

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync/atomic"
	"time"
)

const (
	// A busy heap may grow by headroom between collections, but at most double, and at least by busyPercent.
	headroom    = 32 << 20
	busyPercent = 30
	// frugalHeadroom and leastPercent replace them where every node pays for a large cluster.
	frugalHeadroom = 20 << 20
	// Any heap may grow by leastRoom, and by leastPercent.
	leastRoom    = 1 << 20
	leastPercent = 10
	// busyRate is the bytes of garbage a second that earn a heap room to double. Less earns its share
	// of that, which keeps the collector under 1% of a core.
	busyRate = 4 << 20
	// largeStart is the size from which a heap has the least room while it starts, since that is its peak.
	largeStart = 128 << 20
)

// starting holds from Pace until the first plan has settled.
var starting atomic.Bool

// heapState is what a collection has found.
type heapState struct {
	live, rate       uint64
	frugal, starting bool
}

// noteGarbage counts the earlier rate as one more second, so that a scrape's brief burst is not taken for a load.
func (h *heapState) noteGarbage(bytes uint64, in time.Duration) {
	h.rate = uint64(float64(h.rate+bytes) / (1 + in.Seconds()))
}

// percent is how much the heap may grow before the next collection.
func (h heapState) percent() int {
	share := func(room uint64) uint64 { return 100 * room / max(h.live, 1) }
	most := max(share(headroom), busyPercent)
	switch {
	case h.frugal:
		most = share(frugalHeadroom)
	case h.starting:
		most = share(min(headroom, largeStart-min(h.live, largeStart)))
	}
	if !h.starting {
		most = min(most, max(100*h.rate/busyRate, share(leastRoom)))
	}
	// Setting it stops the world, so small changes are not worth it.
	return int(min(100, max(most, leastPercent))) / 5 * 5
}

// Pace sets the collector's pace after each collection, unless GOGC does.
func Pace(frugal bool) {
	if starting.Store(true); os.Getenv("GOGC") != "" {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	h, last, allocated := heapState{frugal: frugal}, time.Now(), uint64(0)
	var again func(percent int)
	again = func(percent int) {
		metrics.Read(samples)
		h.live, h.starting = samples[0].Value.Uint64(), starting.Load()
		h.noteGarbage(samples[1].Value.Uint64()-allocated, time.Since(last))
		last, allocated = time.Now(), samples[1].Value.Uint64()
		if next := h.percent(); next != percent {
			percent = next
			debug.SetGCPercent(percent)
		}
		// Each stage of a start has its own code, which need not add to the peak.
		if h.starting && h.live > largeStart/2 {
			unmapBinary()
		}
		runtime.AddCleanup(new(*byte), again, percent)
	}
	again(100)
}
