package http1

import (
	"errors"
	"io"
	"net"
	"net/http"
	"sync/atomic"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// ClientConn is a connection to a backend. It is a message.Stream, for one request after another.
type ClientConn struct {
	transport *wire.Conn
	buffer    wire.Reader
	bodyReader
	bodyWriter
	// used says that an answer has come before, and answered that the present request has had its own.
	used, answered, spent bool
	// unfinished says that the request or its answer is not whole.
	canceled, unfinished atomic.Bool
	// before is what had been written when the present request began.
	before int64
}

// NewClientConn takes a wire.Conn, or TLS over one.
func NewClientConn(conn net.Conn, limits *message.Limits) *ClientConn {
	c := &ClientConn{transport: wire.Transport(conn), buffer: wire.NewReader(conn)}
	socket, _ := conn.(*wire.Conn)
	c.in, c.limits, c.conn, c.bodyReader.socket, c.bodyWriter.socket = &c.buffer, limits, conn, socket, socket
	return c
}

func (c *ClientConn) reader() *bodyReader { return &c.bodyReader }
func (c *ClientConn) writer() *bodyWriter { return &c.bodyWriter }

// Usable reports whether an idle connection is still open, and has been sent nothing unasked.
func (c *ClientConn) Usable() bool {
	if !c.used && c.bodyWriter.socket == nil {
		ended, _ := c.transport.HungUp() // Session tickets may be waiting.
		return !ended
	}
	return c.in.Quiet()
}

// Send implements message.Stream.
func (c *ClientConn) Send(r *message.Request) {
	c.bodyWriter.ended.Store(false)
	c.unfinished.Store(true)
	c.before = c.transport.Written()
	c.request, c.toHead, c.answered = r, r.Method == http.MethodHead, false
}

// Receive implements message.Stream.
func (c *ClientConn) Receive(r *message.Response) error {
	c.in.Unpin()
	if err := c.in.Await(); err != nil {
		// A backend that closed an idle connection just as the request left has not acknowledged any of it.
		// A reset acknowledges nothing, so after one only a request that never left is known to be unseen.
		if c.used && (errors.Is(err, wire.ErrRefused) || c.transport.Written() == c.before || errors.Is(err, io.EOF) && c.transport.Acknowledged() <= c.before) {
			return message.ErrUnseen
		}
		return err
	}
	for {
		input := c.in.Buffered()
		p := parser{rest: view(input), lenient: true, maxHeaders: c.limits.MaxHeaders}
		r.Reset(0)
		done, err := p.response(r)
		used := len(input) - len(p.rest)
		if err == nil && !done {
			err = fillLine(c.in, c.limits.MaxHeaderBytes)
		} else if used > c.limits.MaxHeaderBytes {
			err = errHeadTooLarge
		}
		if err != nil {
			return err
		}
		// Some backends say 408 or 400 as they close an idle connection. A real answer would have acknowledged the request.
		if done && c.used && r.Status >= http.StatusBadRequest && c.transport.Acknowledged() <= c.before {
			return message.ErrUnseen
		}
		if done {
			c.in.Discard(used)
			c.in.Pin()
			c.accept(&p, r.Status)
			return nil
		}
	}
}

func (c *ClientConn) accept(p *parser, status int) {
	c.startResponse(p, status, c.toHead)
	c.used, c.answered, c.spent = true, status >= http.StatusOK, c.spent || p.close || c.state == untilClose
}

// Abort implements message.Stream.
func (c *ClientConn) Abort(error) { c.Cancel() }

// Cancel closes the connection, with a reset if that cuts an exchange short. Any goroutine may call it.
func (c *ClientConn) Cancel() {
	if c.canceled.Store(true); c.unfinished.Load() {
		// A reset would discard the end of a request that is whole. The backend's answer then meets one.
		if pending, _ := wire.Sending(c.transport); !pending || !c.bodyWriter.ended.Load() {
			_ = c.transport.SetLinger(0)
		}
	}
	_ = c.transport.Close()
}

// Socket returns the connection, for questions to the kernel.
func (c *ClientConn) Socket() net.Conn { return c.transport }

// Hijack implements message.Hijacker.
func (c *ClientConn) Hijack() (net.Conn, []byte) { return c.conn, takeBuffered(c.in) }

// Finish ends an exchange, and reports whether the connection can carry another.
func (c *ClientConn) Finish() (reusable bool) {
	whole := c.answered && c.state == atEnd && c.bodyWriter.ended.Load()
	if whole {
		c.unfinished.Store(false)
	}
	reusable = whole && !c.spent && !c.canceled.Load() && len(c.in.Buffered()) == 0
	c.decoded, c.trailer, c.answered = nil, nil, false
	c.in.Unpin()
	return reusable
}
