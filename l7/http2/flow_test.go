package http2

import (
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"

	"shunt/l7/internal/message"
)

// wakes counts how often a sync.Cond takes its lock again.
type wakes struct {
	*sync.Mutex
	count atomic.Int32
}

func (w *wakes) Lock() {
	w.count.Add(1)
	w.Mutex.Lock()
}

func TestOnlyAStreamThatCanMoveIsWoken(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ window, creditTo uint32 }{"its own window": {0, 7}, "the connection's": {1 << 20, 0}} {
		t.Run(name, func(t *testing.T) {
			conn, p := newBackend(t, window(c.window))
			first, budget, woken := post(conn, ample()), ample(), &wakes{Mutex: &conn.mu}
			if c.window > 0 {
				must(t, first.Write(make([]byte, defaultWindow), true, nil))
			}
			var streams []*ClientStream
			for range 50 {
				s := post(conn, budget)
				s.writable.L, streams = woken, append(streams, s)
				go func() { _ = s.Write([]byte("x"), true, nil) }()
				await(t, &conn.conn, "the stream waits", func() bool { return s.waiting })
			}
			for range 20 {
				post(conn, budget).Cancel()
				p.sync()
			}
			if n := woken.count.Load(); n != 0 {
				t.Errorf("other streams' traffic woke those that wait %d times", n)
			}
			must(t, p.WriteWindowUpdate(c.creditTo, 1))
			p.data(max(c.creditTo, streams[0].id), 1)
			if p.sync(); woken.count.Load() > 2 {
				t.Errorf("room for one byte woke streams %d times", woken.count.Load())
			}
		})
	}
}

func TestStreamsTakeTurnsAtTheConnectionsWindow(t *testing.T) {
	t.Parallel()
	conn, p := newBackend(t, window(1<<20))
	must(t, post(conn, ample()).Write(make([]byte, defaultWindow), true, nil))
	p.data(1, defaultWindow)
	streams := []*ClientStream{post(conn, ample()), post(conn, ample()), post(conn, ample())}
	for _, s := range streams {
		go func() { _ = s.Write(make([]byte, 100), true, nil) }()
		await(t, &conn.conn, "the stream waits", func() bool { return s.waiting })
	}
	for turn := range 9 {
		must(t, p.WriteWindowUpdate(0, 1))
		p.data(streams[turn%3].id, 1)
	}
}

// The peer has one size for both windows, and returns credit at once, but none for a stream that nobody reads.
func TestAStalledStreamLeavesSomeOfTheConnectionsWindow(t *testing.T) {
	t.Parallel()
	const size = 100_000
	large, small := make([]byte, 2*size), []byte("hello")
	t.Run("to a backend", func(t *testing.T) {
		conn, p := newBackend(t, window(size))
		must(t, p.WriteWindowUpdate(0, size-defaultWindow))
		p.sync()
		first := post(conn, ample())
		must(t, first.Write(small, true, nil))
		p.data(1, len(small))
		must(t, p.WriteWindowUpdate(0, uint32(len(small))))
		first.Finish(true)
		p.sync()
		stalled, other := post(conn, ample()), post(conn, ample())
		go func() { _ = stalled.Write(large, true, nil) }()
		p.data(stalled.id, size-size/reserveShare)
		go func() { _ = other.Write(small, true, nil) }()
		p.data(other.id, len(small))
		other.Finish(false)
		await(t, &conn.conn, "a stream that is alone takes it all", func() bool { return conn.sendWindow == 0 })
	})
	t.Run("to a client", func(t *testing.T) {
		conn, p := newClient(t, ample(), func(c message.Client) {
			body, _, _ := c.Next()
			if len(body) == 0 {
				body = large
			}
			c.Respond(&message.Response{Status: 200, Length: message.UnknownLength})
			_ = c.Write(body, true, nil)
		}, window(size))
		must(t, p.WriteWindowUpdate(0, size-defaultWindow))
		p.head(1, postHead, false)
		p.head(3, postHead, false)
		must(t, p.WriteData(3, true, small))
		p.data(3, len(small))
		must(t, p.WriteWindowUpdate(0, uint32(len(small))))
		p.head(5, postHead, true)
		p.data(5, size-size/reserveShare)
		await(t, &conn.conn, "the stream waits", func() bool { return conn.streams[5].waiting })
		must(t, p.WriteData(1, true, small))
		p.data(1, len(small))
	})
}

func TestAPeerThatGivesCreditOnlyWhenNoneIsLeftGetsEverything(t *testing.T) {
	t.Parallel()
	for _, size := range []int{defaultWindow, 4 * defaultWindow} {
		conn, p := newBackend(t, window(1<<20))
		if size > defaultWindow {
			must(t, p.WriteWindowUpdate(0, uint32(size-defaultWindow)))
		}
		s, _ := post(conn, ample()), post(conn, ample())
		go func() { _ = s.Write(make([]byte, 3*size), true, nil) }()
		for range 3 {
			p.data(1, size)
			must(t, p.WriteWindowUpdate(0, uint32(size)))
		}
	}
}

// sender keeps to the windows that it is given.
type sender struct {
	peer
	initial, connection int
	// spent is what each stream has sent, less its credit.
	spent map[uint32]int
}

func newSender(p peer) *sender { return &sender{p, defaultWindow, defaultWindow, map[uint32]int{}} }

func (s *sender) note(frame http2.Frame) {
	switch f := frame.(type) {
	case *http2.SettingsFrame:
		if size, ok := f.Value(http2.SettingInitialWindowSize); ok {
			s.initial = int(size)
		}
	case *http2.WindowUpdateFrame:
		if s.spent[f.StreamID] -= int(f.Increment); f.StreamID == 0 {
			s.connection += int(f.Increment)
		}
	case *http2.RSTStreamFrame, *http2.GoAwayFrame:
		s.t.Fatalf("a healthy stream met with %v", f)
	}
}

func (s *sender) window(id uint32) int {
	s.sync(s.note)
	return s.initial - s.spent[id]
}

// fill sends one frame, and returns its size.
func (s *sender) fill(id uint32) int {
	n := max(0, min(s.window(id), s.connection, frameSize))
	must(s.t, s.WriteData(id, false, make([]byte, n)))
	s.spent[id], s.connection = s.spent[id]+n, s.connection-n
	return n
}

func TestWindowsNarrowNearTheBudgetAndWidenAgain(t *testing.T) {
	t.Parallel()
	const limit, streams = 512 << 10, 40
	// overfill opens all the streams while there is room, and then sends until no window is left.
	overfill := func(t *testing.T, s *sender, open func(id uint32)) (sent int) {
		for id := uint32(1); id < 2*streams; id += 2 {
			open(id)
		}
		for id := uint32(1); id < 2*streams; id += 2 {
			for n := 1; n > 0; sent += n {
				n = s.fill(id)
			}
		}
		if sent < limit/2 || sent > limit+streams*narrowWindow {
			t.Errorf("%d bytes were let in, under a limit of %d", sent, limit)
		}
		return sent
	}
	t.Run("from a client", func(t *testing.T) {
		budget, release := &message.Budget{Limit: limit}, make(chan struct{})
		open := sync.OnceFunc(func() { close(release) })
		defer open()
		var read atomic.Int64
		conn, p := newClient(t, budget, func(c message.Client) {
			<-release
			for chunk, _, err := c.Next(); err == nil; chunk, _, err = c.Next() {
				read.Add(int64(len(chunk)))
			}
		})
		s := newSender(p)
		sent := overfill(t, s, func(id uint32) { p.head(id, postHead, false) })
		open()
		await(t, &conn.conn, "all is read and given back", func() bool { return read.Load() == int64(sent) && budget.Take(limit) })
		budget.Give(limit)
		if s.fill(1); s.window(3) < defaultWindow/2 || s.initial != defaultWindow {
			t.Errorf("the windows stayed at %d", s.initial)
		}
	})
	t.Run("from a backend", func(t *testing.T) {
		budget := &message.Budget{Limit: limit}
		conn, p := newBackend(t)
		s := newSender(p)
		s.connection = connectionWindow
		overfill(t, s, func(id uint32) {
			post(conn, budget)
			p.head(id, okHead, false)
		})
		if size := s.window(post(conn, ample()).id); size != defaultWindow {
			t.Errorf("another workload's stream has a window of %d", size)
		}
	})
}

func TestDataIsChargedByItsSizeWhileItIsHeld(t *testing.T) {
	t.Parallel()
	budget := ample()
	charged := func(least, most int) {
		t.Helper()
		fits := func(held int) bool {
			n := int(budget.Limit) - held
			ok := budget.Take(n)
			if ok {
				budget.Give(n)
			}
			return ok
		}
		if fits(least-1) || !fits(most) {
			t.Errorf("the charge is not between %d and %d", least, most)
		}
	}
	conn, p := newBackend(t)
	for _, size := range []int{600, 5000, 60_000} {
		s := post(conn, budget)
		p.head(s.id, okHead, false)
		for frame := range slices.Chunk(make([]byte, size), 500) {
			must(t, p.WriteData(s.id, false, frame))
		}
		must(t, p.WriteData(s.id, true, nil))
		p.sync()
		charged(size, 2*size)
		for chunk := []byte{0}; len(chunk) > 0; {
			chunk, _, _ = s.Next()
		}
		charged(0, 0)
	}
}

func TestABriskStreamGetsAWideWindowIfTheBudgetHasRoom(t *testing.T) {
	t.Parallel()
	for limit, want := range map[int64]int{1 << 30: wideWindow, 256 << 10: defaultWindow} {
		budget := &message.Budget{Limit: limit}
		conn, p := newBackend(t)
		stream, s := post(conn, budget), newSender(p)
		s.connection = connectionWindow
		p.head(1, okHead, false)
		var widest int
		for range 100 {
			s.fill(1)
			_, _, err := stream.Next()
			must(t, err)
			widest = max(widest, s.window(1))
		}
		if widest > want || widest <= want/2 {
			t.Errorf("under a limit of %d the window grew to %d, want about %d", limit, widest, want)
		}
		if stream.Finish(true); !budget.Promise(int(limit / 2)) {
			t.Error("the stream has not given back all that it had")
		}
	}
}

func TestABodyThatFillsItsWindowCanStillEnd(t *testing.T) {
	t.Parallel()
	conn, p := newBackend(t)
	post(conn, ample())
	s := newSender(p)
	s.connection = connectionWindow
	p.head(1, okHead+"\x0f\x0d\x0565535", false)
	for sent := 0; sent < defaultWindow; {
		sent += s.fill(1)
	}
	if s.window(1) <= 0 {
		t.Error("there is no window for the frame that ends the stream")
	}
}

func TestAPeerThatIgnoresNarrowWindowsIsStopped(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	defer close(release)
	_, p := newClient(t, &message.Budget{Limit: 64 << 10}, func(message.Client) { <-release })
	for id := uint32(1); id < 200; id += 2 {
		p.head(id, postHead, false)
		for range 3 {
			must(t, p.WriteData(id, false, make([]byte, frameSize)))
		}
	}
	for {
		frame, err := p.ReadFrame()
		must(t, err)
		if f, ok := frame.(*http2.GoAwayFrame); ok && f.ErrCode == http2.ErrCodeFlowControl {
			return
		}
	}
}

func TestOnlyWhatABackendCannotHaveSeenIsUnseen(t *testing.T) {
	t.Parallel()
	check := func(t *testing.T, name string, s *ClientStream, want bool) {
		t.Helper()
		var r message.Response
		var err error
		for err == nil && r.Status < 200 {
			err = s.Receive(&r)
		}
		if err == nil {
			_, _, err = s.Next()
		}
		if err == nil || errors.Is(err, message.ErrUnseen) != want || errors.Is(err, message.ErrReset) {
			t.Errorf("the stream %s failed with %#v, and unseen should be %v", name, err, want)
		}
	}
	t.Run("GOAWAY", func(t *testing.T) {
		conn, p := newBackend(t)
		within, answered, informed, beyond := post(conn, ample()), post(conn, ample()), post(conn, ample()), post(conn, ample())
		p.sync()
		p.head(answered.id, okHead, false)
		p.head(informed.id, "\x08\x03100", false)
		must(t, p.WriteGoAway(within.id, http2.ErrCodeNo, nil))
		must(t, p.socket.Close())
		check(t, "within it", within, false)
		check(t, "with an answer", answered, false)
		check(t, "with a 100", informed, false)
		check(t, "beyond it", beyond, true)
	})
	t.Run("a lost connection", func(t *testing.T) {
		conn, p := newBackend(t)
		written := post(conn, ample())
		p.sync()
		must(t, written.Write(make([]byte, defaultWindow), true, nil))
		await(t, &conn.conn, "the writer blocks", func() bool { return len(conn.out) == 0 })
		queued := post(conn, ample())
		must(t, p.socket.CloseWrite())
		check(t, "that was written", written, false)
		check(t, "in the queue", queued, true)
		for frame, err := p.ReadFrame(); err == nil; frame, err = p.ReadFrame() {
			if frame.Header().StreamID == queued.id {
				t.Error("the unseen stream was sent after all")
			}
		}
	})
	t.Run("a write that fails before the GOAWAY is read", func(t *testing.T) {
		conn, p := newBackend(t)
		within, beyond := post(conn, ample()), post(conn, ample())
		p.sync()
		must(t, p.socket.CloseRead())
		refused := post(conn, ample())
		<-conn.written
		must(t, p.WriteGoAway(within.id, http2.ErrCodeNo, nil))
		must(t, p.socket.Close())
		check(t, "within it", within, false)
		check(t, "beyond it", beyond, true)
		check(t, "that could not be written", refused, true)
	})
}

func TestADrainDeliversAnAnswerToAClientThatWritesBeforeItReads(t *testing.T) {
	t.Parallel()
	conn, p := newClient(t, ample(), func(c message.Client) {
		c.Respond(&message.Response{Status: 200, Length: message.UnknownLength})
		_ = c.Write(make([]byte, defaultWindow), true, nil)
	})
	p.head(1, postHead, true)
	await(t, &conn.conn, "the answer is queued", func() bool { return conn.lastID == 1 && conn.running == 0 })
	conn.Drain()
	must(t, p.WritePing(true, [8]byte{}))
	for range 100 {
		must(t, p.WriteRawFrame(0xff, 0, 0, make([]byte, frameSize)))
	}
	var got int
	frame, err := p.ReadFrame()
	for ; err == nil; frame, err = p.ReadFrame() {
		if f, ok := frame.(*http2.DataFrame); ok {
			got += len(f.Data())
		}
	}
	if got != defaultWindow || !errors.Is(err, io.EOF) {
		t.Errorf("the answer ended with %v after %d bytes", err, got)
	}
}
