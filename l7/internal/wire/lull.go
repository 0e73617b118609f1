package wire

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// longestLull bounds what a lull adds to any event of its poller. A request is at least two.
	longestLull = 200 * time.Microsecond
	// timerSlack is how much longer than it is asked to the kernel lets a thread sleep, by default.
	timerSlack = 50 * time.Microsecond
	// A lull is for at least leastGathered answers, and at most one in lullShare of those that are queued.
	leastGathered, lullShare = 2, 4
)

// Backlog watches the answers of a backend that takes many requests on one connection. Where it works through a queue of
// them, and sends each by itself, to wake for each would cost more than to serve it. So the poller then lets a few gather.
type Backlog struct {
	answers, queued int
	since           time.Duration
}

// Answered takes the number of requests that were sent after the one that has been answered, and still wait.
func (b *Backlog) Answered(queued int) { b.answers, b.queued = b.answers+1, queued }

// Pause is for the connection's reader, before it waits.
func (b *Backlog) Pause() {
	if b.answers == 0 || b.queued < leastGathered*lullShare {
		b.answers, b.since = 0, 0
		return
	}
	now := Now()
	if lull, t := b.lull(now), carriedTask(); lull > 0 && t != nil {
		t.carrier.lullUntil.Store(int64(now + lull))
	}
}

func (b *Backlog) lull(now time.Duration) time.Duration {
	gap, known := (now-b.since)/time.Duration(b.answers), b.since != 0
	b.answers, b.since = 0, now
	if lull := min(gap*time.Duration(b.queued/lullShare), longestLull); known && lull >= leastGathered*gap {
		return lull
	}
	return 0
}

// sitOut sleeps for what is left of a lull, which is nothing if the poller has had other work.
func (p *poller) sitOut() {
	until := time.Duration(p.lullUntil.Load())
	if until == 0 {
		return
	}
	p.lullUntil.Store(0)
	if left := until - Now() - timerSlack; left > 0 {
		length := unix.NsecToTimespec(int64(left))
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&length)), 0, 0)
	}
}
