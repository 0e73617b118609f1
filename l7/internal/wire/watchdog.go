package wire

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// watchEvery is how long, at least, a task may hold its poller. At twice that it has lost it.
	watchEvery = 20 * time.Millisecond
	// idleLooks is after how many looks that find no task at work the watchdog sleeps.
	idleLooks = 50
)

// watcher gives a new seat to a poller whose task has blocked with no call of Aside, as on a log that nobody reads.
type watcher struct {
	armed atomic.Bool
	off   atomic.Int32

	mu    sync.Mutex
	timer *time.Timer
	idle  int
}

var watchdog watcher

// Unwatched is for tests. Until restore is called, a task that blocks holds its poller for as long as it does.
func Unwatched() (restore func()) {
	watchdog.off.Add(1)
	return func() { watchdog.off.Add(-1) }
}

func (w *watcher) arm() {
	if w.armed.Load() {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.armed.Swap(true) {
		return
	}
	if w.idle = 0; w.timer == nil {
		w.timer = time.AfterFunc(watchEvery, w.look)
	} else {
		w.timer.Reset(watchEvery)
	}
}

func (w *watcher) look() {
	w.mu.Lock()
	defer w.mu.Unlock()
	// Before the turns are read, so that a poller either shows its turn or arms the watchdog again.
	if w.idle++; w.idle >= idleLooks {
		w.armed.Store(false)
	}
	for _, p := range allPollers() {
		turn := p.turn.Load()
		if turn%2 == 1 && turn == p.seenTurn && w.off.Load() == 0 {
			p.reseat(turn)
		}
		if turn%2 == 1 || turn != p.seenTurn {
			p.seenTurn, w.idle = turn, 0
		}
	}
	if w.idle < idleLooks {
		w.armed.Store(true)
		w.timer.Reset(watchEvery)
	}
}
