package relay

import (
	"crypto/tls"
	"errors"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/internal/descriptor"
	"shunt/l7/internal/wire"
)

// replayConn is a connection from which some bytes were read too early.
type replayConn struct {
	net.Conn
	pending []byte
}

// Replay returns a connection that reads pending, which it keeps, and then conn.
// Run sees through it, so it costs neither splice nor half-close.
func Replay(conn net.Conn, pending []byte) net.Conn {
	if len(pending) == 0 {
		return conn
	}
	if inner, ok := conn.(*replayConn); ok {
		return &replayConn{inner.Conn, append(pending, inner.pending...)}
	}
	return &replayConn{conn, pending}
}

func (c *replayConn) Read(p []byte) (int, error) {
	if len(c.pending) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.pending)
	if c.pending = c.pending[n:]; len(c.pending) == 0 {
		c.pending = nil
	}
	return n, nil
}

// NetConn returns the connection underneath, as that of tls.Conn does.
func (c *replayConn) NetConn() net.Conn { return c.Conn }

// CloseWrite half-closes the connection underneath.
func (c *replayConn) CloseWrite() error { return closeWrite(c.Conn) }

func withoutReplay(conn net.Conn) net.Conn {
	if replay, ok := conn.(*replayConn); ok {
		return replay.Conn
	}
	return conn
}

// transport returns the connection under every wrapper.
func transport(conn net.Conn) net.Conn {
	for {
		wrapper, ok := conn.(interface{ NetConn() net.Conn })
		if !ok {
			return conn
		}
		conn = wrapper.NetConn()
	}
}

// closeWrite ends one direction, or both where that cannot be done.
func closeWrite(conn net.Conn) error {
	switch conn := conn.(type) {
	case *tls.Conn:
		if err := conn.Handshake(); err != nil {
			return err
		}
		wire.AwaitSent(conn, 0) // TLS gives its last record only seconds to find room.
		if err := conn.CloseWrite(); err != nil {
			return err
		}
		// Some peers act on the FIN, not on close_notify.
		if tcp, ok := transport(conn).(interface{ CloseWrite() error }); ok {
			_ = tcp.CloseWrite()
		}
		return nil
	case interface{ CloseWrite() error }:
		return conn.CloseWrite()
	}
	return conn.Close()
}

// Reset closes a connection so that its peer sees a failure, not the end of the data.
func Reset(conn net.Conn) {
	setLinger(conn, resetOnClose)
	_ = transport(conn).Close()
}

// The values of setLinger.
const resetOnClose, closeInOrder = 0, -1

func setLinger(conn net.Conn, seconds int) {
	if tcp, ok := transport(conn).(interface{ SetLinger(int) error }); ok {
		_ = tcp.SetLinger(seconds)
	}
}

// SetKeepalive turns TCP keepalive probes on. A zero field keeps the system's value.
func SetKeepalive(conn net.Conn, settings model.Keepalive) error {
	if !isBare(transport(conn)) {
		return nil
	}
	return descriptor.With(transport(conn).(syscall.Conn), func(fd int) error {
		err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1)
		set := func(name, value int) {
			if value > 0 {
				err = errors.Join(err, unix.SetsockoptInt(fd, unix.IPPROTO_TCP, name, value))
			}
		}
		seconds := func(d time.Duration) int { return int((d + time.Second - 1) / time.Second) }
		set(unix.TCP_KEEPIDLE, seconds(settings.Time))
		set(unix.TCP_KEEPINTVL, seconds(settings.Interval))
		set(unix.TCP_KEEPCNT, int(settings.Probes))
		return os.NewSyscallError("setsockopt", err)
	})
}
