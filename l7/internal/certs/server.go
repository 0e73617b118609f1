package certs

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"

	"shunt/config/model"
)

// Server terminates TLS for some server names. It is safe for concurrent use.
//
// Each Server has session ticket keys of its own, so a session cannot be
// resumed at another, which may ask more of its clients.
type Server struct {
	settings *model.ServerTLS
	alpn     []string
	sources  []*source
	config   *tls.Config
}

// NewServer reads the files at once, so that a problem is logged before a
// client meets it. It offers alpn unless the settings have protocols of their own.
func NewServer(settings *model.ServerTLS, alpn []string, log *slog.Logger) *Server {
	s := &Server{settings: settings, alpn: alpn}
	for _, credential := range settings.Credentials {
		source := sourceOf(credential, log)
		s.sources = append(s.sources, source)
		_, _ = source.current() // It logs, and Err reports.
	}
	s.config = &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return s.handshakeConfig() }}
	return s
}

// Config returns the configuration for tls.Server, which follows the files.
func (s *Server) Config() *tls.Config { return s.config }

// Narrow makes the configuration of a workload's certificate hold to the settings too. It takes the place of Config.
func (s *Server) Narrow(config *tls.Config) *tls.Config {
	verify := config.VerifyConnection
	config.NextProtos = baseConfig(&s.settings.TLSParameters, s.alpn).NextProtos
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if err := verify(state); err != nil {
			return err
		}
		return verifyIdentity(&s.settings.TLSParameters, state.PeerCertificates[0])
	}
	return config
}

// Err returns the reason why every handshake fails at present, or nil.
func (s *Server) Err() error {
	_, err := s.handshakeConfig()
	return err
}

func (s *Server) handshakeConfig() (*tls.Config, error) {
	config := baseConfig(&s.settings.TLSParameters, s.alpn)
	problem := errors.New("the server has no certificate")
	for _, source := range s.sources {
		// A certificate that is missing leaves the others in service.
		if m, err := source.current(); err != nil {
			problem = err
		} else if m.certificate != nil {
			config.Certificates = append(config.Certificates, *m.certificate)
		}
	}
	if len(config.Certificates) == 0 {
		return nil, problem
	}
	if s.settings.ClientAuth == model.NoClientCertificate {
		return config, nil
	}

	trust, err := s.sources[0].current()
	if err != nil {
		return nil, err
	}
	if trust.roots == nil && !hasPins(&s.settings.TLSParameters) {
		return nil, errors.New("client certificates are asked for, but there is no CA or pinned hash to verify them with")
	}
	config.ClientAuth, config.ClientCAs = tls.RequestClientCert, trust.roots
	switch s.settings.ClientAuth {
	case model.UnverifiedClientCertificate:
		return config, nil
	case model.RequiredClientCertificate:
		config.ClientAuth = tls.RequireAnyClientCert
	}
	// This runs for resumed sessions too, so a new CA or revocation list holds for them.
	config.VerifyConnection = func(state tls.ConnectionState) error { return s.verify(trust, state.PeerCertificates) }
	return config, nil
}

func (s *Server) verify(trust *material, peer []*x509.Certificate) error {
	if len(peer) == 0 {
		if s.settings.ClientAuth == model.RequiredClientCertificate {
			return errors.New("the client sent no certificate")
		}
		return nil
	}
	err := trust.checkRevoked(peer[:1])
	if err == nil && trust.roots != nil {
		err = trust.verifyChain(peer, x509.ExtKeyUsageClientAuth)
	}
	if err != nil {
		return err
	}
	return verifyIdentity(&s.settings.TLSParameters, peer[0])
}
