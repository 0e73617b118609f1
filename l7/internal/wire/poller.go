// Package wire is the sockets and buffers under the HTTP engines.
//
// Go's own poller makes a reader try its socket before it may wait, which costs
// a failed read for each message, and it cannot tell that a peer has left
// without a goroutine reading. So these sockets sit in epoll sets of their own.
package wire

import (
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// maxPollers bounds their descriptors. Up to it there is one for each core, since under load they do most of the work.
	maxPollers = 32
	// These mark the events of Go's own set, and of the metronome.
	foreignSlot, beatSlot = -1, -2
)

type poller struct {
	fd    int
	batch batch
	beat  metronome
	// turn is odd while a task is being carried. Whoever then makes it even has the seat.
	turn atomic.Uint64
	// lullUntil is by Now, or 0.
	lullUntil atomic.Int64
	// These belong to the watchdog.
	seat     *seat
	seenTurn uint64

	// These belong to the seat. Of the tasks that are due, those from next on have yet to run, and the callers are due once their calls are made.
	due, callers []*task
	next         int
	calls        []*call
	// woken counts the goroutines that have been, or soon will be.
	woken  int
	events [256]unix.EpollEvent

	mu sync.Mutex
	// conns is indexed by slot.
	conns     []*Conn
	freeSlots []int32
	serial    int32
	spare     []*task
	// unused counts the first of spare, which no job has needed since the last trim.
	unused   int
	trimming bool
	// roused are due next, for the sake of tasks that it has carried.
	roused []*task
}

var pollers struct {
	starting sync.Mutex
	all      atomic.Pointer[[]*poller]
	complete atomic.Bool
	next     atomic.Uint32
}

func allPollers() []*poller {
	if all := pollers.all.Load(); all != nil {
		return *all
	}
	return nil
}

// Start starts the pollers, which run for ever. It is not needed, but lets them open their descriptors before traffic can use all up.
func Start() { _ = startPollers() }

func nextPoller() (*poller, error) {
	// Now and then, since the number of cores can grow.
	next := pollers.next.Add(1)
	if !pollers.complete.Load() || next%1024 == 0 {
		if err := startPollers(); len(allPollers()) == 0 {
			return nil, err
		}
	}
	all := allPollers()
	return all[next%uint32(len(all))], nil
}

func startPollers() error {
	pollers.starting.Lock()
	defer pollers.starting.Unlock()
	for len(allPollers()) < min(runtime.GOMAXPROCS(0), maxPollers) {
		p, err := startPoller()
		if err != nil {
			return err
		}
		pollers.all.Store(new(append(allPollers(), p)))
	}
	pollers.complete.Store(true)
	return nil
}

func startPoller() (*poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	_ = unix.SetNonblock(fd, true) // So that NewFile hands it to Go's poller.
	duplicate, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		_ = unix.Close(fd)
		return nil, os.NewSyscallError("dup", err)
	}
	p := &poller{fd: fd, beat: newMetronome(fd)}
	p.batch.ring = newRing()
	p.sit(duplicate)
	return p, nil
}

// news is what a poller has gathered. events counts those of sockets, and foreign says that Go's own set has some.
type news struct {
	events                     int
	foreign, beat, interrupted bool
}

// gather takes the events that have come, or waits for one: it wakes their goroutines, and makes their tasks due.
// The scheduler is not told of the wait. It would soon hand the core to another thread, and it can still interrupt with a signal.
func (p *poller) gather(wait bool) (got news) {
	var timeout int
	if wait {
		timeout = -1
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.fd), uintptr(unsafe.Pointer(&p.events)), uintptr(len(p.events)), uintptr(timeout), 0, 0)
	if errno != 0 {
		return news{interrupted: errno == unix.EINTR}
	}
	p.mu.Lock()
	for _, event := range p.events[:n] {
		switch event.Fd {
		case foreignSlot:
			got.foreign = true
		case beatSlot:
			got.beat = true
		default:
			if got.events++; p.conns[event.Fd] != nil && p.conns[event.Fd].serial == event.Pad {
				reader, writer := p.conns[event.Fd].alert(event.Events)
				p.rouse(reader)
				p.rouse(writer)
			}
		}
	}
	if p.mu.Unlock(); got.beat {
		p.beat.heard()
	}
	return got
}

func (p *poller) rouse(w *waiter) {
	switch {
	case w == nil:
	case w.task != nil:
		p.due = append(p.due, w.task)
	default:
		p.woken++
		w.wakes <- struct{}{}
	}
}

// add knows a connection by a serial number too, since an event may outlive its descriptor and its slot.
func (p *poller) add(c *Conn) error {
	p.mu.Lock()
	if last := len(p.freeSlots) - 1; last >= 0 {
		c.slot, p.freeSlots = p.freeSlots[last], p.freeSlots[:last]
	} else {
		c.slot, p.conns = int32(len(p.conns)), append(p.conns, nil)
	}
	p.serial = max(p.serial+1, 1)
	c.poller, c.serial, p.conns[c.slot] = p, p.serial, c
	p.mu.Unlock()
	return os.NewSyscallError("epoll_ctl", p.control(unix.EPOLL_CTL_ADD, c))
}

func (p *poller) control(operation int, c *Conn) error {
	event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLOUT | unix.EPOLLPRI | unix.EPOLLRDHUP | unix.EPOLLET, Fd: c.slot, Pad: c.serial}
	return unix.EpollCtl(p.fd, operation, c.fd, &event)
}

// remove leaves the set to close(2), unless another process may hold the socket too.
func (p *poller) remove(c *Conn) {
	if c.marks.Load()&lent != 0 {
		_ = unix.EpollCtl(p.fd, unix.EPOLL_CTL_DEL, c.fd, nil)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.conns[c.slot], p.freeSlots = nil, append(p.freeSlots, c.slot)
}

func (p *poller) size() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.conns) - len(p.freeSlots)
}
