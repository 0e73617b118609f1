// Package memory keeps the daemon's heap close to what it holds.
//
// A large plan is long-lived, and traffic makes little garbage. So Go's default,
// which lets the heap double between collections, would buy no speed there.
package memory

import (
	"context"
	"runtime/debug"
	"time"
)

const (
	// quietTime is how long the rules must stay as they are before their garbage is returned.
	quietTime = time.Second
	// restTime keeps a stream of changes from forcing a collection after each.
	restTime = 30 * time.Second
)

// Return gives the garbage of each new plan back to the system, until ctx ends.
// The runtime would take minutes to, as little else makes it collect.
func Return(ctx context.Context, planned <-chan struct{}) {
	var due <-chan time.Time
	for rested := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-planned:
			due = time.After(max(quietTime, time.Until(rested)))
		case <-due:
			if starting.Swap(false) {
				Shrink()
			} else {
				debug.FreeOSMemory()
			}
			rested = time.Now().Add(restTime)
		}
	}
}
