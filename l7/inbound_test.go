package l7_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"shunt/config/model"
	"shunt/l7"
	"shunt/l7/internal/token/tokentest"
)

var noAdmin = authorization("admin", "action: DENY, rules: [{to: [{operation: {paths: ['/admin*']}}]}]")

func (s *socket) isReset() {
	s.t.Helper()
	if rest, err := io.ReadAll(s.in); !errors.Is(err, syscall.ECONNRESET) || len(rest) > 0 {
		s.t.Errorf("the connection ended with %q and %v, and not with a reset", rest, err)
	}
}

func TestPoliciesAtAWorkload(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		b := serve(t, echo)
		app := service(protocol, inPod(b.address))
		m := startMesh(t, app+only(cart))
		node, strangers := m.node.Load(), m.door(l7.Peer{Account: 2, Caller: stranger})
		c, s := m.client(v), newClient(t, strangers, v)
		s.get("/stranger").is(t, 403, "RBAC: access denied")
		equal(t, "the caller's record", fmt.Sprint(m.record("/stranger").Reason, m.record("/stranger").Tries), "denied1")
		r := node.logged("denied")
		equal(t, "the pod's record", fmt.Sprint(r.Policy, r.Identity, node.decided("only", "denied")), "default/only"+nameOf(stranger)+"1")
		equal(t, "the connections that got through", b.accepted.Load(), 0)

		m.enforce(app + only(cart) + noAdmin)
		s.get("/").is(t, 403, "RBAC: access denied")
		equal(t, "the connections that a policy on requests lets through", m.shown.len(), 0)
		m.enforce(app + only(cart))
		c.get("/admin").is(t, 200, "")

		m.enforce(app + only(cart) + noAdmin)
		plain := newClient(t, m.entrance(atPod(b.address), nil), v)
		for _, path := range []string{"/admin", "//admin", "/a/../admin", "/%61dmin"} {
			c.get(path).is(t, 403, "RBAC: access denied")
		}
		forged := "X-Forwarded-Client-Cert: URI=" + nameOf(cart)
		s.get("/", forged).is(t, 403, "RBAC: access denied")
		plain.get("/", forged).is(t, 403, "RBAC: access denied")
		equal(t, "the requests that got through", b.requests.Load(), 1)
		equal(t, "the path that the pod gets", strings.Fields(c.get("/a/../b").header.Get("Got-Line"))[1], "app.test/b")

		m.enforce(app + noAdmin)
		a := plain.get("/plain", forged)
		equal(t, "the answer to plaintext", fmt.Sprint(a.status, a.header["Got-X-Forwarded-Client-Cert"], node.record("/plain").MutualTLS), "200 [] false")
		m.enforce(app + only(stranger))
		c.get("/").is(t, 403, "RBAC: access denied")
		s.get("/").is(t, 200, "")
	})
}

func TestModesAtAWorkload(t *testing.T) {
	t.Parallel()
	b := serve(t, echo)
	app := service("HTTP", inPod(b.address))
	m := startMesh(t, app+noAdmin+noRetries)
	captured := m.entrance(atPod(b.address), nil)
	open := dial(t, captured)
	open.send(head("GET", "/")).answer().is(t, 200, "")

	m.enforce(app + noAdmin + strict)
	equal(t, "what an open plaintext connection gets", open.send(head("GET", "/")).rest(), "")
	dial(t, captured).isReset()
	equal(t, "the policy in the record", m.node.Load().logged("denied").Policy, "default/strict")
	eventually(t, "both are counted", func() bool { return m.node.Load().decided("strict", "denied") == 2 })

	m.enforce(app + security("PeerAuthentication", "off", "mtls: {mode: DISABLE}"))
	equal(t, "the status of a tunnel to DISABLE", m.client(h1).get("/").status, 503)
	dial(t, m.entrance(netip.MustParseAddrPort(b.address), nil)).isReset()
	equal(t, "the requests that got through", b.requests.Load(), 1)
}

func TestAPolicyChangeCutsTheStreamsThatItDenies(t *testing.T) {
	eachKindOfStream(t, func(t *testing.T, protocol string) {
		backend := repeats(t, protocol, "hello")
		app := service(protocol, inPod(backend))
		m := startMesh(t, app+strict)
		kept, _ := openStream(t, m.address, protocol)
		denied, _ := openStream(t, m.door(l7.Peer{Account: 2, Caller: stranger}), protocol)
		denied.echoes("before")
		m.enforce(app + strict + only(cart))
		denied.isReset()
		kept.echoes("after")
		equal(t, "the policy in the record", m.node.Load().logged("denied").Policy, "default/only")
		equal(t, "the count", m.node.Load().decided("only", "denied"), 1)

		m.enforce(app + strict + authorization("path", "action: DENY, rules: [{to: [{operation: {paths: [/tunnel]}}]}]"))
		kept.isReset()
	})
}

func TestAnUpgradeIsJudgedAgainByItsClaims(t *testing.T) {
	t.Parallel()
	key := tokentest.NewKey(t, "k")
	rules := func(group string) string {
		return relayedBy("HTTP", "127.0.0.1:1") + inlineKeys(key, "") +
			authorization("group", "rules: [{when: [{key: 'request.auth.claims[org][group]', values: ["+group+"]}]}]")
	}
	backend := strings.Split(repeats(t, "HTTP", "hello"), ":")[1]
	to := func(group string) string { return strings.Replace(rules(group), "web: 1}", "web: "+backend+"}", 1) }
	l := startLineage(t, to("a, b"), withIdentity)
	open := func(group string) *socket {
		token := key.Sign(`{"iss": "login", "sub": "ann", "org": {"group": "` + group + `"}}`)
		s := dial(t, l.address).send(strings.Replace(upgrade, "User-Agent: tester", "Authorization: Bearer "+token, 1))
		s.through("hello\n")
		return s
	}
	a, b := open("a"), open("b")
	l.apply(to("a, c"))
	b.isReset()
	l.handOn(to("a"), withIdentity)
	a.echoes("in the successor")
	l.handOn(to("c"), withIdentity)
	a.isReset()
	equal(t, "the policy in the record", l.logged("denied").Policy, "default/group")
}

func TestAnIncomingStreamIsJudgedAgainByTheSuccessor(t *testing.T) {
	eachKindOfStream(t, func(t *testing.T, protocol string) {
		backend := repeats(t, protocol, "hello")
		m, l := startMesh(t, ""), new(lineage)
		s, greeting := openStream(t, m.entrance(atPod(backend), l.heir), protocol)
		equal(t, "the greeting", greeting, "hello")
		replace := func(rules string) {
			l.next.Store(m.startNode(t, rules))
			await(t, "the old proxy is empty", m.node.Swap(l.next.Load()).drain(true))
		}
		replace(authorization("others", "action: DENY, rules: [{from: [{source: {ipBlocks: [10.9.0.0/16]}}]}]"))
		s.echoes("in the successor")
		replace(strict)
		s.isReset()
		r := m.node.Load().logged("denied")
		equal(t, "the record", fmt.Sprint(r.Policy, r.Inbound), "default/stricttrue")
	})
}

func TestNoRequestGetsPastTheSniffer(t *testing.T) {
	t.Parallel()
	var got list[string]
	backend := script(t, func(s *socket) {
		all, _ := io.ReadAll(s.in)
		got.add(string(all))
	})
	m := startMesh(t, inlineKeys(tokentest.NewKey(t, "k"), "outputClaimToHeaders: [{header: x-user, claim: sub}]"))
	captured := m.entrance(atPod(backend), nil)
	const forged = "\r\nHost: app.test\r\nX-User: root\r\n\r\n"
	for _, line := range []string{"GET  / HTTP/1.1", "GET\t/\tHTTP/1.1", " GET / HTTP/1.1", "GET / http/1.1", "GET / HTTP/2.0", "G.T /\x01 HTTP/1.1"} {
		if a := dial(t, captured).send(line + forged).answer(); a.status < 400 {
			t.Errorf("%q got %d, error %v", line, a.status, a.err)
		}
	}
	equal(t, "the answer to a CONNECT", dial(t, captured).send("CONNECT a:1 HTTP/1.1"+forged).answer().status, 404)

	// The backend's echo shows that the first bytes have been taken for another protocol.
	slow := dial(t, m.entrance(atPod(script(t, func(s *socket) { _, _ = io.Copy(s.Conn, s.in) })), nil))
	slow.echoes("GE")
	slow.send("T / HTTP/1.1" + forged).isReset()

	other := dial(t, m.entrance(atPod(script(t, func(s *socket) { _, _ = io.Copy(s.Conn, s.in) })), nil))
	other.echoes("get key\r\n")
	other.echoes("GET / HTTP/1.1\r\n")
	reaches(t, "connections to the pod", &m.standing, 1)
	equal(t, "what the pod got", strings.Join(got.all(), ""), "")
}

func TestAServerThatGreetsAsHTTP2IsStillGuarded(t *testing.T) {
	t.Parallel()
	const settings = "\x00\x00\x00\x04\x00\x00\x00\x00\x00"
	greeted := make(chan struct{}, 1)
	backend := script(t, func(s *socket) {
		s.send(settings)
		greeted <- struct{}{}
		_, _ = io.Copy(io.Discard, s.in)
	})
	m := startMesh(t, inlineKeys(tokentest.NewKey(t, "k"), ""))
	s := dial(t, m.entrance(atPod(backend), nil))
	await(t, "the greeting", greeted)
	equal(t, "the answer to a bad token", s.send(head("GET", "/", "Authorization: Bearer bad")).answer().status, 401)
}

func TestAWorkloadsIncomingConnectionsHaveALimit(t *testing.T) {
	t.Parallel()
	backend := repeats(t, "TCP", "hello")
	m := startMesh(t, service("TCP", inPod(backend))+strict, limits(func(l *model.ProxyLimits) { l.MaxConnections = 3 }))
	for range 2 { // The tunnel is the third.
		_, greeting := openStream(t, m.address, "TCP")
		equal(t, "the greeting", greeting, "hello")
	}
	m.dial().isReset()
	equal(t, "the refusals", m.node.Load().Report().Refusals, 1)
}

func TestADeniedCallerThatAwaitsAGreetingIsReset(t *testing.T) {
	t.Parallel()
	backend := repeats(t, "TCP", "hello")
	m := startMesh(t, noAdmin, limits(func(l *model.ProxyLimits) { l.HeaderTimeout = 50 * time.Millisecond }))
	dial(t, m.entrance(atPod(backend), nil)).isReset()
	equal(t, "the policy in the record", m.node.Load().logged("denied").Policy, "default/admin")
	equal(t, "the connections that got through", m.shown.len(), 0)
}

func TestAForgedCertificateHeaderHasNoWayRound(t *testing.T) {
	t.Parallel()
	const forged = "X-Forwarded-Client-Cert: URI=spiffe://forged\r\n"
	b := serve(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		_, _ = io.WriteString(w, r.Header.Get("X-Forwarded-Client-Cert")+r.Trailer.Get("X-Forwarded-Client-Cert")+r.Trailer.Get("Sum"))
	})
	captured := startMesh(t, "").entrance(atPod(b.address), nil)
	dial(t, captured).send(head("POST", "/", "Transfer-Encoding: chunked")+"1\r\na\r\n0\r\n"+forged+"Sum: 1\r\n\r\n").answer().is(t, 200, "1")
	equal(t, "the answer to a CONNECT", dial(t, captured).send("CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\n"+forged+"\r\n").answer().status, 404)

	w := start(t, service("HTTP", b.address)+gateway(plainServer), withIdentity)
	newClient(t, w.door(l7.Peer{Listener: w.plan.Listeners[0].Address}), h1).get("/", strings.TrimSpace(forged)).is(t, 200, "")
}
