package http2

import (
	"context"
	"errors"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/http2"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// maxInterim bounds the 1xx responses that wait to be read.
const maxInterim = 8

// ClientConn is a connection to a backend.
type ClientConn struct {
	conn
	// changed is called on a goroutine of its own when the connection can take more streams, or no more ever.
	changed func()
	ready   chan struct{}
	// backlog is the reader's.
	backlog wire.Backlog

	nextID           uint32
	greeted, leaving bool
	// shunned says that Open has passed the connection over for being clogged.
	shunned bool
	// quitting says that Leave has been called.
	quitting bool
}

// NewClientConn takes a wire.Conn, or TLS over one, and waits for the backend's settings.
// It closes the connection if it fails.
func NewClientConn(ctx context.Context, socket net.Conn, limits *message.Limits, changed func()) (*ClientConn, error) {
	c := &ClientConn{changed: changed, ready: make(chan struct{}), nextID: 1}
	c.init(socket, limits, c)
	c.mu.Lock()
	c.out = []byte(preface)
	c.greet(http2.Setting{ID: http2.SettingEnablePush, Val: 0})
	c.mu.Unlock()
	ended := make(chan struct{})
	var cause error
	var reader wire.Job
	reader.Do = func() {
		reader.Reads(c.transport)
		cause = c.readLoop()
		wire.Aside()
		c.stop(cause, 0)
		close(ended)
		changed()
		c.linger()
		_ = socket.Close()
	}
	c.transport.Spawn(&reader)
	select {
	case <-c.ready:
		return c, nil
	case <-ended:
		// In TLS 1.3 a client hears only now that its certificate is refused.
		if alert, ok := errors.AsType[*net.OpError](cause); ok && alert.Op == "remote error" {
			return nil, alert
		}
		return nil, errors.New("the backend does not speak HTTP/2")
	case <-ctx.Done():
		c.transport.Cut()
		return nil, ctx.Err()
	}
}

// Close ends the connection and its streams.
func (c *ClientConn) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closeLocked()
}

// Leave tells the backend that no more streams will come, and closes the connection after the last.
func (c *ClientConn) Leave() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.reserved == 0 {
		c.closeLocked()
	} else if c.err == nil && !c.quitting {
		c.leaving, c.quitting = true, true
		c.words(http2.FrameGoAway, 0, 0, 0, uint32(http2.ErrCodeNo))
	}
}

// Load counts the streams that are in use.
func (c *ClientConn) Load() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.reserved
}

func (c *ClientConn) unreserve() {
	if c.reserved--; c.reserved == 0 && c.quitting {
		c.closeLocked()
	} else if c.shunned || c.hoarders.first != nil {
		c.admit()
	}
}

func (c *ClientConn) closeLocked() {
	switch {
	case c.err != nil:
	case len(c.streams) > 0 || c.broken:
		c.cut(errClosed)
	default:
		c.words(http2.FrameGoAway, 0, 0, 0, uint32(http2.ErrCodeNo))
		c.end(errClosed)
		_ = c.socket.SetWriteDeadline(time.Now().Add(closingTime))
	}
}

// Spent reports whether the connection will take no more streams.
func (c *ClientConn) Spent() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.spent()
}

// spent leaves ids for the streams that have been reserved.
func (c *ClientConn) spent() bool { return c.err != nil || c.leaving || c.nextID > maxWindow/2 }

func (c *ClientConn) idle(id uint32) bool { return id%2 == 0 || id >= c.nextID }
func (c *ClientConn) reset() error        { return nil }
func (c *ClientConn) ponged()             {}
func (c *ClientConn) paused()             { c.backlog.Pause() }
func (c *ClientConn) retired()            {}

// MaxStreams returns how many streams the backend takes at once.
func (c *ClientConn) MaxStreams() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.peerStreams
}

// clogged reports whether a new stream's body would wait for the backend to read those of others.
func (c *ClientConn) clogged() bool {
	return c.sendWindow <= 0 || c.reserved > 0 && (c.sendWindow < max(frameSize, min(c.widest/reserveShare+1, connectionWindow)) || c.hoarders.first != nil || len(c.out) >= maxQueued)
}

func (c *ClientConn) admitted() {
	if c.shunned && !c.clogged() {
		c.shunned = false
		go c.changed()
	}
}

// writeFailed leaves the streams to the reader, since answers or a GOAWAY may have come before the failure.
func (c *ClientConn) writeFailed(error) {
	c.leaving = true
	_ = c.socket.SetReadDeadline(time.Now().Add(closingTime))
}

// stopping takes back the requests that are still in the queue.
func (c *ClientConn) stopping() {
	if c.lastHanded < c.lastOpened {
		c.out = c.out[:0]
		c.failUnseen(c.lastHanded)
	}
}

// failUnseen fails the streams after the last that the backend may have seen. One that it has begun to answer, it has seen.
func (c *ClientConn) failUnseen(lastID uint32) {
	for id, s := range c.streams {
		switch {
		case id <= lastID:
		case s.owner.answered:
			s.cut(http2.ErrCodeCancel, errClosed)
		default:
			s.fail(message.ErrUnseen)
		}
	}
	c.turnAway()
}

func (c *ClientConn) settled() {
	if c.greeted {
		go c.changed()
	} else {
		c.greeted = true
		close(c.ready)
	}
}

func (c *ClientConn) goAway(lastID uint32) {
	if c.failUnseen(lastID); !c.leaving {
		c.leaving = true
		go c.changed()
	}
}

func (c *ClientConn) headers(b *block) error {
	open := c.find(b.id)
	switch {
	case c.idle(b.id):
		return errProtocol
	case open == nil:
		return nil
	case open.hasHead:
		return c.onTrailer(open, b)
	case b.malformed || b.tooLarge || len(b.pseudo) != 1 || b.pseudo[0].Name != ":status":
		return c.refuse(b.id, http2.ErrCodeProtocol)
	}
	s := open.owner
	s.answered = true
	c.backlog.Answered(min(int(c.lastOpened-b.id)/2, len(c.streams)-1))
	code, _ := message.ParseLength(b.pseudo[0].Value)
	status := int(code)
	switch {
	case len(b.pseudo[0].Value) != 3 || status < http.StatusContinue || status == http.StatusSwitchingProtocols,
		status < http.StatusOK && (b.endStream || len(s.interim) == maxInterim):
		return c.refuse(b.id, http2.ErrCodeProtocol)
	case status < http.StatusOK:
		s.interim = append(s.interim, message.Response{Status: status, Fields: slices.Clone(b.fields)})
		s.readable.Signal()
		return nil
	}
	if s.expected = b.length; message.HasNoBody(s.toHead, status) {
		s.expected = 0
	}
	if s.connects {
		s.expected = message.UnknownLength
	}
	if !s.count(0, b.endStream) {
		return c.refuse(b.id, http2.ErrCodeProtocol)
	}
	s.head, b.fields, s.hasHead = message.Response{Status: status, Fields: b.fields, Length: b.length}, s.head.Fields, true
	if s.readable.Signal(); b.endStream {
		s.endRemote()
	}
	return nil
}

// ClientStream implements message.Stream.
type ClientStream struct {
	stream
	client  *ClientConn
	request *message.Request
	// answered says that a head has come, if only a 1xx one.
	toHead, connects, answered bool
	interim                    []message.Response
	head                       message.Response
}

var clientStreams = sync.Pool{New: func() any { return new(ClientStream) }}

// Open reserves a stream, or returns nil if the connection has its limit of them or the backend's.
func (c *ClientConn) Open(limit int, budget *message.Budget) *ClientStream {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.reserveStream(limit, budget)
}

// OpenUnclogged is Open, but also returns nil while the backend leaves the data of other streams unread, so that its window is used up.
func (c *ClientConn) OpenUnclogged(limit int, budget *message.Budget) *ClientStream {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.clogged() {
		c.shunned = true
		return nil
	}
	return c.reserveStream(limit, budget)
}

func (c *ClientConn) reserveStream(limit int, budget *message.Budget) *ClientStream {
	if c.spent() || c.reserved >= min(limit, c.peerStreams) {
		return nil
	}
	c.reserved++
	s := clientStreams.Get().(*ClientStream)
	s.reuse(&c.conn, budget)
	s.owner, s.client, s.interim, s.answered = s, c, nil, false
	return s
}

// Send implements message.Stream.
func (s *ClientStream) Send(r *message.Request) {
	s.request, s.toHead, s.connects = r, r.Method == http.MethodHead, r.Method == http.MethodConnect
}

// Write implements message.Stream.
func (s *ClientStream) Write(chunk []byte, last bool, trailer message.Header) error {
	c := s.client
	c.mu.Lock()
	defer c.mu.Unlock()
	if r := s.request; r != nil {
		if s.request = nil; c.err != nil || c.leaving || s.awaitRoom() == nil && (c.err != nil || c.leaving) {
			s.fail(message.ErrUnseen)
		}
		if s.err != nil {
			return s.err
		}
		// Ids must reach the backend in order, so a stream gets its own only now.
		s.open(c.nextID)
		c.nextID += 2
		e := &c.encoder
		b := e.field(e.begin(c.scratch), ":method", r.Method)
		if s.connects {
			b = e.field(b, ":authority", r.Authority)
		} else {
			b = e.field(e.field(e.field(b, ":scheme", r.Scheme), ":authority", r.Authority), ":path", r.Target)
		}
		if b = e.header(b, r.Fields); r.HasLength {
			b = e.length(b, r.Length)
		}
		s.sendHead(b, last && len(chunk)+len(trailer) == 0)
		if c.narrowedFor != nil { // That may be for another workload's sake.
			s.resize()
			s.credit()
		}
	}
	return s.sendBody(chunk, last, trailer)
}

// Receive implements message.Stream.
func (s *ClientStream) Receive(r *message.Response) error {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	for len(s.interim) == 0 && !s.hasHead && s.err == nil {
		s.readable.Wait()
	}
	head := &s.head
	if len(s.interim) > 0 {
		head, s.interim = &s.interim[0], s.interim[1:]
	} else if !s.hasHead {
		return s.err
	}
	r.Reset(0)
	*r, head.Fields = *head, r.Fields // They trade their memory.
	return nil
}

// Cancel is Abort with no cause.
func (s *ClientStream) Cancel() { s.Abort(nil) }

// Abort implements message.Stream.
func (s *ClientStream) Abort(cause error) {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	s.abort(message.ResetCode(cause, http2.ErrCodeCancel))
}

// Finish ends the stream, and resets it if it is still open. With alone, no Write can be under way or come later.
func (s *ClientStream) Finish(alone bool) {
	c := s.client
	c.mu.Lock()
	clean := s.err == nil && s.localEnded && s.remoteEnded
	if !clean {
		s.abort(http2.ErrCodeCancel)
	}
	s.dropData()
	c.unreserve()
	c.mu.Unlock()
	if clean && alone {
		clientStreams.Put(s)
	}
}
