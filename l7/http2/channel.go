package http2

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/sys/unix"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// orphanTime is how long a stream that has been closed in order waits for the backend to end its side.
const orphanTime = time.Minute

// channel is the stream of a CONNECT, as a wire.Channel. Such a stream is never reused.
type channel struct {
	s    *stream
	conn *wire.Conn
	// rest is what is unread of the piece that the inbox has lent.
	rest   []byte
	closed bool
	orphan *time.Timer
}

func (s *stream) becomeChannel(local, remote net.Addr) *wire.Conn {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	ch := &channel{s: s}
	ch.conn, s.channel = wire.Over(ch, local, remote), ch
	if s.remoteEnded {
		ch.conn.Tell(wire.Ended)
	}
	if s.err != nil {
		ch.failed()
	}
	return ch.conn
}

// Carried returns the connection that a CONNECT to a ServerConn asks for. It is for the handler, which alone may rest on it.
// Nothing may be written to it before the answer's head.
func Carried(client message.Client, to netip.AddrPort) *wire.Conn {
	s := client.(*serverStream)
	conn := s.becomeChannel(net.TCPAddrFromAddrPort(to), s.c.socket.RemoteAddr())
	s.job.Reads(conn)
	return conn
}

// StatusError is the answer of a backend that turns a CONNECT down.
type StatusError int

func (e StatusError) Error() string {
	return fmt.Sprintf("the tunnel answers %d %s", int(e), http.StatusText(int(e)))
}

// Connect takes the place of all other use of a stream, Finish included.
func (s *ClientStream) Connect(ctx context.Context, to netip.AddrPort) (*wire.Conn, error) {
	var request message.Request
	var answer message.Response
	request.Method, request.Authority = http.MethodConnect, to.String()
	stop := context.AfterFunc(ctx, s.Cancel)
	s.Send(&request)
	err := s.Write(nil, false, nil)
	for err == nil && answer.Status < http.StatusOK {
		err = s.Receive(&answer)
	}
	if !stop() {
		err = ctx.Err()
	} else if err == nil && answer.Status >= http.StatusMultipleChoices {
		err = StatusError(answer.Status)
	}
	if err != nil {
		s.Finish(false)
		return nil, err
	}
	return s.becomeChannel(s.c.socket.LocalAddr(), net.TCPAddrFromAddrPort(to)), nil
}

// arrived hears of data. What comes after a close is answered as TCP answers it.
func (ch *channel) arrived() {
	if s := ch.s; !ch.closed {
		ch.conn.Tell(wire.Readable)
	} else if s.first != nil {
		s.cut(http2.ErrCodeCancel, message.ErrCanceled)
	}
}

// failed hears that the stream has. A peer that has ended its data and wants no more has only closed.
func (ch *channel) failed() {
	if reset, ok := errors.AsType[message.ResetError](ch.s.err); ok && reset.Code == http2.ErrCodeNo && ch.s.remoteEnded {
		ch.conn.Tell(wire.Writable)
	} else if !ch.closed {
		ch.conn.Tell(wire.Failed)
	}
}

// retired hears that the stream is over. Its place is free once the channel is closed too.
func (ch *channel) retired() {
	if !ch.closed {
		return
	}
	if ch.s.dropData(); ch.orphan != nil {
		ch.orphan.Stop()
	}
	if owner := ch.s.owner; owner != nil {
		owner.client.unreserve()
	}
}

func (ch *channel) Receive(p []byte, peek bool) (n int, _ unix.Errno) {
	s := ch.s
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	if peek {
		n = copy(p, ch.rest)
		for next := s.first; next != nil && n < len(p); next = next.next {
			n += copy(p[n:], next.data)
		}
	}
	for !peek && n < len(p) && (len(ch.rest) > 0 || s.first != nil) {
		if len(ch.rest) == 0 {
			ch.rest = s.lend()
		}
		taken := copy(p[n:], ch.rest)
		if n, ch.rest = n+taken, ch.rest[taken:]; len(ch.rest) == 0 {
			ch.rest = nil
			s.takeBack()
			s.consumed()
		}
	}
	switch {
	case n > 0 || s.remoteEnded:
		return n, 0
	case s.err == nil:
		return 0, unix.EAGAIN
	case errors.Is(s.err, message.ErrRefused):
		return 0, wire.ErrRefused
	}
	return 0, unix.ECONNRESET
}

func (ch *channel) Send(p []byte) (sent int, _ unix.Errno) {
	s := ch.s
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	for sent < len(p) && !s.localEnded {
		room, waits := s.askTurn(true)
		if waits && sent == 0 {
			return 0, unix.EAGAIN
		} else if waits || s.err != nil {
			break
		}
		sent += s.sendData(p[sent:], room, false)
	}
	if sent == 0 {
		return 0, unix.EPIPE
	}
	return sent, 0
}

func (ch *channel) Withdraw() {
	ch.s.c.mu.Lock()
	defer ch.s.c.mu.Unlock()
	ch.s.leaveLine()
}

func (ch *channel) CloseWrite() unix.Errno {
	ch.s.c.mu.Lock()
	defer ch.s.c.mu.Unlock()
	if ch.s.leaveLine(); ch.s.sendBody(nil, true, nil) != nil {
		return unix.EPIPE
	}
	return 0
}

func (ch *channel) Close(how wire.Ending) {
	s := ch.s
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	s.leaveLine()
	unread := s.size > 0
	switch {
	case how == wire.Refused:
		s.abort(http2.ErrCodeRefusedStream)
	case how == wire.Reset || !s.sentHead:
		s.abort(http2.ErrCodeConnect)
	case s.sendBody(nil, true, nil) != nil || s.remoteEnded:
	case s.owner == nil:
		s.abort(http2.ErrCodeNo)
	case unread:
		s.abort(http2.ErrCodeCancel)
	}
	if ch.closed, ch.rest = true, nil; !s.listed {
		ch.retired()
		return
	}
	// A reset now could make the backend drop what it has yet to read.
	ch.orphan = time.AfterFunc(orphanTime, s.owner.Cancel)
}
