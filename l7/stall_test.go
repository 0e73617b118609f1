package l7_test

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"shunt/config/model"
)

// brief is a timeout that a test waits out.
const brief = 300 * time.Millisecond

var impatient = limits(func(l *model.ProxyLimits) { l.IdleTimeout = brief })

// hung is a backend that reads no body and never answers.
func hung(t *testing.T) string {
	ended := make(chan struct{})
	b := serve(t, func(http.ResponseWriter, *http.Request) { <-ended })
	t.Cleanup(func() { close(ended) })
	return b.address
}

func TestTimeoutsRunWhileTheBackendBlocksAnUpload(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		base := service(protocol, hung(t))
		for want, w := range map[string]*world{
			"timeout":      start(t, base+rule("timeout: 100ms")),
			"try_timeout":  start(t, base+rule("retries: {attempts: 1, perTryTimeout: 100ms, retryOn: connect-failure}")),
			"idle_timeout": start(t, base, impatient),
		} {
			go w.client(v).post("/", new(filler))
			r := w.record("/")
			equal(t, "the reason", r.Reason, want)
			equal(t, "the status", r.Status, 504)
		}
	})
}

func TestATimeoutRunsWhileAClientAwaitsA100(t *testing.T) {
	t.Parallel()
	s := start(t, service("HTTP", hung(t))+rule("timeout: 50ms")).dial()
	s.send(head("POST", "/", "Content-Length: 2", "Expect: 100-continue")).answer().is(t, 504, "upstream request timeout")
}

func TestTimeoutsWaitForASlowClient(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		const timeout = time.Second
		w := start(t, service(protocol, serve(t, echo).address)+rule("timeout: "+timeout.String()))
		body, say := io.Pipe()
		go func() {
			_, _ = io.WriteString(say, "slow")
			time.Sleep(timeout + brief)
			_ = say.Close()
		}()
		// On a busy machine the timeout may well pass, but only after the request has.
		w.client(v).post("/", body)
		equal(t, "the request outlasts its timeout", w.record("/").Milliseconds > float64((timeout+brief/2).Milliseconds()) || w.record("/").Status == 200, true)
	})
}

func TestTheIdleTimeoutEndsWhatIsStuck(t *testing.T) {
	t.Parallel()
	b := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if _, err := io.Copy(io.Discard, r.Body); err == nil {
			_, _ = io.Copy(w, new(filler))
		}
	})
	for _, protocol := range []string{"HTTP", "HTTP2"} {
		parallel(t, protocol, func(t *testing.T) {
			w := start(t, service(protocol, b.address), impatient)
			w.dial().send(head("POST", "/upload1", "Content-Length: 9"))
			unread := w.dial().send(head("GET", "/unread1"))
			f := w.frames()
			f.headers(1, false, pseudo("POST", "/upload2")...)
			f.headers(3, true, pseudo("GET", "/unread2")...)
			for _, v := range []string{"1", "2"} {
				equal(t, "the status of a stalled upload", w.record("/upload"+v).Status, 408)
				equal(t, "the reason of an unread answer", w.record("/unread"+v).Reason, "idle_timeout")
			}
			equal(t, "a reset at the client", unread.endsInReset(), true)
		})
	}
}

func TestTheIdleTimeoutLeavesWhatIsQuiet(t *testing.T) {
	t.Parallel()
	g := newGate()
	w := start(t, service("HTTP", serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Upgrade") == "" {
			_ = http.NewResponseController(w).EnableFullDuplex()
			g.handle(w, r)
		} else if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			_, _ = io.Copy(newSocket(t, conn).send(switched).Conn, conn)
		}
	}).address), impatient)
	poll, tunnel, watch := w.dial().send(head("GET", "/hold")), w.dial().send(head("GET", "/", "Connection: upgrade", "Upgrade: echo")), w.frames()
	watch.headers(1, false, pseudo("POST", "/hold", "content-type", "application/grpc")...)
	equal(t, "the status", tunnel.answer().status, 101)
	reaches(t, "held", &g.held, 2)
	for range 2 {
		w.dial().rest() // That takes an idle timeout.
	}
	g.open()
	poll.answer().is(t, 200, "")
	equal(t, "the echo", tunnel.send("hi").through("hi"), "hi")
	must(t, watch.WriteData(1, true, nil))
	watch.expect("200")
}

func TestAHalfClosedClientIsNeverCut(t *testing.T) {
	t.Parallel()
	halfClose := func(t *testing.T, backend string) *socket {
		s := start(t, service("HTTP", backend)).dial().send(head("GET", "/"))
		must(t, s.Conn.(*net.TCPConn).CloseWrite())
		return s
	}
	parallel(t, "before the head", func(t *testing.T) {
		probed := make(chan struct{})
		s := halfClose(t, script(t, func(s *socket) {
			s.takeRequest()
			<-probed
			s.send("HTTP/1.1 103 Early Hints\r\n\r\n" + emptyOK)
		}))
		_, _ = s.in.Peek(1)
		close(probed)
		s.answer().is(t, 103, "")
		s.answer().is(t, 200, "")
	})
	parallel(t, "between chunks", func(t *testing.T) {
		probed := make(chan struct{})
		s := start(t, service("HTTP", script(t, func(s *socket) {
			s.takeRequest()
			s.send(halfAnswer)
			<-probed
			s.send("5\r\n more\r\n0\r\n\r\n")
		}))).dial().send(head("GET", "/"))
		before := s.through("half\r\n")
		must(t, s.Conn.(*net.TCPConn).CloseWrite())
		_, _ = s.in.Peek(1)
		close(probed)
		s.in.Reset(strings.NewReader(before + s.rest()))
		s.answer().is(t, 200, "half more")
	})
	parallel(t, "while it pauses", func(t *testing.T) {
		body := strings.Repeat("x", 16<<20)
		s := halfClose(t, canned(t, "HTTP/1.1 200 OK\r\nContent-Length: 16777216\r\n\r\n"+body))
		_, _ = s.in.Peek(1)
		time.Sleep(time.Second)
		s.answer().is(t, 200, body)
	})
}

func TestAClientThatClosesBetweenChunksIsFound(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", canned(t, halfAnswer)))
	s := w.dial().send(head("GET", "/"))
	s.through("half\r\n")
	must(t, s.Close())
	equal(t, "the reason", w.record("/").Reason, "client_gone")
}

func TestAKeptBodyIsGivenBackOnceAnAnswerBegins(t *testing.T) {
	t.Parallel()
	body := noise(100 << 10)
	w := start(t, rule(retry503)+service("HTTP", serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/watch" {
			failsFirst(w, r)
			return
		}
		_, _ = io.Copy(io.Discard, r.Body)
		flush(w, "")
		<-r.Context().Done()
	}).address), limits(func(l *model.ProxyLimits) { l.MaxBufferedBytes = 4 * len(body) }))
	c := w.client(h1)
	for range 4 {
		r, err := c.RoundTrip(c.request("POST", "/watch", strings.NewReader(body)))
		must(t, err)
		t.Cleanup(func() { _ = r.Body.Close() })
	}
	c.post("/503", strings.NewReader(body)).is(t, 200, body)
}
