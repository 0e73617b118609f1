package identity

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/x509bundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"
)

// MaxBatch bounds the names in one call of Source.Issue.
const MaxBatch = 128

// Source is where certificates and roots come from. Its two methods run side by side.
type Source interface {
	// Follow reports the Trust once it is known, and again when it changes, until ctx ends.
	// After an error the last one stays in force, and the next report ends the error.
	Follow(ctx context.Context, report func(Trust, error))
	// Issue returns a result for each name. The roots are those in force, by which it can check a server.
	Issue(ctx context.Context, roots *x509bundle.Bundle, ids []spiffeid.ID) []Issued
}

// Trust is what a Source says of all its certificates.
type Trust struct {
	Roots []*x509.Certificate
	// Edition changes when the certificates should be replaced early, as when another CA signs.
	// They then are, at random times within Spread.
	Edition string
	Spread  time.Duration
}

// Issued is a certificate and its key, or the reason why there is none.
type Issued struct {
	Chain []*x509.Certificate
	Key   crypto.Signer
	// Edition is that of the Trust which it belongs to.
	Edition string
	Err     error
}

// ForTLS returns the certificate as crypto/tls takes it.
func (i Issued) ForTLS() *tls.Certificate {
	cert := &tls.Certificate{PrivateKey: i.Key, Leaf: i.Chain[0]}
	for _, link := range i.Chain {
		cert.Certificate = append(cert.Certificate, link.Raw)
	}
	return cert
}
