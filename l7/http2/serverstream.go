package http2

import (
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
	"shunt/l7/route"
)

// serverStream implements message.Client.
type serverStream struct {
	stream
	server           *ServerConn
	job              wire.Job
	head             message.Request
	response         *message.Response
	toHead, tooLarge bool

	// watching comes before the connection's lock, since a watcher may abort the stream.
	watching sync.Mutex
	watcher  message.Watcher
}

var serverStreams sync.Pool

func newServerStream(c *ServerConn) *serverStream {
	s, _ := serverStreams.Get().(*serverStream)
	if s == nil {
		s = new(serverStream)
		s.onFail, s.job.Do = s.depart, s.serve
	}
	s.reuse(&c.conn, c.budget)
	s.server, s.response = c, nil
	s.head.Reset()
	return s
}

// readHead reports whether the block is a request that HTTP/1.1 could carry unchanged.
func (s *serverStream) readHead(b *block) bool {
	r := &s.head
	for _, f := range b.pseudo {
		var value *string
		switch f.Name {
		case ":method":
			value = &r.Method
		case ":scheme":
			value = &r.Scheme
		case ":authority":
			value = &r.Authority
		case ":path":
			value = &r.Target
		}
		if value == nil || *value != "" || f.Value == "" {
			return false
		}
		*value = f.Value
	}
	r.Fields = append(r.Fields, b.fields...)
	if i := slices.IndexFunc(r.Fields, func(f route.Field) bool { return f.Name == "host" }); i >= 0 {
		if r.Authority == "" {
			r.Authority = r.Fields[i].Value
		} else if !strings.EqualFold(r.Authority, r.Fields[i].Value) {
			return false
		}
		r.Fields.Del("host")
	}
	if r.Method == http.MethodConnect {
		if r.Scheme != "" || r.Target != "" || r.Authority == "" {
			return false
		}
		r.Scheme, r.Target = "http", "/"
	}
	r.Protocol, r.HTTP2, r.Length, r.HasLength = "HTTP/2", true, b.length, b.length >= 0
	if s.expected, s.toHead = b.length, r.Method == http.MethodHead; b.endStream {
		r.Length = 0
	}
	return !b.malformed && s.count(0, b.endStream) && message.IsToken(r.Scheme) &&
		message.IsToken(r.Method) && message.IsTarget(r.Method, r.Target) && httpguts.ValidHostHeader(r.Authority)
}

func (s *serverStream) serve() {
	c := s.server
	c.mu.Lock()
	wanted := s.err == nil
	c.mu.Unlock()
	if s.tooLarge {
		c.handler.Refused(http.StatusRequestHeaderFieldsTooLarge, "the headers are too large")
		s.Respond(&message.Response{Status: http.StatusRequestHeaderFieldsTooLarge})
		_ = s.Write(nil, true, nil)
	} else if wanted {
		c.handler.Handle(s)
	}
	c.mu.Lock()
	clean := s.err == nil && s.localEnded && s.remoteEnded
	if !s.localEnded {
		s.abort(http2.ErrCodeInternal)
	} else if !clean {
		s.abort(http2.ErrCodeNo) // The answer is whole, so the rest of the request is not needed.
	}
	s.dropData()
	if c.running--; c.running == 0 {
		c.served.Signal()
	}
	c.retired()
	c.mu.Unlock()
	if clean && s.channel == nil {
		serverStreams.Put(s)
	}
}

func (s *serverStream) Request() *message.Request   { return &s.head }
func (s *serverStream) Respond(r *message.Response) { s.response = r }

func (s *serverStream) encode(r *message.Response) []byte {
	e := &s.c.encoder
	b := e.begin(s.c.scratch)
	if r.Status == http.StatusOK {
		const statusOK = 0x88
		b = append(b, statusOK)
	} else {
		b = e.field(b, ":status", strconv.Itoa(r.Status))
	}
	if b = e.header(b, r.Fields); r.Status >= http.StatusOK && r.Status != http.StatusNoContent {
		b = e.length(b, r.Length)
	}
	return b
}

func (s *serverStream) Inform(r *message.Response) error {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	if err := s.awaitRoom(); err != nil {
		return err
	}
	s.sendHead(s.encode(r), false)
	return nil
}

func (s *serverStream) Write(chunk []byte, last bool, trailer message.Header) error {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	if r := s.response; r != nil {
		if err := s.awaitRoom(); err != nil {
			return err
		}
		s.response = nil
		s.sendHead(s.encode(r), message.HasNoBody(s.toHead, r.Status) || last && len(chunk)+len(trailer) == 0)
	}
	return s.sendBody(chunk, last, trailer)
}

func (s *serverStream) Watch(w message.Watcher) {
	s.watching.Lock()
	s.watcher = w
	s.watching.Unlock()
	if w != nil {
		s.depart()
	}
}

func (s *serverStream) depart() {
	s.watching.Lock()
	defer s.watching.Unlock()
	s.c.mu.Lock()
	failed := s.err != nil
	s.c.mu.Unlock()
	if failed && s.watcher != nil {
		s.watcher.Depart()
	}
}

func (s *serverStream) StopReading() {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	s.stopped = true
	s.readable.Signal()
}

func (s *serverStream) Abort(cause error) {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	s.abort(message.ResetCode(cause, http2.ErrCodeInternal))
}

func (s *serverStream) Err() error {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	if errors.Is(s.err, message.ErrCanceled) {
		return nil
	}
	return s.err
}
