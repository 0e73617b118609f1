package l7_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/net/http2"

	"shunt/l7/internal/certs/certtest"
)

const (
	halfAnswer = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"
	switched   = "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n"
)

// through reads up to the end of a text.
func (s *socket) through(text string) (all string) {
	for !strings.HasSuffix(all, text) {
		b, err := s.in.ReadByte()
		if err != nil {
			return all + " and then " + err.Error()
		}
		all += string(b)
	}
	return all
}

// endsInReset reads to the end.
func (s *socket) endsInReset() bool {
	_, err := io.Copy(io.Discard, s.in)
	return errors.Is(err, syscall.ECONNRESET)
}

func TestWhatIsCutIsResetOnBothSides(t *testing.T) {
	t.Parallel()
	id := certtest.NewCA(t, "ca").Issue(t, "app.test")
	for name, c := range map[string]struct {
		protocol, request, answer string
		secure                    bool
	}{
		"HTTP 1.0":         {"HTTP", "GET / HTTP/1.0\r\nHost: app.test\r\n\r\n", halfAnswer, false},
		"HTTP 1.0 and TLS": {"HTTP", "GET / HTTP/1.0\r\nHost: app.test\r\n\r\n", halfAnswer, true},
		"HTTP 1.1":         {"HTTP", head("POST", "/", "Content-Length: 9"), halfAnswer, false},
		"a tunnel":         {"HTTP", head("GET", "/", "Connection: upgrade", "Upgrade: echo"), switched + "half", true},
		"a relay":          {"TCP", "\r\n\r\n", "half", false},
	} {
		parallel(t, name, func(t *testing.T) {
			atBackend := make(chan bool, 1)
			rules := service(c.protocol, script(t, func(s *socket) {
				s.through("\r\n\r\n")
				atBackend <- s.send(c.answer).endsInReset()
			}))
			if c.secure {
				rules += gateway(https(t, "app.test", id, "mode: SIMPLE"))
			} else if c.protocol == "TCP" {
				rules += policy("proxyProtocol: {version: V1}")
			}
			w := start(t, rules)
			s := w.dial()
			if c.secure {
				s = newSocket(t, tls.Client(s.Conn, &tls.Config{ServerName: "app.test", InsecureSkipVerify: true}))
			}
			s.send(c.request).through("half")
			w.Close()
			equal(t, "a reset at the client", s.endsInReset(), true)
			equal(t, "a reset at the backend", await(t, "the backend's end", atBackend), true)
		})
	}
}

func TestAConnectionBetweenRequestsIsNotReset(t *testing.T) {
	t.Parallel()
	atBackend := make(chan bool, 1)
	w := start(t, service("HTTP", script(t, func(s *socket) {
		s.takeRequest()
		atBackend <- s.send(emptyOK).endsInReset()
	})))
	s := w.dial()
	s.send(head("GET", "/")).answer().is(t, 200, "")
	w.settle(1)
	await(t, "Drain returns", w.drain(false))
	w.Close()
	equal(t, "a reset at the client", s.endsInReset(), false)
	equal(t, "a reset at the backend", await(t, "the backend's end", atBackend), false)
}

func TestAPostThatMeetsAResetIsNotSentAgain(t *testing.T) {
	t.Parallel()
	var seen list[string]
	w := start(t, service("HTTP", script(t, func(s *socket) {
		for r, err := http.ReadRequest(s.in); err == nil; r, err = http.ReadRequest(s.in) {
			if r.Method == http.MethodPost {
				seen.add(r.URL.Path)
				s.reset()
				return
			}
			s.send(emptyOK)
		}
	})))
	const rounds = 150
	for i := range rounds {
		s := w.dial()
		for range 3 { // After these the backend's kernel delays its acknowledgements.
			s.send(head("GET", "/")).answer().is(t, 200, "")
		}
		s.send(head("POST", fmt.Sprint("/", i), "Content-Length: 40"))
		for range 40 {
			s.send("x")
		}
		equal(t, "the status", s.answer().status, 503)
		s.reset()
	}
	equal(t, "the count of POSTs", seen.len(), rounds)
}

// status waits for the end of a gRPC call.
func (f frames) status() string {
	for {
		switch frame, err := f.ReadFrame(); frame := frame.(type) {
		case nil:
			return err.Error()
		case *http2.RSTStreamFrame:
			return "reset " + frame.ErrCode.String()
		case *http2.MetaHeadersFrame:
			for _, field := range frame.Fields {
				if field.Name == "grpc-status" {
					return field.Value
				}
			}
		}
	}
}

func TestHowAGRPCBackendFailsReachesTheClient(t *testing.T) {
	t.Parallel()
	resetWith := func(code http2.ErrCode) func(frames) { return func(f frames) { _ = f.WriteRSTStream(1, code) } }
	for name, c := range map[string]struct {
		fail func(frames)
		want string
	}{
		"a close": {func(f frames) { _ = f.Close() }, "14"},
		"a reset": {func(f frames) { f.reset() }, "14"},
		"GOAWAY":  {func(f frames) { _, _ = f.WriteGoAway(1, http2.ErrCodeInternal, nil), f.Close() }, "14"},
		"CANCEL":  {resetWith(http2.ErrCodeCancel), "reset CANCEL"},
		"calm":    {resetWith(http2.ErrCodeEnhanceYourCalm), "reset ENHANCE_YOUR_CALM"},
	} {
		for _, begun := range []bool{false, true} {
			parallel(t, fmt.Sprint(name, " after a head: ", begun), func(t *testing.T) {
				backends := make(chan frames, 1)
				f := start(t, noRetries+service("GRPC", listen(t, func(conn net.Conn) { backends <- acceptFrames(newSocket(t, conn)) }))).frames()
				f.headers(1, true, pseudo("POST", "/", "content-type", "application/grpc")...)
				b := await(t, "a connection", backends)
				defer b.Close()
				if b.expect("/"); begun {
					b.headers(1, false, ":status", "200", "content-type", "application/grpc")
					f.expect("200")
				}
				c.fail(b)
				equal(t, "the end of the call", f.status(), c.want)
			})
		}
	}
}

func TestABodyThatGoAwayTurnedAwayIsSentAgain(t *testing.T) {
	t.Parallel()
	const refusals = 5
	var tries list[bool]
	w := start(t, noRetries+service("HTTP2", script(t, func(s *socket) {
		f, body := acceptFrames(s), ""
		for frame, err := f.ReadFrame(); err == nil; frame, err = f.ReadFrame() {
			if data, ok := frame.(*http2.DataFrame); ok {
				if body += string(data.Data()); !data.StreamEnded() {
					continue
				} else if tries.add(true); tries.len() <= refusals {
					_ = f.WriteGoAway(0, http2.ErrCodeNo, nil)
					continue
				}
				f.headers(1, true, ":status", "200", "got", fmt.Sprint(body == noise(50_000)))
			}
		}
	})))
	a := w.client(h1).post("/", unsized(noise(50_000)))
	equal(t, "the answer", fmt.Sprint(a.status, " ", a.header.Get("Got")), "200 true")
	equal(t, "the count of tries", w.record("/").Tries, 1)
}

func TestAnUpgradeWithABody(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ framing, first, rest string }{
		"whole":         {"Content-Length: 4", "body", ""},
		"after the 101": {"Content-Length: 4", "bo", "dy"},
		"chunked":       {"Transfer-Encoding: chunked", "2\r\nbo\r\n", "2\r\ndy\r\n0\r\n\r\n"},
	} {
		parallel(t, name, func(t *testing.T) {
			s := start(t, service("HTTP", script(t, func(s *socket) {
				if r, err := http.ReadRequest(s.in); err == nil && r.Header.Get("Upgrade") == "echo" {
					s.send(switched)
					body, _ := io.ReadAll(r.Body)
					s.send(string(body) + s.through("tunnel"))
				}
			}))).dial()
			equal(t, "the status", s.send(head("POST", "/", "Connection: upgrade", "Upgrade: echo", c.framing)+c.first).answer().status, 101)
			equal(t, "what the backend got", s.send(c.rest+" tunnel").rest(), "body tunnel")
		})
	}
}
