package wire

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The bits of Conn.events.
const (
	sawFIN uint32 = 1 << iota
	sawReset
	sawUrgent // A read stops short at urgent data.
)

// The bits of Conn.marks.
const (
	// lent says that another process may have the socket, or that a goroutine which the Conn has started may have it.
	lent uint32 = 1 << iota
	stalled
)

// Conn is a TCP connection, or a Channel that stands for one. One goroutine may read it while another writes.
// Only Close ends it in order: if the process dies first, the kernel resets it.
type Conn struct {
	fd           int
	slot, serial int32
	events       atomic.Uint32
	// blocked says that a write waits for room.
	blocked       atomic.Bool
	poller        *poller
	local, remote netip.AddrPort
	in, out       direction
	onHangup      atomic.Pointer[func()]
	// channel, if set, takes the place of fd and poller.
	channel     Channel
	beforeClose func()
	// task is that of Run, and is for the reader only while resting is set.
	task *task
	// written counts the bytes that the kernel has taken. It changes only while using is held.
	written atomic.Int64
	// failure is the errno of the first one. spliced says that it may be lost, since a splice that has moved bytes reports none.
	failure atomic.Uint32
	spliced atomic.Bool
	marks   atomic.Uint32
	// guarded says that SO_LINGER is 0 only until Close.
	guarded atomic.Bool
	// hurried says that a write fails rather than wait.
	hurried atomic.Bool
	// drained says that a read would find nothing, and starved makes one time out. They belong to the reader.
	drained, starved, resting bool
	// using is held for reading around each system call, so that fd is not reused under it. It guards closed.
	closed   bool
	using    sync.RWMutex
	patience time.Duration

	// These belong to the writer. blockedAt is what it had written when it began to wait, and blockedSince is by Now.
	blockedAt    int64
	blockedSince time.Duration
}

// direction is what a reader or a writer waits for.
type direction struct {
	readiness
	expired atomic.Bool
	// locking says that a call holds a lock which the other direction may need, and so is not put off. See Duplex.
	locking bool
	// probe takes the byte that quiet looks at.
	probe byte
	call  call

	mu    sync.Mutex
	alarm *alarm
}

// Adopt takes over a TCP connection, which it closes whatever the outcome.
func Adopt(conn net.Conn) (*Conn, error) { return AdoptOn(conn, AnyLane) }

// AdoptOn is Adopt onto the poller of another connection's Lane.
func AdoptOn(conn net.Conn, lane int) (*Conn, error) {
	if c, ok := conn.(*Conn); ok {
		if c.channel != nil || c.isWatched() {
			return c, nil
		}
		if err := c.watchOn(lane); err != nil {
			_ = c.Close()
			return nil, err
		}
		return c, nil
	}
	c, err := borrowOn(conn, lane)
	if err == nil {
		c.guarded.Store(setLinger(c.fd, 0) == nil)
	}
	return c, err
}

// Borrow is Adopt for a socket that another process may still be using. It leaves SO_LINGER alone, and so does Close.
func Borrow(conn net.Conn) (*Conn, error) { return borrowOn(conn, AnyLane) }

func borrowOn(conn net.Conn, lane int) (*Conn, error) {
	defer conn.Close()
	c, err := duplicate(conn)
	if err != nil {
		return nil, err
	}
	c.local, c.remote = addressOf(conn.LocalAddr()), addressOf(conn.RemoteAddr())
	if err := c.watchOn(lane); err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Conn) signal(events uint32) {
	reader, writer := c.alert(events)
	reader.wake()
	writer.wake()
}

// alert records events, and returns who must be woken for them.
func (c *Conn) alert(events uint32) (reader, writer *waiter) {
	var seen uint32
	if events&unix.EPOLLRDHUP != 0 {
		seen |= sawFIN
	}
	if events&unix.EPOLLERR != 0 {
		seen |= sawReset
	}
	if events&unix.EPOLLPRI != 0 {
		seen |= sawUrgent
	}
	hungUp := seen != 0 && seen&^c.events.Or(seen)&(sawFIN|sawReset) != 0
	if events != unix.EPOLLOUT {
		reader = c.in.alert()
	}
	// A reader that rests has nothing under way, and finds out for itself.
	if hungUp && (reader == nil || !c.resting) {
		if hangup := c.onHangup.Load(); hangup != nil {
			c.marks.Or(lent)
			go (*hangup)()
		}
	}
	return reader, c.out.alert()
}

// OnHangup has f called, on a goroutine of its own, when the answer of HungUp changes, unless that ends a Rest.
func (c *Conn) OnHangup(f func()) { c.OnHangupAt(&f) }

// OnHangupAt is OnHangup for a function that stays where it is.
func (c *Conn) OnHangupAt(f *func()) { c.onHangup.Store(f) }

// BeforeClose has f called just before the descriptor is closed. It must come before the Conn is shared.
func (c *Conn) BeforeClose(f func()) { c.beforeClose = f }

// HungUp reports whether the peer has ended its data, and whether it has reset the connection.
func (c *Conn) HungUp() (ended, reset bool) {
	events := c.events.Load()
	return events&(sawFIN|sawReset) != 0, events&sawReset != 0
}

// Control calls f with the descriptor, as syscall.RawConn does.
func (c *Conn) Control(f func(fd uintptr)) error {
	c.using.RLock()
	defer c.using.RUnlock()
	if c.closed {
		return net.ErrClosed
	}
	if c.channel != nil {
		return errors.ErrUnsupported
	}
	f(uintptr(c.fd))
	return nil
}

// SyscallConn gives access to the descriptor through Control alone.
func (c *Conn) SyscallConn() (syscall.RawConn, error) {
	c.marks.Or(lent)
	return rawConn{c}, nil
}

type rawConn struct{ *Conn }

func (rawConn) Read(func(uintptr) bool) error  { return errors.ErrUnsupported }
func (rawConn) Write(func(uintptr) bool) error { return errors.ErrUnsupported }

func (c *Conn) control(name string, f func(fd int) error) (err error) {
	closed := c.Control(func(fd uintptr) { err = f(int(fd)) })
	return errors.Join(closed, os.NewSyscallError(name, err))
}

// Written counts the bytes that have been written.
func (c *Conn) Written() int64 { return c.written.Load() }

// Acknowledged counts those that the peer's kernel has confirmed, or may have.
func (c *Conn) Acknowledged() int64 {
	c.using.Lock()
	defer c.using.Unlock()
	var queued int
	if !c.closed && c.channel == nil {
		queued, _ = unix.IoctlGetInt(c.fd, unix.SIOCOUTQ)
	}
	return c.written.Load() - int64(queued)
}

// LocalAddr implements net.Conn.
func (c *Conn) LocalAddr() net.Addr { return net.TCPAddrFromAddrPort(c.local) }

// RemoteAddr implements net.Conn.
func (c *Conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

// addressOf returns a form that keeps no other memory alive.
func addressOf(a net.Addr) netip.AddrPort {
	tcp, _ := a.(*net.TCPAddr)
	return tcp.AddrPort()
}

func (c *Conn) isClosed() bool { return errors.Is(c.Control(func(uintptr) {}), net.ErrClosed) }

// interruption is the error of a direction that has expired.
func (c *Conn) interruption() error {
	if c.isClosed() {
		return net.ErrClosed
	}
	return os.ErrDeadlineExceeded
}

// Transport returns the Conn under a connection and its wrappers, or nil.
func Transport(conn net.Conn) *Conn {
	for {
		switch c := conn.(type) {
		case *Conn:
			return c
		case interface{ NetConn() net.Conn }:
			conn = c.NetConn()
		default:
			return nil
		}
	}
}
