// Package sockaddr converts between netip's addresses and those of system calls. It drops zones.
package sockaddr

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

// AddrPort unmaps an IPv4 address, and returns the zero value for one that is not IP.
func AddrPort(address unix.Sockaddr) netip.AddrPort {
	switch a := address.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(a.Addr), uint16(a.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(a.Addr).Unmap(), uint16(a.Port))
	}
	return netip.AddrPort{}
}

// Of maps an IPv4 address for an IPv6 socket.
func Of(address netip.AddrPort, ipv6 bool) unix.Sockaddr {
	if !ipv6 && address.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: address.Addr().As4(), Port: int(address.Port())}
	}
	return &unix.SockaddrInet6{Addr: address.Addr().As16(), Port: int(address.Port())}
}
