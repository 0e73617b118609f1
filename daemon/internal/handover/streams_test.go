package handover

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// given is what an heir was given, and what became of it.
type given struct {
	key            uint64
	client, server net.Conn
	state          []byte
	released       chan bool
}

// heir tells of each stream that it holds. With a channel that nobody reads, it is stalled.
type heir struct {
	streams chan *given
}

func (heir) Resume(_ string, conn net.Conn) { _ = conn.Close() }

func (h heir) Inherit(key uint64, client, server net.Conn, state []byte) (func(bool), error) {
	g := &given{key, client, server, state, make(chan bool, 1)}
	h.streams <- g
	return func(released bool) {
		if !released {
			_, _ = client.Close(), server.Close()
		}
		g.released <- released
	}, nil
}

func conversation(t *testing.T) (old, next net.Conn) {
	near, far, err := openChannel()
	must(t, err)
	other, err := newChannel(far)
	must(t, err)
	t.Cleanup(func() { _, _ = near.Close(), other.Close() })
	return near.UnixConn, other.UnixConn
}

func giveWay(t *testing.T, conn net.Conn) *Successor {
	s, err := Greet(conn)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	must(t, Offer(s, map[string]*os.File{}, os.Stdin))
	return s
}

// takeOver returns both daemons once the old one has given way. The new one does not Receive yet.
func takeOver(t *testing.T) (*Successor, *Predecessor) {
	old, next := conversation(t)
	requested := make(chan *Predecessor, 1)
	go func() {
		p, err := Request(next)
		if err == nil {
			err = errors.Join(p.Commit(), p.Lock.Close())
		}
		if requested <- p; err != nil {
			t.Error(err)
		}
	}()
	s, p := giveWay(t, old), <-requested
	t.Cleanup(func() { _ = p.Close() })
	s.streams.patience = time.Minute
	return s, p
}

func receive(p *Predecessor) heir {
	h := heir{make(chan *given, 4*maxTurns)}
	go p.Receive(h)
	return h
}

// socket returns the ends of a TCP connection. The inner one resets it when its last copy is closed, as a relay's does.
func socket(t *testing.T) (outer net.Conn, inner *net.TCPConn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer l.Close()
	outer, err = net.Dial("tcp", l.Addr().String())
	must(t, err)
	accepted, err := l.Accept()
	must(t, err)
	t.Cleanup(func() { _, _ = outer.Close(), accepted.Close() })
	must(t, errors.Join(outer.SetDeadline(time.Now().Add(time.Minute)), accepted.(*net.TCPConn).SetLinger(0)))
	return outer, accepted.(*net.TCPConn)
}

func offer(t *testing.T, s *Successor, key uint64, client, server net.Conn, state []byte) error {
	turn, err := s.Turn(t.Context(), key)
	if err != nil {
		return err
	}
	defer turn.End()
	return turn.Offer(t.Context(), client, server, state)
}

func says(t *testing.T, from, to net.Conn) {
	t.Helper()
	_, err := io.WriteString(from, "hi")
	must(t, err)
	_, err = io.ReadFull(to, make([]byte, 2))
	must(t, err)
}

func isReset(t *testing.T, outer net.Conn) {
	t.Helper()
	if _, err := io.ReadAll(outer); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("got %v, want a reset", err)
	}
}

func TestStreamsArriveWholeAndOutliveTheOldDaemon(t *testing.T) {
	s, p := takeOver(t)
	h, noise := receive(p), make([]byte, 20*maxBody)
	rand.Read(noise)
	sizeOf := func(key uint64) int { return []int{0, 1, maxBody, maxBody + 1, len(noise)}[key%5] }
	var outers [3 * maxTurns][2]net.Conn
	var offers sync.WaitGroup
	for key := range uint64(len(outers)) {
		var client, server net.Conn
		outers[key][0], client = socket(t)
		outers[key][1], server = socket(t)
		offers.Go(func() {
			if err := errors.Join(offer(t, s, key, client, server, noise[:sizeOf(key)]), client.Close(), server.Close()); err != nil {
				t.Error(err)
			}
		})
	}
	offers.Wait()
	must(t, s.Close())
	for range outers {
		g := <-h.streams
		if !<-g.released || !bytes.Equal(g.state, noise[:sizeOf(g.key)]) {
			t.Fatalf("stream %d came with %d bytes, or was not released", g.key, len(g.state))
		}
		says(t, g.client, outers[g.key][0])
		says(t, g.server, outers[g.key][1])
		must(t, errors.Join(g.client.Close(), g.server.Close()))
	}
}

func TestASocketKeepsItsKeepalive(t *testing.T) {
	s, p := takeOver(t)
	h := receive(p)
	_, client := socket(t)
	_, server := socket(t)
	must(t, errors.Join(client.SetKeepAlive(false), server.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: 70 * time.Second, Interval: 11 * time.Second, Count: 4})))
	options := func() (values [2][len(keepaliveOptions)]int) {
		for i, conn := range []syscall.Conn{client, server} {
			for j, option := range keepaliveOptions {
				must(t, descriptor.With(conn, func(fd int) (err error) {
					values[i][j], err = unix.GetsockoptInt(fd, option.level, option.name)
					return err
				}))
			}
		}
		return values
	}
	before := options()
	must(t, offer(t, s, 0, client, server, nil))
	if <-h.streams; options() != before {
		t.Errorf("got %v, want %v", options(), before)
	}
}

func TestAStalledSuccessorNeverGetsWhatWasCancelled(t *testing.T) {
	// The larger state fills the channel, and so is left unfinished.
	for _, size := range []int{10, 4 << 20} {
		s, p := takeOver(t)
		s.streams.patience = time.Millisecond
		outer, client := socket(t)
		_, server := socket(t)
		for range maxTurns {
			if err := offer(t, s, 0, client, server, make([]byte, size)); !errors.Is(err, errSlow) {
				t.Fatalf("got %v", err)
			}
		}
		if free := cap(s.streams.turns) - len(s.streams.turns); free > 0 {
			t.Errorf("%d more streams would be paused for it", free)
		}
		says(t, client, outer)

		h := receive(p)
		s.streams.patience = time.Minute
		must(t, offer(t, s, 1, client, server, make([]byte, size)))
		for g := new(given); g.key == 0; {
			if g = <-h.streams; <-g.released != (g.key == 1) {
				t.Fatalf("offer %d was settled wrongly", g.key)
			} else if g.key == 1 {
				must(t, g.client.Close())
			}
		}
		// No copy is left behind.
		must(t, client.Close())
		isReset(t, outer)
	}
}

func TestAStreamStaysIfTheSuccessorDiesBeforeItAnswers(t *testing.T) {
	s, p := takeOver(t)
	outer, client := socket(t)
	_, server := socket(t)
	go func() {
		offered, _ := p.streams.read()
		closeAll(offered.files)
		_ = p.Close()
	}()
	for range 2 {
		if err := offer(t, s, 0, client, server, []byte("state")); !errors.Is(err, errGone) {
			t.Errorf("got %v", err)
		}
	}
	says(t, client, outer)
}

func TestAStreamIsResetIfEitherDiesBeforeTheReleaseArrives(t *testing.T) {
	t.Run("the successor", func(t *testing.T) {
		s, p := takeOver(t)
		outer, client := socket(t)
		_, server := socket(t)
		held := make(chan packet, 1)
		go func() {
			offered, _ := p.streams.read()
			held <- offered
			_ = p.streams.write(stepHeld, offered.number, nil)
		}()
		must(t, errors.Join(offer(t, s, 0, client, server, nil), client.Close()))
		closeAll((<-held).files)
		isReset(t, outer)
	})
	t.Run("the old daemon", func(t *testing.T) {
		s, p := takeOver(t)
		h := receive(p)
		outer, client := socket(t)
		_, server := socket(t)
		turn, err := s.Turn(t.Context(), 0)
		must(t, err)
		must(t, turn.writeOffer(client, server, nil))
		g := <-h.streams
		must(t, errors.Join(s.Close(), client.Close()))
		if <-g.released {
			t.Error("the successor went on with it")
		}
		isReset(t, outer)
	})
}

func TestAReleaseArrivesThoughAnAnswerWasLeftUnread(t *testing.T) {
	old, next := conversation(t)
	near, far := &channel{UnixConn: old.(*net.UnixConn)}, &channel{UnixConn: next.(*net.UnixConn)}
	must(t, errors.Join(far.write(stepRefused, 1, nil), near.write(stepRelease, 2, nil), near.Close()))
	if p, err := far.read(); err != nil || p.step != stepRelease {
		t.Errorf("got %+v, %v", p, err)
	}
}

func TestAStreamStaysWhileTheSuccessorHasNoDescriptor(t *testing.T) {
	s, p := takeOver(t)
	h := receive(p)
	outer, client := socket(t)
	_, server := socket(t)
	var limit unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
	must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 512, Max: limit.Max}))
	defer func() { must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &limit)) }()
	var filling []*os.File
	for file, err := os.Open(os.DevNull); err == nil; file, err = os.Open(os.DevNull) {
		filling = append(filling, file)
	}
	defer closeAll(filling)
	// It takes two for the sockets, and one more for a moment.
	for free := range 3 {
		if err := offer(t, s, 0, client, server, nil); err == nil || !strings.Contains(err.Error(), "refuses") {
			t.Fatalf("with %d free: got %v", free, err)
		}
		says(t, client, outer)
		must(t, filling[free].Close())
	}
	must(t, offer(t, s, 0, client, server, nil))
	must(t, errors.Join((<-h.streams).client.Close(), client.Close()))
	isReset(t, outer)
}

func TestADaemonThatAsksForNoStreamsIsSentNothingNew(t *testing.T) {
	old, next := conversation(t)
	for _, text := range []string{`{"version":1,"kind":"hello"}`, `{"version":1,"kind":"commit"}`} {
		_, err := io.WriteString(next, text)
		must(t, err)
	}
	if _, err := giveWay(t, old).Turn(t.Context(), 0); !errors.Is(err, errUnable) {
		t.Errorf("got %v", err)
	}
	for _, want := range []string{`{"version":1,"kind":"lock"}`, `{"version":1,"kind":"release"}`} {
		got := make([]byte, 100)
		if n, err := next.Read(got); string(got[:n]) != want {
			t.Errorf("got %s, %v; want %s", got[:n], err, want)
		}
	}
}
