package model

import (
	"net/netip"
	"time"
)

// UDPListener is a real socket whose datagrams are passed on, with a session for each client address.
type UDPListener struct {
	Origin Origin
	// Name labels it in metrics and logs.
	Name string
	// Address may have an unspecified IP. That of IPv6 stands for both families.
	Address netip.AddrPort
	// Routes are tried in order for a new session, and a miss is dropped. Their destinations need a UDP port.
	Routes []*StreamRoute
	// IdleTimeout ends a session with no datagram in either direction. Zero means a minute.
	IdleTimeout time.Duration
	// PerDatagram picks an endpoint for each datagram, and not for each session.
	PerDatagram bool
	// HashSource makes the client's IP the key of a consistent hash. Otherwise HashKey is, unless it is empty.
	HashSource bool
	HashKey    string
}
