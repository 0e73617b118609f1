package http2

import (
	"slices"
	"strconv"
	"sync"

	"golang.org/x/net/http2"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// piece is received data. One with no pooled buffer lies in its stream's own.
type piece struct {
	data   []byte
	pooled *wire.Buffer
}

// stream is what both roles' streams share. It implements message.Reader.
type stream struct {
	c      *conn
	id     uint32
	budget *message.Budget
	// owner is set on a connection to a backend.
	owner *ClientStream
	// onFail, if set, is called on a goroutine of its own.
	onFail   func()
	readable sync.Cond

	sendWindow, receiveWindow int
	// owed is what has been read, and not yet credited to the peer.
	owed int
	// expected is what the peer's content-length has yet to see, if it gave one.
	expected int64

	pieces []piece
	// lent is what Next last returned.
	lent    piece
	small   []byte
	trailer message.Header

	hasHead, remoteEnded, localEnded, stopped bool
	err                                       error
}

// smallSize is what a stream can receive without a pooled buffer.
const smallSize = 512

// reuse readies a stream, which may have served before, with its memory.
func (s *stream) reuse(c *conn, budget *message.Budget) {
	clear(s.trailer)
	*s = stream{c: c, budget: budget, onFail: s.onFail, pieces: s.pieces[:0], small: s.small[:0], trailer: s.trailer[:0], expected: message.UnknownLength}
	s.readable.L = &c.mu
}

func (s *stream) open(id uint32) {
	s.id, s.sendWindow, s.receiveWindow = id, s.c.peerWindow, streamWindow
	s.c.streams[id] = s
}

func (s *stream) retire() {
	if s.c.streams[s.id] == s {
		delete(s.c.streams, s.id)
		s.c.role.retired()
	}
}

// fail ends the stream in both directions. A body that has come whole can still be read.
func (s *stream) fail(err error) {
	if s.err != nil {
		return
	}
	s.err = err
	s.retire()
	s.readable.Broadcast()
	s.c.room.Broadcast()
	if s.onFail != nil {
		go s.onFail()
	}
}

// abort resets a stream that is still open.
func (s *stream) abort(code http2.ErrCode) {
	if s.c.streams[s.id] == s {
		s.c.sendReset(s.id, code)
	}
	s.stopped = true
	s.fail(message.ErrCanceled)
	s.readable.Broadcast()
}

func (s *stream) endRemote() {
	if s.remoteEnded = true; s.localEnded {
		s.retire()
	}
	s.readable.Signal()
}

func (s *stream) endLocal() {
	if s.localEnded = true; s.remoteEnded {
		s.retire()
	}
}

// count reports whether more data agrees with the content-length.
func (s *stream) count(n int, end bool) bool {
	if s.expected == message.UnknownLength {
		return true
	} else if int64(n) > s.expected {
		return false
	}
	s.expected -= int64(n)
	return !end || s.expected == 0
}

// store reports false if the workload's budget has no room.
func (s *stream) store(data []byte) bool {
	for len(data) > 0 {
		last := len(s.pieces) - 1
		switch {
		case last >= 0 && len(s.pieces[last].data) < cap(s.pieces[last].data):
			p := &s.pieces[last]
			n := min(len(data), cap(p.data)-len(p.data))
			p.data, data = append(p.data, data[:n]...), data[n:]
		case last < 0 && len(data) <= smallSize && (s.lent.data == nil || s.lent.pooled != nil):
			s.small = slices.Grow(s.small[:0], smallSize)
			s.pieces = append(s.pieces, piece{data: s.small})
		case s.budget.Take(wire.BufferSize):
			buffer := wire.GetBuffer()
			s.pieces = append(s.pieces, piece{buffer[:0], buffer})
		default:
			return false
		}
	}
	return true
}

func (s *stream) free(p piece) {
	if p.pooled != nil {
		p.pooled.Release()
		s.budget.Give(wire.BufferSize)
	}
}

// dropData frees what was received. Nobody may be using what Next returned.
func (s *stream) dropData() {
	for _, p := range s.pieces {
		s.free(p)
	}
	s.free(s.lent)
	clear(s.pieces)
	s.pieces, s.lent = s.pieces[:0], piece{}
}

func (s *stream) credit(n int) {
	if s.owed += n; s.owed >= streamWindow/4 && !s.remoteEnded && s.err == nil {
		s.c.words(http2.FrameWindowUpdate, 0, s.id, uint32(s.owed))
		s.receiveWindow, s.owed = s.receiveWindow+s.owed, 0
	}
}

// ready holds back the data that completes a stated length until the stream
// ends, so that an HTTP/1.1 peer never gets a whole message that turns out to be malformed.
func (s *stream) ready() bool {
	held := len(s.pieces) == 1 && s.expected == 0
	return len(s.pieces) > 0 && !held || s.remoteEnded || s.err != nil || s.stopped
}

func (s *stream) Ready() bool {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	return s.ready()
}

func (s *stream) Next() (chunk []byte, last bool, err error) {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	s.free(s.lent)
	for s.lent = (piece{}); !s.ready(); {
		s.readable.Wait()
	}
	switch {
	case s.stopped:
		return nil, false, message.ErrCanceled
	case s.err != nil && !s.remoteEnded && (len(s.pieces) == 0 || s.expected == 0):
		return nil, false, s.err
	case len(s.pieces) > 0:
		s.lent = s.pieces[0]
		s.pieces = slices.Delete(s.pieces, 0, 1)
		s.credit(len(s.lent.data))
	}
	return s.lent.data, s.remoteEnded && len(s.pieces) == 0, nil
}

func (s *stream) Trailer() message.Header { return s.trailer }

// awaitRoom returns once the connection's queue can take a head.
func (s *stream) awaitRoom() error {
	for len(s.c.out) >= maxQueued && s.err == nil && s.c.err == nil {
		s.c.room.Wait()
	}
	return s.err
}

func (e *encoder) length(b []byte, length int64) []byte {
	if length < 0 {
		return b
	}
	var room [20]byte
	digits := strconv.AppendInt(room[:0], length, 10)
	return append(appendInteger(appendInteger(b, 0, 4, staticNames["content-length"]), 0, 7, len(digits)), digits...)
}

// sendHead queues a head, which ends the stream if there is nothing after it.
func (s *stream) sendHead(encoded []byte, end bool) {
	if s.c.headerBlock(s.id, encoded, end); end {
		s.endLocal()
	}
}

// sendBody is Write, once the head is out.
func (s *stream) sendBody(chunk []byte, last bool, trailer message.Header) error {
	c, endsOnData := s.c, last && len(trailer) == 0
	for s.err == nil && !s.localEnded && (len(chunk) > 0 || endsOnData) {
		n := max(0, min(len(chunk), s.sendWindow, c.sendWindow, c.peerFrame))
		if len(chunk) > 0 && (n == 0 || len(c.out) >= maxQueued) {
			c.room.Wait()
			continue
		}
		flags := http2.Flags(0)
		if endsOnData && n == len(chunk) {
			flags = http2.FlagDataEndStream
		}
		c.frame(http2.FrameData, flags, s.id, n)
		c.out, chunk = append(c.out, chunk[:n]...), chunk[n:]
		if s.sendWindow, c.sendWindow = s.sendWindow-n, c.sendWindow-n; flags != 0 {
			s.endLocal()
		}
	}
	if s.err == nil && !s.localEnded && last {
		s.sendHead(c.encoder.header(c.encoder.begin(c.scratch), trailer), true)
	}
	if s.localEnded {
		return nil
	}
	return s.err
}
