package l7

import (
	"errors"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"
)

// destinationSpace holds one control message of either family.
const destinationSpace = 64

// askForDestinations has a socket that is bound to every address tell which one each
// datagram came to. A client that is connected takes an answer from no other.
func askForDestinations(socket *net.UDPConn, bound netip.Addr) error {
	if !bound.IsUnspecified() {
		return nil
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) {
		if err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1); err != nil {
			err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
		}
	})
	return errors.Join(closed, err)
}

// destinationOf returns the address that a datagram came to, in the socket's family, if its control message names one.
func destinationOf(control []byte) (addr netip.Addr) {
	if len(control) < unix.CmsgLen(0) {
		return addr
	}
	switch header, data, _, err := unix.ParseOneSocketControlMessage(control); {
	case err != nil:
	case header.Level == unix.IPPROTO_IP && header.Type == unix.IP_PKTINFO && len(data) >= unix.SizeofInet4Pktinfo:
		addr = netip.AddrFrom4([4]byte(data[4:])) // It follows the link's index.
	case header.Level == unix.IPPROTO_IPV6 && header.Type == unix.IPV6_PKTINFO && len(data) >= unix.SizeofInet6Pktinfo:
		addr = netip.AddrFrom16([16]byte(data))
	}
	return addr
}

// sendingFrom returns the control message that gives a datagram its source.
func sendingFrom(addr netip.Addr) []byte {
	switch {
	case !addr.IsValid() || addr.IsMulticast():
		return nil
	case addr.Is4():
		return unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: addr.As4()})
	}
	return unix.PktInfo6(&unix.Inet6Pktinfo{Addr: addr.As16()})
}
