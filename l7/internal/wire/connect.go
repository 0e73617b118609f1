package wire

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"shunt/internal/sockaddr"
)

// Connect takes over a new TCP socket that does not block, and fails as net.Dialer does. AdoptOn or Detach must follow.
// The lane is for a handshake that takes any time.
func Connect(ctx context.Context, fd int, to netip.AddrPort, keepAlive time.Duration, lane int) (*Conn, error) {
	c := &Conn{fd: fd, remote: to}
	c.guarded.Store(setLinger(fd, 0) == nil)
	_ = configure(fd, keepAlive)
	if err := c.connect(ctx, lane); err != nil {
		_ = c.close(Reset)
		if errors.Is(err, context.DeadlineExceeded) {
			err = os.ErrDeadlineExceeded
		}
		return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: c.RemoteAddr(), Err: err}
	}
	return c, nil
}

func (c *Conn) connect(ctx context.Context, lane int) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := unix.Connect(c.fd, sockaddr.Of(c.remote, false)); err != nil && !errors.Is(err, unix.EINPROGRESS) {
		return os.NewSyscallError("connect", err)
	}
	// Within a machine, the handshake is over by now.
	events := poll(c.fd, unix.POLLOUT)
	if events == 0 {
		if err := c.watchOn(lane); err != nil {
			return err
		}
		defer context.AfterFunc(ctx, c.out.notify)()
		for ; events == 0; events = poll(c.fd, unix.POLLOUT) {
			if err := ctx.Err(); err != nil {
				return err
			}
			c.out.wait(nil)
		}
	}
	if events&unix.POLLERR != 0 {
		errno, err := unix.GetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_ERROR)
		if err == nil {
			err = unix.Errno(errno)
		}
		return os.NewSyscallError("connect", err)
	}
	// Where nothing listens, a socket that is given the very port which it dials connects to itself.
	if c.local = localAddress(c.fd); c.local == c.remote {
		return os.NewSyscallError("connect", unix.ECONNREFUSED)
	}
	return nil
}

// poll returns the events that hold now.
func poll(fd int, wanted int16) int16 {
	for {
		question, now := unix.PollFd{Fd: int32(fd), Events: wanted}, unix.Timespec{}
		if _, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&question)), 1, uintptr(unsafe.Pointer(&now)), 0, 0, 0); errno != unix.EINTR {
			return question.Revents
		}
	}
}

func localAddress(fd int) netip.AddrPort {
	var address unix.RawSockaddrInet6
	size := uint32(unsafe.Sizeof(address))
	_, _, _ = unix.RawSyscall(unix.SYS_GETSOCKNAME, uintptr(fd), uintptr(unsafe.Pointer(&address)), uintptr(unsafe.Pointer(&size)))
	return decodeAddress(&address)
}
