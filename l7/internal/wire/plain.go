package wire

import (
	"errors"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
)

// Plain is a TCP connection on Go's own poller, for what is not served as HTTP. It is a net.TCPConn that costs no copy of the descriptor to make.
type Plain struct {
	file          *os.File
	local, remote netip.AddrPort
	// guarded says that SO_LINGER is 0 only until Close.
	guarded atomic.Bool
}

// Detach returns the connection that replaces a socket which nothing reads or writes. One that is closed is returned itself.
func (c *Conn) Detach() net.Conn {
	if !c.markClosed() {
		return c
	}
	c.marks.Or(lent) // So that it leaves the epoll set.
	c.leavePoller()
	p := &Plain{file: os.NewFile(uintptr(c.fd), "socket"), local: c.local, remote: c.remote}
	p.guarded.Store(c.guarded.Load())
	return p
}

func (p *Plain) Read(data []byte) (int, error) {
	n, err := p.file.Read(data)
	return n, p.explain(err)
}

func (p *Plain) Write(data []byte) (int, error) {
	n, err := p.file.Write(data)
	return n, p.explain(err)
}

// explain gives a file's error the form of a connection's.
func (p *Plain) explain(err error) error {
	failure, ok := errors.AsType[*fs.PathError](err)
	if !ok {
		return err
	}
	if err = failure.Err; errors.Is(err, os.ErrClosed) {
		err = net.ErrClosed
	}
	return &net.OpError{Op: failure.Op, Net: "tcp", Source: p.LocalAddr(), Addr: p.RemoteAddr(), Err: err}
}

// Close ends the connection in order, unless SetLinger has said otherwise.
func (p *Plain) Close() error {
	if p.guarded.Load() {
		_ = p.SetLinger(-1)
	}
	return p.explain(p.file.Close())
}

// CloseWrite ends the data that is sent.
func (p *Plain) CloseWrite() error {
	return descriptor.With(p, func(fd int) error { return os.NewSyscallError("shutdown", unix.Shutdown(fd, unix.SHUT_WR)) })
}

// SetLinger is that of net.TCPConn.
func (p *Plain) SetLinger(seconds int) error {
	if p.guarded.Swap(false) && seconds == 0 {
		return nil
	}
	return descriptor.With(p, func(fd int) error { return os.NewSyscallError("setsockopt", setLinger(fd, seconds)) })
}

// SyscallConn implements syscall.Conn.
func (p *Plain) SyscallConn() (syscall.RawConn, error) { return p.file.SyscallConn() }

// LocalAddr implements net.Conn.
func (p *Plain) LocalAddr() net.Addr { return net.TCPAddrFromAddrPort(p.local) }

// RemoteAddr implements net.Conn.
func (p *Plain) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(p.remote) }

// SetDeadline implements net.Conn.
func (p *Plain) SetDeadline(t time.Time) error { return p.file.SetDeadline(t) }

// SetReadDeadline implements net.Conn.
func (p *Plain) SetReadDeadline(t time.Time) error { return p.file.SetReadDeadline(t) }

// SetWriteDeadline implements net.Conn.
func (p *Plain) SetWriteDeadline(t time.Time) error { return p.file.SetWriteDeadline(t) }
