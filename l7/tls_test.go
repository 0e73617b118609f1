package l7_test

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"shunt/config/model"
	"shunt/l7/internal/certs/certtest"
)

func saved(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "file.pem")
	must(t, os.WriteFile(path, data, 0o600))
	return path
}

func https(t *testing.T, host string, id *certtest.Identity, more string) string {
	return fmt.Sprintf("{port: {number: 8443, name: %s, protocol: HTTPS}, hosts: [%[1]s], tls: {serverCertificate: %q, privateKey: %q, %s}}",
		host, saved(t, id.CertPEM), saved(t, id.KeyPEM), more)
}

func gateway(servers ...string) string {
	return resource("Gateway", "servers: ["+strings.Join(servers, ", ")+"]") +
		resource("VirtualService", `hosts: ["*.test"], gateways: [app], http: [{`+toApp+"}]")
}

func TestTerminationBySNIAndALPN(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		ca := certtest.NewCA(t, "ca")
		w := start(t, service(protocol, serve(t, echo).address)+
			gateway(https(t, "one.test", ca.Issue(t, "one.test"), "mode: SIMPLE"), https(t, "two.test", ca.Issue(t, "two.test"), "mode: SIMPLE")))
		for _, host := range []string{"one.test", "two.test"} {
			c := w.client(v).secure(host, &tls.Config{RootCAs: ca.Pool()})
			for _, size := range []int{0, 5000, 400_000} {
				body := noise(size)
				c.post("/", strings.NewReader(body)).is(t, 200, body)
			}
			a := c.get("/"+host, "X-Forwarded-Proto: http", "X-Forwarded-For: 10.0.0.1")
			equal(t, "what is forwarded", a.header.Get("Got-X-Forwarded-Proto")+" "+a.header.Get("Got-X-Forwarded-For"), "https 10.0.0.1,127.0.0.1")
			equal(t, "the protocol", w.record("/"+host).Protocol, map[version]string{h1: "HTTP/1.1", h2: "HTTP/2"}[v])
		}
		if a := w.client(v).secure("three.test", &tls.Config{InsecureSkipVerify: true}).get("/"); a.err == nil {
			t.Errorf("a name with no server got %d", a.status)
		}
	})
}

func TestMutualTermination(t *testing.T) {
	t.Parallel()
	ca, b := certtest.NewCA(t, "ca"), serve(t, echo)
	w := start(t, service("HTTP", b.address)+gateway(https(t, "app.test", ca.Issue(t, "app.test"),
		fmt.Sprintf("mode: MUTUAL, caCertificates: %q, subjectAltNames: [friend]", saved(t, ca.CertPEM)))))
	for name, c := range map[string]struct {
		certificates []tls.Certificate
		status       int
	}{
		"the right certificate": {ca.Issue(t, "friend").TLS(t), 200},
		"no certificate":        {},
		"a wrong name":          {certificates: ca.Issue(t, "stranger").TLS(t)},
		"a wrong CA":            {certificates: certtest.NewCA(t, "ca").Issue(t, "friend").TLS(t)},
	} {
		a := w.client(h1).secure("app.test", &tls.Config{RootCAs: ca.Pool(), Certificates: c.certificates}).get("/")
		equal(t, "the status for "+name, a.status, c.status)
	}
	equal(t, "the count of requests", b.requests.Load(), 1)
}

func TestACertificateIsReloaded(t *testing.T) {
	t.Parallel()
	old, renewed := certtest.NewCA(t, "old"), certtest.NewCA(t, "new")
	w := start(t, service("HTTP", serve(t, echo).address)+gateway(https(t, "app.test", old.Issue(t, "app.test"), "mode: SIMPLE")))
	open := w.client(h2).secure("app.test", &tls.Config{RootCAs: old.Pool()})
	open.get("/").is(t, 200, "")

	files, id := w.plan.Listeners[0].Server.Terminations[0].TLS.Credentials[0], renewed.Issue(t, "app.test")
	must(t, os.WriteFile(files.Certificate.File, id.CertPEM, 0o600))
	must(t, os.WriteFile(files.Key.File, id.KeyPEM, 0o600))
	c := w.client(h1).secure("app.test", &tls.Config{RootCAs: renewed.Pool()})
	eventually(t, "the new certificate is served", func() bool {
		time.Sleep(50 * time.Millisecond)
		return c.get("/").status == 200
	})
	open.get("/").is(t, 200, "")
}

func TestAHandshakeThatStallsIsClosed(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", deadAddress(t))+gateway(https(t, "app.test", certtest.NewCA(t, "ca").Issue(t, "app.test"), "mode: SIMPLE")),
		limits(func(l *model.ProxyLimits) { l.HeaderTimeout = 50 * time.Millisecond }))
	equal(t, "the answer to part of a hello", w.dial().send("\x16\x03\x01\x01\x00\x01").rest(), "")
	equal(t, "the answer to silence", w.dial().rest(), "")
}

// A TLS 1.3 client is done with its handshake before the server is.
func TestAHandshakeThatTimesOutIsNoEmptyStream(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", deadAddress(t))+gateway(https(t, "app.test", certtest.NewCA(t, "ca").Issue(t, "app.test"), "mode: SIMPLE")),
		limits(func(l *model.ProxyLimits) { l.HeaderTimeout = 200 * time.Millisecond }))
	secure := tls.Client(&helloOnly{Conn: w.dial().Conn}, &tls.Config{ServerName: "app.test", InsecureSkipVerify: true})
	// The handshake itself fails if the hello was too late.
	if secure.Handshake() == nil {
		if _, err := io.ReadAll(secure); err == nil {
			t.Error("the stream ended as a whole one")
		}
	}
}

// helloOnly drops all but its first write.
type helloOnly struct {
	net.Conn
	sent bool
}

func (h *helloOnly) Write(p []byte) (int, error) {
	if h.sent {
		return len(p), nil
	}
	h.sent = true
	return h.Conn.Write(p)
}

func TestOrigination(t *testing.T) {
	t.Parallel()
	ca := certtest.NewCA(t, "ca")
	me := ca.Issue(t, "me")
	trust := fmt.Sprintf("caCertificates: %q, sni: backend.test, ", saved(t, ca.CertPEM))
	mutual := fmt.Sprintf("mode: MUTUAL, clientCertificate: %q, privateKey: %q, ", saved(t, me.CertPEM), saved(t, me.KeyPEM))
	for _, protocol := range []string{"HTTP", "HTTP2", "TCP"} {
		for name, c := range map[string]struct {
			settings string
			auth     tls.ClientAuthType
			works    bool
		}{
			"simple":                {"mode: SIMPLE, " + trust, tls.NoClientCert, true},
			"mutual":                {mutual + trust + "subjectAltNames: [backend.test]", tls.RequireAndVerifyClientCert, true},
			"no client certificate": {"mode: SIMPLE, " + trust, tls.RequireAndVerifyClientCert, false},
			"a wrong SAN":           {"mode: SIMPLE, " + trust + "subjectAltNames: [other.test]", tls.NoClientCert, false},
			"a wrong CA":            {fmt.Sprintf("mode: SIMPLE, sni: backend.test, caCertificates: %q", saved(t, certtest.NewCA(t, "ca").CertPEM)), tls.NoClientCert, false},
		} {
			parallel(t, protocol+" "+name, func(t *testing.T) {
				b := serve(t, func(w http.ResponseWriter, r *http.Request) {
					w.Header().Set("Name", r.TLS.ServerName)
					echo(w, r)
				}, withTLS(&tls.Config{Certificates: ca.Issue(t, "backend.test").TLS(t), ClientAuth: c.auth, ClientCAs: ca.Pool()}))
				client := start(t, service(protocol, b.address)+policy("tls: {"+c.settings+"}")).client(h1)
				if !c.works {
					equal(t, "the status", client.get("/").status, map[bool]int{true: 503}[protocol != "TCP"])
					equal(t, "the count of requests", b.requests.Load(), 0)
					return
				}
				equal(t, "the server name", client.get("/").header.Get("Name"), "backend.test")
				client.get("/").is(t, 200, "")
				body := noise(300_000)
				client.post("/", unsized(body)).is(t, 200, body)
				equal(t, "the count of connections", b.accepted.Load(), 1)
			})
		}
	}
}

// corked holds what is written until the next read, so that several TLS records leave as one segment.
type corked struct {
	net.Conn
	held bytes.Buffer
}

func (c *corked) Write(p []byte) (int, error) { return c.held.Write(p) }

func (c *corked) Read(p []byte) (int, error) {
	_, _ = c.held.WriteTo(c.Conn)
	return c.Conn.Read(p)
}

func TestBytesThatTLSHoldsAreNotTheNextAnswer(t *testing.T) {
	t.Parallel()
	config := &tls.Config{Certificates: certtest.NewCA(t, "ca").Issue(t, "app.test").TLS(t)}
	s := start(t, policy("tls: {mode: SIMPLE, insecureSkipVerify: true}")+service("HTTP", script(t, func(plain *socket) {
		for s := newSocket(t, tls.Server(&corked{Conn: plain.Conn}, config)); s.takeRequest(); {
			s.send(emptyOK[:20]).send(emptyOK[20:]).send("HTTP/1.1 418 Extra\r\nContent-Length: 0\r\n\r\n")
		}
	}))).dial()
	for range 5 {
		s.send(head("GET", "/")).answer().is(t, 200, "")
	}
}
