package streams

import (
	"bufio"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
)

// finishing is in place of a mode, on the connection that ends a Set and asks how its streams fared.
const finishing mode = "finish"

// session is the server's side of a Set.
type session struct {
	finish  chan struct{}
	running sync.WaitGroup
	errs    []error
}

type server struct {
	tls *tls.Config

	mu       sync.Mutex
	sessions map[string]*session
}

// Serve is the backend of every kind of stream, until the listener is closed.
func Serve(l net.Listener) error {
	public, private, _ := ed25519.GenerateKey(nil)
	certificate, err := x509.CreateCertificate(rand.Reader, new(x509.Certificate), new(x509.Certificate), public, private)
	if err != nil {
		return err
	}
	s := &server{sessions: map[string]*session{}, tls: &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}}}}
	for {
		conn, err := l.Accept()
		if err != nil {
			return err
		}
		go s.serve(newEnd(conn))
	}
}

// peeked is a connection that is read through a buffer.
type peeked struct {
	net.Conn
	in *bufio.Reader
}

func (p peeked) Read(data []byte) (int, error) { return p.in.Read(data) }

// serve leaves a failure to open for the client to report.
func (s *server) serve(e *end) {
	defer e.socket.Close()
	const handshakeRecord = 22
	switch first, _ := e.in.Peek(1); string(first) {
	case string(rune(handshakeRecord)):
		secure := tls.Server(peeked{e.socket, e.in}, s.tls)
		e.out, e.in = secure, bufio.NewReader(secure)
	case "G":
		if _, err := http.ReadRequest(e.in); err != nil {
			return
		}
		_, _ = io.WriteString(e.out, "HTTP/1.1 101 Switching Protocols\r\n"+upgrade+"Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n\r\n")
	}
	var m mode
	var id string
	if _, err := fmt.Fscanf(e.in, opening, &m, &id); err != nil {
		return
	}
	session := s.session(id)
	if m == finishing {
		close(session.finish)
		session.running.Wait()
		if err := errors.Join(session.errs...); err != nil {
			fmt.Fprint(e.out, err)
		}
		fmt.Fprint(e.out, verdictEnd)
		return
	}
	session.running.Add(1)
	defer session.running.Done()
	err := e.greet()
	if err == nil {
		err = e.run(m, m == serverEnded, session.finish)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	session.errs = append(session.errs, err)
}

func (s *server) session(id string) *session {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sessions[id] == nil {
		s.sessions[id] = &session{finish: make(chan struct{})}
	}
	return s.sessions[id]
}
