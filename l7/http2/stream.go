package http2

import (
	"slices"
	"time"

	"golang.org/x/net/http2"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// stream is what both roles' streams share. It implements message.Reader.
type stream struct {
	c  *conn
	id uint32
	// listed says that it is open, and so among the connection's streams.
	listed bool
	// owner is set on a connection to a backend.
	owner *ClientStream
	// channel is set once the stream carries a connection.
	channel *channel
	// onFail, if set, is called on a goroutine of its own.
	onFail             func()
	readable, writable wire.Cond

	inbox
	share
	// expected is what the peer's content-length has yet to see, if it gave one.
	expected int64
	trailer  message.Header

	place
	sendWindow int
	// waiting says that it has data to send, and cannot. stalledAt is when a check first saw that it lacked window for that.
	waiting   bool
	stalledAt time.Time

	hasHead, sentHead, remoteEnded, localEnded, stopped bool
	err                                                 error
}

// reuse readies a stream, which may have served before, with its memory.
func (s *stream) reuse(c *conn, budget *message.Budget) {
	clear(s.trailer)
	*s = stream{c: c, inbox: inbox{budget: budget}, onFail: s.onFail, trailer: s.trailer[:0], expected: message.UnknownLength}
	s.readable.L, s.writable.L = &c.mu, &c.mu
}

func (s *stream) open(id uint32) {
	c := s.c
	c.follow(s.budget)
	s.id, s.sendWindow, s.window, s.receiveWindow = id, c.peerWindow, c.initialWindow, c.initialWindow
	c.streams[id], c.lastOpened, s.listed = s, id, true
}

// find returns an open stream, or nil. A frame is mostly for the same one as the last.
func (c *conn) find(id uint32) *stream {
	if c.found == nil || c.found.id != id {
		c.found = c.streams[id]
	}
	return c.found
}

func (s *stream) retire() {
	if s.listed {
		delete(s.c.streams, s.id)
		if s.listed = false; s.c.found == s {
			s.c.found = nil
		}
		if s.c.hoarders.first != nil {
			s.c.admit() // There may be no more need of a reserve.
		}
		if s.channel != nil {
			s.channel.retired()
		}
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
	s.readable.Signal()
	s.writable.Signal()
	if s.channel != nil {
		s.channel.failed()
	} else if s.onFail != nil {
		go s.onFail()
	}
}

// cut fails the stream, and resets it if it is still open.
func (s *stream) cut(code http2.ErrCode, err error) {
	if s.listed {
		s.c.sendReset(s.id, code)
	}
	s.fail(err)
}

// abort is cut for the stream's user, who reads no more of it.
func (s *stream) abort(code http2.ErrCode) {
	s.stopped = true
	s.cut(code, message.ErrCanceled)
	s.readable.Signal()
}

func (s *stream) endRemote() {
	s.keepPromise(0)
	if s.remoteEnded = true; s.localEnded {
		s.retire()
	}
	if s.readable.Signal(); s.channel != nil {
		s.channel.conn.Tell(wire.Ended)
	}
}

func (s *stream) wakeWriter() {
	if s.writable.Signal(); s.channel != nil {
		s.channel.conn.Tell(wire.Writable)
	}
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

// dropData frees what was received. Nobody may be using what Next returned.
func (s *stream) dropData() {
	s.empty()
	s.keepPromise(0)
}

// ready holds back the data that completes a stated length until the stream
// ends, so that an HTTP/1.1 peer never gets a whole message that turns out to be malformed.
func (s *stream) ready() bool {
	held := s.first == s.last && s.expected == 0
	return s.first != nil && !held || s.remoteEnded || s.err != nil || s.stopped
}

func (s *stream) Ready() bool {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	return s.ready()
}

func (s *stream) Next() (chunk []byte, last bool, err error) {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	if s.lent != nil {
		s.takeBack()
		s.consumed()
	}
	for !s.ready() {
		s.readable.Wait()
	}
	switch {
	case s.stopped:
		return nil, false, message.ErrCanceled
	case s.err != nil && !s.remoteEnded && (s.first == nil || s.expected == 0):
		return nil, false, s.err
	case s.first != nil:
		chunk = s.lend()
	}
	return chunk, s.remoteEnded && s.first == nil, nil
}

func (s *stream) Trailer() message.Header { return s.trailer }

// awaitRoom returns once the connection's queue can take a head.
func (s *stream) awaitRoom() error {
	if c := s.c; c.heads.first == nil && c.room(&c.heads) > 0 {
		return s.err
	}
	_, err := s.awaitTurn(false)
	return err
}

func (e *encoder) length(b []byte, length int64) []byte {
	if length < 0 {
		return b
	}
	const contentLength = 28 // In the static table.
	b = append(appendInteger(b, 0, 4, contentLength), 0)
	start := len(b)
	for more := true; more; more = length > 0 {
		b, length = append(b, '0'+byte(length%10)), length/10
	}
	slices.Reverse(b[start:])
	b[start-1] = byte(len(b) - start)
	return b
}

// sendHead queues a head, which ends the stream if there is nothing after it.
func (s *stream) sendHead(encoded []byte, end bool) {
	s.sentHead = true
	if s.c.headerBlock(s.id, encoded, end); end {
		s.endLocal()
	}
}

// sendBody is Write, once the head is out.
func (s *stream) sendBody(chunk []byte, last bool, trailer message.Header) error {
	c, endsOnData := s.c, last && len(trailer) == 0
	for s.err == nil && !s.localEnded && (len(chunk) > 0 || endsOnData) {
		var room int
		if len(chunk) > 0 {
			var err error
			if room, err = s.awaitTurn(true); err != nil {
				return err
			}
		}
		chunk = chunk[s.sendData(chunk, room, endsOnData):]
	}
	if s.err == nil && !s.localEnded && last {
		s.sendHead(c.encoder.header(c.encoder.begin(c.scratch), trailer), true)
	}
	if s.localEnded {
		return nil
	}
	return s.err
}

// sendData queues one frame, and returns how much of the chunk that took. With ends, the chunk's last frame ends the stream.
func (s *stream) sendData(chunk []byte, room int, ends bool) int {
	c := s.c
	n, flags := min(len(chunk), room, c.peerFrame), http2.Flags(0)
	if ends && n == len(chunk) {
		flags = http2.FlagDataEndStream
	}
	c.charge(n)
	c.frame(http2.FrameData, flags, s.id, n)
	c.out, s.stalledAt = append(c.out, chunk[:n]...), time.Time{}
	if s.sendWindow, c.sendWindow = s.sendWindow-n, c.sendWindow-n; flags != 0 {
		s.endLocal()
	}
	return n
}
