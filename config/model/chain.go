package model

import "net/netip"

// Chain is how a Listener serves some of its connections.
//
// The conditions of a ChainMatch are tested in the order of its fields. Each keeps only the chains that
// meet it most specifically, and those that it has dropped are not tried again.
type Chain struct {
	// Match is nil for the chain that takes what no other does.
	Match *ChainMatch
	// Serves has its parent's Address, and no Chains.
	Serves *Listener
}

// ChainMatch is conditions on a connection. A zero field is none, and a list holds if any entry does.
type ChainMatch struct {
	Port               uint16
	DestinationSubnets []netip.Prefix
	// SNI holds host patterns in lower case.
	SNI []string
	// TLS says whether the client begins with a ClientHello.
	TLS Answer
	// ALPN is met most specifically by the protocol that the client offers first.
	ALPN []string
	// PeerSubnets test the socket's other end, which a PROXY header does not change.
	PeerSubnets []netip.Prefix
	// Local says whether the client is on loopback, or has the address that it dialled.
	Local         Answer
	SourceSubnets []netip.Prefix
	SourcePorts   []uint16
}

// Answer is a condition on a fact that is true or false.
type Answer uint8

// The conditions on such a fact.
const (
	Either Answer = iota
	Yes
	No
)

// ReadsHello reports whether the ClientHello has a say.
func (m *ChainMatch) ReadsHello() bool {
	return m != nil && (len(m.SNI)+len(m.ALPN) > 0 || m.TLS != Either)
}
