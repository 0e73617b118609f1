package l7_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"shunt/config/model"
)

// brief is a timeout that a test waits out. A request gets under way within it, even if the machine stalls for a second.
const brief = 2 * time.Second

var impatient = limits(func(l *model.ProxyLimits) { l.IdleTimeout = brief })

// hung is a backend that reads no body and never answers.
func hung(t *testing.T) string {
	ended := make(chan struct{})
	b := serve(t, func(http.ResponseWriter, *http.Request) { <-ended })
	t.Cleanup(func() { close(ended) })
	return b.address
}

// overlapped is eachPairing for a test that mostly waits. All four begin before the first is judged.
func overlapped(t *testing.T, begin func(client version, protocol string) (judge func(t *testing.T))) {
	t.Parallel()
	judges := map[string]func(*testing.T){}
	for _, client := range []version{h1, h2} {
		for _, protocol := range []string{"HTTP", "HTTP2"} {
			judges[fmt.Sprintf("%d to %s", client, protocol)] = begin(client, protocol)
		}
	}
	for name, judge := range judges {
		t.Run(name, judge)
	}
}

func TestTimeoutsRunWhileTheBackendBlocksAnUpload(t *testing.T) {
	overlapped(t, func(v version, protocol string) func(*testing.T) {
		base := service(protocol, hung(t))
		worlds := map[string]*world{
			"timeout":      start(t, base+rule("timeout: 200ms")),
			"try_timeout":  start(t, base+rule("retries: {attempts: 1, perTryTimeout: 200ms, retryOn: connect-failure}")),
			"idle_timeout": start(t, base, impatient),
		}
		for _, w := range worlds {
			c := w.client(v)
			go c.do(c.request("POST", "/", new(filler)))
		}
		return func(t *testing.T) {
			for want, w := range worlds {
				r := w.record("/")
				equal(t, "the outcome", fmt.Sprint(r.Reason, r.Status), want+"504")
			}
		}
	})
}

func TestATimeoutRunsWhileAClientAwaitsA100(t *testing.T) {
	t.Parallel()
	s := start(t, service("HTTP", hung(t))+rule("timeout: 50ms")).dial()
	s.send(head("POST", "/", "Content-Length: 2", "Expect: 100-continue")).answer().is(t, 504, "upstream request timeout")
}

func TestTimeoutsWaitForASlowClient(t *testing.T) {
	overlapped(t, func(v version, protocol string) func(*testing.T) {
		c := start(t, service(protocol, serve(t, echo).address)+rule("timeout: "+brief.String())).client(v)
		body, say := io.Pipe()
		time.AfterFunc(brief+brief/4, func() { _ = say.Close() })
		done := make(chan answer, 1)
		go func() { done <- c.post("/", io.MultiReader(strings.NewReader("slow"), body)) }()
		return func(t *testing.T) { await(t, "an answer", done).is(t, 200, "slow") }
	})
}

func TestAGRPCAnswerThatTimesOutIsUnavailable(t *testing.T) {
	t.Parallel()
	w := start(t, rule("timeout: 100ms")+service("GRPC", serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/grpc")
		flush(w, "\x00\x00\x00\x00\x00")
		<-r.Context().Done()
	}).address))
	eventually(t, "an answer that has begun ends with the status", func() bool {
		return w.client(h2).get("/", "Content-Type: application/grpc").trailer.Get("Grpc-Status") == "14"
	})
}

func TestTheIdleTimeoutEndsWhatIsStuck(t *testing.T) {
	overlapped(t, func(v version, protocol string) func(*testing.T) {
		w := start(t, service(protocol, serve(t, func(w http.ResponseWriter, r *http.Request) {
			if _, err := io.Copy(io.Discard, r.Body); err == nil {
				_, _ = io.Copy(w, new(filler))
			}
		}).address), impatient)
		if v == h1 {
			w.dial().send(head("POST", "/upload", "Content-Length: 9"))
			w.dial().send(head("GET", "/unread"))
		} else {
			f := w.frames()
			f.headers(1, false, pseudo("POST", "/upload")...)
			f.headers(3, true, pseudo("GET", "/unread")...)
		}
		return func(t *testing.T) {
			equal(t, "the status of a stalled upload", w.record("/upload").Status, 408)
			equal(t, "the reason of an unread answer", w.record("/unread").Reason, "idle_timeout")
		}
	})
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
	w.dial().rest() // That takes more than an idle timeout.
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

func TestAClientThatClosesAfterAHalfCloseIsFound(t *testing.T) {
	t.Parallel()
	more := make(chan struct{})
	w := start(t, service("HTTP", script(t, func(s *socket) {
		s.takeRequest()
		s.send(halfAnswer)
		<-more
		s.send("4\r\nmore\r\n").rest()
	})))
	s := w.dial().send(head("GET", "/"))
	s.through("half\r\n")
	must(t, s.Conn.(*net.TCPConn).CloseWrite())
	_, _ = s.in.Peek(1) // The first probe finds it reading.
	close(more)
	s.through("more\r\n")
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
	for range 12 {
		r, err := c.RoundTrip(c.request("POST", "/watch", strings.NewReader(body)))
		must(t, err)
		t.Cleanup(func() { _ = r.Body.Close() })
	}
	c.post("/503", strings.NewReader(body)).is(t, 200, body)
}
