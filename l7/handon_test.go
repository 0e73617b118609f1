package l7_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/internal/fair"
	"shunt/l7"
	"shunt/l7/accesslog"
	"shunt/l7/internal/certs/certtest"
	"shunt/l7/tracing"
)

// lineage is a proxy, and those that take over from it in turn.
type lineage struct {
	*world
	// address is the first one's.
	address string
	next    atomic.Pointer[world]
	all     []*world
}

func startLineage(t *testing.T, rules string, options ...option) *lineage {
	l := &lineage{world: start(t, rules, options...)}
	peer := l7.Peer{Account: 7, Caller: model.Caller{Namespace: "shop", Labels: model.Labels{"app": "cart"}}, Heir: l.heir}
	if len(l.plan.Listeners) > 0 {
		peer.Listener = l.plan.Listeners[0].Address
	}
	l.address, l.all = l.door(peer), []*world{l.world}
	return l
}

func (l *lineage) heir(context.Context) (l7.Turn, error) { return l, nil }

func (l *lineage) End() {}

func (l *lineage) Offer(_ context.Context, client, server net.Conn, state []byte) error {
	client, err := duplicate(client.(syscall.Conn))
	if err != nil {
		return err
	}
	if server, err = duplicate(server.(syscall.Conn)); err != nil {
		return errors.Join(err, client.Close())
	}
	next := l.next.Load()
	settle, err := next.Inherit(client, server, state, func(peer *l7.Peer) error {
		peer.Network, peer.Heir = next.network, l.heir
		return nil
	})
	if err == nil {
		settle(true)
	}
	return err
}

func duplicate(socket syscall.Conn) (net.Conn, error) {
	raw, _ := socket.SyscallConn()
	var fd int
	if err := raw.Control(func(old uintptr) { fd, _ = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) }); err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "passed")
	defer file.Close()
	return net.FileConn(file)
}

// replace starts a successor. The result is closed once the one before has no connection left.
func (l *lineage) replace(rules string, options ...option) <-chan struct{} {
	old := l.world
	l.world = start(l.t, rules, options...)
	l.all = append(l.all, l.world)
	l.next.Store(l.world)
	return old.drain(true)
}

func (l *lineage) handOn(rules string, options ...option) {
	l.t.Helper()
	old := l.world
	await(l.t, "the old proxy is empty", l.replace(rules, options...))
	old.Close()
}

// onlyRecord checks that the last proxy has accounted for one stream, and that no other has.
func (l *lineage) onlyRecord() *accesslog.Record {
	l.t.Helper()
	l.settle(1)
	r := l.records.all()[0]
	for _, w := range l.all {
		got, want := fmt.Sprint(w.records.len(), " records"), "0 records"
		for _, row := range w.Report().Rows {
			for _, outcome := range row.Outcomes {
				got += fmt.Sprint(", ", row.Route, row.Destination, outcome.Status, outcome.Count, row.Received, row.Sent, row.Share)
			}
		}
		if w == l.world {
			want = fmt.Sprint("1 records, ", r.Route, r.Destination, " ", r.Status, 1, r.ReceivedBytes, r.SentBytes, 1)
		}
		equal(l.t, "the account", strings.ReplaceAll(got, " ", ""), strings.ReplaceAll(want, " ", ""))
	}
	return r
}

var upgrade = head("GET", "/tunnel", "Connection: upgrade", "Upgrade: echo", "User-Agent: tester", "X-Request-Id: one")

// repeats is a backend that says its name at once or after an upgrade, and then echoes.
func repeats(t *testing.T, protocol, name string) string {
	return script(t, func(s *socket) {
		if protocol == "HTTP" && s.takeRequest() {
			s.send(switched)
		}
		_, _ = io.Copy(s.send(name+"\n").Conn, s.in)
	})
}

// openStream returns what the backend says first, or the status that is no 101.
func openStream(t *testing.T, address, protocol string) (*socket, string) {
	s := dial(t, address)
	if protocol == "HTTP" {
		if status := strings.Fields(s.send(upgrade).through("\r\n\r\n"))[1]; status != "101" {
			return s, status
		}
	}
	return s, strings.TrimSpace(s.through("\n"))
}

func (s *socket) echoes(text string) {
	s.t.Helper()
	equal(s.t, "the echo", s.send(text).through(text), text)
}

func eachKindOfStream(t *testing.T, test func(t *testing.T, protocol string)) {
	t.Parallel()
	for _, protocol := range []string{"HTTP", "TCP"} {
		parallel(t, protocol, func(t *testing.T) { test(t, protocol) })
	}
}

// relayedBy has the proxy serve app.test, whatever its protocol, at a listener.
func relayedBy(protocol string, endpoints ...string) string {
	return service(protocol, endpoints...) + resource("Gateway", `servers: [{port: {number: 8080, name: in, protocol: `+protocol+`}, hosts: ["*"]}]`) +
		resource("VirtualService", `hosts: ["*"], gateways: [app], `+strings.ToLower(protocol)+": [{"+toApp+"}]")
}

func TestAStreamIsAccountedForOnceAndWhole(t *testing.T) {
	eachKindOfStream(t, func(t *testing.T, protocol string) {
		rules := relayedBy(protocol, repeats(t, protocol, "a"))
		run := func(takeovers int) string {
			l := startLineage(t, rules)
			s, _ := openStream(t, l.address, protocol)
			opened := time.Now()
			s.echoes("before")
			for range takeovers {
				l.handOn(rules)
				equal(t, "the count of connections", l.Report().Connections, 1)
				equal(t, "the count of streams that were inherited", l.Report().Inherited, 1)
			}
			s.echoes("after")
			lasted := time.Since(opened)
			must(t, s.Close())
			r := *l.onlyRecord()
			equal(t, "the source", r.Source.String(), s.LocalAddr().String())
			if r.Milliseconds < float64(lasted.Milliseconds()-1) {
				t.Errorf("it lasted %v, and the record says %v ms", lasted, r.Milliseconds)
			}
			r.Time, r.Milliseconds, r.Source, r.RequestID = time.Time{}, 0, netip.AddrPort{}, fmt.Sprint(len(r.RequestID))
			return string(r.AppendText(nil))
		}
		equal(t, "the record", run(5), run(0))
	})
}

func TestAStreamOutlivesItsRule(t *testing.T) {
	eachKindOfStream(t, func(t *testing.T, protocol string) {
		l := startLineage(t, relayedBy(protocol, repeats(t, protocol, "a")))
		s, _ := openStream(t, l.address, protocol)
		l.handOn("")
		l.handOn("")
		s.echoes("on")
		must(t, s.Close())
		equal(t, "the destination", l.onlyRecord().Destination, "app.test:80")
	})
}

func TestAnInheritedStreamCountsAgainstTheLimits(t *testing.T) {
	eachKindOfStream(t, func(t *testing.T, protocol string) {
		rules := relayedBy(protocol, repeats(t, protocol, "a"))
		for name, c := range map[string]struct {
			rules string
			most  int
		}{
			"the destination's": {rules + policy("connectionPool: {tcp: {maxConnections: 1}, http: {http2MaxRequests: 1}}"), 100},
			"the workload's":    {rules, 1},
		} {
			l, pool := startLineage(t, rules), fair.New(100)
			first, _ := openStream(t, l.address, protocol)
			second, _ := openStream(t, l.address, protocol)
			l.handOn(c.rules, limits(func(l *model.ProxyLimits) { l.MaxConnections = c.most }), func(w *world) { w.options.Descriptors = pool })
			used := func() int { used, _ := pool.Used(); return used }
			equal(t, "the count of descriptors", used(), 4)
			door := l.door(l7.Peer{Account: 7, Listener: l.plan.Listeners[0].Address})
			third, greeting := openStream(t, door, protocol)
			if _ = third.Close(); greeting == "a" {
				t.Errorf("%s limit let a third stream through", name)
			}
			first.echoes("over the limit")
			second.echoes("over the limit")
			_, _ = first.Close(), second.Close()
			eventually(t, "the descriptors are given back", func() bool { return used() == 0 && l.Report().Connections == 0 })
			_, greeting = openStream(t, door, protocol)
			equal(t, "the greeting once there is room", greeting, "a")
		}
	})
}

func TestAnInheritedStreamCountsForItsEndpoint(t *testing.T) {
	eachKindOfStream(t, func(t *testing.T, protocol string) {
		busy, free := repeats(t, protocol, "busy"), repeats(t, protocol, "free")
		l := startLineage(t, relayedBy(protocol, busy))
		const held = 30
		for range held {
			openStream(t, l.address, protocol)
		}
		l.handOn(relayedBy(protocol, busy, free) + policy("loadBalancer: {simple: LEAST_REQUEST}"))
		// Of two draws the one with less wins, so the busy one gets a quarter. With no count it would get half.
		const opened = 400
		got := map[string]int{}
		for i := range opened {
			s, name := openStream(t, l.world.address, protocol)
			got[name]++
			s.reset()
			l.settle(i + 1)
		}
		if got["busy"] > opened*3/8 {
			t.Errorf("got %v", got)
		}
	})
}

func TestAStreamStaysUntilTheSuccessorHasRoom(t *testing.T) {
	eachKindOfStream(t, func(t *testing.T, protocol string) {
		rules, log, pool := relayedBy(protocol, repeats(t, protocol, "a")), new(lines), fair.New(1)
		l := startLineage(t, rules, func(w *world) { w.options.Log = slog.New(slog.NewTextHandler(log, nil)) })
		s, _ := openStream(t, l.address, protocol)
		emptied := l.replace(rules, func(w *world) { w.options.Descriptors = pool })
		eventually(t, "the refusal is logged", func() bool { return strings.Contains(strings.Join(log.all(), ""), "descriptors") })
		l.all[0].AwaitOffers(t.Context()) // One that was turned down holds up no exit.
		s.echoes("with the old one")
		pool.Resize(2)
		await(t, "the old proxy is empty", emptied)
		s.echoes("with the new one")
	})
}

func TestWhatBecomesAStreamDuringTheDrainIsHandedOn(t *testing.T) {
	t.Parallel()
	parallel(t, "awaiting its 101", func(t *testing.T) {
		asked, answer := make(chan struct{}), make(chan struct{})
		rules := service("HTTP", script(t, func(s *socket) {
			s.takeRequest()
			close(asked)
			<-answer
			_, _ = io.Copy(s.send(switched+"first ").Conn, s.in)
		}))
		l := startLineage(t, rules)
		s := dial(t, l.address).send(head("POST", "/", "Connection: upgrade", "Upgrade: echo", "Transfer-Encoding: chunked") + "4\r\nbody\r\n0\r\n\r\nearly")
		await(t, "the request", asked)
		emptied := l.replace(rules)
		close(answer)
		await(t, "the old proxy is empty", emptied)
		s.through("\r\n\r\n")
		equal(t, "the tunnel's bytes", s.through("early"), "first early")
		must(t, s.Close())
		r := l.onlyRecord()
		equal(t, "the bytes each way", fmt.Sprint(r.ReceivedBytes, r.SentBytes), "9 11")
	})
	parallel(t, "dialling", func(t *testing.T) {
		rules, dialling, proceed := relayedBy("TCP", repeats(t, "TCP", "a")), make(chan struct{}), make(chan struct{})
		l := startLineage(t, rules)
		slow := l.NewNetwork(func(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
			close(dialling)
			<-proceed
			return dialLoopback(ctx, address)
		})
		s := dial(t, l.door(l7.Peer{Network: slow, Listener: l.plan.Listeners[0].Address, Heir: l.heir})).send("early")
		await(t, "the dial", dialling)
		emptied := l.replace(rules)
		close(proceed)
		await(t, "the old proxy is empty", emptied)
		equal(t, "the bytes", s.through("early"), "a\nearly")
	})
	parallel(t, "within a CONNECT that is being sniffed", func(t *testing.T) {
		rules := service(`""`, script(t, func(s *socket) { _, _ = io.Copy(s.Conn, s.in) })) + noRetries
		l := startLineage(t, rules)
		s := dial(t, l.address).send("CONNECT")
		eventually(t, "it is accepted", func() bool { return l.Report().Connections == 1 })
		emptied := l.replace(rules)
		s.send(" a:1 HTTP/1.1\r\n\r\n")
		await(t, "the old proxy is empty", emptied)
		equal(t, "the echo", s.through("\r\n\r\n"), "CONNECT a:1 HTTP/1.1\r\n\r\n")
	})
}

func TestASilentConnectionIsHandedOnAndStillMeetsTheRules(t *testing.T) {
	t.Parallel()
	greet := make(chan struct{})
	rules := service(`""`, script(t, func(s *socket) {
		go func() {
			<-greet
			s.send("hello\n")
		}()
		if r, err := http.ReadRequest(s.in); err == nil {
			s.send("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n" + r.Header.Get("Ruled") + "!!")
		}
	})) + rule("headers: {request: {set: {ruled: \"yes\"}}}")
	l := startLineage(t, rules)
	early, waiting := dial(t, l.address), dial(t, l.address)
	eventually(t, "both are accepted", func() bool { return l.Report().Connections == 2 })
	l.handOn(rules)
	l.handOn(rules)
	early.send(head("GET", "/")).answer().is(t, 200, "yes!!")
	equal(t, "the caller", l.record("/").Caller.Labels["app"], "cart")
	close(greet)
	equal(t, "the greeting", waiting.through("\n"), "hello\n")
}

func TestTLSPassthroughBehindAProxyHeaderIsHandedOn(t *testing.T) {
	t.Parallel()
	ca := certtest.NewCA(t, "ca")
	b := serve(t, echoMessages, withTLS(&tls.Config{Certificates: ca.Issue(t, "app.test").TLS(t)}))
	rules := service("TLS", b.address) + resource("Gateway", `servers: [{port: {number: 8443, name: tls, protocol: TLS}, hosts: ["*"], tls: {mode: PASSTHROUGH}}]`) +
		resource("VirtualService", `hosts: [app.test], gateways: [app], tls: [{match: [{sniHosts: [app.test]}], `+toApp+"}]")
	l := startLineage(t, rules, proxyProtocol)
	chat(t, newClient(t, l.address, h1).behind([]byte(proxyLine)).secure("app.test", &tls.Config{RootCAs: ca.Pool()}), func() { l.handOn(rules, proxyProtocol) })
	l.settle(1)
	r := l.records.all()[0]
	equal(t, "the record", fmt.Sprint(r.Host, " ", r.Source, " ", r.Dialled), "app.test 192.0.2.1:5000 192.0.2.2:443")
}

func TestAWebSocketIsHandedOn(t *testing.T) {
	t.Parallel()
	rules := service("HTTP", serve(t, echoMessages).address)
	l := startLineage(t, rules)
	chat(t, newClient(t, l.address, h1), func() { l.handOn(rules) })
	equal(t, "the status", l.onlyRecord().Status, 101)
}

// chat calls between while each of some messages is on its way.
func chat(t *testing.T, c *client, between func()) {
	conn, _, err := websocket.Dial(t.Context(), c.base, &websocket.DialOptions{HTTPClient: &http.Client{Transport: c}})
	must(t, err)
	conn.SetReadLimit(-1)
	for i, want := range []string{"hello", noise(1 << 20), "bye"} {
		if i > 0 {
			must(t, conn.Write(t.Context(), websocket.MessageBinary, []byte(want)))
		}
		between()
		_, got, err := conn.Read(t.Context())
		must(t, err)
		equal(t, "the message", string(got), want)
	}
	must(t, conn.Close(websocket.StatusNormalClosure, ""))
}

func TestATunnelsSpanEndsOnceWhereTheTunnelDoes(t *testing.T) {
	t.Parallel()
	var exported list[string]
	collector := serve(t, func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		exported.add(string(body))
	})
	traced := func(w *world) {
		var err error
		w.options.Tracer, err = tracing.New(tracing.Options{Endpoint: "http://" + collector.address, Ratio: 1})
		must(t, err)
	}
	rules := service("HTTP", repeats(t, "HTTP", "a"))
	l := startLineage(t, rules, traced)
	s, _ := openStream(t, l.address, "HTTP")
	l.handOn(rules, traced)
	l.handOn(rules, traced)
	must(t, s.Close())
	l.settle(1)
	var counts []int
	for _, w := range l.all {
		w.options.Tracer.Close(t.Context())
		counts = append(counts, strings.Count(strings.Join(exported.all(), ""), "/tunnel"))
	}
	equal(t, "the spans after each proxy's", fmt.Sprint(counts), "[0 0 1]")
}

func TestAStreamThatTheProxyEncryptsStays(t *testing.T) {
	t.Parallel()
	ca := certtest.NewCA(t, "ca")
	id := ca.Issue(t, "app.test")
	for _, terminated := range []bool{true, false} {
		rules := service("HTTP", serve(t, echoMessages, withTLS(&tls.Config{Certificates: id.TLS(t)})).address) + policy("tls: {mode: SIMPLE, insecureSkipVerify: true}")
		if terminated {
			rules = service("HTTP", serve(t, echoMessages).address) + gateway(https(t, "app.test", id, "mode: SIMPLE"))
		}
		l := startLineage(t, rules)
		c := newClient(t, l.address, h1)
		if terminated {
			c.secure("app.test", &tls.Config{RootCAs: ca.Pool()})
		}
		var emptied <-chan struct{}
		chat(t, c, func() {
			if emptied == nil {
				emptied = l.replace(rules)
			}
		})
		await(t, "the old proxy is empty", emptied)
		equal(t, "the count of streams that were inherited", l.Report().Inherited, 0)
	}
}

func TestAnInheritedTunnelThatIsNotReadEnds(t *testing.T) {
	t.Parallel()
	rules := service("HTTP", repeats(t, "HTTP", "a"))
	l := startLineage(t, rules)
	s, _ := openStream(t, l.address, "HTTP")
	l.handOn(rules, impatient)
	go func() { _, _ = io.Copy(s.Conn, new(filler)) }()
	equal(t, "the reason", l.record("/tunnel").Reason, "idle_timeout")
}

func TestTheDrainDeadlineSparesAFinishedRelaysTail(t *testing.T) {
	eachKindOfStream(t, func(t *testing.T, protocol string) {
		w := start(t, relayedBy(protocol, script(t, func(s *socket) {
			if protocol == "HTTP" && s.takeRequest() {
				s.send(switched)
			}
			s.send("a\n").through("go")
			s.send(strings.Repeat("x", long))
		})))
		watched := make(chan net.Conn, 1)
		s, _ := openStream(t, listen(t, func(conn net.Conn) {
			copied, _ := duplicate(conn.(syscall.Conn))
			watched <- copied
			w.Serve(conn, l7.Peer{Network: w.network, Listener: w.plan.Listeners[0].Address})
		}), protocol)
		s.send("go")
		copied := <-watched
		eventually(t, "the proxy has passed the end on", func() bool {
			_, err := copied.Write(nil)
			return errors.Is(err, syscall.EPIPE)
		})
		must(t, copied.Close())
		w.Close()
		got, err := io.ReadAll(s.in)
		equal(t, "what the client got", fmt.Sprint(len(got), err), fmt.Sprint(long, nil))
	})
}

// The state is that of the first version to hand streams on. Every later one must go on from it.
func TestTheFirstFormOfAStreamsStateIsRead(t *testing.T) {
	t.Parallel()
	const state = `{"relay":{"up":{"total":10},"down":{"stage":"ended","total":20},"idleTimeout":3600000000000,"quiet":5},"pendingUp":4,"pendingDown":0,` +
		`"ledger":{"key":{"service":"app.test:80","route":"main","destination":"app.test:80","relayed":true},"share":1,"start":"2020-01-01T00:00:00Z","upstream":"10.0.0.1:80"},` +
		`"account":7,"peer":{"caller":{"namespace":"shop"},"source":"10.0.0.2:1","destination":"10.96.0.1:80"},` +
		`"facts":{"caller":{"namespace":"shop"},"source":"192.0.2.1:5000","destination":"192.0.2.2:443"},"renamed":true,"serverName":"app.test"}` + "\nheld"
	w, accepted := start(t, ""), make(chan net.Conn, 2)
	address := listen(t, func(conn net.Conn) { accepted <- conn })
	inherit := func(state string) (client, server *socket, err error) {
		client = dial(t, address)
		near := <-accepted
		server = dial(t, address)
		settle, err := w.Inherit(near, <-accepted, []byte(state), func(peer *l7.Peer) error {
			peer.Network = w.network
			return nil
		})
		if err == nil {
			settle(true)
		}
		return client, server, err
	}
	for _, broken := range []string{"", "{}\n", state + "more", state[:len(state)-1]} {
		if _, _, err := inherit(broken); err == nil {
			t.Errorf("%q was taken", broken)
		}
	}
	client, server, err := inherit(state)
	must(t, err)
	must(t, client.send(" on").Close())
	equal(t, "what the server got", server.rest(), "held on")
	r := w.record("")
	equal(t, "the record", fmt.Sprintln(r.Host, r.Route, r.Upstream, r.Source, r.Caller.Namespace, r.ReceivedBytes, r.SentBytes, r.Milliseconds >= 60_000),
		"app.test main 10.0.0.1:80 192.0.2.1:5000 shop 17 20 true\n")
}
