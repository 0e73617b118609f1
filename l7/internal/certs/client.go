package certs

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"strings"
	"sync"

	"shunt/config/model"
)

const sessionsPerClient = 32

// Client originates TLS to one destination. It is safe for concurrent use.
type Client struct {
	settings *model.ClientTLS
	source   *source

	mu sync.Mutex
	// sessions belong to one version of the files: a resumed session would
	// otherwise go on presenting a client certificate that has been replaced.
	sessions   tls.ClientSessionCache
	sessionsOf *material
}

// NewClient reads no file yet. Problems with files are logged once each.
func NewClient(settings *model.ClientTLS, log *slog.Logger) *Client {
	return &Client{settings: settings, source: sourceOf(settings.Credential, log)}
}

// ServerName returns the name that a connection for the host is verified
// against or announces. Connections with equal names can share a pool.
// The host is a request's, with or without a port, or the service's.
func (c *Client) ServerName(host string) string {
	s := c.settings
	if s.SNI != "" || !s.AutoSNI && !c.verifiesName() {
		return s.SNI
	}
	if i := strings.LastIndexByte(host, ':'); i > strings.LastIndexByte(host, ']') && net.ParseIP(host) == nil {
		host = host[:i]
	}
	if model.IsWildcard(host) {
		return ""
	}
	return strings.ToLower(strings.Trim(host, "[]."))
}

func (c *Client) verifiesName() bool {
	return c.settings.VerifyName && !c.settings.SkipVerify && len(c.settings.SubjectAltNames) == 0
}

// Config returns the configuration of one connection for the host. It offers
// the protocols of alpn unless the settings have their own.
func (c *Client) Config(host string, alpn []string) (*tls.Config, error) {
	m, err := c.source.current()
	if err != nil {
		return nil, err
	}
	name := c.ServerName(host)
	config := baseConfig(&c.settings.TLSParameters, alpn)
	if c.settings.SNI != "" || c.settings.AutoSNI {
		config.ServerName = name
	}
	config.ClientSessionCache = c.sessionCache(m)
	// The check of crypto/tls ties the chain to the server name. Ours replaces
	// it, and runs for resumed sessions too.
	config.InsecureSkipVerify = true
	config.VerifyConnection = func(state tls.ConnectionState) error { return c.verify(m, name, state.PeerCertificates) }
	if m.certificate != nil {
		// Send it even if the server's list of authorities does not name its issuer.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return m.certificate, nil }
	}
	return config, nil
}

func (c *Client) sessionCache(m *material) tls.ClientSessionCache {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sessionsOf != m {
		c.sessions, c.sessionsOf = tls.NewLRUClientSessionCache(sessionsPerClient), m
	}
	return c.sessions
}

func (c *Client) verify(m *material, name string, peer []*x509.Certificate) error {
	if len(peer) == 0 {
		return errors.New("the server sent no certificate")
	}
	if !c.settings.SkipVerify {
		if err := m.verifyChain(peer, x509.ExtKeyUsageServerAuth); err != nil {
			return err
		}
	}
	if c.verifiesName() {
		if name == "" {
			return errors.New("there is no server name to verify: set sni or subjectAltNames")
		}
		if err := peer[0].VerifyHostname(name); err != nil {
			return err
		}
	}
	return verifyIdentity(&c.settings.TLSParameters, peer[0])
}

func baseConfig(p *model.TLSParameters, alpn []string) *tls.Config {
	config := &tls.Config{MinVersion: p.MinVersion, MaxVersion: p.MaxVersion, NextProtos: alpn}
	if p.MinVersion == 0 && p.MaxVersion != 0 && p.MaxVersion < tls.VersionTLS12 {
		config.MinVersion = p.MaxVersion // The default minimum would leave no version.
	}
	if len(p.CipherSuites) > 0 {
		config.CipherSuites = p.CipherSuites
	}
	if len(p.ALPN) > 0 {
		config.NextProtos = p.ALPN
	}
	return config
}
