package ratelimit

import (
	"math"
	"sync"
	"time"
)

// A table has sets of ways counters each: 131,072 in all, in 2 MiB.
const (
	sets  = 8192
	ways  = 16
	locks = 64
)

// counters is a table of fixed size, allocated at its first use. A key lives in
// one set. When that is full, the lowest count in it is forgotten, so a client
// that is near its limit outlasts any number of values that are seen once.
type counters struct {
	allocate sync.Once
	sets     *[sets][ways]counter
	locks    [locks]sync.Mutex
}

type counter struct {
	key uint64
	// end is the Unix time at which the window closes.
	end   uint32
	count uint32
}

// add counts a key in the current window of so many seconds, and returns the new count.
func (c *counters) add(key uint64, unit uint32, clock func() time.Time) uint32 {
	c.allocate.Do(func() { c.sets = new([sets][ways]counter) })
	set, lock := &c.sets[key%sets], &c.locks[key%sets%locks]
	lock.Lock()
	defer lock.Unlock()

	// The clock is read under the lock, so that a slow caller cannot bring a closed window back.
	now := uint32(clock().Unix())
	end := now - now%unit + unit
	slot := &set[0]
	for i := range set {
		if set[i].key == key {
			slot = &set[i]
			break
		}
		if set[i].worth(now) < slot.worth(now) {
			slot = &set[i]
		}
	}
	if slot.key != key || slot.end != end {
		*slot = counter{key: key, end: end}
	}
	if slot.count < math.MaxUint32 {
		slot.count++
	}
	return slot.count
}

func (c *counter) worth(now uint32) uint32 {
	if c.end <= now {
		return 0
	}
	return c.count
}
