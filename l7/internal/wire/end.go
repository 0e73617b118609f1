package wire

import (
	"cmp"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrStalled fails a write of which the peer has taken nothing for the connection's patience.
var ErrStalled = errors.New("the peer has stopped reading")

// note takes the error of a system call, with using held. The first failure stands for both directions.
func (c *Conn) note(errno unix.Errno) {
	switch errno {
	case unix.EAGAIN, unix.EINTR:
		return
	case unix.EPIPE: // It follows another failure, or a FIN, which is still the true end of what is read.
	default:
		c.failure.CompareAndSwap(0, uint32(errno))
	}
	c.signal(unix.EPOLLERR) // The poller finds no error that a call has taken.
}

// failed returns the first failure, in place of a later call's.
func (c *Conn) failed(name string, err error) error {
	if first := c.failure.Load(); first != 0 {
		err = unix.Errno(first)
	}
	return os.NewSyscallError(name, err)
}

// endOfData returns io.EOF only if the peer has ended its data in order.
func (c *Conn) endOfData() error {
	c.using.Lock() // A write that has taken the error notes it before it lets go.
	spliced := c.spliced.Load()
	c.using.Unlock()
	if c.failure.Load() != 0 || spliced && EndIsFalse(c) {
		return c.failed("read", unix.ECONNRESET)
	}
	return io.EOF
}

// SetPatience bounds how long a write, or Linger, waits for a peer that takes nothing. It must come before either.
func (c *Conn) SetPatience(patience time.Duration) { c.patience = patience }

// StopWaiting fails every write that finds no room, from now on, and one that is waiting for some.
func (c *Conn) StopWaiting() {
	c.hurried.Store(true)
	c.out.notify()
}

// awaitRoom returns once a write may succeed. It cuts a connection whose patience runs out.
func (c *Conn) awaitRoom() error {
	if c.hurried.Load() {
		return c.giveUp(os.ErrDeadlineExceeded)
	}
	c.blocked.Store(true)
	defer c.blocked.Store(false)
	if c.patience <= 0 {
		c.out.wait(carriedTask())
		return nil
	}
	// Whatever arrives wakes the writer too, so a wait goes on until a write has moved something.
	if written := c.written.Load(); written != c.blockedAt || c.blockedSince == 0 {
		c.blockedAt, c.blockedSince = written, Now()
	}
	for {
		left := c.patience - (Now() - c.blockedSince)
		if left <= 0 {
			_, quiet := Sending(c)
			if left = c.patience - quiet; left <= 0 {
				c.marks.Or(stalled)
				c.Cut()
				return ErrStalled
			}
		}
		timer := time.NewTimer(left)
		awaitAny(timer.C, &c.out.readiness)
		if timer.Stop(); c.out.take() {
			return nil
		}
	}
}

// Blocked returns how much of its patience the last write has used up, if it was interrupted. It is for the writer.
func (c *Conn) Blocked() time.Duration {
	if c.blockedSince == 0 || c.blockedAt != c.written.Load() {
		return 0
	}
	return Now() - c.blockedSince
}

// SetBlocked makes the next write go on with a wait that began in another process.
func (c *Conn) SetBlocked(used time.Duration) {
	c.blockedAt, c.blockedSince = c.written.Load(), Now()-used
}

// Stalled reports whether the connection was cut because its patience ran out.
func (c *Conn) Stalled() bool { return c.marks.Load()&stalled != 0 }

// KeepAlive has the kernel ask at intervals whether the peer's socket still exists.
func (c *Conn) KeepAlive(every time.Duration) {
	_ = c.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, int(every.Seconds()))
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, int(every.Seconds()))
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1)
	})
}

// GiveUpAfter has the kernel fail the connection once the peer's has taken nothing for that long.
func (c *Conn) GiveUpAfter(silence time.Duration) {
	_ = c.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(silence.Milliseconds()))
	})
}

// CloseWrite ends the data that is sent.
func (c *Conn) CloseWrite() error {
	if c.channel != nil {
		if errno := c.channel.CloseWrite(); errno != 0 {
			return c.failed("shutdown", errno)
		}
		return nil
	}
	return c.control("shutdown", func(fd int) error { return unix.Shutdown(fd, unix.SHUT_WR) })
}

func setLinger(fd, seconds int) error {
	var linger unix.Linger
	if seconds >= 0 {
		linger = unix.Linger{Onoff: 1, Linger: int32(seconds)}
	}
	_, _, errno := unix.RawSyscall6(unix.SYS_SETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_LINGER, uintptr(unsafe.Pointer(&linger)), unsafe.Sizeof(linger), 0)
	return failureOf(errno)
}

// failureOf is for the calls that do not tell the scheduler. To tell it would wake its monitor, which at light load costs more than a request.
func failureOf(errno unix.Errno) error {
	if errno != 0 {
		return errno
	}
	return nil
}

// SetLinger is that of net.TCPConn, and Close then leaves the setting alone. With 0, Close resets the connection.
func (c *Conn) SetLinger(seconds int) error {
	if c.channel != nil {
		c.guarded.Store(seconds != 0)
		return nil
	}
	return c.control("setsockopt", func(fd int) error {
		c.guarded.Store(false)
		return setLinger(fd, seconds)
	})
}

// Close ends the connection in order, and the reads and writes that are waiting.
func (c *Conn) Close() error { return c.close(InOrder) }

// Cut resets the connection, and counts as a reset for HungUp and OnHangup.
func (c *Conn) Cut() {
	_ = c.close(Reset)
	c.signal(unix.EPOLLERR)
}

// markClosed reports whether it is the first to. No system call has the descriptor after it.
func (c *Conn) markClosed() (first bool) {
	c.using.Lock()
	defer c.using.Unlock()
	first, c.closed = !c.closed, true
	return first
}

func (c *Conn) leavePoller() {
	if c.isWatched() {
		c.poller.remove(c)
	}
	_ = c.SetDeadline(time.Unix(1, 0))
}

func (c *Conn) close(how Ending) error {
	if !c.markClosed() {
		return net.ErrClosed
	}
	if c.channel != nil {
		if how == InOrder && !c.guarded.Load() {
			how = Reset
		}
		c.channel.Close(how)
		return c.SetDeadline(time.Unix(1, 0))
	}
	if c.beforeClose != nil {
		c.beforeClose()
	}
	if how == InOrder && c.guarded.Load() {
		_ = setLinger(c.fd, -1)
	}
	c.leavePoller()
	_, _, errno := unix.RawSyscall(unix.SYS_CLOSE, uintptr(c.fd), 0, 0)
	return os.NewSyscallError("close", failureOf(errno))
}

// lingerStep is how often Linger looks whether all has been sent.
const lingerStep = 100 * time.Millisecond

// Linger ends the data that is sent, and drops what still arrives, until all has left and for a while more.
// Closing at once could reset the connection before the peer has read its answer.
func Linger(conn net.Conn, while time.Duration) {
	Aside()
	socket := Transport(conn)
	in := NewReader(socket)
	// discard reports whether more can arrive.
	discard := func(d time.Duration) bool {
		err := socket.SetReadDeadline(time.Now().Add(d))
		for ; err == nil; in.Discard(len(in.Buffered())) {
			err = in.Fill()
		}
		return errors.Is(err, os.ErrDeadlineExceeded)
	}
	flush := func() bool {
		for start, patience := time.Now(), cmp.Or(socket.patience, while); ; {
			switch pending, quiet := Sending(socket); {
			case !pending:
				return true
			case min(quiet, time.Since(start)) >= patience:
				socket.Cut()
				return false
			case !discard(lingerStep):
				time.Sleep(lingerStep)
			}
		}
	}
	// TLS gives its last record only seconds to find room.
	if secure, ok := conn.(*tls.Conn); ok && flush() {
		_ = secure.CloseWrite()
	}
	// Once nothing more can arrive, the kernel can send the rest by itself.
	if _ = socket.CloseWrite(); discard(min(lingerStep, while)) && flush() {
		discard(while)
	}
}
