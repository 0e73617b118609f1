package wire

import (
	"bytes"
	"crypto/rand"
	"io"
	"net"
	"runtime"
	"sync"
	"testing"
	"time"
)

// echoAsTask serves a connection as the HTTP engine does, and calls before for each message.
func echoAsTask(c *Conn, before func()) {
	go c.Run(func() {
		for in := NewReader(c); in.Rest() == nil; in.Discard(len(in.Buffered())) {
			before()
			if _, err := c.Write(in.Buffered()); err != nil {
				return
			}
		}
	})
}

func roundTrip(t *testing.T, c net.Conn, size int) bool {
	t.Helper()
	sent, got := make([]byte, size), make([]byte, size)
	_, _ = rand.Read(sent)
	_, err := c.Write(sent)
	if _, readErr := io.ReadFull(c, got); err != nil || readErr != nil || !bytes.Equal(got, sent) {
		t.Errorf("%d bytes did not come back the same: %v, %v", size, err, readErr)
		return false
	}
	return true
}

// pairOn returns a connection whose server end is on the poller.
func pairOn(t *testing.T, p *poller) (client, server *Conn) {
	t.Helper()
	client, server = pair(t)
	server.poller.remove(server)
	if err := p.add(server); err != nil {
		t.Fatal(err)
	}
	return client, server
}

func TestTasksMixNoBytesUp(t *testing.T) {
	for _, cores := range []int{1, 4} {
		before := runtime.GOMAXPROCS(cores)
		var all sync.WaitGroup
		for i := range 3 * ringSize {
			client, server := pair(t)
			echoAsTask(server, func() {
				if i%3 == 0 {
					Aside()
				}
			})
			all.Go(func() {
				defer client.Close()
				for size := 1; size < 100<<10 && roundTrip(t, client, size); size *= 3 {
				}
			})
		}
		all.Wait()
		runtime.GOMAXPROCS(before)
	}
}

// blockOnPoller has a task block while a poller carries it, after a call of first. Another must still be served.
func blockOnPoller(t *testing.T, first func()) {
	t.Helper()
	Start()
	client, server := pairOn(t, allPollers()[0])
	bystander, other := pairOn(t, allPollers()[0])
	blocked, release := make(chan struct{}), make(chan struct{})
	echoAsTask(other, func() {})
	var once sync.Once
	echoAsTask(server, func() {
		if carriedTask() != nil {
			once.Do(func() {
				first()
				close(blocked)
				<-release
			})
		}
	})
	var sending sync.WaitGroup
	sending.Go(func() {
		for roundTrip(t, client, 10) {
			select {
			case <-release:
				roundTrip(t, client, 10)
				return
			default:
			}
		}
	})
	<-blocked
	for i := 0; i < 4*fullCredit && roundTrip(t, bystander, 10); i++ {
	}
	close(release)
	sending.Wait()
}

func TestATaskThatBlocksLosesItsPoller(t *testing.T) { blockOnPoller(t, func() {}) }

func TestAsideFreesThePoller(t *testing.T) {
	defer Unwatched()()
	blockOnPoller(t, Aside)
}

func TestADeadlineWakesARestingTask(t *testing.T) {
	_, server := pair(t)
	ended := make(chan error, 1)
	server.Run(func() {
		in := NewReader(server)
		ended <- in.Rest()
	})
	_ = server.SetReadDeadline(time.Now().Add(time.Millisecond))
	if err, _ := (<-ended).(net.Error); err == nil || !err.Timeout() { //nolint:errorlint // The error is not wrapped.
		t.Errorf("the wait ended with %v", err)
	}
}
