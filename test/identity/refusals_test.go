//go:build identity

package identity

import (
	"bufio"
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	neturl "net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"shunt/internal/identity"
	"shunt/internal/identity/identitytest"
	"shunt/test/harness"
)

const tunnelPort = "15008"

// issue signs a certificate that ends some time from now, with none of shunt's code.
func issue(t *testing.T, ca identitytest.CA, account string, life time.Duration) *tls.Certificate {
	t.Helper()
	signer, err := tls.X509KeyPair(ca["tls.crt"], ca[identity.KeyFile])
	harness.Must(t, err)
	key, err := identity.NewKey()
	harness.Must(t, err)
	name, err := neturl.Parse(identitytest.Name(account))
	harness.Must(t, err)
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		URIs: []*neturl.URL{name}, NotBefore: time.Now().Add(-2 * time.Hour), NotAfter: time.Now().Add(life), BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth},
	}, signer.Leaf, key.Public(), signer.PrivateKey)
	harness.Must(t, err)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}
}

// connect is a plain HBONE client on net/http. It returns the first word that comes through the tunnel, or why none does.
func (p *pod) connect(cert *tls.Certificate, server, target string) string {
	transport := &http.Transport{
		ForceAttemptHTTP2: true,
		TLSClientConfig:   &tls.Config{InsecureSkipVerify: true, GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return cert, nil }},
		DialContext: func(_ context.Context, network, address string) (conn net.Conn, err error) {
			err = p.Netns.Do(func() (err error) {
				conn, err = net.DialTimeout(network, address, harness.Patience)
				return err
			})
			return conn, err
		},
	}
	defer transport.CloseIdleConnections()
	ctx, cancel := context.WithTimeout(context.Background(), harness.Patience)
	defer cancel()
	body, sender := io.Pipe()
	defer sender.Close()
	request := &http.Request{Method: http.MethodConnect, URL: &neturl.URL{Scheme: "https", Host: net.JoinHostPort(server, tunnelPort)}, Host: target, Header: http.Header{}, Body: body}
	response, err := transport.RoundTrip(request.WithContext(ctx))
	if err != nil {
		return "refused: " + err.Error()
	}
	defer response.Body.Close()
	word, err := bufio.NewReader(response.Body).ReadString(' ')
	if response.StatusCode != http.StatusOK || err != nil {
		return fmt.Sprint("refused: ", response.Status, " ", err)
	}
	return strings.TrimSpace(word)
}

func TestWhatAServerRefuses(t *testing.T) {
	w := startWorld(t, strict+onlyCart+noAdmin)
	greeter, web := net.JoinHostPort(w.web.ip4, greeterPort), url("http", w.web.ip4, httpPort)

	t.Log("Plaintext to STRICT.")
	stranger := w.stranger.Bystander()
	for _, to := range []string{web, "tcp://" + greeter, url("tcp", w.web.ip6, greeterPort)} {
		contains(t, stranger.Expect(to, failed).Error, "connection refused")
	}
	w.b.Bystander().Expect(web, failed)
	w.b.awaitRecord("policy=shop/mode", "reason=denied", w.stranger.ip4)
	w.b.awaitDenials("mode")

	t.Log("Tunnels of a plain client.")
	good := issue(t, w.ca, "cart", time.Hour)
	if got := w.stranger.connect(good, w.web.ip4, greeter); got != secret {
		t.Fatalf("a good certificate: got %s", got)
	}
	for what, got := range map[string]string{
		"no certificate":         w.stranger.connect(new(tls.Certificate), w.web.ip4, greeter),
		"a foreign root":         w.stranger.connect(issue(t, identitytest.NewCA(t), "cart", time.Hour), w.web.ip4, greeter),
		"an expired certificate": w.stranger.connect(issue(t, w.ca, "cart", -time.Hour), w.web.ip4, greeter),
		"another identity":       w.stranger.connect(issue(t, w.ca, "thief", time.Hour), w.web.ip4, greeter),
		"another pod's address":  w.stranger.connect(good, w.web.ip4, net.JoinHostPort(w.open.ip4, greeterPort)),
		"by way of another pod":  w.stranger.connect(good, w.open.ip4, greeter),
		"loopback":               w.stranger.connect(good, w.web.ip4, "127.0.0.1:"+greeterPort),
		"the tunnel itself":      w.stranger.connect(good, w.web.ip4, net.JoinHostPort(w.web.ip4, tunnelPort)),
	} {
		if !strings.HasPrefix(got, "refused: ") {
			t.Errorf("%s: got %s", what, got)
		}
	}

	t.Log("Callers that a policy denies.")
	cart, thief := w.cart.client(), w.thief.client()
	cart.Expect(web, secret)
	thief.Expect(web, "403")
	thief.Expect(url("tcp", webIP, greeterPort), failed)
	if got := w.thief.callGRPC(net.JoinHostPort(webIP, grpcPort)); strings.Contains(got, secret) {
		t.Errorf("gRPC: got %s", got)
	}
	w.b.awaitRecord("policy=shop/only-cart", "identity="+identitytest.Name("thief"))
	w.b.awaitDenials("only-cart")
	if _, access := w.thief.explain(web); access.Allowed || access.Policy != "shop/only-cart" {
		t.Errorf("explain says %+v", access)
	}

	t.Log("A denied path in other spellings.")
	for _, path := range []string{"/admin", "//admin", "/x/../admin", "/./admin", "/%61dmin", "/%2561dmin", "/admin;x=1", "/admin?x=1", "/x/..%2fadmin", "/admin/users"} {
		for _, scheme := range []string{"http", "h2c"} {
			if r := cart.Send(harness.Request{URL: url(scheme, w.web.ip4, httpPort) + path}); !r.Only("403") && !r.Only("400") {
				t.Errorf("%s %s: got %+v", scheme, path, r)
			}
		}
	}

	t.Log("An identity that the client claims in a header.")
	claim := http.Header{"X-Forwarded-Client-Cert": {"By=x;URI=" + identitytest.Name("cart")}, "X-Forwarded-For": {w.cart.ip4}}
	if r := thief.Send(harness.Request{URL: web, Header: claim}); !r.Only("403") {
		t.Errorf("got %+v", r)
	}
	claim.Set("X-Forwarded-Client-Cert", "URI="+identitytest.Name("root"))
	r := cart.Send(harness.Request{URL: web + "/xfcc", Header: claim})
	for seen := range r.Answers {
		if !strings.Contains(seen, "URI="+identitytest.Name("cart")) || strings.Contains(seen, "sa/root") {
			t.Errorf("the server was told %+v", r)
		}
	}
	w.enforce(noAdmin)
	if r := stranger.Send(harness.Request{URL: web + "/xfcc", Header: claim}); !r.Only("none") || r.Sources[w.stranger.ip4] != 1 {
		t.Errorf("in no tunnel: got %+v", r)
	}
}

func TestWhichServersACallerRefuses(t *testing.T) {
	w := newWorld(t)
	w.write(policyFile, strict)
	w.a.start()

	// A plain HBONE server on net/http stands where the pod should be.
	var proves atomic.Pointer[tls.Certificate]
	var reached atomic.Int64
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(w.ca[identity.RootsFile])
	server := &http.Server{
		ErrorLog:  slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
		TLSConfig: &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: roots, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return proves.Load(), nil }},
		Handler: http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			reached.Add(1)
			fmt.Fprintf(rw, "%s,%s,%s %s\n", r.Method, r.Host, r.TLS.PeerCertificates[0].URIs[0], r.RemoteAddr)
		}),
	}
	listener := w.web.Listen(":" + tunnelPort)
	go func() { _ = server.ServeTLS(listener, "", "") }()
	t.Cleanup(func() { _ = server.Close() })
	plain := w.web.TCP("plain", ":"+greeterPort)

	cart := w.cart.client()
	for _, cert := range []*tls.Certificate{issue(t, w.ca, "open", time.Hour), issue(t, identitytest.NewCA(t), "web", time.Hour), issue(t, w.ca, "web", -time.Hour)} {
		proves.Store(cert)
		cart.Expect(url("tcp", webIP, greeterPort), failed)
		cart.Expect(url("tcp", w.web.ip4, greeterPort), failed)
	}
	if reached.Load()+plain.Hits.Load() > 0 {
		t.Errorf("%d requests reached a wrong server, and %d connections went in the clear", reached.Load(), plain.Hits.Load())
	}
	proves.Store(issue(t, w.ca, "web", time.Hour))
	cart.Await(url("tcp", w.web.ip4, greeterPort), "CONNECT,"+net.JoinHostPort(w.web.ip4, greeterPort)+","+identitytest.Name("cart"))
}
