package l7_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

type version int

const (
	h1 version = 1
	h2 version = 2
)

// client is net/http's, with every connection made to one address.
type client struct {
	*http.Transport
	t    *testing.T
	base string
}

func (w *world) client(v version) *client { return newClient(w.t, w.address, v) }

func newClient(t *testing.T, address string, v version) *client {
	c := &client{t: t, base: "http://app.test", Transport: &http.Transport{
		Protocols: new(http.Protocols), DisableCompression: true, MaxIdleConnsPerHost: 64,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", address)
		},
	}}
	c.Protocols.SetHTTP1(v == h1)
	c.Protocols.SetHTTP2(v == h2)
	c.Protocols.SetUnencryptedHTTP2(v == h2)
	t.Cleanup(c.CloseIdleConnections)
	return c
}

func (c *client) secure(host string, config *tls.Config) *client {
	c.base, c.TLSClientConfig = "https://"+host, config
	return c
}

// answer has the status 0 if there was none.
type answer struct {
	status          int
	header, trailer http.Header
	body            string
	err             error
}

func finish(r *http.Response, err error) answer {
	if err != nil {
		return answer{err: err}
	}
	defer r.Body.Close()
	body, err := io.ReadAll(r.Body)
	return answer{r.StatusCode, r.Header, r.Trailer, string(body), err}
}

func (a answer) is(t *testing.T, status int, body string) {
	t.Helper()
	if a.err != nil || a.status != status || a.body != body {
		t.Errorf("got %d %.200q (%d bytes), error %v; want %d %.200q", a.status, a.body, len(a.body), a.err, status, body)
	}
}

// request takes headers as "name: value".
func (c *client) request(method, path string, body io.Reader, headers ...string) *http.Request {
	ctx, cancel := context.WithTimeout(context.Background(), 4*patience)
	c.t.Cleanup(cancel)
	r, _ := http.NewRequestWithContext(ctx, method, c.base+path, body)
	for _, h := range headers {
		name, value, _ := strings.Cut(h, ": ")
		r.Header.Add(name, value)
	}
	return r
}

func (c *client) do(r *http.Request) answer { return finish(c.RoundTrip(r)) }

func (c *client) get(path string, headers ...string) answer {
	return c.do(c.request(http.MethodGet, path, nil, headers...))
}

func (c *client) post(path string, body io.Reader) answer {
	return c.do(c.request(http.MethodPost, path, body))
}

func (c *client) background(path string, headers ...string) <-chan answer {
	done := make(chan answer, 1)
	go func() { done <- c.get(path, headers...) }()
	return done
}

// unsized hides a body's length.
func unsized(body string) io.Reader { return io.MultiReader(strings.NewReader(body)) }

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8)}).Read(data)
	return string(data)
}

// socket is either end of a connection that a test drives byte by byte.
type socket struct {
	net.Conn
	t  *testing.T
	in *bufio.Reader
}

func newSocket(t *testing.T, conn net.Conn) *socket {
	_ = conn.SetDeadline(time.Now().Add(2 * patience))
	return &socket{conn, t, bufio.NewReader(conn)}
}

func dial(t *testing.T, address string) *socket {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	if errors.Is(err, syscall.ECONNRESET) { // The reset came before Dial looked, and is for the first read.
		conn, _ = net.Pipe()
		_ = conn.Close()
		return &socket{conn, t, bufio.NewReader(iotest.ErrReader(err))}
	}
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return newSocket(t, conn)
}

func (w *world) dial() *socket { return dial(w.t, w.address) }

// head is a request's head, with header lines that lack their ends.
func head(method, path string, lines ...string) string {
	return strings.Join(append([]string{method + " " + path + " HTTP/1.1", "Host: app.test"}, lines...), "\r\n") + "\r\n\r\n"
}

// send leaves a failure for the next read to show.
func (s *socket) send(text string) *socket {
	_, _ = io.WriteString(s.Conn, text)
	return s
}

// answer keeps a "Connection: close", which net/http takes out.
func (s *socket) answer() answer {
	r, err := http.ReadResponse(s.in, nil)
	if err == nil && r.Close {
		r.Header.Set("Connection", "close")
	}
	return finish(r, err)
}

func (s *socket) takeRequest() bool {
	r, err := http.ReadRequest(s.in)
	if err == nil {
		_, err = io.Copy(io.Discard, r.Body)
	}
	return err == nil
}

// rest returns what comes before the peer closes, which it must.
func (s *socket) rest() string {
	s.t.Helper()
	rest, err := io.ReadAll(s.in)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.t.Errorf("the connection stayed open after %.200q", rest)
	}
	return string(rest)
}

func (s *socket) reset() {
	_ = s.Conn.(*net.TCPConn).SetLinger(0)
	_ = s.Close()
}

// frames is either end of an HTTP/2 connection that a test drives frame by frame.
type frames struct {
	*socket
	*http2.Framer
}

func newFrames(s *socket) frames {
	f := frames{s, http2.NewFramer(s.Conn, s.in)}
	f.ReadMetaHeaders, f.AllowIllegalWrites = hpack.NewDecoder(4096, nil), true
	_ = f.WriteSettings()
	return f
}

func (w *world) frames() frames { return newFrames(w.dial().send(http2.ClientPreface)) }

// acceptFrames is a backend's end.
func acceptFrames(s *socket) frames {
	_, _ = s.in.Discard(len(http2.ClientPreface))
	return newFrames(s)
}

func pseudo(method, path string, more ...string) []string {
	return append([]string{":method", method, ":scheme", "http", ":authority", "app.test", ":path", path}, more...)
}

// headers takes names and values in turn.
func (f frames) headers(id uint32, end bool, fields ...string) {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for i := 0; i < len(fields); i += 2 {
		_ = encoder.WriteField(hpack.HeaderField{Name: fields[i], Value: fields[i+1], Sensitive: true})
	}
	_ = f.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: block.Bytes(), EndStream: end, EndHeaders: true})
}

// event waits for a head, a reset or an end, and returns its stream and a description.
func (f frames) event() (uint32, string) {
	for {
		switch frame, err := f.ReadFrame(); frame := frame.(type) {
		case nil:
			if errors.Is(err, os.ErrDeadlineExceeded) {
				return 0, "silence"
			}
			return 0, "closed"
		case *http2.MetaHeadersFrame:
			return frame.StreamID, frame.PseudoValue("status") + frame.PseudoValue("path")
		case *http2.RSTStreamFrame:
			return frame.StreamID, "reset " + frame.ErrCode.String()
		case *http2.GoAwayFrame:
			return 0, "goaway " + frame.ErrCode.String() + " " + strconv.Itoa(int(frame.LastStreamID))
		case *http2.PingFrame:
			if !frame.IsAck() {
				_ = f.WritePing(true, frame.Data)
			}
		}
	}
}

func (f frames) expect(want string) {
	f.t.Helper()
	_, got := f.event()
	equal(f.t, "the next event", got, want)
}
