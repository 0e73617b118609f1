package identity

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spiffe/go-spiffe/v2/svid/x509svid"
)

// baseConfig resumes no session, so that each connection is held to the certificates and roots of its own time.
func baseConfig() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS13, NextProtos: []string{"h2"}, SessionTicketsDisabled: true}
}

// ClientConfig connects as own, to a server that has one of some names. With none, it accepts no server.
// It follows renewals and changes of the roots, so it can be kept.
func (s *Store) ClientConfig(own string, servers ...string) *tls.Config {
	config := baseConfig()
	config.GetClientCertificate = func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return s.Certificate(request.Context(), own)
	}
	config.InsecureSkipVerify = true // Go's own check wants a DNS name. VerifyConnection takes its place.
	config.VerifyConnection = func(state tls.ConnectionState) error {
		peer, _, err := s.Verify(state.PeerCertificates)
		if err == nil && !slices.Contains(servers, peer) {
			return fmt.Errorf("the server is %s, and should be %s", peer, strings.Join(servers, " or "))
		}
		return err
	}
	return config
}

// ServerConfig serves as own, to any client of the trust domain. It too can be kept.
func (s *Store) ServerConfig(own string) *tls.Config {
	config := baseConfig()
	config.GetCertificate = func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) { return s.Certificate(hello.Context(), own) }
	config.ClientAuth = tls.RequireAnyClientCert
	config.VerifyConnection = func(state tls.ConnectionState) error {
		_, _, err := s.Verify(state.PeerCertificates)
		return err
	}
	return config
}

// Verify checks a peer's chain against the roots in force, and returns its name and when it stops being valid.
// A connection that lasts should end by then, and be checked again when the roots change.
func (s *Store) Verify(chain []*x509.Certificate) (name string, until time.Time, err error) {
	s.mu.Lock()
	roots := s.roots
	s.mu.Unlock()
	if roots == nil {
		return "", until, errNoRoots
	}
	id, paths, err := x509svid.Verify(chain, roots)
	if err != nil {
		return "", until, fmt.Errorf("the peer's certificate is refused: %w", err)
	}
	return id.String(), expiry(longestLived(paths)), nil
}

func longestLived(paths [][]*x509.Certificate) []*x509.Certificate {
	return slices.MaxFunc(paths, func(a, b []*x509.Certificate) int { return expiry(a).Compare(expiry(b)) })
}
