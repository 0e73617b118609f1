package relay

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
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

	"shunt/l7/internal/wire"
)

// moving is a relay that a test hands from one Relay to the next, as daemons do.
type moving struct {
	*Relay
	t *testing.T
	// outerClient and outerServer are the far ends.
	outerClient, outerServer net.Conn
	// adopted puts the sockets in the proxy's own poller, as a tunnel's are.
	adopted bool
	done    chan Result
}

func eachKindOfSocket(t *testing.T, test func(t *testing.T, m *moving)) {
	for name, adopted := range map[string]bool{"net": false, "wire": true} {
		t.Run(name, func(t *testing.T) {
			m := newMoving(t, adopted, time.Hour)
			m.run()
			test(t, m)
		})
	}
}

func newMoving(t *testing.T, adopted bool, idle time.Duration) *moving {
	m := &moving{t: t, adopted: adopted}
	var a, b net.Conn
	m.outerClient, a = pair(t, "tcp")
	m.outerServer, b = pair(t, "tcp")
	m.Relay = New(m.own(a), m.own(b), idle)
	return m
}

func (m *moving) own(conn net.Conn) net.Conn {
	if !m.adopted {
		return conn
	}
	borrowed, err := wire.Borrow(conn)
	check(m.t, err)
	return borrowed
}

func (m *moving) run() {
	r, done := m.Relay, make(chan Result, 1)
	m.done = done
	go func() { done <- r.Run(m.t.Context()) }()
}

func duplicate(t *testing.T, conn net.Conn) net.Conn {
	raw, _ := conn.(syscall.Conn).SyscallConn()
	var fd int
	if err := raw.Control(func(old uintptr) { fd, _ = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) }); err != nil {
		return nil
	}
	file := os.NewFile(uintptr(fd), "copy")
	defer file.Close()
	copied, err := net.FileConn(file)
	if err != nil {
		t.Error(err)
	}
	t.Cleanup(func() { _ = copied.Close() })
	return copied
}

// take returns the state, or nil if the relay has ended, or is about to since a socket is closed. The next Relay does not run yet.
func (m *moving) take() (state *State) {
	var client, server net.Conn
	m.Offer(func(a, b net.Conn, s *State) bool {
		if client, server = duplicate(m.t, a), duplicate(m.t, b); client == nil || server == nil {
			return false
		}
		state = new(State)
		text, _ := json.Marshal(s)
		_ = json.Unmarshal(text, state)
		state.Up.Pending, state.Down.Pending = bytes.Clone(s.Up.Pending), bytes.Clone(s.Down.Pending)
		return true
	})
	if state == nil {
		return nil
	}
	if result := <-m.done; !errors.Is(result.Err, ErrHandedOn) {
		m.t.Errorf("a relay that was taken ended with %+v", result)
	}
	m.Relay = Resume(m.own(client), m.own(server), new(*state))
	return state
}

func (m *moving) move() *State {
	state := m.take()
	if state != nil {
		m.run()
	}
	return state
}

func (m *moving) moveUntil(what string, holds func(*State) bool) {
	m.t.Helper()
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if state := m.move(); state == nil {
			m.t.Fatalf("the relay ended with %+v before %s", <-m.done, what)
		} else if holds(state) {
			return
		}
	}
	m.t.Fatalf("waited in vain until %s", what)
}

func decline(net.Conn, net.Conn, *State) bool { return false }

// exchange has both ends send some data and a FIN. Its result reads, and checks what arrives.
func (m *moving) exchange(size int) (read func()) {
	ends, data := []net.Conn{m.outerClient, m.outerServer}, make([]byte, 2*size)
	rand.Read(data)
	for _, conn := range append(ends, m.client, m.server) {
		raw, _ := conn.(syscall.Conn).SyscallConn()
		check(m.t, raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUF, 4*bufferSize)
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, 4*bufferSize)
		}))
	}
	for i, conn := range ends {
		go func() {
			_, _ = conn.Write(data[i*size:][:size])
			_ = closeWrite(conn)
		}()
	}
	return func() {
		var readers sync.WaitGroup
		for i, conn := range ends {
			readers.Go(func() {
				if got, err := io.ReadAll(conn); err != nil || !bytes.Equal(got, data[(1-i)*size:][:size]) {
					m.t.Errorf("end %d got %d bytes that differ, %v", i, len(got), err)
				}
			})
		}
		readers.Wait()
	}
}

func (m *moving) ends(want Result) {
	m.t.Helper()
	if got := <-m.done; got != want {
		m.t.Errorf("got %+v, want %+v", got, want)
	}
}

// overfull is more than the sockets of an exchange hold.
const overfull = 3 << 20

func TestNoByteIsLostOrRepeatedInAMove(t *testing.T) {
	eachKindOfSocket(t, func(t *testing.T, m *moving) {
		read := m.exchange(overfull)
		m.moveUntil("both readers hold it up", func(s *State) bool { return len(s.Up.Pending) > 0 && len(s.Down.Pending) > 0 })
		var reading sync.WaitGroup
		reading.Go(read)
		for m.Offer(decline) && m.move() != nil {
			time.Sleep(time.Millisecond)
		}
		reading.Wait()
		m.ends(Result{Sent: overfull, Received: overfull})
	})
}

func TestTheBytesInAPipeMove(t *testing.T) {
	m := newMoving(t, false, 0)
	// The relay's socket takes little, and it finds much waiting, so it splices and is held up at once.
	check(t, m.server.(*net.TCPConn).SetWriteBuffer(2*bufferSize))
	check(t, m.client.(*net.TCPConn).SetReadBuffer(8*pipeSize))
	data := make([]byte, 64*pipeSize)
	rand.Read(data)
	go func() { _, _ = m.outerClient.Write(data) }()
	m.run()
	// Only a pipe holds more than a buffer. If it holds less, some is read, so that it fills again.
	var read int
	for piped := false; !piped; read += pipeSize {
		time.Sleep(20 * time.Millisecond)
		piped = len(m.move().Up.Pending) > bufferSize
		expect(t, m.outerServer, string(data[read:][:pipeSize]))
	}
	expect(t, m.outerServer, string(data[read:][:2*pipeSize]))
}

func TestBytesThatWereReadTooEarlyMove(t *testing.T) {
	m := newMoving(t, false, 0)
	m.Relay = New(Replay(m.client, []byte("early ")), Replay(m.server, []byte("first ")), 0)
	m.done = make(chan Result, 1)
	go func(r *Relay, done chan Result) {
		for !r.pausing.Load() {
			time.Sleep(time.Millisecond)
		}
		done <- r.Run(t.Context())
	}(m.Relay, m.done)
	if state := m.move(); string(state.Up.Pending)+string(state.Down.Pending) != "early first " {
		t.Errorf("got %+v", state)
	}
	send(t, m.outerClient, "late")
	expect(t, m.outerServer, "early late")
	expect(t, m.outerClient, "first ")
}

func TestAHalfCloseMoves(t *testing.T) {
	for _, byClient := range []bool{true, false} {
		eachKindOfSocket(t, func(t *testing.T, m *moving) {
			first, second, want := m.outerServer, m.outerClient, Result{Sent: 5}
			if byClient {
				first, second, want = second, first, Result{Received: 5}
			}
			check(t, closeWrite(first))
			m.moveUntil("one direction has ended", func(s *State) bool { return s.Up.Stage == ended || s.Down.Stage == ended })
			m.move()
			send(t, second, "after")
			check(t, second.Close())
			if got, err := io.ReadAll(first); string(got) != "after" || err != nil {
				t.Errorf("got %q, %v", got, err)
			}
			m.ends(want)
		})
	}
}

// tail is more than a socket that is not read takes, and less than the relay's socket holds for it.
var tail = strings.Repeat("x", 500_000)

func (m *moving) sendTail() {
	m.t.Helper()
	send(m.t, m.outerServer, tail)
	m.moveUntil("the tail is written", func(s *State) bool { return s.Down.Total == int64(len(tail)) })
}

func TestAFailureMovesWithTheBytesBeforeIt(t *testing.T) {
	for _, want := range []stage{readFailed, writeFailed} {
		eachKindOfSocket(t, func(t *testing.T, m *moving) {
			m.sendTail()
			// With its data ended, only a write finds that the server has failed.
			if want == writeFailed {
				check(t, closeWrite(m.outerServer))
				m.moveUntil("the server has ended", func(s *State) bool { return s.Down.Stage == ended })
			}
			m.take()
			Reset(m.outerServer)
			m.run()
			var state *State
			for state == nil || state.Up.Stage != want && state.Down.Stage != want {
				if state != nil {
					m.run()
				}
				if want == writeFailed {
					send(t, m.outerClient, "x")
				}
				time.Sleep(time.Millisecond)
				if state = m.take(); state == nil {
					t.Fatalf("the relay ended with %+v", <-m.done)
				}
			}
			m.run()
			got, err := io.ReadAll(m.outerClient)
			if len(got) != len(tail) || want == readFailed && !errors.Is(err, syscall.ECONNRESET) {
				t.Errorf("the client got %d bytes, %v", len(got), err)
			}
			if result := <-m.done; result.Err == nil || result.Err.Error() != state.Failure || !result.ServerFailed {
				t.Errorf("got %+v after %+v", result, state)
			}
		})
	}
}

func TestMovesDoNotKeepAQuietOrStalledRelayOpen(t *testing.T) {
	const brief = 300 * time.Millisecond
	for name, begin := range map[string]func() *moving{
		"quiet": func() *moving { return newMoving(t, false, brief) },
		"stalled": func() *moving {
			m := newMoving(t, false, brief)
			m.exchange(overfull)
			return m
		},
		"stalled, with a patience and no idle timeout": func() *moving {
			m := newMoving(t, true, 0)
			m.exchange(overfull)
			return m
		},
	} {
		m := begin()
		for deadline, moved := time.Now().Add(patience), true; moved; moved = m.take() != nil {
			if time.Now().After(deadline) {
				t.Fatalf("%s: it stays open", name)
			}
			if socket := wire.Transport(m.client); socket != nil {
				socket.SetPatience(brief)
			}
			m.run()
			time.Sleep(brief / 10)
		}
		if err := (<-m.done).Err; !errors.Is(err, ErrIdle) && !wire.Transport(m.client).Stalled() {
			t.Errorf("%s: it ended with %v", name, err)
		}
	}
}

func TestARelayMovesBeforeEitherSideHasSpoken(t *testing.T) {
	for _, clientSpeaks := range []bool{true, false} {
		m := newMoving(t, false, 0)
		for range 3 {
			m.done = make(chan Result, 1)
			go func(r *Relay, done chan Result) {
				r.AwaitSpeaker(time.Hour)
				done <- r.Run(t.Context())
			}(m.Relay, m.done)
			if !m.Offer(decline) || !m.take().Undecided {
				t.Fatal("it no longer waits for a speaker")
			}
		}
		speaker, hearer := m.outerServer, m.outerClient
		if clientSpeaks {
			speaker = m.outerClient
		}
		send(t, speaker, "hello")
		if m.AwaitSpeaker(time.Hour) != clientSpeaks {
			t.Fatalf("the wrong side spoke first")
		}
		if clientSpeaks {
			hearer = m.Release()
			if rest, err := io.ReadAll(m.outerServer); len(rest) > 0 || err != nil {
				t.Errorf("the server that was released got %q, %v", rest, err)
			}
		} else {
			m.run()
		}
		expect(t, hearer, "hello")
	}
}

func TestAnOfferThatComesTooLateLeavesTheReleasedClientUsable(t *testing.T) {
	m, goesOn := newMoving(t, false, 0), make(chan bool)
	go func() { goesOn <- m.Offer(decline) }()
	for !m.pausing.Load() {
		time.Sleep(time.Millisecond)
	}
	client := m.Release()
	if <-goesOn {
		t.Error("the relay goes on")
	}
	_, err := io.WriteString(client, "hello")
	check(t, err)
	expect(t, m.outerClient, "hello")
}

func (m *moving) isReset() {
	m.t.Helper()
	for _, conn := range []net.Conn{m.outerClient, m.outerServer} {
		if _, err := io.ReadAll(conn); !errors.Is(err, syscall.ECONNRESET) {
			m.t.Errorf("an end got %v, want a reset", err)
		}
	}
}

func TestARelayThatIsLostOnTheWayIsReset(t *testing.T) {
	eachKindOfSocket(t, func(_ *testing.T, m *moving) {
		m.Offer(func(net.Conn, net.Conn, *State) bool { return true })
		m.isReset()
	})
}

func TestACopyElsewhereDoesNotHoldUpAReset(t *testing.T) {
	eachKindOfSocket(t, func(t *testing.T, m *moving) {
		var copies []net.Conn
		m.Offer(func(client, server net.Conn, _ *State) bool {
			copies = append(copies, duplicate(t, client), duplicate(t, server))
			return false
		})
		send(t, m.outerClient, "on")
		expect(t, m.outerServer, "on")
		m.Cut(context.Canceled)
		m.isReset()
	})
}

func TestALateCloseOfTheOldCopiesSparesTheTail(t *testing.T) {
	eachKindOfSocket(t, func(t *testing.T, m *moving) {
		m.Offer(func(client, server net.Conn, state *State) bool {
			done := start(t.Context(), duplicate(t, client), duplicate(t, server), 0)
			_, _ = io.WriteString(m.outerServer, tail)
			_, _ = closeWrite(m.outerServer), closeWrite(m.outerClient)
			return (<-done).Err == nil
		})
		if got, err := io.ReadAll(m.outerClient); len(got) != len(tail) || err != nil {
			t.Errorf("the client got %d bytes, %v", len(got), err)
		}
	})
}

func TestACutSparesOnlyATailThatIsWhole(t *testing.T) {
	for _, whole := range []bool{true, false} {
		eachKindOfSocket(t, func(t *testing.T, m *moving) {
			if m.sendTail(); whole {
				check(t, closeWrite(m.outerServer))
				m.moveUntil("the server has ended", func(s *State) bool { return s.Down.Stage == ended })
			}
			m.Cut(context.Canceled)
			if got, err := io.ReadAll(m.outerClient); whole && (len(got) != len(tail) || err != nil) || !whole && !errors.Is(err, syscall.ECONNRESET) {
				t.Errorf("whole %v: the client got %d bytes, %v", whole, len(got), err)
			}
			if _, err := io.ReadAll(m.outerServer); !errors.Is(err, syscall.ECONNRESET) {
				t.Errorf("the server, whose client had not ended, got %v", err)
			}
		})
	}
}

func TestOnlyBareSocketsAreMovable(t *testing.T) {
	for kinds, want := range map[string]bool{"tcp-tcp": true, "tcp-tls": false, "tls-tcp": false} {
		_, a := pair(t, kinds[:3])
		_, b := pair(t, kinds[4:])
		if got := New(Replay(a, []byte("early")), b, 0).Movable(); got != want {
			t.Errorf("%s: got %v", kinds, got)
		}
	}
}
