package chaos

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
)

// h1Stream is an exchange over HTTP/1. net/http judges what it reads.
type h1Stream struct {
	io.Reader
	conn    *link
	version protocol
	server  bool
	framing framing
}

func (s *h1Stream) link() *link { return s.conn }
func (s *h1Stream) abort()      { s.conn.tap.reset() }

func (s *h1Stream) sendHead(h head) error {
	text := fmt.Appendf(nil, "%s %s %s\r\nHost: app.test\r\n", h.method, h.path, s.version)
	if s.server {
		text = fmt.Appendf(nil, "%s %d %s\r\nTry: %d\r\n", s.version, h.status, http.StatusText(h.status), h.try)
	}
	switch s.framing = h.framing; {
	case h.upgrade && h.prelude > 0:
		text = fmt.Appendf(text, "Content-Length: %d\r\n", h.prelude)
		fallthrough
	case h.upgrade:
		text = append(text, "Connection: upgrade\r\nUpgrade: websocket\r\n"...)
	case h.framing == chunked:
		text = append(text, "Transfer-Encoding: chunked\r\n"...)
	case h.framing == counted || h.framing == "" && s.server:
		text = fmt.Appendf(text, "Content-Length: %d\r\n", h.size)
	}
	_, err := s.conn.out.Write(append(append(text, "\r\n"...), noise[:h.prelude]...))
	return err
}

func (s *h1Stream) Write(p []byte) (int, error) {
	if s.framing != chunked {
		return s.conn.out.Write(p)
	}
	_, err := s.conn.out.Write(append(append(fmt.Appendf(nil, "%x\r\n", len(p)), p...), "\r\n"...))
	return len(p), err
}

func (s *h1Stream) end() (err error) {
	switch s.framing {
	case chunked:
		_, err = io.WriteString(s.conn.out, "0\r\n\r\n")
	case untilClose:
		err = s.conn.closeWrite()
	}
	return err
}

func (s *h1Stream) readHead() (head, error) {
	if s.server {
		return s.readRequest()
	}
	r, err := http.ReadResponse(s.conn.in, nil)
	if err != nil {
		return head{}, err
	}
	if s.Reader = r.Body; r.StatusCode == http.StatusSwitchingProtocols {
		s.Reader = s.conn.in
	}
	try, _ := strconv.Atoi(r.Header.Get("Try"))
	return head{status: r.StatusCode, try: try}, nil
}

func (s *h1Stream) readRequest() (head, error) {
	r, err := http.ReadRequest(s.conn.in)
	if err != nil {
		return head{}, err
	}
	h := head{path: r.URL.Path, upgrade: r.Header.Get("Upgrade") != ""}
	if s.Reader = r.Body; h.upgrade {
		var prelude []byte
		if prelude, err = io.ReadAll(r.Body); !bytes.HasPrefix(noise, prelude) {
			err = cmp.Or(err, errors.New("a corrupt body before the upgrade"))
		}
		s.Reader, h.prelude = s.conn.in, len(prelude)
	}
	return h, err
}

// relayStream is a connection that the proxy does not parse. The client's first line names the exchange.
type relayStream struct {
	conn   *link
	server bool
}

func (s relayStream) link() *link                 { return s.conn }
func (s relayStream) abort()                      { s.conn.tap.reset() }
func (s relayStream) end() error                  { return s.conn.closeWrite() }
func (s relayStream) Read(p []byte) (int, error)  { return s.conn.in.Read(p) }
func (s relayStream) Write(p []byte) (int, error) { return s.conn.out.Write(p) }

func (s relayStream) sendHead(h head) (err error) {
	if !s.server {
		_, err = io.WriteString(s, h.path+"\n")
	}
	return err
}

func (s relayStream) readHead() (head, error) {
	if !s.server {
		return head{status: http.StatusOK, try: 1}, nil
	}
	line, err := s.conn.in.ReadString('\n')
	return head{path: strings.TrimSpace(line)}, err
}
