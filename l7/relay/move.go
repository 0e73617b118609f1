package relay

import (
	"errors"
	"net"
	"os"
	"time"

	"shunt/l7/internal/wire"
)

// ErrHandedOn ends a relay that goes on in another process, where it is accounted for.
var ErrHandedOn = errors.New("handed on")

// State is what a paused relay holds besides its sockets. Other versions of shunt read its JSON.
type State struct {
	// Up is from the client to the server.
	Up          Direction     `json:"up"`
	Down        Direction     `json:"down"`
	IdleTimeout time.Duration `json:"idleTimeout"`
	// Quiet is how long ago bytes last moved.
	Quiet time.Duration `json:"quiet"`
	// Undecided says that it was in AwaitSpeaker.
	Undecided bool `json:"undecided,omitempty"`
	// Failure is the text of the first one.
	Failure      string `json:"failure,omitempty"`
	ServerFailed bool   `json:"serverFailed,omitempty"`
}

// Direction is one half of a State.
type Direction struct {
	Stage stage `json:"stage,omitempty"`
	// Total counts the bytes that have been written. Pending have been read, and come next.
	Total   int64  `json:"total"`
	Pending []byte `json:"-"`
	// Blocked is how long they have waited for room, where the destination has a patience.
	Blocked time.Duration `json:"blocked,omitempty"`
}

// stage is how far a direction has come.
type stage string

const (
	flowing stage = ""
	// ended has passed the end of the data on.
	ended       stage = "ended"
	readFailed  stage = "readFailed"
	writeFailed stage = "writeFailed"
)

// Taker is given the bare sockets of a paused relay, and reports whether another process goes on with them.
// If it reports false, nobody else may ever read or write them.
type Taker func(client, server net.Conn, state *State) (taken bool)

type offer struct {
	taker Taker
	done  chan struct{}
}

// Movable reports whether the sockets carry the very bytes that are relayed, as Offer needs.
func (r *Relay) Movable() bool { return isBare(r.client) && isBare(r.server) }

func isBare(conn net.Conn) bool {
	switch conn := withoutReplay(conn).(type) {
	case *net.TCPConn, *wire.Plain:
		return true
	case *wire.Conn:
		return conn.IsSocket()
	}
	return false
}

// Offer pauses a Movable relay, has the goroutine that runs it call taker, and reports
// whether it goes on in this process. Cut waits for taker. Calls must not overlap.
func (r *Relay) Offer(taker Taker) (goesOn bool) {
	o := &offer{taker, make(chan struct{})}
	r.mu.Lock()
	if r.closed {
		r.mu.Unlock()
		return false
	}
	r.offer = o
	r.pausing.Store(true)
	if r.undecided == nil {
		r.setDeadline(time.Unix(1, 0))
	} else if len(r.undecided) == 0 {
		r.undecided <- struct{}{}
	}
	r.mu.Unlock()

	<-o.done
	r.mu.Lock()
	defer r.mu.Unlock()
	return !r.closed
}

func (r *Relay) isPause(err error) bool {
	return r.pausing.Load() && errors.Is(err, os.ErrDeadlineExceeded)
}

// serveOffer is called while nothing reads or writes. It reports whether the relay goes on.
func (r *Relay) serveOffer() (goesOn bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.offer == nil {
		return !r.closed
	}
	r.guardLocked()
	if r.shared = true; r.offer.taker(transport(r.client), transport(r.server), r.stateLocked()) {
		// SO_LINGER is the socket's, and so no longer this process's to set.
		r.failure = failure{}
		r.closeLocked(ErrHandedOn, func(p *pump) { _ = transport(p.dst).Close() })
		return false
	}
	r.setDeadline(time.Time{})
	r.answerLocked()
	return true
}

func (r *Relay) answerLocked() {
	if r.offer != nil {
		close(r.offer.done)
		r.offer = nil
		r.pausing.Store(false)
	}
}

func (r *Relay) stateLocked() *State {
	s := &State{Up: r.up.state(), Down: r.down.state(), IdleTimeout: r.idleTimeout, Quiet: r.quiet(), Undecided: r.undecided != nil}
	if r.failure.err != nil {
		s.Failure, s.ServerFailed = r.failure.err.Error(), r.failure.atServer
	}
	return s
}

func (p *pump) state() Direction {
	p.takeReplay()
	d := Direction{Stage: p.stage, Total: p.total.Load(), Pending: p.pending}
	if socket := wire.Transport(p.dst); socket != nil && len(p.pending) > 0 {
		d.Blocked = socket.Blocked()
	}
	return d
}

// Resume returns the Relay that goes on from a State, out of which it takes the pending bytes.
// If that is Undecided, AwaitSpeaker comes before Run.
func Resume(client, server net.Conn, s *State) *Relay {
	r := New(client, server, s.IdleTimeout)
	r.start, r.shared = r.start.Add(-s.Quiet), true
	if s.Failure != "" {
		r.failure = failure{errors.New(s.Failure), s.ServerFailed}
	}
	r.up.resume(&s.Up)
	r.down.resume(&s.Down)
	return r
}

func (p *pump) resume(d *Direction) {
	p.stage, p.pending, d.Pending = d.Stage, d.Pending, nil
	p.total.Store(d.Total)
	p.whole.Store(d.Stage == ended)
	if socket := wire.Transport(p.dst); socket != nil && d.Blocked > 0 {
		socket.SetBlocked(d.Blocked)
	}
}
