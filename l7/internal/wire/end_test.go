package wire

import (
	"errors"
	"io"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

func awaitHangup(t *testing.T, c *Conn, wantReset bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(time.Millisecond) {
		if ended, reset := c.HungUp(); ended && reset == wantReset {
			return
		} else if time.Now().After(deadline) {
			t.Fatal("the peer's end never arrived")
		}
	}
}

func TestAResetThatAnotherCallTookIsNoCleanEnd(t *testing.T) {
	data := []byte("x")
	pipe := func(t *testing.T) *Pipe {
		p, err := NewPipe()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(p.Close)
		return p
	}
	for name, take := range map[string]func(*testing.T, *Conn){
		"Write":    func(_ *testing.T, c *Conn) { _, _ = c.Write(data) },
		"WriteAll": func(_ *testing.T, c *Conn) { _ = c.WriteAll(data, data, data) },
		"Read":     func(_ *testing.T, c *Conn) { _, _ = c.Read(make([]byte, 1)) },
		"Drain": func(t *testing.T, c *Conn) {
			p := pipe(t)
			p.held, _ = unix.Write(p.in, data)
			_ = p.Drain(c)
		},
		"a splice that reports nothing": func(_ *testing.T, c *Conn) {
			c.spliced.Store(true)
			_, _ = unix.GetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_ERROR)
		},
		"the ring": func(t *testing.T, c *Conn) {
			r := newRing()
			if r == nil {
				t.Skip("io_uring is not allowed here")
			}
			r.do([]*call{{conn: c, number: unix.SYS_SENDTO, data: unsafe.Pointer(&data[0]), size: 1}})
		},
	} {
		t.Run(name, func(t *testing.T) {
			c, peer := pair(t)
			peer.Cut()
			awaitHangup(t, c, true)
			take(t, c)
			_, readErr := c.Read(make([]byte, 1))
			_, fillErr := pipe(t).Fill(c, 1)
			if !errors.Is(readErr, unix.ECONNRESET) || !errors.Is(fillErr, unix.ECONNRESET) {
				t.Errorf("a read got %v, and a splice %v", readErr, fillErr)
			}
		})
	}
}

func TestAnEndThatCameBeforeAResetStands(t *testing.T) {
	c, peer := pair(t)
	_ = peer.Close()
	awaitHangup(t, c, false)
	for _, err := c.Write([]byte("x")); err == nil; _, err = c.Write([]byte("x")) {
		time.Sleep(time.Millisecond)
	}
	c.spliced.Store(true)
	if _, err := c.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("a read got %v", err)
	}
}

func TestOnlyCloseEndsAConnectionInOrder(t *testing.T) {
	// Putting another file in its place closes the socket as the death of the process would.
	die := func(c *Conn) {
		other, _ := pair(t)
		_ = unix.Dup3(other.fd, c.fd, unix.O_CLOEXEC)
	}
	for name, test := range map[string]struct {
		end  func(*Conn)
		want error
	}{
		"Close":               {func(c *Conn) { _ = c.Close() }, io.EOF},
		"Cut":                 {(*Conn).Cut, unix.ECONNRESET},
		"death":               {die, unix.ECONNRESET},
		"death after passing": {func(c *Conn) { _ = c.SetLinger(-1); die(c) }, io.EOF},
	} {
		c, peer := pair(t)
		test.end(c)
		if _, err := peer.Read(make([]byte, 1)); !errors.Is(err, test.want) {
			t.Errorf("%s: the peer got %v, want %v", name, err, test.want)
		}
	}
}

func TestLingerOutlastsASlowReaderThatStillSends(t *testing.T) {
	c, peer := pair(t)
	c.SetPatience(time.Minute)
	data := make([]byte, 1<<20)
	for err := error(nil); err == nil; {
		_, err = c.transfer(unix.SYS_SENDTO, unsafe.Pointer(&data[0]), uintptr(len(data)), 0)
	}
	lingered := make(chan struct{})
	go func() {
		Linger(c, time.Millisecond)
		close(lingered)
	}()
	select {
	case <-lingered:
		t.Fatal("Linger returned with bytes unsent")
	case <-time.After(3 * lingerStep):
	}
	_, _ = peer.Write([]byte("more"))
	if n, err := io.Copy(io.Discard, peer); n != c.Written() || err != nil {
		t.Errorf("the peer got %d of %d bytes, %v", n, c.Written(), err)
	}
	<-lingered
}
