// Package message is what the exchange pipeline and the two HTTP engines agree on.
//
// The strings of a head may be views of a pooled buffer. They are valid until
// the exchange ends, and whatever keeps one longer must clone it.
package message

import (
	"net"
	"slices"
	"strings"
	"time"

	"shunt/l7/route"
)

// Header is a message's header lines, less those that concern only one connection.
type Header = route.Fields

// UnknownLength is that of a body whose end its framing marks.
const UnknownLength = -1

// Request is the head of a request.
type Request struct {
	route.Request
	Fields Header
	Length int64
	// HasLength says that the client stated Length, even if that is 0.
	HasLength bool
	// Upgrade is the protocol that the client asks to switch to.
	Upgrade string
	// Absolute is the target as it came, if that was a whole URL, as it is for a forward proxy.
	Absolute string
	HTTP2    bool
}

// Reset empties the request, and keeps its memory.
func (r *Request) Reset() {
	clear(r.Fields)
	*r = Request{Fields: r.Fields[:0]}
	r.Header = &r.Fields
}

// Detach makes the request independent of any buffer, and of any other Request.
func (r *Request) Detach() {
	for _, text := range []*string{&r.Method, &r.Scheme, &r.Authority, &r.Target, &r.Upgrade, &r.Absolute} {
		*text = strings.Clone(*text)
	}
	r.Fields, r.Header = CloneHeader(r.Fields), &r.Fields
}

// CloneHeader copies the lines and their text.
func CloneHeader(h Header) Header {
	h = slices.Clone(h)
	for i, field := range h {
		h[i] = route.Field{Name: strings.Clone(field.Name), Value: strings.Clone(field.Value)}
	}
	return h
}

// Response is the head of a response.
type Response struct {
	Status int
	// Reason is the phrase of an HTTP/1 status line. Empty means the usual one.
	Reason string
	Fields Header
	// Length is what the backend stated, even where no body follows.
	Length int64
}

// Reset empties the response, and keeps its memory.
func (r *Response) Reset(status int) {
	clear(r.Fields)
	*r = Response{Status: status, Fields: r.Fields[:0], Length: UnknownLength}
}

// Reader is an incoming body.
type Reader interface {
	// Ready reports whether Next would return at once.
	Ready() bool
	// Next returns the next piece, which is valid until the next call. Only the last may be empty.
	// It waits for nothing but the peer, so time spent in it is time for which that peer is what blocks.
	Next() (chunk []byte, last bool, err error)
	// Trailer is valid after the last piece.
	Trailer() Header
}

// Writer is an outgoing message. Its head goes with the first Write, which may have no data.
type Writer interface {
	// Write waits for nothing but the peer: for its window, or for it to read its socket. So time spent
	// in it is time for which that peer is what blocks, however much of the message is still to come.
	// A Client's fails with wire.ErrStalled once its peer has taken no byte of it for Limits.IdleTimeout, in either version.
	Write(chunk []byte, last bool, trailer Header) error
}

// Client is one request and the way to answer it.
type Client interface {
	Request() *Request
	Reader
	// Inform sends a 1xx response.
	Inform(*Response) error
	// Respond sets the head of the answer, which must not change before the first Write.
	Respond(*Response)
	Writer

	// Watch tells w if the client leaves, until it is called with nil.
	Watch(w Watcher)
	// StopReading makes Next fail. Any goroutine may call it.
	StopReading()
	// Abort makes everything fail, and resets an answer that is not whole. Any goroutine may call it, and the first call counts.
	// An HTTP/2 client gets the code of the ResetError in cause. For any other cause, or nil, it gets INTERNAL_ERROR.
	Abort(cause error)
	// Err returns what has ended the request from the client's side, or nil if the engine knows of nothing.
	// That is a ResetError if the client reset its stream. Any goroutine may call it, and so may Depart.
	Err() error
}

// Handler answers the requests of one connection.
type Handler interface {
	// Handle returns once the answer is written or aborted, and nothing reads the body any more.
	Handle(Client)
	// Refused hears of a request that was malformed or too large. The status is 0 if it was reset.
	Refused(status int, reason string)
}

// Watcher hears of a client's departure.
type Watcher interface {
	// Depart is not called for a client that has only ended its data, and may still be reading.
	Depart()
}

// Stream is one try at a backend.
type Stream interface {
	// Send sets the head of the request, which must not change before the first Write.
	Send(*Request)
	Writer
	// Receive reads the next head, which may be a 1xx one.
	Receive(*Response) error
	Reader
	// Abort makes everything fail, and resets a stream that is still open. Any goroutine may call it, and the first call counts.
	// An HTTP/2 backend gets the code of the ResetError in cause. For any other cause, or nil, it gets CANCEL.
	Abort(cause error)
}

// Hijacker is a Client or a Stream whose connection can become a tunnel, after a 101.
type Hijacker interface {
	// Hijack returns the connection, and the bytes that were read past the head. The heads' strings end here.
	Hijack() (conn net.Conn, early []byte)
}

// Limits bound what a peer can make an engine hold, and for how long.
type Limits struct {
	MaxHeaderBytes, MaxHeaders int
	// HeaderTimeout runs from the first byte of a head to its last.
	HeaderTimeout time.Duration
	// IdleTimeout closes a client's connection that has no request, and ends an answer that is not being read.
	IdleTimeout time.Duration
	// MaxStreams and MaxResets, which is for one second, hold for each HTTP/2 connection.
	MaxStreams, MaxResets int
}
