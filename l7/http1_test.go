package l7_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
)

func TestKeepAliveOnBothSides(t *testing.T) {
	t.Parallel()
	b := serve(t, echo)
	s := start(t, service("HTTP", b.address)).dial()
	for i := range 20 {
		body := strconv.Itoa(i + 10)
		s.send(head("POST", "/", "Content-Length: 2")+body).answer().is(t, 200, body)
	}
	equal(t, "the count of backend connections", b.accepted.Load(), 1)
}

func TestPipelining(t *testing.T) {
	t.Parallel()
	s := start(t, service("HTTP", serve(t, echo).address)).dial()
	var all strings.Builder
	var bodies []string
	for i := range 60 {
		body := noise(1 + i*i*20)
		if bodies = append(bodies, body); i%2 == 0 {
			fmt.Fprintf(&all, "%s%s\r\n", head("POST", "/", "Content-Length: "+strconv.Itoa(len(body))), body)
		} else {
			fmt.Fprintf(&all, "%s%x\r\n%s\r\n0\r\n\r\n", head("POST", "/", "Transfer-Encoding: chunked"), len(body), body)
		}
	}
	go s.send(all.String())
	for _, body := range bodies {
		s.answer().is(t, 200, body)
	}
}

func TestARequestThatComesByteByByte(t *testing.T) {
	t.Parallel()
	s := start(t, service("HTTP", serve(t, echo).address)).dial()
	for _, c := range head("POST", "/", "Transfer-Encoding: chunked", "Trailer: Sum") + "3;x=y\r\nabc\r\n02\r\nde\r\n0\r\nSum: 5\r\n\r\n" {
		s.send(string(c))
	}
	a := s.answer()
	a.is(t, 200, "abcde")
	equal(t, "the trailer", a.trailer.Get("Sum"), "5")
}

func TestAnswersWithNoBody(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ method, answer, length string }{
		"HEAD":          {"HEAD", "HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\n", "7"},
		"chunked HEAD":  {"HEAD", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", ""},
		"204":           {"GET", "HTTP/1.1 204 No Content\r\n\r\n", ""},
		"204 of length": {"GET", "HTTP/1.1 204 No Content\r\nContent-Length: 7\r\n\r\n", ""},
		"304":           {"GET", "HTTP/1.1 304 Not Modified\r\nContent-Length: 7\r\n\r\n", "7"},
	} {
		parallel(t, name, func(t *testing.T) {
			w := start(t, service("HTTP", canned(t, c.answer)))
			s := w.dial().send(head(c.method, "/") + head(c.method, "/", "Connection: close"))
			for range 2 {
				r, err := http.ReadResponse(s.in, &http.Request{Method: c.method})
				must(t, err)
				equal(t, "the status", strconv.Itoa(r.StatusCode), c.answer[9:12])
				equal(t, "the length", r.Header.Get("Content-Length"), c.length)
			}
			equal(t, "what follows", s.rest(), "")
			second := w.client(h2)
			a := second.do(second.request(c.method, "/", nil))
			equal(t, "the answer in HTTP/2", fmt.Sprint(a.status, a.body), c.answer[9:12])
		})
	}
}

func TestExpectAndEarlyHints(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"HTTP", "HTTP2"} {
		w := start(t, service(protocol, serve(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/refuse" {
				w.WriteHeader(http.StatusForbidden)
				return
			}
			body, _ := io.ReadAll(r.Body)
			w.Header().Set("Link", "</style.css>")
			w.WriteHeader(http.StatusEarlyHints)
			_, _ = w.Write(body)
		}).address))
		s := w.dial().send(head("POST", "/", "Expect: 100-continue", "Content-Length: 2"))
		s.answer().is(t, 100, "")
		hints := s.send("hi").answer()
		hints.is(t, 103, "")
		equal(t, "the hint", hints.header.Get("Link"), "</style.css>")
		s.answer().is(t, 200, "hi")

		s.send(head("POST", "/refuse", "Expect: 100-continue", "Content-Length: 2")).answer().is(t, 403, "")
		equal(t, "what follows a body that was never sent", s.rest(), "")

		f := w.frames()
		f.headers(1, false, pseudo("POST", "/", "expect", "100-continue")...)
		f.expect("100")
		must(t, f.WriteData(1, true, []byte("hi")))
		f.expect("103")
		f.expect("200")

		w.dial().send("POST / HTTP/1.0\r\nHost: app.test\r\nContent-Length: 2\r\n\r\nhi").answer().is(t, 200, "hi")
	}
}

func TestACloseDelimitedAnswerKeepsTheClientsConnection(t *testing.T) {
	t.Parallel()
	body := noise(100 << 10)
	s := start(t, service("HTTP", script(t, func(s *socket) {
		s.takeRequest()
		s.send("HTTP/1.0 200 OK\r\n\r\n" + body)
	}))).dial()
	for range 3 {
		s.send(head("GET", "/")).answer().is(t, 200, body)
	}
}

func TestHTTP10(t *testing.T) {
	t.Parallel()
	long := noise(100 << 10)
	w := start(t, service("HTTP", serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/long" {
			flush(w, long)
		}
		echo(w, r)
	}).address))
	s := w.dial()
	a := s.send("GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n").answer()
	equal(t, "the request with no Host", a.header.Get("Got-Line"), "GET 10.96.0.1:80/ 1")
	equal(t, "Connection", a.header.Get("Connection"), "keep-alive")
	_, body, _ := strings.Cut(s.send("GET /long HTTP/1.0\r\nConnection: keep-alive\r\n\r\n").rest(), "\r\n\r\n")
	equal(t, "a body of unknown length", body, long)

	s = w.dial()
	s.send("GET / HTTP/1.0\r\n\r\n").answer().is(t, 200, "")
	equal(t, "what follows", s.rest(), "")
}

func TestAHalfClosedClientIsAnswered(t *testing.T) {
	t.Parallel()
	s := start(t, service("HTTP", deadAddress(t))+resource("VirtualService", "hosts: [app.test], http: [{directResponse: {status: 200, body: {string: hi}}}]")).dial()
	must(t, s.send(head("GET", "/")).Conn.(*net.TCPConn).CloseWrite())
	s.answer().is(t, 200, "hi")
}

func TestAnEarlyAnswerToAnUploadIsDelivered(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", script(t, func(s *socket) {
		_, _ = http.ReadRequest(s.in)
		s.send("HTTP/1.1 413 Content Too Large\r\nContent-Length: 4\r\nConnection: close\r\n\r\nless")
	})))
	for range 10 {
		s := w.dial()
		go s.send(head("POST", "/", "Content-Length: 100000000") + strings.Repeat("x", 1<<20))
		s.answer().is(t, 413, "less")
	}
	w.client(h2).post("/", unsized(noise(4<<20))).is(t, 413, "less")
}

func TestABackendThatClosesIdleConnections(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*socket){
		"with a FIN":   func(s *socket) { _ = s.Close() },
		"with a reset": (*socket).reset,
		"with a 408":   func(s *socket) { _ = s.send("HTTP/1.1 408 Request Timeout\r\n\r\n").Close() },
	} {
		parallel(t, name, func(t *testing.T) {
			idle := make(chan *socket)
			backend := listen(t, func(conn net.Conn) {
				s := newSocket(t, conn)
				s.takeRequest()
				idle <- s.send(emptyOK)
			})
			s := start(t, service("HTTP", backend)+noRetries).dial()
			for range 200 {
				a := s.send(head("POST", "/", "Content-Length: 2") + "hi").answer()
				if a.is(t, 200, ""); t.Failed() {
					return
				}
				end(await(t, "a connection", idle))
			}
		})
	}
}

func TestARequestThatABackendHasReadIsNotSentAgain(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*socket){"FIN": func(*socket) {}, "reset": (*socket).reset} {
		parallel(t, name, func(t *testing.T) {
			var seen atomic.Int32
			s := start(t, noRetries+service("HTTP", script(t, func(s *socket) {
				s.takeRequest()
				if s.send(emptyOK).takeRequest() {
					seen.Add(1)
				}
				end(s)
			}))).dial()
			for range 20 {
				s.send(head("POST", "/")).answer().is(t, 200, "")
				s.send(head("POST", "/")).answer().is(t, 503, resetText+"connection termination")
			}
			equal(t, "the count of requests", seen.Load(), 20)
		})
	}
}

func TestConnectionHeadersEndAtTheProxy(t *testing.T) {
	t.Parallel()
	s := start(t, service("HTTP", serve(t, echo).address)).dial()
	a := s.send(head("GET", "/", "Connection: Upgrade, X-Hop, HTTP2-Settings", "X-Hop: 1", "Upgrade: h2c", "HTTP2-Settings: AA",
		"Keep-Alive: timeout=5", "Proxy-Connection: x", "TE: gzip, trailers", "X-Kept: 1", "X-Envoy-Retry-On: 5xx", "X-Envoy-Internal: true")).answer()
	for _, name := range []string{"Connection", "X-Hop", "Upgrade", "Http2-Settings", "Keep-Alive", "Proxy-Connection", "X-Envoy-Retry-On", "X-Envoy-Internal", "X-Forwarded-For"} {
		equal(t, name, a.header.Get("Got-"+name), "")
	}
	for name, want := range map[string]string{"Te": "trailers", "X-Kept": "1", "X-Forwarded-Proto": "http", "X-Envoy-Attempt-Count": "1"} {
		equal(t, name, a.header.Get("Got-"+name), want)
	}
	equal(t, "the length of the request id", len(a.header.Get("Got-X-Request-Id")), 36)
}
