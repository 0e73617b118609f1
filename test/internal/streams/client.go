package streams

import (
	"bufio"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
)

const (
	// opening has the mode and the Set. No sniffer takes it for HTTP.
	opening    = "! %s %s\n"
	upgrade    = "Connection: Upgrade\r\nUpgrade: websocket\r\n"
	verdictEnd = "\x00"
)

// Set is some open streams.
type Set struct {
	id      string
	first   *url.URL
	finish  chan struct{}
	running sync.WaitGroup

	mu     sync.Mutex
	report Report
	errs   []error
}

// Report counts the streams of a Set, and the data that they carried both ways.
type Report struct {
	Streams int
	Bytes   int64
	// Failures is empty if every stream was intact, and ended in order.
	Failures string
}

// Open opens five streams to each URL: a busy, an idle and a stalled one, and one that each side has half-closed.
// With ?idle=N it opens that many idle ones instead. All the URLs must lead to one call of Serve.
//
// The schemes are tcp; tls, with ?name= as the server name; and ws, which has the handshake of a WebSocket but not its frames.
func Open(urls ...string) (*Set, error) {
	s := &Set{id: rand.Text(), finish: make(chan struct{})}
	for _, text := range urls {
		target, err := url.Parse(text)
		if err != nil {
			return nil, err
		}
		wanted := modes
		if count, err := strconv.Atoi(target.Query().Get("idle")); err == nil {
			wanted = slices.Repeat([]mode{idle}, count)
		}
		if s.first == nil {
			s.first = target
		}
		for _, m := range wanted {
			if err := s.open(target, m); err != nil {
				close(s.finish)
				return nil, fmt.Errorf("%s, %s: %w", target, m, err)
			}
		}
	}
	return s, nil
}

func (s *Set) open(target *url.URL, m mode) error {
	e, err := s.dial(target, m)
	if err != nil {
		return err
	}
	if err := e.greet(); err != nil {
		return errors.Join(err, e.socket.Close())
	}
	s.running.Go(func() {
		err := e.run(m, m == clientEnded, s.finish)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.report.Streams++
		if s.report.Bytes += e.sent + e.received; err != nil {
			s.errs = append(s.errs, fmt.Errorf("%s, %w", target, err))
		}
	})
	return nil
}

func (s *Set) dial(target *url.URL, m mode) (*end, error) {
	conn, err := net.DialTimeout("tcp", target.Host, patience)
	if err != nil {
		return nil, err
	}
	e := newEnd(conn)
	switch target.Scheme {
	case "tls":
		secure := tls.Client(conn, &tls.Config{ServerName: target.Query().Get("name"), InsecureSkipVerify: true})
		e.out, e.in = secure, bufio.NewReader(secure)
	case "ws":
		fmt.Fprintf(conn, "GET /stream HTTP/1.1\r\nHost: %s\r\n%sSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n", target.Host, upgrade)
		var answer *http.Response
		if answer, err = http.ReadResponse(e.in, nil); err == nil && answer.StatusCode != http.StatusSwitchingProtocols {
			err = fmt.Errorf("the upgrade was answered with %s", answer.Status)
		}
	}
	if err == nil {
		_, err = fmt.Fprintf(e.out, opening, m, s.id)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return e, nil
}

// Finish has every stream carry one more block, and end. It opens one more connection, to the first URL.
func (s *Set) Finish() Report {
	close(s.finish)
	err := s.askServer()
	s.running.Wait()
	if err = errors.Join(append(s.errs, err)...); err != nil {
		s.report.Failures = err.Error()
	}
	return s.report
}

func (s *Set) askServer() error {
	e, err := s.dial(s.first, finishing)
	if err != nil {
		return err
	}
	defer e.socket.Close()
	verdict, err := e.in.ReadString(verdictEnd[0])
	if verdict = strings.TrimSuffix(verdict, verdictEnd); err == nil && verdict != "" {
		err = errors.New("at the server: " + verdict)
	}
	return err
}
