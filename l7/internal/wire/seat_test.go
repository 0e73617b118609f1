package wire

import (
	"io"
	"net"
	"runtime"
	"testing"
	"time"
)

// rally has two tasks of a poller pass a byte to and fro, and calls each on the way, until that returns false.
func rally(t *testing.T, p *poller, each func() bool) <-chan struct{} {
	t.Helper()
	a, b := pairOn(t, p)
	a.poller.remove(a)
	if err := p.add(a); err != nil {
		t.Fatal(err)
	}
	over := make(chan struct{})
	echoAsTask(b, func() {})
	go a.Run(func() {
		defer close(over)
		for in := NewReader(a); each(); in.Discard(1) {
			if _, err := a.Write([]byte{1}); err != nil || in.Rest() != nil {
				t.Error("the rally ended first")
				return
			}
		}
	})
	return over
}

func awaitNoHolder(t *testing.T) {
	t.Helper()
	for end := time.Now().Add(time.Minute); holders.Load() != 0; time.Sleep(time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("%d cores are held with no traffic", holders.Load())
		}
	}
}

func TestABusyPollerWaitsInItsOwnSetAlone(t *testing.T) {
	Start()
	p := allPollers()[0]
	for _, cores := range []int{1, 3} {
		before := runtime.GOMAXPROCS(cores)
		awaitNoHolder(t)
		<-rally(t, p, func() bool {
			if carriedTask() == nil || holders.Load() != 1 {
				return true
			}
			watchdog.mu.Lock() // So that the seat stays this one.
			defer watchdog.mu.Unlock()
			s := p.seat
			if p.turn.Load()%2 == 0 || !s.holding || s.cores != int32(cores) {
				return true
			}
			if readEntry(s.entry.set, s.entry.fd).known {
				t.Errorf("with %d cores, Go's set still watches the poller's", cores)
			}
			if listens := readEntry(p.fd, s.entry.set).known; listens != (cores == 1) {
				t.Errorf("with %d cores, the poller's set watches Go's: %v", cores, listens)
			}
			return false
		})
		awaitNoHolder(t)
		client, server := pairOn(t, p)
		echoAsTask(server, func() {})
		roundTrip(t, client, 1)
		runtime.GOMAXPROCS(before)
	}
}

func TestOthersRunWhileTheOnlyCoreIsHeld(t *testing.T) {
	Start()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			_, _ = io.Copy(conn, conn)
		}
	}()
	plain, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer plain.Close()
	_ = plain.SetDeadline(time.Now().Add(time.Minute))

	held, done := make(chan struct{}), make(chan struct{})
	over := rally(t, allPollers()[0], func() bool {
		if holders.Load() > 0 {
			select {
			case held <- struct{}{}:
			case <-done:
				return false
			default:
			}
		}
		return true
	})
	for range 10 {
		select {
		case <-held:
		case <-over:
			return
		}
		roundTrip(t, plain, 100)
		time.Sleep(time.Millisecond)
		runtime.GC()
	}
	close(done)
	<-over
}
