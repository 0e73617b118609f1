// Package memory keeps the daemon's heap close to what it holds.
//
// A large plan is long-lived, and traffic makes little garbage. So Go's default,
// which lets the heap double between collections, would buy no speed there.
package memory

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"time"
)

const (
	// The heap may grow by headroom between collections, but at most double, and at least by leastPercent.
	headroom     = 32 << 20
	leastPercent = 30
	// These replace them where every node pays for a large cluster, which takes more CPU time for a large plan.
	frugalHeadroom, frugalPercent = 20 << 20, 10
	// quietTime is how long the rules must stay as they are before their garbage is returned.
	quietTime = time.Second
	// restTime keeps a stream of changes from forcing a collection after each.
	restTime = 30 * time.Second
)

func percentFor(live, room, least uint64) int {
	return int(min(100, max(least, 100*room/max(live, 1))))
}

// Pace sets the collector's pace after each collection, unless GOGC does.
func Pace(frugal bool) {
	if os.Getenv("GOGC") != "" {
		return
	}
	room, least := uint64(headroom), uint64(leastPercent)
	if frugal {
		room, least = frugalHeadroom, frugalPercent
	}
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	var again func(percent int)
	again = func(percent int) {
		metrics.Read(sample)
		// Setting it stops the world, so small changes are not worth it.
		if next := percentFor(sample[0].Value.Uint64(), room, least) / 10 * 10; next != percent {
			percent = next
			debug.SetGCPercent(percent)
		}
		runtime.AddCleanup(new(*byte), again, percent)
	}
	again(100)
}

// Return gives the garbage of each new plan back to the system, until ctx ends.
// The runtime would take minutes to, as little else makes it collect.
func Return(ctx context.Context, planned <-chan struct{}) {
	var due <-chan time.Time
	var started sync.Once
	for rested := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-planned:
			due = time.After(max(quietTime, time.Until(rested)))
		case <-due:
			debug.FreeOSMemory()
			started.Do(unmapBinary)
			rested = time.Now().Add(restTime)
		}
	}
}
