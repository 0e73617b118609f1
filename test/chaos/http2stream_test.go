package chaos

import (
	"bytes"
	"cmp"
	"io"
	"strconv"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// grpcError is a grpc-status other than OK.
type grpcError string

func (e grpcError) Error() string { return "grpc-status " + string(e) }

// h2Stream's fields are guarded by its connection's mu.
type h2Stream struct {
	*h2Conn
	id uint32
	// credit is on top of the connection's initialCredit. owed is what data takes of the connection's window.
	credit, owed int
	head         *head
	data         bytes.Buffer
	grpcStatus   string
	ended        bool
	err          error
	// out is the head that was sent.
	out head
}

func (s *h2Stream) link() *link { return s.conn }
func (s *h2Stream) abort()      { s.reset(http2.ErrCodeCancel) }

func (s *h2Stream) failureLocked() error { return cmp.Or(s.err, s.h2Conn.err) }

func (s *h2Stream) failLocked(err error) {
	s.err = cmp.Or(s.err, err)
	s.repayLocked(s.owed)
	s.changed.Broadcast()
}

func (s *h2Stream) repayLocked(n int) {
	n = min(n, s.owed)
	s.owed -= n
	s.openWindowLocked(0, n)
}

func (s *h2Stream) takeFieldsLocked(f *http2.MetaHeadersFrame) {
	h := head{path: f.PseudoValue("path")}
	h.status, _ = strconv.Atoi(f.PseudoValue("status"))
	for _, field := range f.RegularFields() {
		switch field.Name {
		case "try":
			h.try, _ = strconv.Atoi(field.Value)
		case "content-type":
			h.grpc = field.Value == "application/grpc"
		case "grpc-status":
			s.grpcStatus = field.Value
		}
	}
	s.head, s.ended = cmp.Or(s.head, &h), f.StreamEnded()
}

func (s *h2Stream) readHead() (head, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.head == nil {
		if err := s.failureLocked(); err != nil {
			return head{}, err
		}
		s.changed.Wait()
	}
	return *s.head, nil
}

func (s *h2Stream) Read(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.data.Len() == 0 {
		switch err := s.failureLocked(); {
		case s.ended && s.head.grpc && s.accept == nil && s.grpcStatus != "0":
			return 0, grpcError(s.grpcStatus)
		case s.ended:
			return 0, io.EOF
		case err != nil:
			return 0, err
		}
		s.changed.Wait()
	}
	n, _ := s.data.Read(p)
	if s.repayLocked(n); !s.ended && s.err == nil {
		s.openWindowLocked(s.id, n)
	}
	return n, nil
}

// writeIfOpen calls frames under the connection's write lock, unless the stream has failed.
func (s *h2Stream) writeIfOpen(frames func() error) error {
	return s.write(func() error {
		s.mu.Lock()
		err := s.failureLocked()
		s.mu.Unlock()
		if err != nil {
			return err
		}
		return frames()
	})
}

// sendFields takes names and values in turn.
func (s *h2Stream) sendFields(end bool, fields ...string) error {
	return s.writeIfOpen(func() error {
		s.block.Reset()
		for i := 0; i < len(fields); i += 2 {
			_ = s.encoder.WriteField(hpack.HeaderField{Name: fields[i], Value: fields[i+1]})
		}
		return s.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: s.id, BlockFragment: s.block.Bytes(), EndHeaders: true, EndStream: end})
	})
}

func (s *h2Stream) sendHead(h head) error {
	fields := []string{":method", h.method, ":scheme", "http", ":authority", "app.test", ":path", h.path, "te", "trailers"}
	if s.accept != nil {
		fields = []string{":status", strconv.Itoa(h.status), "try", strconv.Itoa(h.try)}
	}
	if h.framing == counted {
		fields = append(fields, "content-length", strconv.Itoa(h.size))
	}
	if s.out = h; h.grpc {
		fields = append(fields, "content-type", "application/grpc")
	}
	return s.sendFields(h.framing == "", fields...)
}

func (s *h2Stream) roomLocked() int {
	return max(0, min(s.h2Conn.credit, s.initialCredit+s.credit, frameSize))
}

func (s *h2Stream) Write(p []byte) (total int, err error) {
	for total < len(p) && err == nil {
		s.mu.Lock()
		for s.roomLocked() == 0 && s.failureLocked() == nil {
			s.changed.Wait()
		}
		s.mu.Unlock()
		// The room is taken under the write lock, so that no frame follows the ACK of a setting that forbids it.
		err = s.writeIfOpen(func() error {
			s.mu.Lock()
			n := min(s.roomLocked(), len(p)-total)
			s.credit, s.h2Conn.credit = s.credit-n, s.h2Conn.credit-n
			s.mu.Unlock()
			total += n
			return s.framer.WriteData(s.id, false, p[total-n:total])
		})
	}
	return total, err
}

func (s *h2Stream) end() error {
	switch {
	case s.out.framing == "":
		return nil
	case s.out.grpc && s.accept != nil:
		return s.sendFields(true, "grpc-status", "0")
	}
	return s.writeIfOpen(func() error { return s.framer.WriteData(s.id, true, nil) })
}

func (s *h2Stream) reset(code http2.ErrCode) {
	_ = s.write(func() error {
		s.mu.Lock()
		open := s.err == nil
		s.failLocked(http2.StreamError{StreamID: s.id, Code: code, Cause: io.ErrClosedPipe})
		s.mu.Unlock()
		if !open {
			return nil
		}
		return s.framer.WriteRSTStream(s.id, code)
	})
}

// goAway takes no further streams, and with below not this one either.
func (s *h2Stream) goAway(below bool) {
	var last uint32
	s.mu.Lock()
	if s.accept != nil {
		last = s.lastID
	}
	if below {
		last = max(s.id, 2) - 2
		s.failLocked(errTurnedAway)
	}
	s.lastTaken = last
	s.mu.Unlock()
	_ = s.write(func() error { return s.framer.WriteGoAway(last, http2.ErrCodeNo, nil) })
}
