package relay

import (
	"context"
	"errors"
	"io"
	"net"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestAResetThatAWriteTookIsPassedOn(t *testing.T) {
	for _, kind := range []string{"tcp", "tls"} {
		client, a := pair(t, kind)
		server, b := pair(t, kind)
		send(t, server, "half")
		Reset(server)
		for _, err := b.Write([]byte("x")); err == nil; _, err = b.Write([]byte("x")) {
			time.Sleep(time.Millisecond)
		}
		done := start(t.Context(), a, b, time.Hour)
		if got, err := io.ReadAll(client); string(got) != "half" || !errors.Is(err, syscall.ECONNRESET) {
			t.Fatalf("%s: the client got %q, %v", kind, got, err)
		}
		if result := <-done; !result.ServerFailed {
			t.Errorf("%s: got %+v", kind, result)
		}
	}
}

func TestTheDeathOfTheProcessResetsBothSides(t *testing.T) {
	client, a := pair(t, "tcp")
	server, b := pair(t, "tcp")
	start(t.Context(), a, b, time.Hour)
	send(t, client, "half")
	expect(t, server, "half")
	for _, conn := range []net.Conn{a, b} {
		check(t, rawSocket(conn).Control(func(fd uintptr) {
			if linger, err := unix.GetsockoptLinger(int(fd), unix.SOL_SOCKET, unix.SO_LINGER); err != nil || *linger != (unix.Linger{Onoff: 1}) {
				t.Errorf("SO_LINGER is %+v, %v", linger, err)
			}
		}))
	}
}

func TestACutSparesAWholeTailUnderTLSToo(t *testing.T) {
	client, a := pair(t, "tls")
	server, b := pair(t, "tcp")
	r, done := New(a, b, 0), make(chan Result, 1)
	go func() { done <- r.Run(t.Context()) }()
	send(t, server, tail)
	check(t, closeWrite(server))
	for deadline := time.Now().Add(patience); !r.down.whole.Load() && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	r.Cut(context.Canceled)
	<-done
	if got, err := io.ReadAll(client); len(got) != len(tail) || err != nil {
		t.Errorf("the client got %d bytes, %v", len(got), err)
	}
}
