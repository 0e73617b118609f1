// Package hbone is what both ends of a tunnel agree on. A tunnel is HTTP/2 in mutual TLS, with a CONNECT for each connection.
package hbone

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"strconv"
	"strings"
	"time"

	"shunt/l7/internal/wire"
)

// Port is where a workload takes tunnels.
const Port = 15008

const (
	// keepAliveEvery finds a peer whose node has gone.
	keepAliveEvery = 15 * time.Second
	// longestMargin is how long before a certificate's end its tunnels are given up, at most.
	longestMargin = time.Minute
	nameSuffix    = ".port.hbone.invalid"
)

// Identities holds the certificates of a node's workloads, by their SPIFFE IDs.
type Identities interface {
	// ClientConfig connects as own, to a server that has one of some names.
	ClientConfig(own string, servers ...string) *tls.Config
	// ServerConfig serves as own, to any client that Verify accepts.
	ServerConfig(own string) *tls.Config
	Certificate(ctx context.Context, name string) (*tls.Certificate, error)
	// Roots returns a channel that is closed when they change.
	Roots() (roots []*x509.Certificate, changed <-chan struct{})
	// Verify returns the name in a peer's chain, and when that stops being valid.
	Verify(chain []*x509.Certificate) (name string, until time.Time, err error)
}

// ServerName names the port that a tunnel is first opened for. Workloads that share an address are told apart by it.
func ServerName(port uint16) string { return strconv.Itoa(int(port)) + nameSuffix }

// PortIn undoes ServerName. It returns 0 for any other name.
func PortIn(serverName string) uint16 {
	digits, named := strings.CutSuffix(serverName, nameSuffix)
	if port, err := strconv.ParseUint(digits, 10, 16); named && err == nil {
		return uint16(port)
	}
	return 0
}

// Session is the outcome of a handshake.
type Session struct {
	*tls.Conn
	Own, Peer string
	// Expiry is when the first of the two certificates ends. Retirement, a little earlier, is when to move to a new tunnel.
	Expiry, Retirement time.Time
	// RootsChanged is closed once the roots are no longer those that it was verified by.
	RootsChanged <-chan struct{}

	ids   Identities
	chain []*x509.Certificate
}

// Client shakes hands with a server that must have one of some names.
func Client(ctx context.Context, ids Identities, socket *wire.Conn, own string, servers []string, port uint16) (*Session, error) {
	config := ids.ClientConfig(own, servers...)
	config.ServerName, config.DynamicRecordSizingDisabled = ServerName(port), true
	s := &Session{Conn: tls.Client(&wire.Trunk{Conn: socket}, config), Own: own}
	return s, s.shakeHands(ctx, ids)
}

// Server shakes hands as the workload that choose names, for the port that the client has asked for or else for 0.
func Server(ctx context.Context, ids Identities, socket *wire.Conn, choose func(port uint16) (own string, err error)) (*Session, error) {
	s := new(Session)
	s.Conn = tls.Server(&wire.Trunk{Conn: socket}, &tls.Config{DynamicRecordSizingDisabled: true, GetConfigForClient: func(hello *tls.ClientHelloInfo) (_ *tls.Config, err error) {
		if s.Own, err = choose(PortIn(hello.ServerName)); err != nil {
			return nil, err
		}
		config := ids.ServerConfig(s.Own)
		config.DynamicRecordSizingDisabled = true
		return config, nil
	}})
	return s, s.shakeHands(ctx, ids)
}

func (s *Session) shakeHands(ctx context.Context, ids Identities) error {
	if err := s.HandshakeContext(ctx); err != nil {
		return err
	}
	if s.ConnectionState().NegotiatedProtocol != "h2" {
		return errors.New("the peer has not agreed to HTTP/2")
	}
	socket := wire.Transport(s.Conn)
	socket.KeepAlive(keepAliveEvery)
	socket.GiveUpAfter(3 * keepAliveEvery)
	return s.verify(ctx, ids)
}

// Accepted returns the Session of mutual TLS that is no tunnel, once its handshake is over.
func Accepted(ctx context.Context, ids Identities, conn *tls.Conn, own string) (*Session, error) {
	s := &Session{Conn: conn, Own: own}
	return s, s.verify(ctx, ids)
}

func (s *Session) verify(ctx context.Context, ids Identities) error {
	s.ids, s.chain = ids, s.ConnectionState().PeerCertificates
	// This may be newer than the one that was shown. The peer then retires the tunnel first.
	own, err := ids.Certificate(ctx, s.Own)
	if err != nil {
		return err
	}
	_, s.RootsChanged = ids.Roots()
	if s.Peer, s.Expiry, err = ids.Verify(s.chain); err != nil {
		return err
	}
	if own.Leaf != nil && own.Leaf.NotAfter.Before(s.Expiry) {
		s.Expiry = own.Leaf.NotAfter
	}
	s.Retirement = s.Expiry.Add(-min(time.Until(s.Expiry)/10, longestMargin))
	return nil
}

// IsStale reports whether it is time for a new tunnel.
func (s *Session) IsStale(now time.Time) bool {
	select {
	case <-s.RootsChanged:
		return true
	default:
		return !now.Before(s.Retirement)
	}
}
