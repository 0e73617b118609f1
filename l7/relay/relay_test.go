package relay

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/l7/internal/certs/certtest"
)

const patience = 30 * time.Second

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// pair returns the ends of a connection over "tcp" or "tls". The outer one has a deadline.
func pair(t testing.TB, kind string) (outer, inner net.Conn) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer listener.Close()
	dialled, err := net.Dial("tcp", listener.Addr().String())
	check(t, err)
	accepted, err := listener.Accept()
	check(t, err)
	t.Cleanup(func() { dialled.Close(); accepted.Close() })
	check(t, dialled.SetDeadline(time.Now().Add(patience)))
	if kind == "tcp" {
		return dialled, accepted
	}
	client := tls.Client(dialled, &tls.Config{InsecureSkipVerify: true})
	server := tls.Server(accepted, &tls.Config{Certificates: certtest.NewCA(t, "ca").TLS(t)})
	// The client's handshake ends first, and a deadline would ruin the server's for good.
	served := make(chan error, 1)
	go func() { served <- server.Handshake() }()
	check(t, client.Handshake())
	check(t, <-served)
	return client, server
}

func start(ctx context.Context, client, server net.Conn, idle time.Duration) <-chan Result {
	done := make(chan Result, 1)
	go func() { done <- Run(ctx, client, server, idle) }()
	return done
}

func forEachPairing(t *testing.T, test func(t *testing.T, client, server net.Conn, done <-chan Result)) {
	for _, kinds := range []string{"tcp-tcp", "tcp-tls", "tls-tcp", "tls-tls"} {
		t.Run(kinds, func(t *testing.T) {
			client, a := pair(t, kinds[:3])
			server, b := pair(t, kinds[4:])
			test(t, client, server, start(t.Context(), a, b, time.Hour))
		})
	}
}

func send(t testing.TB, conn net.Conn, text string) {
	t.Helper()
	_, err := io.WriteString(conn, text)
	check(t, err)
}

func expect(t testing.TB, conn net.Conn, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(conn, got); err != nil || string(got) != want {
		t.Fatalf("read %.80q, %v; want %.80q", got, err, want)
	}
}

func TestBulkTransferAndHalfClose(t *testing.T) {
	data := make([]byte, 8<<20)
	rand.Read(data)
	forEachPairing(t, func(t *testing.T, client, server net.Conn, done <-chan Result) {
		go func() {
			_, _ = client.Write(data)
			_ = closeWrite(client)
		}()
		got, err := io.ReadAll(server)
		if err != nil || !bytes.Equal(got, data) {
			t.Fatalf("the server got %d bytes, %v", len(got), err)
		}
		send(t, server, "after your end")
		server.Close()
		if got, err = io.ReadAll(client); err != nil || string(got) != "after your end" {
			t.Fatalf("the client got %q, %v", got, err)
		}
		if got, want := <-done, (Result{Sent: 8 << 20, Received: 14}); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}

func TestMessagesOfEverySizeArriveAtOnce(t *testing.T) {
	forEachPairing(t, func(t *testing.T, client, server net.Conn, _ <-chan Result) {
		for _, size := range []int{1, probeSize - 1, probeSize, probeSize + 1, bufferSize, bufferSize + 1, 1} {
			message := strings.Repeat("x", size)
			send(t, server, message)
			expect(t, client, message)
			send(t, client, message)
			expect(t, server, message)
		}
	})
}

func TestResetFollowsTheLastBytes(t *testing.T) {
	forEachPairing(t, func(t *testing.T, client, server net.Conn, done <-chan Result) {
		send(t, server, "goodbye")
		Reset(server)
		if got, err := io.ReadAll(client); string(got) != "goodbye" || !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("the client got %q, %v", got, err)
		}
		if result := <-done; !errors.Is(result.Err, syscall.ECONNRESET) || !result.ServerFailed {
			t.Errorf("got %+v", result)
		}
	})
}

func TestWriterToAClosedServerIsStopped(t *testing.T) {
	forEachPairing(t, func(t *testing.T, client, server net.Conn, done <-chan Result) {
		server.Close()
		var err error
		for chunk := make([]byte, 1<<16); err == nil; {
			_, err = client.Write(chunk)
		}
		if result := <-done; os.IsTimeout(err) || !result.ServerFailed {
			t.Errorf("the client got %v, and the relay %+v", err, result)
		}
	})
}

func TestTrafficOneWayKeepsARelayOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const idle = time.Minute
		client, a := net.Pipe()
		server, b := net.Pipe()
		done := start(t.Context(), Replay(a, []byte("early")), b, idle)
		expect(t, server, "early")
		for range 3 {
			time.Sleep(idle - time.Second)
			send(t, server, "x")
			expect(t, client, "x")
		}
		last := time.Now()
		if result := <-done; !errors.Is(result.Err, ErrIdle) || time.Since(last) != idle {
			t.Errorf("got %+v after %v", result, time.Since(last))
		}
	})
}

func TestIdleTimeoutAndCancellation(t *testing.T) {
	client, a := pair(t, "tcp")
	_, b := pair(t, "tcp")
	done := start(t.Context(), a, b, 10*time.Millisecond)
	if _, err := io.ReadAll(client); !errors.Is(err, syscall.ECONNRESET) || !errors.Is((<-done).Err, ErrIdle) {
		t.Errorf("the client of an idle relay got %v", err)
	}

	client, a = pair(t, "tcp")
	_, b = pair(t, "tls")
	ctx, cancel := context.WithCancel(t.Context())
	done = start(ctx, a, b, 0)
	cancel()
	if _, err := io.ReadAll(client); !errors.Is(err, syscall.ECONNRESET) || !errors.Is((<-done).Err, context.Canceled) {
		t.Errorf("the client of a cancelled relay got %v", err)
	}
}

func TestIdleRelaysHoldNoBufferOrPipe(t *testing.T) {
	const count = 100
	pipes := func() (n int) {
		entries, _ := os.ReadDir("/proc/self/fd")
		for _, entry := range entries {
			if target, _ := os.Readlink("/proc/self/fd/" + entry.Name()); strings.HasPrefix(target, "pipe:") {
				n++
			}
		}
		return n
	}
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	closeSparePipes()
	message, spliced := strings.Repeat("x", 3*bufferSize/2), false
	pipesBefore, heapBefore := pipes(), heap()
	for range count {
		client, a := pair(t, "tcp")
		server, b := pair(t, "tcp")
		send(t, client, message)
		start(t.Context(), a, b, time.Hour)
		expect(t, server, message)
		spliced = spliced || pipes() > pipesBefore
	}
	if !spliced {
		t.Error("no pipe was ever opened")
	}
	for deadline := time.Now().Add(patience); pipes() > pipesBefore; time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%d ends of pipes stay open", pipes()-pipesBefore)
		}
	}
	if each := (heap() - heapBefore) / count; each > 8<<10 {
		t.Errorf("an idle relay, with the test's own sockets, holds %d bytes", each)
	}
}

func TestSetKeepalive(t *testing.T) {
	_, conn := pair(t, "tls")
	check(t, SetKeepalive(conn, model.Keepalive{Probes: 4, Time: 70 * time.Second, Interval: 11 * time.Second}))
	check(t, rawSocket(transport(conn)).Control(func(fd uintptr) {
		for option, want := range map[int]int{unix.TCP_KEEPCNT: 4, unix.TCP_KEEPIDLE: 70, unix.TCP_KEEPINTVL: 11} {
			if got, _ := unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, option); got != want {
				t.Errorf("option %d is %d, want %d", option, got, want)
			}
		}
	}))
}

func TestAppendProxyHeader(t *testing.T) {
	const signature = "\r\n\r\n\x00\r\nQUIT\n"
	zeros := strings.Repeat("\x00", 15)
	for _, tc := range []struct{ from, to, v1, v2 string }{
		{"[::ffff:10.0.0.1]:258", "10.0.0.2:80", "TCP4 10.0.0.1 10.0.0.2 258 80", "\x21\x11\x00\x0c\x0a\x00\x00\x01\x0a\x00\x00\x02\x01\x02\x00\x50"},
		{"[::1%lo]:1", "[::2]:2", "TCP6 ::1 ::2 1 2", "\x21\x21\x00\x24" + zeros + "\x01" + zeros + "\x02\x00\x01\x00\x02"},
		{"1.2.3.4:1", "[::2]:2", "TCP6 ::ffff:1.2.3.4 ::2 1 2", "\x21\x21\x00\x24" + zeros[:10] + "\xff\xff\x01\x02\x03\x04" + zeros + "\x02\x00\x01\x00\x02"},
		{"", "[::2]:2", "UNKNOWN", "\x20\x00\x00\x00"},
	} {
		from, _ := netip.ParseAddrPort(tc.from)
		for version, want := range map[uint8]string{1: "PROXY " + tc.v1 + "\r\n", 2: signature + tc.v2} {
			if got := AppendProxyHeader(nil, version, from, netip.MustParseAddrPort(tc.to)); string(got) != want {
				t.Errorf("got %q, want %q", got, want)
			}
		}
	}
}

func BenchmarkBulk(b *testing.B) {
	for _, kind := range []string{"tcp", "tls"} {
		b.Run(kind, func(b *testing.B) {
			client, x := pair(b, kind)
			server, y := pair(b, "tcp")
			start(b.Context(), x, y, time.Hour)
			go func() { _, _ = io.Copy(io.Discard, server) }()
			chunk := make([]byte, 1<<20)
			b.SetBytes(int64(len(chunk)))
			for b.Loop() {
				_, err := client.Write(chunk)
				check(b, err)
			}
		})
	}
}
