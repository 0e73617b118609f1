// Package certtest issues certificates for tests.
package certtest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"net/url"
	"strings"
	"testing"
	"time"

	"shunt/config/model"
)

// Identity is a certificate with its key.
type Identity struct {
	Leaf *x509.Certificate
	// CertPEM has the leaf and then its issuers, but for the root.
	CertPEM, KeyPEM []byte

	key    *ecdsa.PrivateKey
	isRoot bool
}

// NewCA returns a self-signed authority.
func NewCA(t testing.TB, name string) *Identity { return issue(t, nil, authority(name)) }

// Intermediate returns an authority under this one.
func (ca *Identity) Intermediate(t testing.TB, name string) *Identity {
	return issue(t, ca, authority(name))
}

func authority(name string) *x509.Certificate {
	return &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	}
}

// Issue returns a certificate for servers and clients. A name is a DNS name, an IP address, a URI or an email address.
func (ca *Identity) Issue(t testing.TB, names ...string) *Identity {
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: names[0]}, KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, name := range names {
		switch {
		case net.ParseIP(name) != nil:
			template.IPAddresses = append(template.IPAddresses, net.ParseIP(name))
		case strings.Contains(name, "://"):
			uri, err := url.Parse(name)
			check(t, err)
			template.URIs = append(template.URIs, uri)
		case strings.Contains(name, "@"):
			template.EmailAddresses = append(template.EmailAddresses, name)
		default:
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	return issue(t, ca, template)
}

func issue(t testing.TB, ca *Identity, template *x509.Certificate) *Identity {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	id := &Identity{Leaf: template, key: key, isRoot: ca == nil}
	if ca == nil {
		ca = id
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	der, err := x509.CreateCertificate(rand.Reader, template, ca.Leaf, &key.PublicKey, ca.key)
	check(t, err)
	id.Leaf, err = x509.ParseCertificate(der)
	check(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(t, err)
	id.KeyPEM = pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})
	id.CertPEM = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	if !ca.isRoot {
		id.CertPEM = append(id.CertPEM, ca.CertPEM...)
	}
	return id
}

// Revoke returns a revocation list in PEM.
func (ca *Identity) Revoke(t testing.TB, revoked ...*Identity) []byte {
	list := &x509.RevocationList{Number: ca.Leaf.SerialNumber, ThisUpdate: time.Now(), NextUpdate: time.Now().Add(time.Hour)}
	for _, id := range revoked {
		entry := x509.RevocationListEntry{SerialNumber: id.Leaf.SerialNumber, RevocationTime: time.Now()}
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, entry)
	}
	der, err := x509.CreateRevocationList(rand.Reader, list, ca.Leaf, ca.key)
	check(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der})
}

// Pool returns a pool with this certificate alone.
func (ca *Identity) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(ca.Leaf)
	return pool
}

// TLS returns the identity as the Certificates of a tls.Config.
func (id *Identity) TLS(t testing.TB) []tls.Certificate {
	pair, err := tls.X509KeyPair(id.CertPEM, id.KeyPEM)
	check(t, err)
	return []tls.Certificate{pair}
}

// Credential returns the identity with the authority that it trusts. Either may be nil.
func (id *Identity) Credential(trusted *Identity) (c model.Credential) {
	if id != nil {
		c.Certificate.Data, c.Key.Data = id.CertPEM, id.KeyPEM
	}
	if trusted != nil {
		c.CA.Data = trusted.CertPEM
	}
	return c
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
