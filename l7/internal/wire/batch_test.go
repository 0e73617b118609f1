package wire

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"runtime"
	"sync"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// pair returns both ends of a loopback connection.
func pair(t *testing.T) (a, b *Conn) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	adopt := func(conn net.Conn, err error) *Conn {
		var c *Conn
		if err == nil {
			c, err = Adopt(conn)
		}
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = c.Close() })
		_ = c.SetDeadline(time.Now().Add(time.Minute))
		return c
	}
	return adopt(net.Dial("tcp", listener.Addr().String())), adopt(listener.Accept())
}

func TestBatchesMixNoBytesUp(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // With cores to spare, batches stay empty.
	var all sync.WaitGroup
	for range 3 * ringSize {
		client, server := pair(t)
		all.Go(func() {
			_, _ = io.Copy(server, server)
		})
		all.Go(func() {
			defer client.Close()
			for size := 3; size < 100<<10; size *= 3 {
				sent, got := make([]byte, size), make([]byte, size)
				_, _ = rand.Read(sent)
				err := client.WriteAll(sent[:1], sent[1:size-1], sent[size-1:])
				if _, readErr := io.ReadFull(client, got); err != nil || readErr != nil || !bytes.Equal(got, sent) {
					t.Errorf("%d bytes did not come back the same: %v, %v", size, err, readErr)
					return
				}
			}
		})
	}
	all.Wait()
}

func TestRingGivesEachCallItsOwnOutcome(t *testing.T) {
	r := newRing()
	if r == nil {
		t.Skip("io_uring is not allowed here, so batches use plain system calls")
	}
	of := func(c *Conn, number uint16, data []byte) *call {
		return &call{conn: c, number: number, data: unsafe.Pointer(&data[0]), size: uint32(len(data))}
	}
	writer, reader := pair(t)
	silent, _ := pair(t)
	closed, _ := pair(t)
	_ = closed.Close()
	got := make([]byte, 16)
	// More rounds than the ring has entries.
	for range ringSize {
		write, empty, gone := of(writer, unix.SYS_SENDTO, []byte("hello")), of(silent, unix.SYS_RECVFROM, got), of(closed, unix.SYS_RECVFROM, got)
		r.do([]*call{gone, write, empty})
		if gone.made || !write.made || write.n != 5 || !errors.Is(empty.err, unix.EAGAIN) {
			t.Fatalf("closed: made %v; write: %d, %v; silent: %d, %v", gone.made, write.n, write.err, empty.n, empty.err)
		}
		if _, err := io.ReadFull(reader, got[:5]); err != nil || string(got[:5]) != "hello" {
			t.Fatalf("read %q, %v", got[:5], err)
		}
	}
	if n := writer.written.Load(); n != 5*ringSize {
		t.Errorf("counted %d bytes as written, want %d", n, 5*ringSize)
	}
}
