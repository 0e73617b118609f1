package chaos

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// A slow reader takes sip bytes in each sipEvery, for crawl in all.
	sip      = 4 << 10
	sipEvery = 20 * time.Millisecond
	crawl    = 1200 * time.Millisecond
	// narrowBuffer is what a narrow socket asks for. The kernel doubles it.
	narrowBuffer = 16 << 10
)

// tap is a client's or a backend's socket, under any TLS. It tells a FIN from a reset without fail.
type tap struct {
	net.Conn
	socket          *net.TCPConn
	onRead, onWrite *trap
	slowUntil       time.Time
	shut            atomic.Bool

	mu sync.Mutex
	// broken is the reset, which the kernel reports only once, to a read or to a write.
	broken error
}

func newTap(conn net.Conn, at side, t *trap) *tap {
	return &tap{Conn: conn, socket: conn.(*net.TCPConn), onRead: t.on(at, true, true), onWrite: t.on(at, false, true)}
}

func (t *tap) Read(p []byte) (int, error) {
	if time.Now().Before(t.slowUntil) {
		time.Sleep(sipEvery)
		p = p[:min(len(p), sip)]
	}
	n, err := t.Conn.Read(p[:t.onRead.pass(t, 0, len(p))])
	t.onRead.pass(t, n, 0)
	t.mu.Lock()
	defer t.mu.Unlock()
	if errors.Is(err, syscall.ECONNRESET) {
		t.broken = err
	} else if errors.Is(err, io.EOF) && t.broken != nil {
		err = t.broken
	}
	return n, err
}

func (t *tap) Write(p []byte) (total int, err error) {
	for total < len(p) && err == nil {
		var n int
		n, err = t.writeSome(p[total:][:t.onWrite.pass(t, 0, len(p)-total)])
		t.onWrite.pass(t, n, 0)
		total += n
	}
	return total, err
}

// writeSome holds the lock across the system call, so that no read sees a clean end before the reset is noted.
func (t *tap) writeSome(p []byte) (n int, err error) {
	raw, err := t.socket.SyscallConn()
	if err != nil {
		return 0, err
	}
	waitErr := raw.Write(func(fd uintptr) bool {
		t.mu.Lock()
		defer t.mu.Unlock()
		if n, err = syscall.Write(int(fd), p); errors.Is(err, syscall.ECONNRESET) {
			t.broken = err
		}
		return !errors.Is(err, syscall.EAGAIN)
	})
	if waitErr != nil {
		err = waitErr
	}
	return max(n, 0), err
}

// SetWriteDeadline does nothing, or crypto/tls would give a close_notify only five seconds.
func (t *tap) SetWriteDeadline(time.Time) error { return nil }

func (t *tap) closeWrite() error {
	t.shut.Store(true)
	return t.socket.CloseWrite()
}

func (t *tap) reset() {
	_ = t.socket.SetLinger(0)
	_ = t.Close()
}

// link is a connection as a protocol sees it.
type link struct {
	tap *tap
	out io.Writer
	in  *bufio.Reader
}

// newLink takes the tap itself, or TLS over it.
func newLink(t *tap, conn net.Conn) *link { return &link{t, conn, bufio.NewReader(conn)} }

func (l *link) closeWrite() error {
	l.tap.shut.Store(true)
	if secure, ok := l.out.(*tls.Conn); ok {
		if err := secure.CloseWrite(); err != nil {
			return err
		}
	}
	return l.tap.closeWrite()
}

// narrowly shrinks a socket's buffers before its handshake announces a window.
func narrowly(_, _ string, raw syscall.RawConn) error {
	return raw.Control(func(fd uintptr) {
		_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, narrowBuffer)
		_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_SNDBUF, narrowBuffer)
	})
}
