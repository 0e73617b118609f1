package identity

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
)

// The names of the files, which are those of a Kubernetes TLS Secret.
const (
	CertFile  = "tls.crt"
	KeyFile   = "tls.key"
	RootsFile = "ca.crt"
)

const certificateBlock = "CERTIFICATE"

// ParseCertificates reads one or more. A damaged one is an error, where encoding/pem would skip it: a root must not go missing unnoticed.
func ParseCertificates(text []byte) (certs []*x509.Certificate, err error) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != certificateBlock {
			return nil, fmt.Errorf("block %d is a %q, and only certificates belong here", len(certs)+1, block.Type)
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("certificate %d: %w", len(certs)+1, err)
		}
		certs = append(certs, cert)
	}
	switch {
	case bytes.Count(text, []byte("-----BEGIN")) > len(certs):
		return nil, errors.New("a certificate is cut short or damaged")
	case len(certs) == 0:
		return nil, errors.New("no certificate in PEM form")
	}
	return certs, nil
}

// EncodeCertificates undoes ParseCertificates.
func EncodeCertificates(certs ...*x509.Certificate) (text []byte) {
	for _, cert := range certs {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: certificateBlock, Bytes: cert.Raw})...)
	}
	return text
}

// Fingerprint is the start of a certificate's SHA-256 sum, which tells roots of one subject apart.
func Fingerprint(cert *x509.Certificate) string {
	sum := sha256.Sum256(cert.Raw)
	return hex.EncodeToString(sum[:8])
}

// NewKey makes a key of the kind that shunt has certified.
func NewKey() (*ecdsa.PrivateKey, error) { return ecdsa.GenerateKey(elliptic.P256(), rand.Reader) }
