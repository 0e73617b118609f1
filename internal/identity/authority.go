package identity

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net/url"
	"slices"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/x509bundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"
	"github.com/spiffe/go-spiffe/v2/svid/x509svid"
)

const (
	// clockSkew is how far a certificate is dated back, at most, for peers whose clocks are behind.
	clockSkew     = 5 * time.Minute
	authorityLife = 10 * 365 * 24 * time.Hour
)

// layout names a CA's files.
type layout struct{ cert, key, chain, roots string }

var (
	usualLayout = layout{cert: CertFile, key: KeyFile, roots: RootsFile}
	// istioLayout is that of istiod's Secret "cacerts".
	istioLayout = layout{cert: "ca-cert.pem", key: "ca-key.pem", chain: "cert-chain.pem", roots: "root-cert.pem"}
)

// Authority is a CA that can sign. It is immutable.
type Authority struct {
	// Roots are all that are trusted, which during a rotation is more than its own.
	Roots []*x509.Certificate
	cert  *x509.Certificate
	key   crypto.PrivateKey
	// intermediates go with each certificate.
	intermediates []*x509.Certificate
}

// NewAuthority returns the files of a new root CA.
func NewAuthority(domain spiffeid.TrustDomain) (map[string][]byte, error) {
	key, err := NewKey()
	if err != nil {
		return nil, err
	}
	now := time.Now()
	template := &x509.Certificate{
		Subject: pkix.Name{Organization: []string{domain.Name()}, CommonName: "shunt root"}, URIs: []*url.URL{domain.ID().URL()},
		NotBefore: now.Add(-clockSkew), NotAfter: now.Add(authorityLife),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	cert := EncodeCertificates(&x509.Certificate{Raw: der})
	return map[string][]byte{CertFile: cert, RootsFile: cert, KeyFile: pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})}, err
}

// LoadAuthority reads a CA from its files, by name, and checks that its roots accept what it signs.
func LoadAuthority(domain spiffeid.TrustDomain, files map[string][]byte) (*Authority, error) {
	names := usualLayout
	if files[names.key] == nil && files[istioLayout.key] != nil {
		names = istioLayout
	}
	for _, name := range []string{names.cert, names.key, names.roots} {
		if len(files[name]) == 0 {
			return nil, fmt.Errorf("%s is missing or empty: a CA is its certificate in %s, its key in %s, and the roots to trust in %s", name, names.cert, names.key, names.roots)
		}
	}
	parsed := map[string][]*x509.Certificate{}
	for _, name := range []string{names.cert, names.chain, names.roots} {
		if len(files[name]) == 0 {
			continue
		}
		var err error
		if parsed[name], err = ParseCertificates(files[name]); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	pair, err := tls.X509KeyPair(files[names.cert], files[names.key])
	if err != nil {
		return nil, fmt.Errorf("%s and %s: %w", names.cert, names.key, err)
	}
	a := &Authority{Roots: parsed[names.roots], cert: parsed[names.cert][0], key: pair.PrivateKey}
	if !a.cert.IsCA {
		return nil, fmt.Errorf("%s is not a CA's certificate: it lacks basicConstraints CA:TRUE", names.cert)
	}
	for _, cert := range slices.Concat(parsed[names.cert], parsed[names.chain]) {
		isRoot := bytes.Equal(cert.RawIssuer, cert.RawSubject) && cert.CheckSignatureFrom(cert) == nil
		if !isRoot && !slices.ContainsFunc(a.intermediates, cert.Equal) {
			a.intermediates = append(a.intermediates, cert)
		}
	}
	if err := a.try(domain); err != nil {
		return nil, fmt.Errorf("what %s signs is not valid by the roots in %s: %w", names.cert, names.roots, err)
	}
	return a, nil
}

func (a *Authority) try(domain spiffeid.TrustDomain) error {
	id, err := Name(domain, "default", "default")
	if err != nil {
		return err
	}
	issued := a.Issue(id, time.Hour)
	if issued.Err != nil {
		return issued.Err
	}
	_, _, err = x509svid.Verify(issued.Chain, x509bundle.FromX509Authorities(domain, a.Roots))
	return err
}

// Edition differs between CAs.
func (a *Authority) Edition() string { return Fingerprint(a.cert) }

// Sign certifies a key under a name, and returns the chain without its root. The certificate does not outlast the CA's own.
func (a *Authority) Sign(id spiffeid.ID, key crypto.PublicKey, lifetime time.Duration) ([]*x509.Certificate, error) {
	now := time.Now()
	if !now.Before(a.cert.NotAfter) {
		return nil, fmt.Errorf("the CA's certificate expired at %s", a.cert.NotAfter.Format(time.RFC3339))
	}
	// A certificate counts whole seconds, which this must not make shorter than asked.
	end := now.Add(lifetime + time.Second - 1).Truncate(time.Second)
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		URIs:      []*url.URL{id.URL()},
		NotBefore: now.Add(-min(clockSkew, lifetime/10)), NotAfter: earlier(end, a.cert.NotAfter),
		BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, a.cert, key, a.key)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return append([]*x509.Certificate{leaf}, a.intermediates...), err
}

// Issue is Sign for a new key.
func (a *Authority) Issue(id spiffeid.ID, lifetime time.Duration) Issued {
	key, err := NewKey()
	if err != nil {
		return Issued{Err: err}
	}
	chain, err := a.Sign(id, key.Public(), lifetime)
	return Issued{Chain: chain, Key: key, Edition: a.Edition(), Err: err}
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
