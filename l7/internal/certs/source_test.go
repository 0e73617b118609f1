package certs

import (
	"bytes"
	"crypto/tls"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"shunt/config/model"
	"shunt/l7/internal/certs/certtest"
)

// put writes a file, and spares the test the wait for the next look at it.
func put(t *testing.T, s *source, file string, data []byte) {
	t.Helper()
	if err := os.WriteFile(file, data, 0o600); err != nil {
		t.Fatal(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.checked = s.checked.Add(-recheckInterval)
}

func TestReloadKeepsTheLastGoodVersion(t *testing.T) {
	middle := certtest.NewCA(t, "ca").Intermediate(t, "middle")
	first, second := middle.Issue(t, "first"), middle.Issue(t, "second")
	certificate, key := filepath.Join(t.TempDir(), "tls.crt"), filepath.Join(t.TempDir(), "tls.key")
	settings := &model.ServerTLS{Credentials: []model.Credential{{Certificate: model.PEM{File: certificate}, Key: model.PEM{File: key}}}}
	var logged bytes.Buffer
	server := NewServer(settings, nil, slog.New(slog.NewTextHandler(&logged, nil)))
	source := server.sources[0]
	wantServed := func(server *Server, want string) {
		t.Helper()
		state, _, err := handshake(t, &tls.Config{InsecureSkipVerify: true}, server.Config())
		wantError(t, err, "")
		if chain := state.PeerCertificates; chain[0].Subject.CommonName != want || len(chain) != 2 {
			t.Fatalf("got %s in a chain of %d, want %s and its issuer", chain[0].Subject, len(chain), want)
		}
	}

	wantError(t, server.Err(), "certificate "+certificate+": no such file")
	_, _, err := handshake(t, &tls.Config{InsecureSkipVerify: true}, server.Config())
	wantError(t, err, "no such file")

	put(t, source, certificate, first.CertPEM)
	put(t, source, key, first.KeyPEM)
	wantServed(server, "first")
	put(t, source, certificate, first.CertPEM[:len(first.CertPEM)-100])
	wantServed(server, "first")
	put(t, source, certificate, second.CertPEM) // The key has not followed yet.
	wantServed(server, "first")
	wantServed(NewServer(settings, nil, quiet), "first") // As after a change of rules.
	put(t, source, key, second.KeyPEM[:100])
	wantServed(server, "first")
	put(t, source, key, second.KeyPEM)
	wantServed(server, "second")

	if !strings.Contains(logged.String(), "does not match") {
		t.Errorf("the mismatch was not logged:\n%s", &logged)
	}
	for _, id := range []*certtest.Identity{first, second} {
		if strings.Contains(logged.String(), strings.Split(string(id.KeyPEM), "\n")[1]) {
			t.Errorf("a key was logged:\n%s", &logged)
		}
	}
}

func TestRevocationReachesResumedSessions(t *testing.T) {
	ca := certtest.NewCA(t, "ca")
	client, credential := ca.Issue(t, "client"), ca.Issue(t, "server").Credential(ca)
	credential.CRL.File = filepath.Join(t.TempDir(), "ca.crl")
	server := NewServer(&model.ServerTLS{Credentials: []model.Credential{credential}, ClientAuth: model.RequiredClientCertificate}, nil, quiet)
	config := &tls.Config{ServerName: "server", RootCAs: ca.Pool(), Certificates: client.TLS(t), ClientSessionCache: tls.NewLRUClientSessionCache(1)}

	put(t, server.sources[0], credential.CRL.File, ca.Revoke(t))
	for i := range 2 {
		if state, _, err := handshake(t, config, server.Config()); err != nil || state.DidResume != (i == 1) {
			t.Fatalf("handshake %d: resumed %t, %v", i, state.DidResume, err)
		}
	}
	put(t, server.sources[0], credential.CRL.File, ca.Revoke(t, client))
	_, _, err := handshake(t, config, server.Config())
	wantError(t, err, "is revoked")
}

func TestUnusableFilesFailClosed(t *testing.T) {
	id := certtest.NewCA(t, "ca").Issue(t, "a")
	fifo := filepath.Join(t.TempDir(), "fifo")
	if err := syscall.Mkfifo(fifo, 0o600); err != nil {
		t.Fatal(err)
	}
	for want, credential := range map[string]model.Credential{
		"CA certificates /missing.pem: no such file": {CA: model.PEM{File: "/missing.pem"}},
		"not a regular file":                         {CA: model.PEM{File: fifo}},
		"no PEM block of type CERTIFICATE":           {CA: model.PEM{Data: id.KeyPEM}},
		"revocation list of the Secret s":            {CRL: model.PEM{Data: []byte("text")}, Secret: "s"},
		"must be given together":                     {Certificate: model.PEM{Data: id.CertPEM}},
		"private key: PEM text was given":            {Certificate: model.PEM{Data: id.CertPEM}, Key: model.PEM{File: string(id.KeyPEM)}},
	} {
		_, err := NewClient(&model.ClientTLS{Credential: credential}, quiet).Config("a", nil)
		wantError(t, err, want)
		if strings.Contains(err.Error(), "BEGIN") {
			t.Errorf("the error quotes PEM text: %v", err)
		}
	}
}
