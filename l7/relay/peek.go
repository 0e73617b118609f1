package relay

import (
	"io"
	"net"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/l7/internal/wire"
)

// maxPeek bounds the bytes looked at: a ClientHello of the largest size, with its record headers.
const maxPeek = 80 << 10

// peek shows ever more of a connection's first bytes to enough, until that
// returns true or maxPeek is reached. The connection that it returns, whatever
// the error, still has those bytes to read. A bare socket is returned itself.
func peek(conn net.Conn, deadline time.Time, enough func([]byte) bool) (net.Conn, error) {
	if bare, ok := conn.(*wire.Conn); ok {
		return conn, peekWire(bare, deadline, enough)
	}
	_ = conn.SetReadDeadline(deadline)
	defer func() { _ = conn.SetReadDeadline(time.Time{}) }()
	if socket := rawSocket(conn); socket != nil {
		return conn, peekSocket(socket, enough)
	}
	var data []byte
	for {
		data = slices.Grow(data, max(probeSize, len(data)))
		n, err := conn.Read(data[len(data):cap(data)])
		if data = data[:len(data)+n]; n > 0 && (enough(data) || len(data) >= maxPeek) {
			return Replay(conn, data), nil
		}
		if err != nil {
			return Replay(conn, data), err
		}
	}
}

func peekWire(conn *wire.Conn, deadline time.Time, enough func([]byte) bool) error {
	_ = conn.SetReadDeadline(deadline)
	defer func() { _ = conn.SetReadDeadline(time.Time{}) }()
	return conn.Peek(enough)
}

func peekSocket(socket syscall.RawConn, enough func([]byte) bool) error {
	var result error
	look := func(fd uintptr) (done bool) {
		pooled := buffers.Get().(*[bufferSize]byte)
		defer buffers.Put(pooled)
		closed := false
		for buffer := pooled[:]; ; {
			n, _, err := unix.Recvfrom(int(fd), buffer, unix.MSG_PEEK)
			switch {
			case err == unix.EINTR:
			case err == unix.EAGAIN:
				return false
			case err != nil:
				result = os.NewSyscallError("recv", err)
				return true
			case n > 0 && enough(buffer[:n]), n == maxPeek:
				return true
			case n == len(buffer):
				buffer = make([]byte, maxPeek)
			case n == 0 || closed:
				result = io.EOF
				return true
			default:
				// Unread bytes hide the end of the data from recv. If it has
				// come, look once more, for bytes that came just before it.
				if closed = peerClosed(int(fd)); !closed {
					return false
				}
			}
		}
	}
	err := socket.Read(look)
	if os.IsTimeout(err) {
		// A deadline that has passed stops a read before it looks, though the bytes may have come in time.
		_ = socket.Control(func(fd uintptr) {
			if look(fd) {
				err = nil
			}
		})
	}
	if err != nil {
		return err
	}
	return result
}

func peerClosed(fd int) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
		if err != unix.EINTR {
			return n > 0
		}
	}
}
