package l7_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"shunt/config/model"
	"shunt/internal/identity"
	"shunt/internal/identity/identitytest"
	"shunt/l7"
	"shunt/l7/internal/certs/certtest"
)

func TestRequestsThroughATunnel(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		m := startMesh(t, service(protocol, inPod(serve(t, echo).address))+strict)
		c := m.client(v)
		var all sync.WaitGroup
		for _, size := range []int{0, 1, 5000, 70_000, 300_000} {
			body := noise(size)
			all.Go(func() { c.post("/sized", strings.NewReader(body)).is(t, 200, body) })
			all.Go(func() { c.post("/unsized", unsized(body)).is(t, 200, body) })
		}
		all.Wait()

		a := c.get("/who", "X-Forwarded-Client-Cert: URI=spiffe://forged", "X_Forwarded_Client_Cert: URI=spiffe://forged")
		told := fmt.Sprint(a.header["Got-X-Forwarded-Client-Cert"], a.header["Got-X_forwarded_client_cert"])
		if !strings.HasPrefix(told, "[By="+nameOf(pod)+";Hash=") || !strings.HasSuffix(told, `;Subject="";URI=`+nameOf(cart)+"] []") {
			t.Errorf("the pod was told %s", told)
		}
		equal(t, "the address that the pod sees", m.shown.all()[0].Addr(), cartAddress)
		out, in := m.record("/who"), m.node.Load().record("/who")
		want := fmt.Sprint(true, nameOf(cart), nameOf(pod), cart)
		equal(t, "the caller's record", fmt.Sprint(out.MutualTLS, out.Identity, out.ServerIdentity, out.Caller, out.Inbound), want+" false")
		equal(t, "the pod's record", fmt.Sprint(in.MutualTLS, in.Identity, in.ServerIdentity, in.Caller, in.Inbound, *in.Callee), fmt.Sprint(want, " true ", pod))
	})
}

func TestCallersShareNothingInsideTunnels(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		b := serve(t, echo)
		m := startMesh(t, service(protocol, inPod(b.address))+policy("tls: {mode: ISTIO_MUTUAL}"))
		peers := []l7.Peer{{Account: 1, Caller: cart}, {Account: 2, Caller: stranger}, {Account: 3, Caller: cart}}
		for round := range 3 {
			for i, peer := range peers {
				told := newClient(t, m.door(peer), v).get("/").header.Get("Got-X-Forwarded-Client-Cert")
				equal(t, "the caller", told[strings.LastIndex(told, "=")+1:], nameOf(peer.Caller))
				m.settle(round*len(peers) + i + 1)
			}
		}
		equal(t, "the tunnels", m.tunnels.Load(), 3)
	})
}

func TestStreamsThroughATunnel(t *testing.T) {
	t.Parallel()
	cut := make(chan error, 1)
	backend := script(t, func(s *socket) {
		switch s.send("hello\n").through("\n") {
		case "echo\n":
			all, _ := io.ReadAll(s.in)
			s.send(string(all))
		case "reset\n":
			s.send("last words")
			s.through("\n")
			s.reset()
		case "wait\n":
			_, err := io.ReadAll(s.send("waiting\n").in)
			cut <- err
		}
	})
	m := startMesh(t, service("TCP", inPod(backend))+strict)
	for _, address := range []string{m.address, m.direct(backend)} {
		open := func(order string) *socket {
			s := dial(t, address)
			equal(t, "the greeting of a server that speaks first", s.through("\n"), "hello\n")
			return s.send(order + "\n")
		}
		s := open("echo").send(noise(300_000))
		must(t, s.Conn.(*net.TCPConn).CloseWrite())
		echoed, err := io.ReadAll(s.in)
		equal(t, "what comes after a half-close", string(echoed), noise(300_000))
		must(t, err)

		s = open("reset")
		equal(t, "what comes before a reset", s.through("words"), "last words")
		_, err = io.ReadAll(s.send("\n").in)
		equal(t, "the server's reset arrives", errors.Is(err, syscall.ECONNRESET), true)

		s = open("wait")
		s.through("\n")
		s.reset()
		equal(t, "the client's reset arrives", errors.Is(await(t, "the cut", cut), syscall.ECONNRESET), true)
	}
	equal(t, "the tunnels", m.tunnels.Load(), 1)
}

func TestFailuresKeepTheirMeaningThroughATunnel(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		g := newGate()
		b := serve(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/cut" {
				flush(w, "a part")
			}
			if r.URL.Path == "/cut" || r.URL.Path == "/reset" {
				panic(http.ErrAbortHandler)
			}
			g.handle(w, r)
		})
		m := startMesh(t, service(protocol, inPod(b.address))+strict+noRetries)
		c := m.client(v)
		equal(t, "the status after a reset", c.get("/reset").status, 503)
		equal(t, "the reason", m.record("/reset").Reason, "upstream_reset")
		if a := c.get("/cut"); a.err == nil {
			t.Errorf("a cut answer passed for whole: %d %q", a.status, a.body)
		}

		m.apply(service(protocol, inPod(b.address)) + strict + rule("timeout: 0.05s"))
		equal(t, "the status after a timeout", c.get("/hold").status, 504)
		eventually(t, "the pod's request is cancelled", func() bool { return g.abandoned.Load() == g.held.Load() })

		dead := inPod(deadAddress(t))
		m.apply(service(protocol, dead) + strict + noRetries)
		equal(t, "the status at a closed port", c.get("/closed").status, 503)
		equal(t, "the reason", m.record("/closed").Reason, "connect_failure")

		m.apply(service(protocol, dead, inPod(b.address)) + strict + rule("retries: {attempts: 5, retryOn: connect-failure}") +
			policy("loadBalancer: {simple: ROUND_ROBIN}, outlierDetection: {consecutive5xxErrors: 1, maxEjectionPercent: 50, baseEjectionTime: 300s}"))
		for range 4 {
			c.post("/", unsized("again")).is(t, 200, "again")
		}
		equal(t, "the ejected endpoints", fmt.Sprint(m.Report().Ejections[0].Now), "["+strings.Fields(dead)[0]+"]")
	})
}

func TestAGRPCCallWhoseConnectionIsLostAtThePodIsNotRepeated(t *testing.T) {
	t.Parallel()
	var calls atomic.Int32
	backend := script(t, func(s *socket) {
		if id, _ := acceptFrames(s).event(); id == 1 {
			calls.Add(1)
		}
		s.reset()
	})
	m := startMesh(t, service("GRPC", inPod(backend))+strict)
	c := m.client(h2)
	a := c.do(c.request("POST", "/a.B/C", nil, "Content-Type: application/grpc"))
	equal(t, "the status, the reason and the calls", fmt.Sprint(a.header.Get("Grpc-Status"), m.record("/a.B/C").Reason, calls.Load()), "14upstream_reset1")
}

func TestAPortThatClosesBetweenRequestsIsAConnectFailure(t *testing.T) {
	t.Parallel()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	go func() {
		if conn, err := l.Accept(); err == nil {
			s := newSocket(t, conn)
			_, _, _ = s.takeRequest(), l.Close(), s.send(emptyOK).Close()
		}
	}()
	m := startMesh(t, service("HTTP", inPod(l.Addr().String()))+strict+noRetries)
	m.client(h1).get("/").is(t, 200, "")
	reaches(t, "connections to the pod", &m.standing, 0)
	equal(t, "the status", m.client(h1).get("/late").status, 503)
	equal(t, "the reason", m.record("/late").Reason, "connect_failure")
}

func TestATunnelOutlastsAShortConnectTimeout(t *testing.T) {
	t.Parallel()
	reachable, dialled := make(chan struct{}), make(chan error, 1)
	m := startMesh(t, service("HTTP", inPod(serve(t, echo).address))+strict+noRetries+policy("connectionPool: {tcp: {connectTimeout: 1ms}}"), func(w *world) {
		dial := w.dialer
		w.dialer = func(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
			<-reachable
			dialled <- ctx.Err()
			return dial(ctx, to)
		}
	})
	equal(t, "the status", m.client(h1).get("/").status, 503)
	close(reachable)
	must(t, await(t, "the dial", dialled))
}

func TestAResetOfOneConnectSparesItsTunnel(t *testing.T) {
	t.Parallel()
	m := startMesh(t, service("HTTP", inPod(deadAddress(t)))+strict+noRetries)
	m.port.Store(&serve(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, withTLS(&tls.Config{
		Certificates: []tls.Certificate{*issued(t, m.ca, pod, time.Hour)},
	})).address)
	for range 2 {
		equal(t, "the status", m.client(h1).get("/").status, 503)
	}
	equal(t, "the reason and the tunnels", fmt.Sprint(m.record("/").Reason, m.tunnels.Load()), "connect_failure1")
}

func TestRoutingFeaturesOverATunnel(t *testing.T) {
	t.Parallel()
	g, shadow := newGate(), serve(t, echo)
	b := serve(t, g.handle)
	m := startMesh(t, service("HTTP", inPod(b.address))+strict+policy("connectionPool: {http: {http2MaxRequests: 1}}")+
		strings.NewReplacer("app.test", "shadow.test", "name: app", "name: shadow", "10.96.0.1", "10.96.0.2").Replace(service("HTTP", inPod(shadow.address)))+
		rule("mirror: {host: shadow.test}"))
	held := m.client(h1).background("/hold")
	reaches(t, "held requests", &g.held, 1)
	reaches(t, "mirrored requests", &shadow.requests, 1)
	equal(t, "the answer past a limit", m.client(h1).get("/").header.Get("X-Envoy-Overloaded"), "true")
	g.open()
	await(t, "the answer", held).is(t, 200, "")

	secure := serve(t, echo, withTLS(&tls.Config{Certificates: certtest.NewCA(t, "ca").Issue(t, "app.test").TLS(t)}))
	m.apply(service("HTTP", inPod(secure.address)) + strict + policy("tls: {mode: SIMPLE, insecureSkipVerify: true}"))
	m.client(h1).post("/originated", unsized("in TLS twice")).is(t, 200, "in TLS twice")
	equal(t, "it was in a tunnel", m.record("/originated").MutualTLS, true)

	m.apply(service("HTTP", inPod(serve(t, echoMessages).address)) + strict)
	chat(t, m.client(h1), func() {})
}

func TestBackPressureThroughATunnel(t *testing.T) {
	t.Parallel()
	var up, down filler
	b := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if _ = http.NewResponseController(w).EnableFullDuplex(); r.Method == http.MethodPost {
			_, _ = io.Copy(w, &down)
		}
	})
	c := startMesh(t, service("HTTP", inPod(b.address))+strict).client(h1)
	r, err := c.RoundTrip(c.request("POST", "/", &up))
	must(t, err)
	up.stalls(t)
	down.stalls(t)
	c.get("/").is(t, 200, "")
	_ = r.Body.Close()
}

func TestAPlainServerTakesTheTunnel(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		b := serve(t, echo)
		m := startMesh(t, service(protocol, inPod(b.address))+strict+noRetries)
		m.plainServer(m.store.ServerConfig(nameOf(pod)))
		for _, size := range []int{0, 10, 300_000} {
			m.client(v).post("/", unsized(noise(size))).is(t, 200, noise(size))
		}
		newClient(t, m.direct(b.address), v).post("/", unsized("direct")).is(t, 200, "direct")
		newClient(t, m.door(l7.Peer{Account: 2, Caller: stranger}), v).get("/").is(t, 403, "RBAC: access denied")
	})
}

func TestAPlainClientIsServed(t *testing.T) {
	t.Parallel()
	b, echoing := serve(t, echo), repeats(t, "TCP", "hello")
	m := startMesh(t, strict+only(cart))
	c := m.plainClient(m.store.ClientConfig(nameOf(cart), nameOf(pod)))
	c.connect(atPod(echoing).String(), noise(300_000)).is(t, 200, "hello\n"+noise(300_000))
	if a := c.connect(atPod(b.address).String(), head("GET", "/", "Connection: close")); !strings.Contains(a.body, "URI="+nameOf(cart)) {
		t.Errorf("a request through the tunnel got %d %q, error %v", a.status, a.body, a.err)
	}
	c.connect(atPod(deadAddress(t)).String(), "").is(t, 503, "")

	accepted := b.accepted.Load()
	port := fmt.Sprint(":", atPod(b.address).Port())
	for _, authority := range []string{"127.0.0.1" + port, "10.1.0.3" + port, "0.0.0.0" + port, "[::1]" + port, "localhost" + port, "10.1.0.2", "10.1.0.2:0", "10.1.0.2:15008"} {
		equal(t, "the answer to a CONNECT to "+authority, c.connect(authority, "").status, 400)
	}
	r, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "https://"+c.address, nil)
	r.Host = atPod(b.address).String()
	finish(c.RoundTrip(r)).is(t, 405, "")
	m.plainClient(m.store.ClientConfig(nameOf(stranger), nameOf(pod))).connect(r.Host, "").is(t, 403, "")
	equal(t, "the connections that got through", b.accepted.Load(), accepted)
}

// issued returns a certificate of a CA that lasts for a time, which may be negative.
func issued(t *testing.T, ca identitytest.CA, c model.Caller, lifetime time.Duration) *tls.Certificate {
	id, err := identity.Name(identitytest.Domain, c.Namespace, c.Account())
	must(t, err)
	result := ca.Authority(t).Issue(id, lifetime)
	must(t, result.Err)
	return result.ForTLS()
}

func TestBadCertificatesAreRefusedAtBothEnds(t *testing.T) {
	t.Parallel()
	b := serve(t, echo)
	m := startMesh(t, service("HTTP", inPod(b.address))+strict+noRetries)
	foreign, to := identitytest.NewCA(t), atPod(b.address).String()
	for name, cert := range map[string]*tls.Certificate{
		"a foreign root": issued(t, foreign, cart, time.Hour), "an expired certificate": issued(t, m.ca, cart, -time.Hour), "no certificate": {},
	} {
		config := m.store.ClientConfig(nameOf(cart), nameOf(pod))
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return cert, nil }
		if a := m.plainClient(config).connect(to, head("GET", "/")); a.err == nil {
			t.Errorf("a client with %s got %d", name, a.status)
		}
	}
	old := m.store.ClientConfig(nameOf(cart), nameOf(pod))
	old.MinVersion, old.MaxVersion = tls.VersionTLS12, tls.VersionTLS12
	if a := m.plainClient(old).connect(to, head("GET", "/")); a.err == nil {
		t.Errorf("a client of TLS 1.2 got %d", a.status)
	}
	equal(t, "the record of a handshake", m.node.Load().logged("bad_request").Inbound, true)

	for want, cert := range map[string]*tls.Certificate{
		"unknown authority": issued(t, foreign, pod, time.Hour), "expired": issued(t, m.ca, pod, -time.Hour), "should be": issued(t, m.ca, stranger, time.Hour),
	} {
		m.plainServer(&tls.Config{Certificates: []tls.Certificate{*cert}, ClientAuth: tls.RequireAnyClientCert})
		path := "/" + strings.Fields(want)[0]
		equal(t, "the status", m.client(h1).get(path).status, 503)
		if r := m.record(path); r.Reason != "connect_failure" || !strings.Contains(r.Detail, want) {
			t.Errorf("the record has %s: %s, and should say %q", r.Reason, r.Detail, want)
		}
	}
	equal(t, "the connections that got through", b.accepted.Load(), 0)
}

func TestACoveredEndpointIsNeverReachedWithoutCertificates(t *testing.T) {
	t.Parallel()
	b := serve(t, echo)
	w := start(t, service("HTTP", b.address)+policy("tls: {mode: ISTIO_MUTUAL}"), withIdentity)
	equal(t, "the status", w.client(h1).get("/").status, 503)
	equal(t, "the connections", b.accepted.Load(), 0)
}

// keepCalling sends requests that may not be retried, on connections that stay open, until it is stopped.
func keepCalling(t *testing.T, clients ...*client) (goOn, stop func()) {
	var done atomic.Bool
	var callers sync.WaitGroup
	counts := make([]atomic.Int32, len(clients))
	for i, c := range clients {
		callers.Go(func() {
			for ; !done.Load() && !t.Failed(); time.Sleep(5 * time.Millisecond) {
				c.post("/", unsized("once")).is(t, 200, "once")
				counts[i].Add(1)
			}
		})
	}
	goOn = func() {
		for i := range counts {
			enough := counts[i].Load() + 3
			eventually(t, "more requests", func() bool { return counts[i].Load() >= enough || t.Failed() })
		}
	}
	stop = sync.OnceFunc(func() {
		done.Store(true)
		callers.Wait()
	})
	t.Cleanup(stop)
	goOn()
	return goOn, stop
}

// everyClient returns one of each version to the service, and to the pod's own address.
func (m *mesh) everyClient(backend string) []*client {
	direct := m.direct(backend)
	return []*client{m.client(h1), m.client(h2), newClient(m.t, direct, h1), newClient(m.t, direct, h2)}
}

// shortLived takes each certificate for one that is about to end.
type shortLived struct{ l7.Identities }

func (s shortLived) Verify(chain []*x509.Certificate) (string, time.Time, error) {
	name, _, err := s.Identities.Verify(chain)
	return name, time.Now().Add(500 * time.Millisecond), err
}

func TestTunnelsAreRenewedWithNoFailedRequest(t *testing.T) {
	t.Parallel()
	expiring := func(w *world) { w.options.Identities = shortLived{w.options.Identities} }
	for name, renew := range map[string]func(m *mesh){
		"expiry": func(*mesh) {},
		"roots":  func(m *mesh) { m.ca.Trusting(identitytest.NewCA(m.t)).Write(m.t, m.dir) },
	} {
		parallel(t, name, func(t *testing.T) {
			b, echoing := serve(t, echo), repeats(t, "TCP", "hello")
			var options []option
			if name == "expiry" {
				options = append(options, expiring)
			}
			m := startMesh(t, service("HTTP", inPod(b.address))+strict+noRetries, options...)
			stream, _ := openStream(t, m.direct(echoing), "TCP")
			goOn, stop := keepCalling(t, m.everyClient(b.address)...)
			before, shown := m.tunnels.Load(), m.shown.len()
			renew(m)
			eventually(t, "every client is in a new tunnel", func() bool { return m.tunnels.Load() > before && m.shown.len() >= shown+3 || t.Failed() })
			goOn()
			stop()
			stream.echoes("a stream outlasts its tunnel's retirement")
		})
	}
}

func TestAServerTakesNoConnectAfterExpiry(t *testing.T) {
	t.Parallel()
	b := serve(t, echo)
	m := startMesh(t, strict, func(w *world) { w.options.Identities = expired{w.options.Identities} })
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	conn, err := (&tls.Dialer{Config: m.store.ClientConfig(nameOf(cart), nameOf(pod))}).DialContext(ctx, "tcp", *m.port.Load())
	must(t, err)
	defer conn.Close()
	f := newFrames(newSocket(t, conn).send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"))
	f.headers(1, false, ":method", "CONNECT", ":authority", atPod(b.address).String())
	for id, event := f.event(); id != 1 || !strings.Contains(event, "REFUSED_STREAM"); id, event = f.event() {
		if id == 1 || t.Failed() {
			t.Fatalf("the CONNECT met %s", event)
		}
	}
	equal(t, "the connections that got through", b.accepted.Load(), 0)
}

// expired takes each certificate for one that has ended just after its handshake.
type expired struct{ l7.Identities }

func (e expired) Verify(chain []*x509.Certificate) (string, time.Time, error) {
	name, _, err := e.Identities.Verify(chain)
	return name, time.Now(), err
}

func TestATakeoverAtThePodFailsNoRequest(t *testing.T) {
	t.Parallel()
	b := serve(t, echo)
	rules := service("HTTP", inPod(b.address)) + strict + noRetries
	m := startMesh(t, rules)
	goOn, stop := keepCalling(t, m.everyClient(b.address)...)
	for range 3 {
		old := m.node.Swap(m.startNode(t, rules))
		await(t, "the old proxy is empty", old.drain(true))
		old.Close()
		goOn()
	}
	stop()
}

func TestATakeoverAtTheCallerEndsRelayedHTTPBetweenRequests(t *testing.T) {
	t.Parallel()
	b := serve(t, echo)
	m := startMesh(t, service("TCP", inPod(b.address))+strict)
	s := m.dial()
	equal(t, "the first answer's Connection", s.send(head("GET", "/")).answer().header.Get("Connection"), "")
	drained := m.drain(true)
	eventually(t, "an answer is the last", func() bool {
		a := s.send(head("GET", "/")).answer()
		must(t, a.err)
		return a.header.Get("Connection") == "close"
	})
	_ = s.Close()
	await(t, "the old proxy is empty", drained)
}

func TestWorkloadsThatShareAnAddress(t *testing.T) {
	t.Parallel()
	first, second, undeclared := serve(t, says("first")), serve(t, says("second")), serve(t, echo)
	other := model.Caller{Namespace: "default"}
	rules := func(endpoint string) string { return service("HTTP", endpoint) + strict + noRetries }
	m := startMesh(t, rules(inPod(first.address)))
	m.node.Load().network.Receive(m.dialIn,
		l7.Workload{Account: 8, Caller: other, Ports: []uint16{atPod(second.address).Port()}},
		l7.Workload{Account: 9, Caller: pod, Ports: []uint16{atPod(first.address).Port()}})
	m.client(h1).get("/").is(t, 200, "first")
	for endpoint, status := range map[string]int{
		atPod(second.address).String() + " serviceAccount: default": 200, inPod(second.address): 503, inPod(undeclared.address): 503,
	} {
		m.apply(rules(endpoint))
		equal(t, "the status at "+endpoint, m.client(h1).get("/").status, status)
	}
	equal(t, "the requests at the second port, and at none", fmt.Sprint(second.requests.Load(), undeclared.accepted.Load()), "1 0")
}

func TestAGatewayInTheMesh(t *testing.T) {
	t.Parallel()
	own := model.Caller{Namespace: "default"}
	m := startMesh(t, service("HTTP", inPod(serve(t, echo).address))+strict+
		gateway("{port: {number: 8443, name: in, protocol: HTTPS}, hosts: [app.test], tls: {mode: ISTIO_MUTUAL, subjectAltNames: ['"+nameOf(cart)+"']}}"))
	door := m.door(l7.Peer{Listener: m.plan.Listeners[0].Address})
	told := newClient(t, door, h2).secure("app.test", m.store.ClientConfig(nameOf(cart), nameOf(own))).get("/in").header.Get("Got-X-Forwarded-Client-Cert")
	equal(t, "who has called the pod", told[strings.LastIndex(told, "=")+1:], nameOf(own))
	equal(t, "who has called the Gateway", m.record("/in").Identity, nameOf(cart))

	foreign := m.store.ClientConfig(nameOf(cart), nameOf(own))
	foreign.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return issued(t, identitytest.NewCA(t), cart, time.Hour), nil
	}
	for name, config := range map[string]*tls.Config{"another name": m.store.ClientConfig(nameOf(stranger), nameOf(own)), "a foreign root": foreign} {
		if a := newClient(t, door, h2).secure("app.test", config).get("/"); a.err == nil {
			t.Errorf("a client with %s got %d", name, a.status)
		}
	}
}

func TestAClosedPortUnderAPolicyOnRequestsIsAConnectFailure(t *testing.T) {
	t.Parallel()
	m := startMesh(t, service("HTTP", inPod("127.0.0.1:1"))+strict+noAdmin+noRetries)
	equal(t, "the status", m.client(h1).post("/closed", strings.NewReader("once")).status, 503)
	equal(t, "the reason", m.record("/closed").Reason, "connect_failure")
}

func TestLocalityAndHashingOverATunnel(t *testing.T) {
	t.Parallel()
	endpoints, sick := named(t, "locality: eu/one", "locality: us/one")
	for i, endpoint := range endpoints {
		address, locality, _ := strings.Cut(endpoint, " ")
		endpoints[i] = inPod(address) + ", " + locality
	}
	app := service("HTTP", endpoints...) + strict
	c, seen := startMesh(t, app+policy("loadBalancer: {consistentHash: {httpHeaderName: user}}")).client(h1), map[string]bool{}
	for i := range 32 {
		user := fmt.Sprint("User: ", i)
		first := c.get("/", user).body
		c.get("/", user).is(t, 200, first)
		seen[first] = true
	}
	equal(t, "the count of backends", len(seen), 2)

	m := startMesh(t, app+policy("outlierDetection: {consecutive5xxErrors: 1, maxEjectionPercent: 100}"), nearTheFirst)
	c = m.client(h1)
	c.spreads(5, "a:5")
	sick[0].Store(true)
	eventually(t, "the far endpoint answers", func() bool { return c.get("/").body == "b" })
	c.get("/far").is(t, 200, "b")
	equal(t, "it was in a tunnel", m.record("/far").MutualTLS, true)
}

// lapsing has roots that change when it is told, to ones by which each certificate has long ended.
type lapsing struct {
	l7.Identities
	changed chan struct{}
}

func (l lapsing) hasLapsed() bool {
	select {
	case <-l.changed:
		return true
	default:
		return false
	}
}

func (l lapsing) Roots() ([]*x509.Certificate, <-chan struct{}) {
	if l.hasLapsed() {
		return nil, nil
	}
	return nil, l.changed
}

func (l lapsing) Verify(chain []*x509.Certificate) (string, time.Time, error) {
	name, until, err := l.Identities.Verify(chain)
	if l.hasLapsed() {
		until = time.Now().Add(-24 * time.Hour)
	}
	return name, until, err
}

func TestEitherEndCutsATunnelThatItNoLongerTrusts(t *testing.T) {
	t.Parallel()
	for end := range 2 {
		var changes []chan struct{}
		m := startMesh(t, service("TCP", inPod(repeats(t, "TCP", "hello")))+strict, func(w *world) {
			changes = append(changes, make(chan struct{}))
			w.options.Identities = lapsing{w.options.Identities, changes[len(changes)-1]}
		})
		stream, _ := openStream(t, m.address, "TCP")
		stream.echoes("before")
		close(changes[end])
		stream.isReset()
	}
}

func TestAGatewayCutsACallerThatItNoLongerTrusts(t *testing.T) {
	t.Parallel()
	g, changed := newGate(), make(chan struct{})
	m := startMesh(t, service("HTTP", serve(t, g.handle).address)+gateway("{port: {number: 8443, name: in, protocol: HTTPS}, hosts: [app.test], tls: {mode: ISTIO_MUTUAL}}"),
		func(w *world) { w.options.Identities = lapsing{w.options.Identities, changed} })
	defer g.open()
	config := m.store.ClientConfig(nameOf(cart), nameOf(model.Caller{Namespace: "default"}))
	held := newClient(t, m.door(l7.Peer{Listener: m.plan.Listeners[0].Address}), h2).secure("app.test", config).background("/hold")
	reaches(t, "held requests", &g.held, 1)
	close(changed)
	if a := await(t, "the end of the request", held); a.err == nil || errors.Is(a.err, context.DeadlineExceeded) {
		t.Errorf("the request got %d and %v, and was not cut", a.status, a.err)
	}
}
