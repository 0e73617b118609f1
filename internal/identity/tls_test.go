package identity_test

import (
	"crypto/tls"
	"crypto/x509"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"shunt/internal/identity/identitytest"
)

func TestMutualTLS(t *testing.T) {
	ca := identitytest.NewCA(t)
	a, b := identitytest.Run(t, inFiles(t, ca, time.Hour), "web"), identitytest.Run(t, inFiles(t, ca, time.Hour), "db")
	// Neither has its certificate yet, so the handshake waits for both.
	state, err := exchange(t, a.ClientConfig(web, identitytest.Name("other"), db), b.ServerConfig(db))
	must(t, err)
	peer, until, err := b.Verify(state.PeerCertificates)
	if peer != web || !until.Equal(infoOf(t, a, web).Expires) || state.Version != tls.VersionTLS13 || state.NegotiatedProtocol != "h2" {
		t.Errorf("got %s until %v, %v, version %x and protocol %q", peer, until, err, state.Version, state.NegotiatedProtocol)
	}
}

func TestPeersThatAreRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca := identitytest.NewCA(t)
		authority, foreign := ca.Authority(t), identitytest.NewCA(t).Authority(t)
		id := spiffeid.RequireFromString(db)
		expired := authority.Issue(id, time.Minute).ForTLS()
		pass(2 * time.Minute)
		store := identitytest.Run(t, inFiles(t, ca, time.Hour), "web", "db")
		must(t, call(t, store, store))
		itself, err := tls.X509KeyPair(ca["tls.crt"], ca["tls.key"])
		must(t, err)
		stolen := authority.Issue(id, time.Hour).ForTLS()
		stolen.PrivateKey = expired.PrivateKey

		bare := func(cert *tls.Certificate) *tls.Config {
			return &tls.Config{InsecureSkipVerify: true, Certificates: []tls.Certificate{*cert}, ClientAuth: tls.RequestClientCert}
		}
		for want, cert := range map[string]*tls.Certificate{
			"":                  authority.Issue(id, time.Hour).ForTLS(),
			"unknown authority": foreign.Issue(id, time.Hour).ForTLS(),
			"expired":           expired,
			"CA flag":           &itself,
			"invalid signature": stolen,
			`"elsewhere"`:       authority.Issue(spiffeid.RequireFromString("spiffe://elsewhere/ns/shop/sa/db"), time.Hour).ForTLS(),
		} {
			_, asClient := exchange(t, bare(cert), store.ServerConfig(db))
			_, asServer := exchange(t, store.ClientConfig(web, db), bare(cert))
			for _, err := range []error{asClient, asServer} {
				if want == "" {
					must(t, err)
				} else {
					fails(t, err, want)
				}
			}
		}
		_, err = exchange(t, store.ClientConfig(web, db), store.ServerConfig(web))
		fails(t, err, "the server is "+web+", and should be "+db)
		_, err = exchange(t, store.ClientConfig(web), store.ServerConfig(db))
		fails(t, err, "the server is "+db)
		_, err = exchange(t, &tls.Config{InsecureSkipVerify: true}, store.ServerConfig(db))
		fails(t, err, "didn't provide a certificate")
		old := bare(authority.Issue(id, time.Hour).ForTLS())
		old.MaxVersion = tls.VersionTLS12
		_, err = exchange(t, old, store.ServerConfig(db))
		fails(t, err, "unsupported versions")
		_, _, err = store.Verify([]*x509.Certificate{})
		fails(t, err, "empty")
	})
}

func TestNoSessionIsResumed(t *testing.T) {
	store := identitytest.Run(t, inFiles(t, identitytest.NewCA(t), time.Hour), "web", "db")
	client, server := store.ClientConfig(web, db), store.ServerConfig(db)
	client.SessionTicketsDisabled, client.ClientSessionCache, client.ServerName = false, tls.NewLRUClientSessionCache(1), "db"
	for range 2 {
		if state, err := exchange(t, client, server); err != nil || state.DidResume {
			t.Fatalf("resumed: %v, %v", state.DidResume, err)
		}
	}
}
