package wire

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

// onPoller runs f as a task that the connection's poller carries.
func onPoller(t *testing.T, f func(server *Conn)) *poller {
	t.Helper()
	client, server := pair(t)
	if currentGoroutine() == 0 {
		t.Skip("this architecture has no tasks")
	}
	server.Run(func() {
		for in := NewReader(server); in.Rest() == nil; in.Discard(len(in.Buffered())) {
			if carriedTask() != nil {
				f(server)
				return
			}
			_, _ = client.Write([]byte{0}) // Until one is waited for.
		}
	})
	if _, err := client.Write([]byte{0}); err != nil {
		t.Fatal(err)
	}
	return server.poller
}

func TestJobsFollowTheirCauseOnItsPoller(t *testing.T) {
	defer Unwatched()()
	var mu sync.Mutex
	var steps []string
	note := func(step string) {
		if carriedTask() == nil {
			step += ", on a goroutine"
		}
		mu.Lock()
		defer mu.Unlock()
		steps = append(steps, step)
	}
	answer, done := Cond{L: &mu}, make(chan struct{})
	onPoller(t, func(c *Conn) {
		c.Spawn(&Job{Do: func() {
			note("first stream")
			c.Spawn(&Job{Do: func() {
				note("writer")
				mu.Lock()
				defer mu.Unlock()
				answer.Signal()
			}})
			mu.Lock()
			answer.Wait()
			mu.Unlock()
			note("answer")
			close(done)
		}})
		c.Spawn(&Job{Do: func() { note("second stream") }})
		note("reader")
	})
	<-done
	if want := []string{"reader", "first stream", "second stream", "writer", "answer"}; !slices.Equal(steps, want) {
		t.Errorf("got %q, want %q", steps, want)
	}
}

func TestATaskThatBlocksStrandsNoJob(t *testing.T) {
	done := make(chan struct{})
	onPoller(t, func(c *Conn) {
		defer close(done)
		for range 2 { // The first has it lose its poller.
			ran := make(chan struct{})
			c.Spawn(&Job{Do: func() { close(ran) }})
			<-ran
		}
	})
	<-done
}

func TestAChainOfJobsLeavesThePoller(t *testing.T) {
	defer Unwatched()()
	carried := make(chan int)
	var link func(c *Conn, n int)
	link = func(c *Conn, n int) {
		if carriedTask() == nil || n > 10*mostRounds {
			Aside()
			carried <- n
			return
		}
		c.Spawn(&Job{Do: func() { link(c, n+1) }})
	}
	onPoller(t, func(c *Conn) { link(c, 0) })
	if n := <-carried; n > mostRounds {
		t.Errorf("the poller carried %d in a row", n)
	}
}

func TestACrowdOfJobsSpreadsAndLeavesNoTask(t *testing.T) {
	defer Unwatched()()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	var carried atomic.Int32
	var started, ended sync.WaitGroup
	started.Add(3 * mostRoused)
	ended.Add(3 * mostRoused)
	p := onPoller(t, func(c *Conn) {
		for range 3 * mostRoused {
			c.Spawn(&Job{Do: func() {
				defer ended.Done()
				if carriedTask() != nil {
					carried.Add(1)
				}
				Aside()
				started.Done()
				started.Wait()
			}})
		}
	})
	if ended.Wait(); carried.Load() > mostRoused {
		t.Errorf("one poller carried %d", carried.Load())
	}
	// The last ones may be retiring still.
	for spare := 1; spare > 0; runtime.Gosched() {
		p.trim()
		p.mu.Lock()
		spare = len(p.spare)
		p.mu.Unlock()
	}
}

func TestAReaderLeavesThePollerWhileItsWriterIsBlocked(t *testing.T) {
	client, server := pair(t)
	server.Duplex()
	go func() {
		for data := make([]byte, 1<<20); ; {
			if _, err := server.Write(data); err != nil {
				return
			}
		}
	}()
	type sight struct{ blocked, carried bool }
	seen := make(chan sight, 1)
	server.Run(func() {
		for in := NewReader(server); ; in.Discard(len(in.Buffered())) {
			written := server.Written()
			if in.Rest() != nil {
				return
			}
			seen <- sight{server.blocked.Load() && server.Written() == written, carriedTask() != nil}
		}
	})
	// What arrives wakes the writer too, so now and then it is caught at another try.
	for carried, aside := 0, 0; aside < 20; {
		if _, err := client.Write([]byte{0}); err != nil {
			t.Fatal(err)
		}
		if s := <-seen; s.blocked && !s.carried {
			aside++
		} else if s.blocked {
			if carried++; carried > 2000 {
				t.Fatal("the reader stays on the poller")
			}
		}
	}
}
