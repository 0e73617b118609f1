package l7

import (
	"net"
	"net/netip"

	"shunt/l7/internal/wire"
)

type (
	// Listener accepts connections in the form that costs Serve least. Each must go to Serve or Detach, or be closed.
	Listener = wire.Listener
	// ListenOptions configure one.
	ListenOptions = wire.ListenOptions
)

// Listen takes over a TCP listener, which it closes whatever the outcome.
func Listen(listener net.Listener, opts ListenOptions) (*Listener, error) {
	return wire.Listen(listener, opts)
}

// Ends returns the two addresses of a TCP connection, unmapped.
func Ends(conn net.Conn) (source, destination netip.AddrPort) {
	if accepted := wire.AsAccepted(conn); accepted != nil {
		destination, source = accepted.Ends()
		return source, destination
	}
	end := func(a net.Addr) netip.AddrPort {
		address := a.(*net.TCPAddr).AddrPort()
		return netip.AddrPortFrom(address.Addr().Unmap(), address.Port())
	}
	return end(conn.RemoteAddr()), end(conn.LocalAddr())
}

// Detach makes an ordinary connection of one that a Listener has given, and lets that one's handler wait. It returns any other as it is.
func Detach(conn net.Conn) net.Conn {
	wire.Aside()
	return detach(conn)
}

func detach(conn net.Conn) net.Conn {
	if accepted := wire.AsAccepted(conn); accepted != nil {
		return accepted.Detach()
	}
	return conn
}
