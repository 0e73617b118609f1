package l7_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"shunt/l7"
	"shunt/l7/internal/certs/certtest"
	"shunt/l7/internal/token/tokentest"
)

func withIdentity(w *world) { w.config.Identity = true }

func security(kind, name, spec string) string {
	return fmt.Sprintf("---\napiVersion: security.istio.io/v1\nkind: %s\nmetadata: {name: %s}\nspec: {%s}\n", kind, name, spec)
}

func authorization(name, spec string) string { return security("AuthorizationPolicy", name, spec) }

func inlineKeys(key tokentest.Key, more string) string {
	return security("RequestAuthentication", "login", fmt.Sprintf("jwtRules: [{issuer: login, jwks: %q, %s}]", tokentest.Set(key), more))
}

const guardedPort = "{port: {number: 8080, name: http, protocol: HTTP}, hosts: ['*.test']}"

func (w *world) decided(policy, result string) uint64 {
	return w.Report().Policies[l7.PolicyOutcome{Namespace: "default", Policy: policy, Result: result}]
}

func TestTokensAndPoliciesAtAGateway(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		key, b := tokentest.NewKey(t, "k"), serve(t, echo)
		w := start(t, service(protocol, b.address)+gateway(guardedPort)+
			inlineKeys(key, "audiences: [app], outputClaimToHeaders: [{header: x-user, claim: sub}]")+
			authorization("members", "rules: [{from: [{source: {requestPrincipals: ['login/*']}}]}, {to: [{operation: {paths: ['/public/*']}}]}]")+
			authorization("admin", "action: DENY, rules: [{to: [{operation: {paths: ['/admin*'], ports: ['8080']}}]}]")+
			authorization("log", "action: AUDIT, rules: [{to: [{operation: {paths: [/orders]}}]}]")+
			authorization("trial, annotations: {istio.io/dry-run: 'true'}", "action: DENY, rules: [{to: [{operation: {paths: [/orders]}}]}]"), withIdentity)
		c, ann := w.client(v), "Authorization: Bearer "+key.Sign(`{"iss": "login", "sub": "ann", "aud": "app"}`)

		c.get("/private").is(t, 403, "RBAC: access denied")
		c.get("//admin", ann).is(t, 403, "RBAC: access denied")
		c.post("/upload", unsized(noise(100))).is(t, 403, "RBAC: access denied")
		c.get("/public/audience", "Authorization: Bearer "+key.Sign(`{"iss": "login"}`)).is(t, 403, "Audiences in Jwt are not allowed")
		a := c.get("/public/expired", "Authorization: Bearer "+key.Sign(`{"iss": "login", "exp": 1}`))
		a.is(t, 401, "Jwt is expired")
		equal(t, "the challenge", a.header.Get("Www-Authenticate"), `Bearer realm="http://app.test", error="invalid_token"`)
		equal(t, "a gRPC call's status", c.get("/a.B/C", "Content-Type: application/grpc").header.Get("Grpc-Status"), "7")
		equal(t, "the requests that got through", b.requests.Load(), 0)

		got := func(a answer) string {
			return fmt.Sprint(a.status, a.header["Got-X-User"], a.header["Got-Authorization"], a.header["Got-X-Forwarded-Client-Cert"])
		}
		equal(t, "with a token", got(c.get("/orders", ann, "X-User: root")), "200 [ann] [] []")
		equal(t, "with a claim's header named as hop by hop", got(w.dial().send(head("GET", "/hop", ann, "Connection: x-user")).answer()), "200 [ann] [] []")
		equal(t, "with none", got(c.get("/public/a", "X-User: root", "X-Forwarded-Client-Cert: URI=spiffe://a")), "200 [] [] []")

		logged := func(path string) string {
			r := w.record(path)
			return fmt.Sprintf("%s|%s|%s|%s|%s|%s", r.Reason, r.Policy, r.Detail, r.Principal, r.Audit, r.DryRun)
		}
		equal(t, "a denial", logged("//admin"), "denied|default/admin|default/admin denies it by rules[0]|login/ann||")
		equal(t, "a bad token", logged("/public/expired"), "unauthenticated|default/login|default/login refuses the token: Jwt is expired|||")
		equal(t, "a request that is watched", logged("/orders"), "|default/members||login/ann|default/log|default/trial denies it by rules[0]")
		equal(t, "the counts", fmt.Sprint(w.decided("members", "denied"), w.decided("admin", "denied"), w.decided("login", "unauthenticated"),
			w.decided("log", "audited"), w.decided("trial", "dry_run_denied")), "3 1 2 1 1")
	})
}

func TestRoutingOnClaimsWithFetchedKeys(t *testing.T) {
	t.Parallel()
	key, next := tokentest.NewKey(t, "1"), tokentest.NewKey(t, "2")
	var keys atomic.Value
	keys.Store(tokentest.Set(key))
	provider := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/.well-known/openid-configuration" {
			fmt.Fprintf(w, `{"jwks_uri": "http://%s/keys"}`, r.Host)
		} else {
			_, _ = io.WriteString(w, keys.Load().(string))
		}
	})
	issuer := "http://" + provider.address
	answers := func(field, name, test, body string) string {
		return fmt.Sprintf("{match: [{%s: {'@request.auth.claims%s': {%s}}}], directResponse: {status: 200, body: {string: %s}}}, ", field, name, test, body)
	}
	rules := resource("Gateway", "servers: ["+guardedPort+"]") + resource("VirtualService", "hosts: [app.test], gateways: [app], http: ["+
		answers("headers", ".Groups", "exact: ops", "list")+answers("headers", ".org.team", "prefix: bl", "nested")+
		answers("headers", "[a.test/b]", "regex: c+", "dotted")+answers("withoutHeaders", ".sub", "", "anonymous")+"]") +
		security("RequestAuthentication", "login", "jwtRules: [{issuer: '"+issuer+"', timeout: 60s}]")
	w := start(t, rules, withIdentity)
	as := func(key tokentest.Key, claims string) answer {
		return w.client(h1).get("/", "Authorization: Bearer "+key.Sign(fmt.Sprintf(`{"iss": %q, "sub": "ann", %s}`, issuer, claims)))
	}
	reaches(t, "fetches before any request", &provider.requests, 2)
	as(key, `"Groups": ["dev", "ops"]`).is(t, 200, "list")
	as(key, `"org": {"team": "blue"}`).is(t, 200, "nested")
	as(key, `"a.test/b": "cc"`).is(t, 200, "dotted")
	as(key, `"groups": "ops"`).is(t, 404, "")
	w.client(h1).get("/").is(t, 200, "anonymous")

	w.apply(rules + authorization("all", "rules: [{}]"))
	as(key, `"Groups": "ops"`).is(t, 200, "list")
	equal(t, "the fetches after a new plan", provider.requests.Load(), 2)
	keys.Store(tokentest.Set(next))
	as(next, `"Groups": "ops"`).is(t, 200, "list")
	as(key, `"Groups": "ops"`).is(t, 401, "Jwks doesn't have key to match kid or alg from Jwt")
}

func TestAPolicyHoldsFromTheNextRequest(t *testing.T) {
	t.Parallel()
	rules := service("HTTP", canned(t, emptyOK)) + gateway(guardedPort)
	w := start(t, rules, withIdentity)
	s := w.dial()
	s.send(head("GET", "/")).answer().is(t, 200, "")
	w.apply(rules + authorization("none", ""))
	s.send(head("GET", "/")).answer().is(t, 403, "RBAC: access denied")
	w.apply(rules)
	s.send(head("GET", "/")).answer().is(t, 200, "")
	equal(t, "the count of a policy that is gone", len(w.Report().Policies), 0)
}

func TestAConnectionThatIsStrandedKeepsNoOldPolicy(t *testing.T) {
	t.Parallel()
	ca, backend := certtest.NewCA(t, "ca"), service("HTTP", canned(t, emptyOK))
	renewed := func() string { return backend + gateway(https(t, "app.test", ca.Issue(t, "app.test"), "mode: SIMPLE")) }
	w := start(t, renewed(), withIdentity)
	for policies, want := range map[string]int{"": 200, authorization("none", ""): 0} {
		w.apply(renewed())
		s := newSocket(t, tls.Client(w.dial().Conn, &tls.Config{RootCAs: ca.Pool(), ServerName: "app.test"}))
		s.send(head("GET", "/")).answer().is(t, 200, "")
		w.apply(renewed() + policies)
		equal(t, "the last request under a new certificate and "+policies, s.send(head("GET", "/")).answer().status, want)
	}
}

func TestAConnectionThatShakesHandsLateKeepsNoOldPolicy(t *testing.T) {
	t.Parallel()
	ca, backend := certtest.NewCA(t, "ca"), service("HTTP", canned(t, emptyOK))
	renewed := func() string { return backend + gateway(https(t, "app.test", ca.Issue(t, "app.test"), "mode: SIMPLE")) }
	for policies, want := range map[string]int{"": 200, authorization("none", ""): 0} {
		w := start(t, renewed(), withIdentity)
		early := w.dial()
		eventually(t, "it is accepted", func() bool { return w.Report().Connections == 1 })
		w.apply(renewed() + policies)
		s := newSocket(t, tls.Client(early.Conn, &tls.Config{RootCAs: ca.Pool(), ServerName: "app.test"}))
		equal(t, "the first request under a new certificate and "+policies, s.send(head("GET", "/")).answer().status, want)
	}
}

func TestAClientsOwnAddressHeaderCountsOnlyBehindATrustedProxy(t *testing.T) {
	t.Parallel()
	rules := service("HTTP", canned(t, emptyOK)) + gateway(guardedPort) +
		authorization("office", "rules: [{from: [{source: {remoteIpBlocks: [192.0.2.0/24], ipBlocks: [127.0.0.1]}}]}]")
	behindOne := start(t, rules, withIdentity, func(w *world) { w.config.TrustedProxies = 1 }).client(h1)
	equal(t, "behind a proxy", behindOne.get("/", "X-Forwarded-For: 10.0.0.1, 192.0.2.7").status, 200)
	equal(t, "with a forged start", behindOne.get("/", "X-Forwarded-For: 192.0.2.7, 10.0.0.1").status, 403)
	equal(t, "at the edge", start(t, rules, withIdentity).client(h1).get("/", "X-Forwarded-For: 192.0.2.7").status, 403)
}

func TestGatewaysThatShareAPortKeepTheirOwnPolicies(t *testing.T) {
	t.Parallel()
	site := func(name string) string {
		return strings.ReplaceAll(resource("Gateway", "selector: {site: "+name+"}, servers: [{port: {number: 8080, protocol: HTTP}, hosts: ["+name+".test]}]")+
			resource("VirtualService", "hosts: ["+name+".test], gateways: ["+name+"], http: [{directResponse: {status: 200}}]"), "name: app", "name: "+name)
	}
	w := start(t, site("a")+site("b")+site("c")+authorization("by-label", "selector: {matchLabels: {site: a}}")+
		authorization("by-name", "targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: c}]"), withIdentity)
	for host, want := range map[string]int{"a.test": 403, "A.test:8080": 403, "b.test": 200, "c.test": 403} {
		equal(t, host, w.dial().send("GET / HTTP/1.1\r\nHost: "+host+"\r\n\r\n").answer().status, want)
	}
}

func TestAClientCertificateIsAnIdentityAtAGateway(t *testing.T) {
	t.Parallel()
	ca := certtest.NewCA(t, "ca")
	w := start(t, service("HTTP", canned(t, emptyOK))+
		gateway(https(t, "app.test", ca.Issue(t, "app.test"), fmt.Sprintf("mode: OPTIONAL_MUTUAL, caCertificates: %q", saved(t, ca.CertPEM))))+
		authorization("shop", "rules: [{from: [{source: {namespaces: [shop]}}], when: [{key: connection.sni, values: [app.test]}]}]"), withIdentity)
	status := func(path string, certificates []tls.Certificate) int {
		return w.client(h2).secure("app.test", &tls.Config{RootCAs: ca.Pool(), Certificates: certificates}).get(path).status
	}
	const cart = "spiffe://cluster.local/ns/shop/sa/cart"
	equal(t, "from the namespace", status("/cart", ca.Issue(t, cart).TLS(t)), 200)
	equal(t, "its identity", w.record("/cart").Identity, cart)
	equal(t, "from another", status("/", ca.Issue(t, "spiffe://cluster.local/ns/lab/sa/cart").TLS(t)), 403)
	equal(t, "with two names", status("/", ca.Issue(t, cart, cart+"2").TLS(t)), 403)
	equal(t, "with no certificate", status("/", nil), 403)
}

func TestAGatewayResetsTheConnectionsThatAPolicyDeniesOrComesToDeny(t *testing.T) {
	t.Parallel()
	var accepted atomic.Int32
	rules := service("TCP", script(t, func(s *socket) { accepted.Add(1); _, _ = io.Copy(s.Conn, s.in) })) +
		resource("Gateway", "servers: [{port: {number: 5432, protocol: TCP}, hosts: ['*']}]") +
		resource("VirtualService", "hosts: ['*'], gateways: [app], tcp: [{"+toApp+"}]")
	w := start(t, rules, withIdentity)
	echoes := func(s *socket) bool {
		line, _ := s.send("hello\n").in.ReadString('\n')
		return line == "hello\n"
	}
	s := w.dial()
	equal(t, "with no policy", echoes(s), true)
	w.apply(rules + authorization("local", "rules: [{from: [{source: {ipBlocks: [127.0.0.0/8]}}]}]"))
	equal(t, "under one that allows it", echoes(s), true)

	w.apply(rules + authorization("puts", "action: DENY, rules: [{to: [{operation: {methods: [PUT]}}]}]"))
	if _, err := s.in.ReadByte(); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("the open connection ended with %v, and not with a reset", err)
	}
	equal(t, "a new connection", echoes(w.dial()), false)
	w.settle(2)
	for _, r := range w.records.all() {
		equal(t, "the record", r.Reason+" "+r.Policy, "denied default/puts")
	}
	equal(t, "the connections that the backend saw", accepted.Load(), 1)
	equal(t, "the count", w.decided("puts", "denied"), 2)
}

func TestARelayThatIsHandedOnMeetsTheSuccessorsPolicies(t *testing.T) {
	t.Parallel()
	rules, closed := relayedBy("TCP", repeats(t, "TCP", "a")), authorization("none", "")
	for _, atOnce := range []bool{true, false} {
		l := startLineage(t, rules, withIdentity)
		s, _ := openStream(t, l.address, "TCP")
		if atOnce {
			l.handOn(rules+closed, withIdentity)
		} else {
			l.handOn(rules+authorization("all", "rules: [{}]"), withIdentity)
			s.echoes("on")
			l.apply(rules + closed)
		}
		if _, err := s.in.ReadByte(); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("the connection ended with %v, and not with a reset", err)
		}
		l.settle(1)
		equal(t, "the policy in the record", l.records.all()[0].Policy, "default/none")
	}
}

func TestWhatMustBeEncryptedIsNeverSentInTheClear(t *testing.T) {
	t.Parallel()
	b := serve(t, echo)
	for _, asks := range []string{policy("tls: {mode: ISTIO_MUTUAL}"), security("PeerAuthentication", "all", "mtls: {mode: STRICT}")} {
		rules := service("HTTP", b.address+" serviceAccount: app") + noRetries
		w := start(t, rules, withIdentity)
		c := w.client(h1)
		equal(t, "while nothing asks", c.get("/").status, 200)
		before := b.requests.Load()
		w.apply(rules + asks)
		equal(t, "a backend that speaks no mutual TLS", c.get("/").status, 503)
		equal(t, "the requests that it saw", b.requests.Load(), before)
	}
}
