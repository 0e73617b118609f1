package wire

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func listenOn(t *testing.T, address string) *Listener {
	t.Helper()
	socket, err := net.Listen("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	l, err := Listen(socket, ListenOptions{KeepAlive: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func (l *Listener) serveInTest(t *testing.T, handle func(net.Conn)) {
	done := make(chan struct{})
	go l.Serve(handle, func(err error, _ int) { t.Error(err) }, func() { close(done) })
	t.Cleanup(func() {
		_ = l.Close()
		<-done
	})
}

func (l *Listener) call(t *testing.T) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestAListenerLeavesNoResetsToTheNextDaemon(t *testing.T) {
	l, accepted := listenOn(t, "127.0.0.1:0"), make(chan net.Conn, 1)
	l.serveInTest(t, func(conn net.Conn) { accepted <- conn })
	l.call(t)
	_ = (<-accepted).Close()
	if linger, err := unix.GetsockoptLinger(l.socket.fd, unix.SOL_SOCKET, unix.SO_LINGER); err != nil || linger.Onoff != 0 {
		t.Errorf("the listener's SO_LINGER is %+v: %v", linger, err)
	}
}

func TestAConnectionHasItsOptionsWhenEverItWasQueued(t *testing.T) {
	l, accepted := listenOn(t, "127.0.0.1:0"), make(chan *Conn, 1)
	client := l.call(t)
	l.serveInTest(t, func(conn net.Conn) { accepted <- AsAccepted(conn) })
	for inherited := false; ; client = l.call(t) {
		c := <-accepted
		linger, _ := unix.GetsockoptLinger(c.fd, unix.SOL_SOCKET, unix.SO_LINGER)
		delayless, _ := unix.GetsockoptInt(c.fd, unix.IPPROTO_TCP, unix.TCP_NODELAY)
		probed, _ := unix.GetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE)
		idle, _ := unix.GetsockoptInt(c.fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE)
		if *linger != (unix.Linger{Onoff: 1}) || delayless != 1 || probed != 1 || idle != 60 {
			t.Errorf("inherited %t: SO_LINGER is %v, TCP_NODELAY %d, SO_KEEPALIVE %d and TCP_KEEPIDLE %d", inherited, *linger, delayless, probed, idle)
		}
		if c.RemoteAddr().String() != client.LocalAddr().String() || c.LocalAddr().String() != client.RemoteAddr().String() {
			t.Errorf("it is from %v to %v", c.RemoteAddr(), c.LocalAddr())
		}
		if inherited {
			_ = c.Close()
		} else {
			_ = c.Detach().Close()
		}
		if _, err := client.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Errorf("its close gives the client %v", err)
		}
		if inherited {
			return
		}
		inherited = l.heirs.Load()
	}
}

func TestALongQueueGetsASecondAcceptor(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	const queued = 3 * mostAccepts
	l := listenOn(t, "127.0.0.1:0")
	for range queued {
		l.call(t)
	}
	var count atomic.Int32
	var others, all sync.WaitGroup
	others.Add(1)
	all.Add(queued)
	l.serveInTest(t, func(conn net.Conn) {
		defer all.Done()
		defer conn.Close()
		// One acceptor stands still until another has taken one more.
		switch Aside(); count.Add(1) {
		case mostAccepts + 1:
			others.Wait()
		case mostAccepts + 2:
			others.Done()
		}
	})
	all.Wait()
}

func TestConnectEndsAsADialWould(t *testing.T) {
	connect := func(ctx context.Context, l *Listener) error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			t.Fatal(err)
		}
		c, err := Connect(ctx, fd, l.local, 0, 0)
		if err == nil {
			t.Cleanup(func() { _ = c.Close() })
		}
		return err
	}
	// A full queue answers no handshake.
	l := listenOn(t, "127.0.0.1:0")
	if err := errors.Join(unix.Listen(l.socket.fd, 0), connect(t.Context(), l)); err != nil {
		t.Fatal(err)
	}
	brief, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if err := connect(brief, l); !os.IsTimeout(err) {
		t.Errorf("with no answer: %v", err)
	}
	_ = l.Close()
	if err := connect(t.Context(), l); !errors.Is(err, unix.ECONNREFUSED) {
		t.Errorf("with no listener: %v", err)
	}
}
