package chaos

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"testing"
	"time"

	"shunt/config/model"
	workloads "shunt/internal/identity"
	"shunt/internal/identity/identitytest"
)

// identity is the certificate of the gateways and of the backends. Nobody verifies it.
type identity struct {
	certificate tls.Certificate
	// file holds it and its key.
	file string
	// store has the certificates of the tunnel's two ends.
	store *workloads.Store
}

func newIdentity(t *testing.T) *identity {
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(err)
	template := &x509.Certificate{DNSNames: []string{"app.test"}, NotAfter: time.Now().AddDate(1, 0, 0)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(err)
	id := &identity{certificate: tls.Certificate{Certificate: [][]byte{certificate}, PrivateKey: key}, file: filepath.Join(t.TempDir(), "app.pem")}
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...)
	must(os.WriteFile(id.file, text, 0o600))

	id.store = identitytest.Run(t, &workloads.CAFiles{Domain: identitytest.Domain, Dir: identitytest.NewCA(t).Write(t, t.TempDir()), Lifetime: 24 * time.Hour})
	for _, c := range []model.Caller{caller, pod, {Namespace: "default"}} { // The last is a Gateway.
		_, err := id.store.Hold(c.Namespace, c.Account(), true)
		must(err)
	}
	return id
}

// config serves either end.
func (id *identity) config(p protocol) *tls.Config {
	c := &tls.Config{Certificates: []tls.Certificate{id.certificate}, ServerName: "app.test", InsecureSkipVerify: true, CurvePreferences: []tls.CurveID{tls.CurveP256}}
	if p == h2 {
		c.NextProtos = []string{"h2"}
	}
	return c
}
