package wire

import (
	"runtime"
	"sync"
	"sync/atomic"
	"unsafe"
)

const (
	// leastBatch is the number of sockets that must be ready at once for a batch to pay for its switches.
	leastBatch = 4
	// batchRounds covers a read and the write that follows from it.
	batchRounds = 2
)

// call is a read or a write that waits for its turn in a batch.
type call struct {
	conn   *Conn
	data   unsafe.Pointer
	size   uint32
	flags  uint32
	n      int32
	number uint16
	made   bool
	err    error
	done   sync.WaitGroup
}

// batch gathers the system calls of the goroutines that a poller has just woken.
//
// A trip through the TCP stack leaves the CPU's caches and predictors cold for the
// proxy's code, and the other way round. So under load, each runs for many sockets in a row,
// and where io_uring is allowed, a whole batch takes one system call.
type batch struct {
	// ring may be nil. It belongs to the poller.
	ring  *ring
	open  atomic.Bool
	mu    sync.Mutex
	calls []*call
	spare []*call
}

// join leaves the call unmade if the batch has closed.
func (b *batch) join(c *call) {
	b.mu.Lock()
	if !b.open.Load() {
		b.mu.Unlock()
		return
	}
	c.done.Add(1)
	b.calls = append(b.calls, c)
	b.mu.Unlock()
	c.done.Wait()
}

// run yields to the goroutines that can run, and then makes the calls that they have left.
func (b *batch) run() {
	b.open.Store(true)
	for round := 1; round <= batchRounds; round++ {
		runtime.Gosched()
		b.mu.Lock()
		calls := b.calls
		b.calls = b.spare
		b.open.Store(round < batchRounds)
		b.mu.Unlock()
		b.perform(calls)
		for _, c := range calls {
			c.done.Done()
		}
		clear(calls)
		b.spare = calls[:0]
	}
}

func (b *batch) perform(calls []*call) {
	for i := 0; b.ring != nil && i+1 < len(calls); i += ringSize {
		b.ring.do(calls[i:min(len(calls), i+ringSize)])
	}
	for _, c := range calls {
		if !c.made {
			n, err := c.conn.transfer(uintptr(c.number), c.data, uintptr(c.size), uintptr(c.flags))
			c.made, c.n, c.err = true, int32(n), err
		}
	}
}

// batched is transfer, in a batch if one is being gathered.
func (c *Conn) batched(d *direction, number uintptr, data unsafe.Pointer, size, flags uintptr) (int, error) {
	t := carriedTask()
	if t != nil {
		if t.calls++; t.calls > mostCalls {
			Aside()
			t.calls = 0
			t = nil
		}
	}
	if call := &d.call; c.channel == nil && (t != nil && t.batched && !d.locking || t == nil && c.poller.batch.open.Load()) {
		call.conn, call.number, call.data, call.size, call.flags, call.made = c, uint16(number), data, uint32(size), uint32(flags), false
		if t != nil {
			t.post(call)
		} else {
			c.poller.batch.join(call)
		}
		if call.data = nil; call.made {
			return int(call.n), call.err
		}
	}
	return c.transfer(number, data, size, flags)
}
