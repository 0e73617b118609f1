package wire

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// AnyLane leaves the choice of a poller to the package.
const AnyLane = -1

var spareConns = sync.Pool{New: func() any { return new(Conn) }}

// duplicate returns a Conn that no poller watches yet.
func duplicate(of io.Closer) (*Conn, error) {
	socket, ok := of.(syscall.Conn)
	if !ok {
		return nil, errors.New("the connection is no socket")
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil, err
	}
	c := new(Conn)
	c.marks.Or(lent)
	closed := raw.Control(func(fd uintptr) { c.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err = errors.Join(closed, os.NewSyscallError("dup", err)); err != nil {
		return nil, err
	}
	return c, nil
}

// AsAccepted returns the Conn if it is as a Listener gives it, and otherwise nil.
func AsAccepted(conn net.Conn) *Conn {
	if c, ok := conn.(*Conn); ok && c.channel == nil && !c.isWatched() {
		return c
	}
	return nil
}

func (c *Conn) isWatched() bool { return c.serial != 0 }

// Ends returns the two addresses.
func (c *Conn) Ends() (local, remote netip.AddrPort) { return c.local, c.remote }

// Lane tells which poller watches the connection.
func (c *Conn) Lane() int { return max(0, slices.Index(allPollers(), c.poller)) }

// choosePoller leaves an accepted connection with its listener's, unless another has clearly fewer.
func (c *Conn) choosePoller() error {
	next, err := nextPoller()
	if err == nil && (c.poller == nil || c.poller != next && c.poller.size() > next.size()+homeBias) {
		c.poller = next
	}
	return err
}

// Watch gives a connection to a poller. It comes before any read or write.
func (c *Conn) Watch() error { return c.watchOn(AnyLane) }

func (c *Conn) watchOn(lane int) error {
	if all := allPollers(); 0 <= lane && lane < len(all) {
		c.poller = all[lane]
	} else if err := c.choosePoller(); err != nil {
		return err
	}
	return c.poller.add(c)
}

// Start is Watch and Run in one, and returns at once. The poller runs the job from its first line, so no goroutine is woken for it.
func (c *Conn) Start(job func()) {
	if currentGoroutine() == 0 || c.choosePoller() != nil {
		if c.control("watch", func(int) error { return c.Watch() }) != nil {
			c.Cut()
		}
		go job()
		return
	}
	t := c.poller.takeTask()
	t.job, c.task, c.drained = job, t, true
	// A new socket's first event comes at once, and says that there is room to write. It tells of any data too.
	// The job may have ended before add returns, and its Close then waits for the lock.
	c.using.RLock()
	waits := !c.closed && c.out.state.CompareAndSwap(nil, &t.waiter)
	failed := !waits || c.poller.add(c) != nil
	if c.using.RUnlock(); failed {
		c.marks.Or(lent)
		c.Cut()
	}
	if !waits {
		go t.alone()
	}
}

// HasTask reports whether Start or Run has given it one.
func (c *Conn) HasTask() bool { return c.task != nil }

// Recycle takes a closed Conn of which its caller has the only reference, but for those that the Conn itself has given out.
// It reports false if there are such, and then leaves it to the collector.
func (c *Conn) Recycle() bool {
	if !c.closed || c.marks.Load()&lent != 0 {
		return false
	}
	*c = Conn{}
	spareConns.Put(c)
	return true
}
