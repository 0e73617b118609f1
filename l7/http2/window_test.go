package http2

import (
	"testing"
	"time"

	"golang.org/x/net/http2"

	"shunt/l7/internal/message"
)

// Go's client takes a frame's share of the window before it takes its turn to write.
func TestAFrameThatWasCutBeforeANarrowingIsTaken(t *testing.T) {
	t.Parallel()
	budget, release := &message.Budget{Limit: 1 << 20}, make(chan struct{})
	defer close(release)
	_, p := newClient(t, budget, func(message.Client) { <-release })
	s := newSender(p)
	p.head(1, postHead, false)
	s.fill(1)
	s.sync(s.note)
	budget.Hold(int(budget.Limit))
	s.fill(1)
	if s.sync(s.note); s.initial != narrowWindow {
		t.Fatalf("the window is %d", s.initial)
	}
	must(t, p.WriteData(1, false, make([]byte, frameSize)))
	s.sync(s.note)
}

func TestClientsConnectionsShareOneLoan(t *testing.T) {
	t.Parallel()
	const limit, clients = 4 << 20, 8
	budget := &message.Budget{Limit: limit}
	t.Run("open", func(t *testing.T) {
		granted := 0
		for i := range clients {
			_, p := newClient(t, budget, func(c message.Client) {
				for _, _, err := c.Next(); err == nil; _, _, err = c.Next() {
				}
			})
			s := newSender(p)
			if s.sync(s.note); s.connection != clientWindow {
				t.Errorf("a new connection has a window of %d", s.connection)
			}
			p.head(1, postHead, false)
			for range 100 {
				s.fill(1)
			}
			if granted += s.connection; i == 0 && s.connection <= clientWindow {
				t.Errorf("a brisk connection has a window of %d", s.connection)
			}
		}
		if granted > limit/2+clients*clientWindow {
			t.Errorf("%d bytes may arrive, under a limit of %d", granted, limit)
		}
	})
	if !budget.Lend(limit / 2) {
		t.Error("the connections have not repaid what they were lent")
	}
}

func TestQuietStreamsPromisesDoNotHoldOthersBack(t *testing.T) {
	t.Parallel()
	budget := ample()
	budget.Promise(int(budget.Limit / 2))
	conn, p := newBackend(t)
	stream, s, widest := post(conn, budget), newSender(p), 0
	s.connection = connectionWindow
	p.head(1, okHead, false)
	for range 50 {
		s.fill(1)
		_, _, err := stream.Next()
		must(t, err)
		widest = max(widest, s.window(1))
	}
	if widest <= 2*defaultWindow {
		t.Errorf("the window grew to %d", widest)
	}
}

func TestAConnectionWithOnlyItsReserveLeftIsClogged(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	conn, p := newBackend(t, window(size))
	must(t, p.WriteWindowUpdate(0, size-defaultWindow))
	p.sync()
	s := post(conn, ample())
	go func() { _ = s.Write(make([]byte, size-size/10), false, nil) }()
	p.data(s.id, size-size/10)
	if conn.OpenUnclogged(1000, ample()) != nil {
		t.Error("a new stream would wait for the slow one")
	}
}

func TestAStreamThatWaitsItsTurnIsNotStalled(t *testing.T) {
	t.Parallel()
	conn, p := newClient(t, ample(), func(c message.Client) {
		c.Respond(&message.Response{Status: 200, Length: message.UnknownLength})
		_ = c.Write(make([]byte, 1<<20), true, nil)
	}, window(1<<20))
	p.head(1, postHead, true)
	p.data(1, defaultWindow)
	await(t, &conn.conn, "the first waits", func() bool { return conn.streams[1].waiting })
	p.head(3, postHead, true)
	await(t, &conn.conn, "the second waits", func() bool { return conn.streams[3] != nil && conn.streams[3].waiting })
	must(t, p.WriteWindowUpdate(0, 1))
	p.data(1, 1)
	await(t, &conn.conn, "it is judged", func() bool {
		conn.streams[3].stalledAt, conn.fed = time.Now().Add(-2*testLimits.IdleTimeout), true
		conn.endStalled()
		return true
	})
	p.sync(func(f http2.Frame) {
		if f.Header().Type == http2.FrameRSTStream {
			t.Errorf("it met with %v", f)
		}
	})
}

func TestOnlyALargeBodyIsCharged(t *testing.T) {
	t.Parallel()
	for size, wantFree := range map[int]bool{freePiece: true, freePiece + 1: false} {
		budget, free := &message.Budget{Limit: testBudget}, make(chan bool)
		_, p := newClient(t, budget, func(c message.Client) {
			_, _, _ = c.Next()
			free <- budget.Take(testBudget)
		})
		p.head(1, postHead, false)
		must(t, p.WriteData(1, true, make([]byte, size)))
		if got := <-free; got != wantFree {
			t.Errorf("with a body of %d bytes, the budget is untouched: %v", size, got)
		}
	}
}
