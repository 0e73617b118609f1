package certs

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"strings"
	"testing"

	"shunt/config/model"
	"shunt/l7/internal/certs/certtest"
)

var quiet = slog.New(slog.DiscardHandler)

// handshake connects two configurations, and returns the state at each end and the errors of both.
func handshake(t *testing.T, client, server *tls.Config) (atClient, atServer tls.ConnectionState, err error) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	served := make(chan error, 1)
	go func() {
		conn, err := listener.Accept()
		if err == nil {
			secure := tls.Server(conn, server)
			_, err = secure.Write([]byte("hello"))
			atServer = secure.ConnectionState()
			secure.Close()
		}
		served <- err
	}()
	conn, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	secure := tls.Client(conn, client)
	_, err = io.ReadAll(secure)
	secure.Close()
	err = errors.Join(err, <-served)
	return secure.ConnectionState(), atServer, err
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if want == "" && err != nil || want != "" && (err == nil || !strings.Contains(err.Error(), want)) {
		t.Fatalf("got error %v, want %q", err, want)
	}
}

func TestClient(t *testing.T) {
	ca, other := certtest.NewCA(t, "ca"), certtest.NewCA(t, "other")
	middle := ca.Intermediate(t, "middle")
	server := middle.Issue(t, "api.example.com", "*.wild.example.com", "spiffe://cluster.local/ns/a/sa/b", "10.0.0.1", "ops@example.com")
	names := func(names ...string) func(*model.ClientTLS) {
		return func(c *model.ClientTLS) { c.SubjectAltNames = names }
	}
	for name, tc := range map[string]struct {
		change         func(*model.ClientTLS)
		host, sni, err string
	}{
		"CA alone":             {change: names()},
		"wrong CA":             {change: func(c *model.ClientTLS) { c.CA.Data = other.CertPEM }, err: "unknown authority"},
		"system roots":         {change: func(c *model.ClientTLS) { c.CA.Data = nil }, err: "x509"},
		"skip":                 {change: func(c *model.ClientTLS) { c.CA.Data, c.SkipVerify, c.VerifyName = nil, true, true }},
		"DNS name":             {change: names("nope", "API.example.com")},
		"URI":                  {change: names("spiffe://cluster.local/ns/a/sa/b")},
		"IP":                   {change: names("10.0.0.1")},
		"email":                {change: names("ops@example.com")},
		"under a wildcard":     {change: names("a.wild.example.com")},
		"the wildcard itself":  {change: names("*.wild.example.com")},
		"two under a wildcard": {change: names("a.b.wild.example.com"), err: "not for any of"},
		"above a wildcard":     {change: names("wild.example.com"), err: "not for any of"},
		"URI under a wildcard": {change: names("spiffe://a.wild.example.com"), err: "not for any of"},
		"wrong URI":            {change: names("spiffe://cluster.local/ns/a/sa/c"), err: "not for any of"},
		"SNI":                  {change: func(c *model.ClientTLS) { c.SNI, c.AutoSNI = "given.test", true }, sni: "given.test"},
		"automatic SNI":        {change: func(c *model.ClientTLS) { c.AutoSNI, c.VerifyName = true, true }, host: "API.example.com:443", sni: "api.example.com"},
		"wrong name":           {change: func(c *model.ClientTLS) { c.AutoSNI, c.VerifyName = true, true }, host: "evil.test", err: "not evil.test"},
		"name without SNI":     {change: func(c *model.ClientTLS) { c.VerifyName = true }, host: "10.0.0.1:443"},
		"no name to verify":    {change: func(c *model.ClientTLS) { c.AutoSNI, c.VerifyName = true, true }, host: "*.example.com", err: "no server name"},
		"names replace the SNI": {change: func(c *model.ClientTLS) {
			c.SNI, c.VerifyName, c.SubjectAltNames = "x.test", true, []string{"10.0.0.1"}
		}, sni: "x.test"},
		"certificate pin":       {change: func(c *model.ClientTLS) { c.CertificateHashes = [][32]byte{{}, sha256.Sum256(server.Leaf.Raw)} }},
		"key pin":               {change: func(c *model.ClientTLS) { c.KeyHashes = [][32]byte{sha256.Sum256(server.Leaf.RawSubjectPublicKeyInfo)} }},
		"wrong pin":             {change: func(c *model.ClientTLS) { c.SkipVerify, c.KeyHashes = true, [][32]byte{{}} }, err: "no pinned hash"},
		"revoked":               {change: func(c *model.ClientTLS) { c.CRL.Data = middle.Revoke(t, server) }, err: "is revoked"},
		"issuer revoked":        {change: func(c *model.ClientTLS) { c.CRL.Data = ca.Revoke(t, middle) }, err: "is revoked"},
		"revoked by a stranger": {change: func(c *model.ClientTLS) { c.CRL.Data = other.Revoke(t, server) }},
		"version too old":       {change: func(c *model.ClientTLS) { c.MaxVersion = tls.VersionTLS11 }, err: "version"},
	} {
		t.Run(name, func(t *testing.T) {
			settings := &model.ClientTLS{Credential: model.Credential{CA: model.PEM{Data: ca.CertPEM}}}
			tc.change(settings)
			config, err := NewClient(settings, quiet).Config(cmp.Or(tc.host, "unrelated.test"), nil)
			wantError(t, err, "")
			_, seen, err := handshake(t, config, &tls.Config{Certificates: server.TLS(t)})
			wantError(t, err, tc.err)
			if err == nil && seen.ServerName != tc.sni {
				t.Errorf("the server saw the name %q, want %q", seen.ServerName, tc.sni)
			}
		})
	}
}

func TestServerAuthenticatesClients(t *testing.T) {
	ca, other := certtest.NewCA(t, "ca"), certtest.NewCA(t, "other")
	server, good, stranger := ca.Issue(t, "server"), ca.Issue(t, "spiffe://td/good"), other.Issue(t, "spiffe://td/good")
	optional := func(s *model.ServerTLS) { s.ClientAuth = model.OptionalClientCertificate }
	pinOnly := func(s *model.ServerTLS) {
		s.Credentials[0].CA, s.CertificateHashes = model.PEM{}, [][32]byte{sha256.Sum256(stranger.Leaf.Raw)}
	}
	for name, tc := range map[string]struct {
		change func(*model.ServerTLS)
		client *certtest.Identity
		err    string
	}{
		"good":                {client: good},
		"missing":             {err: "certificate required"},
		"wrong CA":            {client: stranger, err: "unknown authority"},
		"optional, missing":   {change: optional},
		"optional, wrong CA":  {change: optional, client: stranger, err: "unknown authority"},
		"right name":          {change: func(s *model.ServerTLS) { s.SubjectAltNames = []string{"spiffe://td/good"} }, client: good},
		"wrong name":          {change: func(s *model.ServerTLS) { s.SubjectAltNames = []string{"spiffe://td/x"} }, client: good, err: "not for any of"},
		"revoked":             {change: func(s *model.ServerTLS) { s.Credentials[0].CRL.Data = ca.Revoke(t, good) }, client: good, err: "is revoked"},
		"pin alone":           {change: pinOnly, client: stranger},
		"wrong pin":           {change: pinOnly, client: good, err: "no pinned hash"},
		"nothing to trust in": {change: func(s *model.ServerTLS) { s.Credentials[0].CA = model.PEM{} }, client: good, err: "no CA"},
	} {
		t.Run(name, func(t *testing.T) {
			settings := &model.ServerTLS{Credentials: []model.Credential{server.Credential(ca)}, ClientAuth: model.RequiredClientCertificate}
			if tc.change != nil {
				tc.change(settings)
			}
			config, err := NewClient(&model.ClientTLS{Credential: tc.client.Credential(ca)}, quiet).Config("", nil)
			wantError(t, err, "")
			_, _, err = handshake(t, config, NewServer(settings, nil, quiet).Config())
			wantError(t, err, tc.err)
		})
	}
}

func TestServerPicksCertificateByName(t *testing.T) {
	ca := certtest.NewCA(t, "ca")
	server := NewServer(&model.ServerTLS{Credentials: []model.Credential{
		ca.Issue(t, "a.test").Credential(nil),
		{Certificate: model.PEM{File: "/missing.crt"}, Key: model.PEM{File: "/missing.key"}},
		ca.Issue(t, "*.b.test").Credential(nil),
	}}, nil, quiet)
	for sni, want := range map[string]string{"a.test": "a.test", "x.b.test": "*.b.test", "unknown.test": "a.test", "": "a.test"} {
		state, _, err := handshake(t, &tls.Config{ServerName: sni, InsecureSkipVerify: true}, server.Config())
		wantError(t, err, "")
		if got := state.PeerCertificates[0].Subject.CommonName; got != want {
			t.Errorf("%q got the certificate of %s, want %s", sni, got, want)
		}
	}
}

func TestParametersAndResumption(t *testing.T) {
	const suite = tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384
	ca := certtest.NewCA(t, "ca")
	credentials := []model.Credential{ca.Issue(t, "a.test").Credential(nil)}
	narrow := model.TLSParameters{MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{suite}, ALPN: []string{"own"}}
	for _, side := range []string{"client", "server", "neither"} {
		clientSettings := &model.ClientTLS{Credential: model.Credential{CA: model.PEM{Data: ca.CertPEM}}, SNI: "a.test"}
		serverSettings := &model.ServerTLS{Credentials: credentials}
		switch side {
		case "client":
			clientSettings.TLSParameters = narrow
		case "server":
			serverSettings.TLSParameters = narrow
		}
		alpn := []string{"h2", "own"}
		client, server := NewClient(clientSettings, quiet), NewServer(serverSettings, alpn, quiet)
		for i, server := range []*Server{server, server, NewServer(serverSettings, alpn, quiet)} {
			config, _ := client.Config("", alpn)
			state, _, err := handshake(t, config, server.Config())
			wantError(t, err, "")
			narrowed := state.Version == tls.VersionTLS12 && state.CipherSuite == suite && state.NegotiatedProtocol == "own"
			if narrowed != (side != "neither") || state.DidResume != (i == 1) {
				t.Errorf("%s narrowed, handshake %d: version %x, suite %x, protocol %s, resumed %t",
					side, i, state.Version, state.CipherSuite, state.NegotiatedProtocol, state.DidResume)
			}
		}
	}
	strict := NewServer(&model.ServerTLS{Credentials: credentials, TLSParameters: model.TLSParameters{MinVersion: tls.VersionTLS13}}, nil, quiet)
	_, _, err := handshake(t, &tls.Config{MaxVersion: tls.VersionTLS12, InsecureSkipVerify: true}, strict.Config())
	wantError(t, err, "version")
}
