package l7_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"shunt/config/model"
	"shunt/l7"
)

func limited(t *testing.T, change func(*model.ProxyLimits)) (*world, *gate) {
	g := newGate()
	return start(t, service("HTTP", serve(t, g.handle).address), limits(change)), g
}

func TestLimitsOnAHead(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", canned(t, emptyOK)), limits(func(l *model.ProxyLimits) { l.MaxHeaderBytes, l.MaxHeaders = 2000, 10 }))
	fits := 2000 - len(head("GET", "/", "A: "))
	for request, status := range map[string]int{
		head("GET", "/", "A: "+strings.Repeat("b", fits)):                                          200,
		head("GET", "/", "A: "+strings.Repeat("b", fits+1)):                                        431,
		head("GET", "/", strings.Repeat("A: b\r\n", 8)+"A: b"):                                     200,
		head("GET", "/", strings.Repeat("A: b\r\n", 9)+"A: b"):                                     431,
		"GET /" + strings.Repeat("a", 1<<20):                                                       431,
		strings.Repeat("\r\n", 2000) + "G":                                                         431,
		head("PUT", "/", "Transfer-Encoding: chunked") + "0\r\nA: " + strings.Repeat("b", 100<<10): 400,
	} {
		equal(t, "the status for "+request[:30], w.dial().send(request).answer().status, status)
	}

	f := w.frames()
	f.headers(1, true, pseudo("GET", "/", "a", strings.Repeat("b", 2000))...)
	f.expect("431")
	f.headers(3, true, pseudo("GET", "/", strings.Fields(strings.Repeat("a b ", 11))...)...)
	f.expect("431")
	f.headers(5, true, pseudo("GET", "/")...)
	f.expect("200")
	must(t, f.WriteHeaders(http2.HeadersFrameParam{StreamID: 7}))
	for range 1000 {
		_ = f.WriteContinuation(7, false, nil)
	}
	f.expect("goaway ENHANCE_YOUR_CALM 5")
}

func TestHeaderTimeout(t *testing.T) {
	t.Parallel()
	w, g := limited(t, func(l *model.ProxyLimits) { l.HeaderTimeout = 100 * time.Millisecond })
	idle := w.dial()
	release := hold(t, g, w.client(h1), 1)

	s := w.dial().send("GET / HTTP/1.1\r\nA: ")
	go func() {
		for _, err := s.Write([]byte("b")); err == nil; _, err = s.Write([]byte("b")) {
			time.Sleep(10 * time.Millisecond)
		}
	}()
	s.answer().is(t, 408, "the headers took too long\n")
	for _, part := range []string{"\x00\x00\x10\x01\x04\x00\x00\x00\x01\x82", "\x00\x00\x01\x01\x00\x00\x00\x00\x01\x82"} {
		f := w.frames()
		f.send(part)
		f.expect("closed")
	}
	// It does not run before a head, or after one.
	idle.send(head("GET", "/")).answer().is(t, 200, "")
	release()
}

func TestIdleTimeout(t *testing.T) {
	t.Parallel()
	w, g := limited(t, func(l *model.ProxyLimits) { l.IdleTimeout = brief })
	busy, busyFrames := w.dial().send(head("GET", "/hold")), w.frames()
	busyFrames.headers(1, true, pseudo("GET", "/hold")...)
	reaches(t, "held", &g.held, 2)

	silent, used, f := w.dial(), w.dial().send(head("GET", "/")), w.frames()
	used.answer().is(t, 200, "")
	equal(t, "what idle connections get", silent.rest()+used.rest(), "")
	f.expect("goaway NO_ERROR 2147483647")
	f.expect("goaway NO_ERROR 0")
	f.expect("closed")

	g.open()
	busy.answer().is(t, 200, "")
	busyFrames.expect("200")
}

func TestMaxStreams(t *testing.T) {
	t.Parallel()
	w, g := limited(t, func(l *model.ProxyLimits) { l.MaxStreams = 2 })
	f := w.frames()
	for _, id := range []uint32{1, 3, 5} {
		f.headers(id, true, pseudo("GET", "/hold")...)
	}
	f.expect("reset REFUSED_STREAM")
	g.open()
	f.expect("200")
	f.expect("200")
	f.headers(7, true, pseudo("GET", "/")...)
	f.expect("200")
}

func TestMaxResets(t *testing.T) {
	t.Parallel()
	w, _ := limited(t, func(l *model.ProxyLimits) { l.MaxStreams, l.MaxResets = 10, 10 })
	f := w.frames()
	cancel := func(from, to uint32) {
		for id := from; id < to; id += 2 {
			f.headers(id, true, pseudo("GET", "/hold")...)
			_ = f.WriteRSTStream(id, http2.ErrCodeCancel)
		}
	}
	cancel(1, 19)
	f.headers(19, true, pseudo("GET", "/")...)
	f.expect("200")
	cancel(21, 2001)
	for _, event := f.event(); !strings.HasPrefix(event, "goaway ENHANCE_YOUR_CALM"); _, event = f.event() {
		if event != "reset REFUSED_STREAM" {
			t.Fatalf("a flood of resets met with: %s", event)
		}
	}
	w.client(h2).get("/").is(t, 200, "")
}

func TestAClientThatReadsNoAnswersToItsPingsIsDropped(t *testing.T) {
	t.Parallel()
	w, _ := limited(t, func(*model.ProxyLimits) {})
	f, pings := w.frames(), strings.Repeat("\x00\x00\x08\x06\x00\x00\x00\x00\x0012345678", 4096)
	const size = 24 << 20 // Above what the sockets and the proxy's queue hold.
	for range size / len(pings) {
		f.send(pings)
	}
	if answered := len(f.rest()); answered >= size-len(pings) {
		t.Errorf("the proxy held %d bytes of answers", answered)
	}
}

func TestMaxConnectionsHoldsForEachWorkload(t *testing.T) {
	t.Parallel()
	w, _ := limited(t, func(l *model.ProxyLimits) { l.MaxConnections = 2 })
	first, second := w.dial(), w.dial()
	first.send(head("GET", "/")).answer().is(t, 200, "")
	second.send(head("GET", "/")).answer().is(t, 200, "")
	if a := w.client(h1).get("/"); a.err == nil {
		t.Errorf("a third connection got %d", a.status)
	}
	equal(t, "the count of refusals", w.Report().Refusals, 1)
	newClient(t, w.door(l7.Peer{Account: 1}), h1).get("/").is(t, 200, "")
	_ = first.Close()
	eventually(t, "there is room again", func() bool { return w.client(h1).get("/").status == 200 })
}

func TestMaxBufferedBytesHoldsForEachWorkload(t *testing.T) {
	t.Parallel()
	body, g := noise(100<<10), newGate()
	w := start(t, service("HTTP", serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/hold" {
			failsFirst(w, r)
			return
		}
		_, _ = io.Copy(io.Discard, r.Body)
		g.handle(w, r)
	}).address)+resource("VirtualService", "hosts: [app.test], http: [{"+retry503+", "+toApp+"}]"),
		limits(func(l *model.ProxyLimits) { l.MaxBufferedBytes = 128 << 10 }))
	c := w.client(h1)
	held := make(chan answer)
	go func() { held <- c.post("/hold", strings.NewReader(body)) }()
	reaches(t, "held", &g.held, 1)

	// What cannot be kept is still forwarded, but not retried.
	c.post("/503", strings.NewReader(body)).is(t, 503, "")
	newClient(t, w.door(l7.Peer{Account: 1}), h1).post("/503", strings.NewReader(body)).is(t, 200, body)

	g.open()
	await(t, "an answer", held).is(t, 200, "")
	eventually(t, "all is given back", func() bool { return c.post("/503", strings.NewReader(body)).status == 200 })
}
