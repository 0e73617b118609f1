package http2

import "golang.org/x/net/http2"

// This is the flow control of what is sent. A stream that waits for its own window is woken by that alone. One
// that waits for something of the connection's stands in a line, where only the first is woken, and wakes the next.

// reserveShare is the part of a connection's window that is its reserve.
const reserveShare = 8

// line is a queue of streams.
type line struct{ first, last *stream }

// place is a stream's in a line.
type place struct {
	line          *line
	ahead, behind *stream
}

// outlet is a connection's part of it.
type outlet struct {
	sendWindow int
	// widest is the most that sendWindow has been.
	widest int
	// eager says that the peer has been seen to give credit before the window was down to the reserve.
	eager bool
	// fed says that the connection has had credit since it was last cleared.
	fed bool
	// heads wait for room in the queue, and bodies for sendWindow too. hoarders wait for more of it than the reserve.
	heads, bodies, hoarders line
	// reserved counts a backend's streams that Open has returned and Finish has not ended.
	reserved int
}

// stand moves the stream to the end of a line, unless it is in that one. With nil it only leaves.
func (s *stream) stand(in *line) {
	if s.line == in {
		return
	}
	if l := s.line; l != nil {
		if s.ahead == nil {
			l.first = s.behind
		} else {
			s.ahead.behind = s.behind
		}
		if s.behind == nil {
			l.last = s.ahead
		} else {
			s.behind.ahead = s.ahead
		}
		s.c.admit()
	}
	if s.place = (place{line: in}); in == nil {
		return
	}
	if s.ahead, in.last = in.last, s; s.ahead == nil {
		in.first = s
	} else {
		s.ahead.behind = s
	}
}

// reserve is the part of the connection's window that a stream must leave to the others, once it has taken half.
// Many peers return the connection's credit only as a stream is read, and the rest must not wait for a slow one.
// A peer that is not eager may be waiting for the window to run out.
func (c *conn) reserve() int {
	if c.eager && max(c.reserved, len(c.streams)) > 1 && !c.deaf {
		return c.widest / reserveShare
	}
	return 0
}

// room is how much the first in a line may send, if it is positive.
func (c *conn) room(l *line) int {
	limit := maxQueued
	if c.narrowedFor != nil && c.budget != nil {
		limit = frameSize
	}
	switch {
	case l == &c.heads:
		return 2*limit - len(c.out) // Bodies leave room for heads.
	case len(c.out) >= limit:
		return 0
	case l == &c.hoarders:
		return c.sendWindow - c.reserve()
	}
	return c.sendWindow
}

// admit wakes the streams whose turn has come.
func (c *conn) admit() {
	for _, l := range [...]*line{&c.heads, &c.bodies, &c.hoarders} {
		if l.first != nil && (c.room(l) > 0 || c.deaf && c.sendWindow <= 0) {
			l.first.wakeWriter()
		}
	}
	c.role.admitted()
}

// awaitTurn returns how much of a body the stream may send, or that it may send a head.
func (s *stream) awaitTurn(body bool) (int, error) {
	for {
		if n, waits := s.askTurn(body); !waits {
			return n, s.err
		}
		s.writable.Wait()
	}
}

// askTurn is awaitTurn that does not wait. A stream that must keeps its place, until it asks again or leaves the line.
func (s *stream) askTurn(body bool) (n int, waits bool) {
	for c := s.c; s.err == nil; {
		l := &c.heads
		switch {
		case !body:
		case c.deaf && s.lacksWindow():
			s.cut(http2.ErrCodeCancel, errClosed) // None can come.
			continue
		case s.sendWindow <= 0:
			l = nil
		case c.reserve() > 0 && c.peerWindow-s.sendWindow >= c.widest/2:
			l = &c.hoarders
		default:
			l = &c.bodies
		}
		if l != nil && (l.first == nil || l.first == s) {
			if n = c.room(l); n > 0 {
				break
			}
		}
		s.stand(l)
		s.waiting = body
		return 0, true
	}
	s.leaveLine()
	return min(n, s.sendWindow), false
}

func (s *stream) leaveLine() {
	s.stand(nil)
	s.waiting = false
}

func (s *stream) lacksWindow() bool {
	return s.sendWindow <= 0 || s.c.sendWindow <= 0 || s.line == &s.c.hoarders && s.c.sendWindow <= s.c.reserve()
}

// widen adds to the stream's window, and reports whether that is still within the protocol's limit.
func (s *stream) widen(n int) bool {
	if s.sendWindow += n; s.waiting && (s.line == nil && s.sendWindow > 0 || s.line == &s.c.hoarders) {
		s.wakeWriter()
	}
	return s.sendWindow <= maxWindow
}
