package http1

import (
	"bytes"
	"errors"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

const (
	// lingerTime is how long a client may go on sending after its last answer.
	lingerTime = 5 * time.Second
	// idleChecks is how often in an idle timeout a connection is looked at, so that no request sets a timer.
	idleChecks = 4
	// flushEvery is less than a receiver takes unread, so that small answers cost no question to the kernel.
	flushEvery = 32 << 10
)

// ServerConn is a client's connection.
type ServerConn struct {
	conn      net.Conn
	transport *wire.Conn
	in        wire.Reader
	limits    *message.Limits
	handler   message.Handler

	prober prober

	mu             sync.Mutex
	timer, probing *time.Timer
	watcher        message.Watcher
	// onHangup is hangUp. It and timer are made once, and last from one connection to the next.
	onHangup func()
	// idle counts the checks, from 1, that have found it waiting for a request. It is 0 during one.
	idle            uint8
	interrupted     bool
	announce, yield bool
	// finished says that the last answer has been written whole.
	finished bool
	// serving says that Serve has not returned, and lent that a timer may yet use the record.
	serving, lent bool
}

var spareConns = sync.Pool{New: func() any { return new(ServerConn) }}

// NewServerConn takes a wire.Conn, or TLS over one.
func NewServerConn(conn net.Conn, limits *message.Limits, handler message.Handler) *ServerConn {
	c := spareConns.Get().(*ServerConn)
	c.conn, c.transport, c.in, c.limits, c.handler = conn, wire.Transport(conn), wire.NewReader(conn), limits, handler
	return c
}

// Recycle is wire.Conn's, for this record and its socket's, once Serve has returned and the socket is closed.
func (c *ServerConn) Recycle() bool {
	if c.lent || !c.transport.Recycle() {
		return false
	}
	*c = ServerConn{timer: c.timer, onHangup: c.onHangup}
	spareConns.Put(c)
	return true
}

// Drain winds the connection down. With announce, its next answer is its last,
// and says so. With yield, Serve returns as soon as there is no request.
func (c *ServerConn) Drain(announce, yield bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.announce, c.yield = c.announce || announce, c.yield || yield; c.yield && c.idle > 0 {
		c.interruptLocked()
	}
}

// Cut ends the connection at once. Between requests it does so in order, so that the kernel still delivers the last answer.
func (c *ServerConn) Cut() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.idle > 0 || c.finished {
		_ = c.transport.Close()
	}
	c.abort()
}

func (c *ServerConn) interruptLocked() {
	c.interrupted = true
	_ = c.conn.SetReadDeadline(time.Unix(1, 0))
}

func (c *ServerConn) checkIdle() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.idle > idleChecks {
		c.interruptLocked()
	} else if c.idle > 0 {
		c.idle++
	}
	if c.serving {
		c.timer.Reset(c.limits.IdleTimeout / idleChecks)
	}
}

// End is why Serve returned.
type End uint8

// The ends of Serve.
const (
	Done End = iota
	// Yielded is the answer to Drain. No byte of a request has been read.
	Yielded
	// Preface says that the client speaks HTTP/2. Unread returns what it has sent.
	Preface
)

// Unread takes the bytes that have been read and not served.
func (c *ServerConn) Unread() []byte { return takeBuffered(&c.in) }

// Serve answers requests in turn, and leaves the connection for the caller to close.
func (c *ServerConn) Serve() (end End) {
	c.beginServing()
	defer func() { c.endServing(end) }()
	var flushed int64
	for first := true; ; first = false {
		if arrived, yielded := c.await(); yielded {
			return Yielded
		} else if !arrived {
			return Done
		}
		// A client that pipelines may still be reading the last answer, which a reset of this exchange would discard.
		if written := c.transport.Written(); written-flushed > flushEvery {
			if flushed = written; !wire.AwaitSent(c.conn, c.limits.IdleTimeout) {
				c.transport.Cut()
				return Done
			}
		}
		x := exchanges.Get().(*exchange)
		x.begin(c)
		if err := c.readHead(x); errors.Is(err, errNoRequest) {
			x.recycle()
			continue
		} else if err != nil {
			if first && bytes.HasPrefix(c.in.Buffered(), []byte("PRI * HTTP/2.0\r\n")) {
				return Preface
			}
			c.refuse(x, err)
			return Done
		}
		again := c.serveOne(x)
		x.recycle()
		if c.in.Unpin(); !again {
			return Done
		}
	}
}

func (c *ServerConn) beginServing() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.serving = true; c.timer == nil {
		c.timer, c.onHangup = time.AfterFunc(c.limits.IdleTimeout/idleChecks, c.checkIdle), c.hangUp
	} else {
		c.timer.Reset(c.limits.IdleTimeout / idleChecks)
	}
	c.transport.OnHangupAt(&c.onHangup)
}

func (c *ServerConn) endServing(end End) {
	if end != Preface {
		c.in.Discard(len(c.in.Buffered()))
		c.in.Unpin()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.serving, c.lent = false, !c.timer.Stop() || c.probing != nil; c.probing != nil {
		c.probing.Stop()
	}
}

func (c *ServerConn) await() (arrived, yielded bool) {
	if len(c.in.Buffered()) > 0 {
		return true, false
	}
	c.mu.Lock()
	// A request that has come is still answered, unless the next daemon can do that.
	c.idle, yielded = 1, c.yield && (!c.announce || c.in.Quiet())
	c.mu.Unlock()
	if yielded {
		return false, true
	}
	err := c.in.Rest()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.finished = err != nil
	if c.idle = 0; c.interrupted {
		c.interrupted = false
		_ = c.conn.SetReadDeadline(time.Time{})
	}
	return err == nil, err != nil && c.yield && errors.Is(err, os.ErrDeadlineExceeded)
}

func (c *ServerConn) serveOne(x *exchange) (again bool) {
	c.prober.expectHead()
	c.handler.Handle(x)
	read := x.bodyReader.ended.Load()
	switch {
	case x.hijacked:
		return false
	case !x.bodyWriter.ended.Load():
		c.abort()
		return false
	case read && !x.closing:
		if x.stopped {
			_ = c.conn.SetReadDeadline(time.Time{})
		}
		return true
	}
	c.mu.Lock()
	c.finished = true
	c.mu.Unlock()
	if !read || !x.askedClose || len(c.in.Buffered()) > 0 {
		wire.Linger(c.conn, lingerTime)
	}
	return false
}

// errNoRequest is the stray line break with which some clients end a body.
var errNoRequest = errors.New("an empty line")

func (c *ServerConn) readHead(x *exchange) error {
	timed := false
	for {
		input := c.in.Buffered()
		p := parser{rest: view(input), maxHeaders: c.limits.MaxHeaders}
		x.head.Reset()
		done, err := p.request(&x.head)
		used := len(input) - len(p.rest)
		switch {
		case err != nil:
			return err
		case done && used > c.limits.MaxHeaderBytes:
			return errHeadTooLarge
		case done:
			c.in.Discard(used)
			c.in.Pin()
			if x.accept(&p); timed {
				_ = c.conn.SetReadDeadline(time.Time{})
			}
			return nil
		case string(input) == "\r\n" && !timed:
			c.in.Discard(len(input))
			return errNoRequest
		case !timed:
			timed = true
			_ = c.conn.SetReadDeadline(time.Now().Add(c.limits.HeaderTimeout))
		}
		if err := fillLine(&c.in, c.limits.MaxHeaderBytes); err != nil {
			return err
		}
	}
}

// fillLine reads until a further line has ended, so that a head that trickles in is not parsed for each byte.
func fillLine(in *wire.Reader, limit int) error {
	for {
		had := len(in.Buffered())
		if had > limit {
			return errHeadTooLarge
		}
		if err := in.Fill(); err != nil || bytes.IndexByte(in.Buffered()[had:], '\n') >= 0 {
			return err
		}
	}
}

func (c *ServerConn) refuse(x *exchange, err error) {
	syntax, ok := errors.AsType[*syntaxError](err)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		syntax, ok = &syntaxError{http.StatusRequestTimeout, "the headers took too long"}, true
	}
	if !ok {
		return
	}
	response := message.Response{Status: syntax.status, Length: message.UnknownLength}
	response.Fields.Add("content-type", "text/plain")
	x.response, x.closing = &response, true
	_ = c.conn.SetWriteDeadline(time.Now().Add(lingerTime))
	c.handler.Refused(syntax.status, syntax.text)
	if x.Write([]byte(syntax.text+"\n"), true, nil) == nil {
		wire.Linger(c.conn, lingerTime)
	} else {
		c.transport.Cut()
	}
}

func (c *ServerConn) hangUp() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tellWatcherLocked()
}

func (c *ServerConn) tellWatcherLocked() {
	if ended, reset := c.transport.HungUp(); reset && c.watcher != nil {
		c.watcher.Depart()
	} else if ended && c.watcher != nil {
		c.transport.KeepAlive(keepAliveEvery) // That finds a client that there is no byte for, or that closes after one.
		c.probeLaterLocked()
	}
}

// exchange implements message.Client.
type exchange struct {
	server *ServerConn
	head   message.Request
	bodyReader
	bodyWriter
	askedClose, stopped, hijacked bool
}

var exchanges = sync.Pool{New: func() any { return new(exchange) }}

func (x *exchange) begin(c *ServerConn) {
	socket, _ := c.conn.(*wire.Conn)
	x.server, x.in, x.limits, x.conn = c, &c.in, c.limits, c.conn
	x.bodyReader.socket, x.bodyWriter.socket = socket, socket
}

func (x *exchange) accept(p *parser) {
	x.old, x.toHead = x.head.Protocol == "HTTP/1.0", x.head.Method == http.MethodHead
	// What follows a CONNECT or a refused upgrade may have been meant for a tunnel.
	x.askedClose, x.closing = p.close, p.close || x.head.Upgrade != "" || x.head.Method == http.MethodConnect
	x.startRequest(p, &x.head)
}

func (x *exchange) recycle() {
	x.head.Reset()
	*x = exchange{head: message.Request{Fields: x.head.Fields}}
	exchanges.Put(x)
}

func (x *exchange) Request() *message.Request { return &x.head }
func (x *exchange) reader() *bodyReader       { return &x.bodyReader }
func (x *exchange) writer() *bodyWriter       { return &x.bodyWriter }

func (x *exchange) Inform(r *message.Response) error {
	if x.old {
		return nil
	}
	p := &x.server.prober
	p.Lock()
	defer p.Unlock()
	_, err := x.conn.Write(append(appendStatus(nil, r), '\r', '\n')[p.takeSent():])
	p.ahead = aheadOfHead
	return err
}

func (x *exchange) Write(chunk []byte, last bool, trailer message.Header) error {
	p := &x.server.prober
	p.Lock()
	defer p.Unlock()
	x.ahead = p.takeSent()
	err := x.bodyWriter.Write(chunk, last, trailer)
	if p.ahead = 0; !x.server.endsInSize() && x.framing == chunked && !last {
		p.ahead = aheadOfChunk
	}
	return err
}

func (x *exchange) Respond(r *message.Response) {
	x.server.mu.Lock()
	defer x.server.mu.Unlock()
	x.response, x.closing = r, x.closing || x.server.announce || !x.bodyReader.ended.Load()
}

func (x *exchange) Watch(w message.Watcher) {
	x.server.mu.Lock()
	defer x.server.mu.Unlock()
	x.server.watcher = w
	x.server.tellWatcherLocked()
}

func (x *exchange) StopReading() {
	x.stopped = true
	_ = x.conn.SetReadDeadline(time.Unix(1, 0))
}

func (x *exchange) Err() error {
	if x.server.transport.Stalled() {
		return wire.ErrStalled
	}
	return nil
}

func (x *exchange) Abort(error) { x.server.abort() }

func (x *exchange) Hijack() (net.Conn, []byte) {
	x.hijacked = true
	return x.conn, takeBuffered(x.in)
}

func takeBuffered(in *wire.Reader) []byte {
	early := bytes.Clone(in.Buffered())
	in.Discard(len(early))
	in.Unpin()
	return early
}
