package l7_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

// backend is net/http's server, for both versions.
type backend struct {
	address                  string
	accepted, open, requests atomic.Int32
}

func serve(t *testing.T, handler http.HandlerFunc, changes ...func(*httptest.Server)) *backend {
	b := new(backend)
	s := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		b.requests.Add(1)
		handler(w, r)
	}))
	s.Config.ErrorLog, s.Config.Protocols = log.New(io.Discard, "", 0), new(http.Protocols)
	s.Config.Protocols.SetHTTP1(true)
	s.Config.Protocols.SetHTTP2(true)
	s.Config.Protocols.SetUnencryptedHTTP2(true)
	s.Listener = counted{s.Listener, b}
	for _, change := range changes {
		change(s)
	}
	if s.TLS != nil {
		s.StartTLS()
	} else {
		s.Start()
	}
	t.Cleanup(func() {
		s.CloseClientConnections()
		s.Close()
	})
	b.address = s.Listener.Addr().String()
	return b
}

func withTLS(config *tls.Config) func(*httptest.Server) {
	config.NextProtos = []string{"h2", "http/1.1"}
	return func(s *httptest.Server) { s.TLS, s.EnableHTTP2 = config, true }
}

type counted struct {
	net.Listener
	backend *backend
}

func (l counted) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	l.backend.accepted.Add(1)
	l.backend.open.Add(1)
	return &countedConn{conn.(*net.TCPConn), sync.OnceFunc(func() { l.backend.open.Add(-1) })}, nil
}

type countedConn struct {
	*net.TCPConn
	closed func()
}

func (c countedConn) Close() error {
	c.closed()
	return c.TCPConn.Close()
}

// echo answers with the request's body and trailers, and with its head in "got-" headers.
func echo(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	for name, values := range r.Header {
		w.Header()["Got-"+name] = values
	}
	w.Header().Set("Got-Line", fmt.Sprintf("%s %s%s %d", r.Method, r.Host, r.RequestURI, r.ProtoMajor))
	for name := range r.Trailer {
		w.Header().Add("Trailer", name)
	}
	_, _ = w.Write(body)
	for name, values := range r.Trailer {
		w.Header()[name] = values
	}
}

func says(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) }
}

func flush(w http.ResponseWriter, text string) {
	_, _ = io.WriteString(w, text)
	w.(http.Flusher).Flush()
}

// gate holds the requests for /hold until it is opened, and echoes all.
type gate struct {
	held, abandoned atomic.Int32
	opened          chan struct{}
}

func newGate() *gate { return &gate{opened: make(chan struct{})} }

func (g *gate) open() { close(g.opened) }

func (g *gate) handle(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/hold" {
		g.held.Add(1)
		select {
		case <-g.opened:
		case <-r.Context().Done():
			g.abandoned.Add(1)
		}
	}
	echo(w, r)
}

func reaches(t *testing.T, what string, count *atomic.Int32, n int32) {
	t.Helper()
	eventually(t, fmt.Sprintf("%d %s", n, what), func() bool { return count.Load() == n })
}

// script is a backend that runs a function on each connection, and then closes it.
func script(t *testing.T, run func(*socket)) string {
	var conns list[net.Conn]
	var running sync.WaitGroup
	t.Cleanup(func() {
		for _, conn := range conns.all() {
			_ = conn.Close()
		}
		running.Wait()
	})
	return listen(t, func(conn net.Conn) {
		conns.add(conn)
		running.Go(func() {
			defer conn.Close()
			run(newSocket(t, conn))
		})
	})
}

// canned is a backend that answers every request with the same bytes.
func canned(t *testing.T, answer string) string {
	return script(t, func(s *socket) {
		for s.takeRequest() {
			s.send(answer)
		}
	})
}

const emptyOK = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"

// deadAddress refuses connections. It stays bound, so that no other test gets the port.
func deadAddress(t *testing.T) string {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	must(t, unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := unix.Getsockname(fd)
	must(t, err)
	return fmt.Sprintf("127.0.0.1:%d", bound.(*unix.SockaddrInet4).Port)
}
