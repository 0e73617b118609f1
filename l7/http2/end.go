package http2

import (
	"errors"
	"io"
	"time"

	"golang.org/x/net/http2"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// closingTime bounds the last writes after an error, and the wait for a peer to close once it has been sent everything.
const closingTime = 5 * time.Second

var errClosed = errors.New("connection termination")

// isEnd reports whether a read has met the end of the peer's data, which may be in the middle of a frame.
func isEnd(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

// end fails the streams, and has the connection closed once what is queued has been written.
func (c *conn) end(err error) {
	if c.err != nil {
		return
	}
	c.err = err
	for _, s := range c.streams {
		s.fail(err)
	}
	c.turnAway()
	c.kick()
}

// turnAway fails the streams that wait to send their first frame.
func (c *conn) turnAway() {
	for s := c.heads.first; s != nil; s = s.behind {
		if s.id == 0 {
			s.fail(message.ErrUnseen)
		}
	}
}

// cut ends the connection at once, with a reset.
func (c *conn) cut(err error) {
	c.end(err)
	c.transport.Cut()
}

// stop ends a connection whose reader has stopped. lastID is for a GOAWAY.
func (c *conn) stop(err error, lastID uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return
	}
	wasIdle := len(c.streams) == 0
	c.role.stopping()
	switch code, isProtocol := errors.AsType[http2.ConnectionError](err); {
	case isProtocol:
		c.words(http2.FrameGoAway, 0, 0, lastID, uint32(code))
		c.end(message.ErrProtocol)
	case isEnd(err) && wasIdle:
		c.end(errClosed)
	default:
		c.cut(errClosed)
	}
	_ = c.socket.SetWriteDeadline(time.Now().Add(closingTime))
}

// linger sees the last bytes to the peer. It drops what still arrives, since the peer may read nothing
// until it has written, and since to close a socket with unread input would reset the connection.
func (c *conn) linger() {
	c.in.Discard(len(c.in.Buffered()))
	c.in.Unpin()
	select {
	case <-c.written:
	default:
		for in := wire.NewReader(c.transport); in.Fill() == nil; {
			in.Discard(len(in.Buffered()))
		}
		<-c.written
	}
	if c.broken {
		c.transport.Cut()
	} else {
		wire.Linger(c.socket, closingTime)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.release(c.charged)
	c.keepLoan(0)
}
