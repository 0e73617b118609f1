package l7_test

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7"
	"shunt/l7/accesslog"
)

func TestOpenConnectionsFollowThePlan(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		g := newGate()
		old := serve(t, g.handle)
		w := start(t, service(protocol, old.address))
		c := w.client(v)
		release := hold(t, g, c, 1)
		w.apply(service(protocol, serve(t, says("new")).address))
		release()
		c.get("/next").is(t, 200, "new")
		equal(t, "the client's address", w.record("/next").Source, w.record("/hold").Source)
		reaches(t, "open at the old endpoint", &old.open, 0)

		var clusters []*plan.Cluster
		for _, cluster := range w.load(service(protocol, serve(t, says("newer")).address)).Clusters {
			clusters = append(clusters, cluster)
		}
		w.UpdateClusters(clusters)
		c.get("/").is(t, 200, "newer")
	})
}

func TestNoRequestFailsWhileThePlanChanges(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		one, other := service(protocol, serve(t, echo).address)+noRetries, service(protocol, serve(t, echo).address)+noRetries
		w := start(t, one)
		plans := []*plan.Plan{w.plan, w.load(other), w.load(other + policy("connectionPool: {http: {maxRequestsPerConnection: 2}}"))}
		c := w.client(v)
		var workers sync.WaitGroup
		for range 4 {
			workers.Go(func() {
				for range 100 {
					c.post("/", strings.NewReader("body")).is(t, 200, "body")
				}
			})
		}
		for i := 0; w.records.len() < 400 && !t.Failed(); i++ {
			w.Apply(plans[i%len(plans)])
			time.Sleep(time.Millisecond)
		}
		workers.Wait()
	})
}

func TestAConnectionWhosePortLeavesTheProxyIsWoundDown(t *testing.T) {
	t.Parallel()
	b := serve(t, says("hi"))
	w := start(t, service("HTTP", b.address))
	s, f := w.dial(), w.frames()
	s.send(head("GET", "/")).answer().is(t, 200, "hi")
	f.headers(1, true, pseudo("GET", "/")...)
	f.expect("200")
	w.apply(service("TCP", b.address))
	a := s.send(head("GET", "/")).answer()
	a.is(t, 200, "hi")
	equal(t, "Connection", a.header.Get("Connection"), "close")
	f.expect("goaway NO_ERROR 2147483647")
}

func (w *world) drain(successor bool) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		w.Drain(w.t.Context(), successor)
		close(done)
	}()
	return done
}

func TestDrain(t *testing.T) {
	t.Parallel()
	g := newGate()
	w := start(t, service("HTTP", serve(t, g.handle).address))
	idle, busy, f := w.dial(), w.dial().send(head("GET", "/hold")), w.frames()
	idle.send(head("GET", "/")).answer().is(t, 200, "")
	f.headers(1, true, pseudo("GET", "/hold")...)
	reaches(t, "held", &g.held, 2)

	expired, cancel := context.WithCancel(t.Context())
	cancel()
	w.Drain(expired, false)
	done, alsoDone := w.drain(false), w.drain(false)
	equal(t, "what an idle connection gets", idle.rest(), "")
	f.expect("goaway NO_ERROR 2147483647")
	f.expect("goaway NO_ERROR 1")
	f.headers(3, true, pseudo("GET", "/")...)
	f.expect("reset REFUSED_STREAM")
	select {
	case <-done:
		t.Fatal("Drain returned with requests under way")
	default:
	}

	g.open()
	a := busy.answer()
	a.is(t, 200, "")
	equal(t, "Connection", a.header.Get("Connection"), "close")
	f.expect("200")
	f.expect("closed")
	_, _ = busy.Close(), f.Close()
	await(t, "Drain returns", done)
	await(t, "another Drain returns", alsoDone)
}

func TestDrainAnswersARequestThatHasArrived(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", serve(t, says("hi")).address))
	w.Drain(t.Context(), false)
	accepted := make(chan net.Conn, 1)
	s := dial(t, listen(t, func(conn net.Conn) { accepted <- conn })).send(head("GET", "/"))
	w.Serve(await(t, "a connection", accepted), l7.Peer{Network: w.network, Destination: serviceAddress})
	s.answer().is(t, 200, "hi")
}

func TestDrainPassesConnectionsToASuccessor(t *testing.T) {
	t.Parallel()
	g := newGate()
	w, next := start(t, service("HTTP", serve(t, g.handle).address)), start(t, service("HTTP", serve(t, says("next")).address))
	address := w.door(l7.Peer{Pass: func(socket syscall.Conn) error {
		conn, err := duplicate(socket)
		if err == nil {
			next.Serve(conn, l7.Peer{Network: next.network, Destination: serviceAddress, Passed: true})
		}
		return err
	}})
	idle, busy := dial(t, address), dial(t, address).send(head("GET", "/hold"))
	idle.send(head("GET", "/")).answer().is(t, 200, "")
	idle.send("\r\n")
	reaches(t, "held", &g.held, 1)
	done := w.drain(true)
	g.open()
	busy.answer().is(t, 200, "")
	await(t, "Drain returns", done)
	idle.send(head("GET", "/")).answer().is(t, 200, "next")
	busy.send(head("GET", "/")).answer().is(t, 200, "next")
}

func TestClosingANetworkEndsRequestsThatHang(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		g := newGate()
		b := serve(t, g.handle)
		w := start(t, service(protocol, b.address))
		a := w.client(v).background("/hold")
		reaches(t, "held", &g.held, 1)
		done := make(chan struct{})
		w.network.Close(10*time.Millisecond, func() { close(done) })
		await(t, "the network closes", done)
		equal(t, "the status", await(t, "the client's failure", a).status, 0)
		reaches(t, "open", &b.open, 0)
	})
}

func TestAConnectionThatComesWhileItsNetworkClosesIsWoundDown(t *testing.T) {
	t.Parallel()
	g := newGate()
	w := start(t, service("HTTP", serve(t, g.handle).address))
	held := w.dial().send(head("GET", "/hold"))
	reaches(t, "held", &g.held, 1)
	done := make(chan struct{})
	w.network.Close(time.Hour, func() { close(done) })
	late := w.dial().send(head("GET", "/"))
	late.rest()
	late.reset()
	held.reset()
	await(t, "the network closes", done)
}

// lines is a log's destination.
type lines struct{ list[string] }

func (l *lines) Write(p []byte) (int, error) {
	l.add(string(p))
	return len(p), nil
}

func TestAPanicEndsOnlyItsExchange(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		g, log := newGate(), new(lines)
		rules := service(protocol, serve(t, g.handle).address) +
			resource("VirtualService", "hosts: [app.test], http: [{match: [{uri: {exact: /bug}, headers: {a: {regex: b}}}], "+toApp+"}, {"+toApp+"}]")
		w := start(t, rules, func(w *world) { w.options.Log = slog.New(slog.NewTextHandler(log, nil)) })
		broken := w.load(rules)
		routesOf(broken)[0].Match.Headers[0].Pattern = new(model.Pattern)
		w.Apply(broken)
		w.Records().Listen(func(r *accesslog.Record) {
			if r.Path == "/late" {
				panic("in the report")
			}
		})
		c := w.client(v)
		release := hold(t, g, c, 1)
		equal(t, "the status", c.get("/bug", "A: b").status, 0)
		equal(t, "the reason", w.record("/bug").Reason, "internal_error")
		c.get("/late").is(t, 200, "")
		eventually(t, "both are logged", func() bool { return strings.Count(strings.Join(log.all(), ""), "a bug ended a request") == 2 })
		c.get("/").is(t, 200, "")
		release()
	})
}

// It is not parallel, because it counts for the whole process.
func TestGoroutinesAndDescriptorsReturnToBaseline(t *testing.T) {
	descriptors := func() int {
		all, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		return len(all)
	}
	g, body := newGate(), noise(300_000)
	b := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/hold" {
			g.handle(w, r)
		} else {
			failsFirst(w, r)
		}
	})
	w := start(t, service("HTTP", b.address)+rule(retry503)+policy("connectionPool: {http: {useClientProtocol: true, idleTimeout: 1ms}}"))
	churn := func() {
		for _, v := range []version{h1, h2} {
			c := w.client(v)
			c.post("/503", strings.NewReader(body)).is(t, 200, body)
			equal(t, "the status", c.post("/reset", unsized(body)).status, 503)
			c.CloseIdleConnections()
		}
		held := g.held.Load()
		waiting, f := w.dial().send(head("GET", "/hold")), w.frames()
		f.headers(1, false, pseudo("POST", "/hold")...)
		reaches(t, "held", &g.held, held+2)
		waiting.reset()
		f.reset()
		_ = w.dial().send(head("POST", "/200", "Content-Length: 9999999") + body).Close()
		_ = w.dial().send("GET / HT").Close()
		_ = w.dial().send("\x16\x03\x01").Close()
		w.client(h1).do(w.client(h1).request("GET", "/404", nil, "Connection: close")).is(t, 404, "")
	}
	quiet := func() bool { return w.Report().Connections == 0 && b.open.Load() == 0 }
	churn()
	eventually(t, "the connections end", quiet)
	before, running := descriptors(), goleak.IgnoreCurrent()
	for range 15 {
		churn()
	}
	eventually(t, "the connections end", quiet)
	eventually(t, "the descriptors are closed", func() bool { return descriptors() <= before })
	eventually(t, "the goroutines end", func() bool { return goleak.Find(running, poller, spareTask) == nil })
}
