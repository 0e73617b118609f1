package reconnect

import (
	"net/netip"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

func addressOf(sockaddr unix.Sockaddr) netip.AddrPort {
	switch a := sockaddr.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(a.Addr), uint16(a.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(a.Addr).Unmap(), uint16(a.Port))
	}
	return netip.AddrPort{}
}

// sockaddrOf maps an IPv4 address for an IPv6 socket.
func sockaddrOf(address netip.AddrPort, ipv6 bool) unix.Sockaddr {
	if !ipv6 && address.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: address.Addr().As4(), Port: int(address.Port())}
	}
	return &unix.SockaddrInet6{Addr: address.Addr().As16(), Port: int(address.Port())}
}

// disconnect connects to AF_UNSPEC, for which package unix has no Sockaddr.
func disconnect(fd int) error {
	var nowhere unix.RawSockaddr
	if _, _, errno := unix.Syscall(unix.SYS_CONNECT, uintptr(fd), uintptr(unsafe.Pointer(&nowhere)), unsafe.Sizeof(nowhere)); errno != 0 {
		return os.NewSyscallError("disconnect", errno)
	}
	return nil
}
