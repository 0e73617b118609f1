package http2

import (
	"net"
	"time"

	"golang.org/x/net/http2"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

const (
	preface = http2.ClientPreface
	// probeInterval is how often a client that has ended its data is tried for having closed.
	probeInterval = time.Second
)

// ServerConn is a client's connection.
type ServerConn struct {
	conn
	handler  message.Handler
	onGoAway func()

	// arrived wait for the reader to pause, so that a small request is whole before it starts. They are the reader's.
	arrived []*serverStream

	lastID uint32
	// running counts the handlers, which outlast streams that are reset.
	running int
	served  wire.Cond
	// The peer may cause resets at the rate of Limits.MaxResets, with a burst of as many.
	resets   float64
	resetsAt time.Time
	timer    *time.Timer
	// activeAt is when the timer last saw a stream, and seenID the last one that it saw.
	activeAt time.Time
	seenID   uint32
	// starvedAt is since when the timer has seen no frame come, and no stream but those that wait for window.
	starvedAt time.Time
	// warned says that a GOAWAY has been sent, and leaving that one has named the last stream.
	started, warned, leaving bool
}

// NewServerConn takes a wire.Conn, or TLS over one, and the bytes that have been read from it.
func NewServerConn(socket net.Conn, early []byte, limits *message.Limits, budget *message.Budget, handler message.Handler) *ServerConn {
	c := &ServerConn{handler: handler, activeAt: time.Now()}
	c.init(socket, limits, c)
	c.budget, c.span, c.served.L = budget, clientWindow, &c.mu
	c.transport.SetPatience(limits.IdleTimeout)
	c.in.Preload(early)
	return c
}

// Serve returns once the connection has ended and every handler has. The caller closes it, and may be the job of its wire.Conn.
func (c *ServerConn) Serve() {
	c.mu.Lock()
	c.greet(http2.Setting{ID: http2.SettingMaxConcurrentStreams, Val: uint32(c.limits.MaxStreams)})
	c.timer = time.AfterFunc(c.checkInterval(), c.check)
	if c.started = true; c.warned {
		c.warn()
	}
	c.mu.Unlock()

	c.setReadDeadline(time.Now().Add(c.limits.HeaderTimeout))
	start, err := c.take(len(preface))
	if c.setReadDeadline(time.Time{}); err == nil && string(start) != preface {
		err = errProtocol
	} else if err == nil {
		err = c.readLoop()
	}
	c.paused()
	if wire.Aside(); isEnd(err) {
		c.answerRest()
	}
	c.stop(err, c.lastID)
	c.linger()
	c.timer.Stop()
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.running > 0 {
		c.served.Wait()
	}
}

// answerRest serves a client that has ended its data, for the requests that came whole, until the connection ends.
func (c *ServerConn) answerRest() {
	c.transport.OnHangup(c.hungUp)
	c.hungUp()
	c.mu.Lock()
	c.deaf, c.warned, c.leaving = true, true, true
	for _, s := range c.streams {
		if !s.remoteEnded {
			s.cut(http2.ErrCodeCancel, errClosed)
		} else if s.waiting {
			s.wakeWriter()
		}
	}
	if c.retired(); c.err == nil {
		c.probe()
	}
	c.mu.Unlock()
	<-c.written
}

// probe tells a client that has closed from one that still reads: the kernel of the first answers with a reset.
func (c *ServerConn) probe() {
	if len(c.out) == 0 {
		c.words(http2.FramePing, 0, 0, 0, 0)
	}
	c.timer.Reset(min(probeInterval, c.checkInterval()))
}

func (c *ServerConn) hungUp() {
	if _, reset := c.transport.HungUp(); reset {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.cut(errClosed)
	}
}

// Drain asks the client to go elsewhere, and ends the connection after its last stream.
func (c *ServerConn) Drain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drain()
}

func (c *ServerConn) drain() {
	if !c.warned && c.started && c.err == nil {
		c.warn()
	}
	c.warned = true
}

// warn still takes the streams that are on their way. The answer to the ping shows that there are no more.
func (c *ServerConn) warn() {
	c.words(http2.FrameGoAway, 0, 0, maxWindow, uint32(http2.ErrCodeNo))
	c.words(http2.FramePing, 0, 0, 0, 0)
	c.timer.Reset(min(closingTime, c.limits.IdleTimeout))
}

func (c *ServerConn) ponged() {
	if c.warned && !c.leaving {
		c.leaving = true
		c.words(http2.FrameGoAway, 0, 0, c.lastID, uint32(http2.ErrCodeNo))
		c.retired()
	}
}

func (c *ServerConn) retired() {
	if c.leaving && len(c.streams) == 0 && c.running == 0 {
		c.end(errClosed)
	}
}

func (c *ServerConn) checkInterval() time.Duration { return min(c.limits.IdleTimeout/4, 5*time.Second) }

// check ends what has stalled, and winds down a connection that has been idle.
func (c *ServerConn) check() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return
	}
	c.timer.Reset(c.checkInterval())
	switch c.endStalled(); {
	case c.err != nil:
	case c.deaf:
		c.probe()
	case c.warned:
		c.ponged()
	case c.running > 0 || c.seenID != c.lastID:
		c.activeAt, c.seenID = time.Now(), c.lastID
	case time.Since(c.activeAt) >= c.limits.IdleTimeout:
		c.drain()
	}
}

// endStalled resets the streams that the client has given no window for the idle timeout.
// If those are all, and it has sent nothing else either, it cuts the connection.
func (c *ServerConn) endStalled() {
	now, patience := time.Now(), c.limits.IdleTimeout
	var starved []*stream
	for _, s := range c.streams {
		if s.waiting && s.lacksWindow() {
			starved = append(starved, s)
			// One that only waits its turn at a window that the client keeps renewing is not stalled.
			if c.fed && s.sendWindow > 0 {
				s.stalledAt = now
			}
		}
	}
	c.fed = false
	if c.heard || len(starved) < len(c.streams) {
		c.heard, c.starvedAt = false, time.Time{}
	}
	if len(starved) == 0 && c.starvedAt.IsZero() {
		return
	}
	// A slow reader may still be working through what the window allowed.
	pending, quiet := wire.Sending(c.transport)
	expired := func(since *time.Time) bool {
		if since.IsZero() || pending && quiet < patience {
			*since = now
		}
		return now.Sub(*since) >= patience
	}
	if len(starved) == len(c.streams) && expired(&c.starvedAt) {
		c.cut(wire.ErrStalled)
	}
	for _, s := range starved {
		if expired(&s.stalledAt) {
			s.cut(http2.ErrCodeCancel, wire.ErrStalled)
		}
	}
}

func (c *ServerConn) writeFailed(err error) { c.cut(err) }
func (c *ServerConn) admitted()             {}
func (c *ServerConn) stopping()             {}
func (c *ServerConn) idle(id uint32) bool   { return id%2 == 0 || id > c.lastID && id > c.highestReset }
func (c *ServerConn) settled()              {}

// OnGoAway has f called, on a goroutine of its own, when the client says that it is leaving. It must come before Serve.
func (c *ServerConn) OnGoAway(f func()) { c.onGoAway = f }

func (c *ServerConn) goAway(uint32) {
	if c.onGoAway != nil {
		go c.onGoAway()
		c.onGoAway = nil
	}
}

func (c *ServerConn) reset() error {
	now, most := time.Now(), float64(c.limits.MaxResets)
	c.resets, c.resetsAt = max(0, c.resets-now.Sub(c.resetsAt).Seconds()*most)+1, now
	// A client may always give up all the streams that it has open.
	if c.resets > max(most, float64(c.limits.MaxStreams)) {
		return errCalmDown
	}
	return nil
}

func (c *ServerConn) headers(b *block) error {
	var open *stream
	if b.id <= c.lastID {
		open = c.find(b.id)
	}
	switch {
	case open != nil:
		return c.onTrailer(open, b)
	case b.id%2 == 0:
		return errProtocol
	case b.id <= c.lastID && b.id <= c.highestReset:
		return nil
	case b.id == c.lastID:
		return http2.ConnectionError(http2.ErrCodeStreamClosed)
	case b.id < c.lastID:
		return errProtocol
	case c.leaving:
		return c.refuse(b.id, http2.ErrCodeRefusedStream)
	}
	if c.lastID = b.id; len(c.streams) >= c.limits.MaxStreams || c.running >= 2*c.limits.MaxStreams {
		return c.refuse(b.id, http2.ErrCodeRefusedStream)
	}
	s := newServerStream(c)
	if s.tooLarge = b.tooLarge; !b.tooLarge && !s.readHead(b) {
		c.handler.Refused(0, "the request is malformed")
		return c.refuse(b.id, http2.ErrCodeProtocol)
	}
	s.open(b.id)
	s.hasHead, s.remoteEnded = true, b.endStream
	c.arrived = append(c.arrived, s)
	c.running++
	return nil
}

func (c *ServerConn) paused() {
	for _, s := range c.arrived {
		c.transport.Spawn(&s.job)
	}
	clear(c.arrived)
	c.arrived = c.arrived[:0]
}
