package harness

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"syscall"

	"shunt/internal/descriptor"
)

func addressOf(target *url.URL) string {
	return net.JoinHostPort(target.Hostname(), cmp.Or(target.Port(), "80"))
}

// dial opens the socket of a Request.
func dial(target *url.URL, unconnected bool) (net.Conn, error) {
	network := cmp.Or(map[string]string{"http": "tcp", "dns": "udp", "dns+tcp": "tcp"}[target.Scheme], target.Scheme)
	address := addressOf(target)
	if !unconnected {
		return net.DialTimeout(network, address, Patience)
	}
	peer, err := net.ResolveUDPAddr(network, address)
	if err != nil {
		return nil, err
	}
	socket, err := net.ListenUDP(network, nil)
	if err != nil {
		return nil, err
	}
	return datagrams{socket, peer}, nil
}

// checkPeer asks the kernel now. RemoteAddr is what it said when the socket was new.
func checkPeer(conn net.Conn, want string) error {
	var peer syscall.Sockaddr
	if err := descriptor.With(conn.(syscall.Conn), func(fd int) (err error) {
		peer, err = syscall.Getpeername(fd)
		return err
	}); err != nil {
		return err
	}
	var got netip.AddrPort
	switch peer := peer.(type) {
	case *syscall.SockaddrInet4:
		got = netip.AddrPortFrom(netip.AddrFrom4(peer.Addr), uint16(peer.Port))
	case *syscall.SockaddrInet6:
		got = netip.AddrPortFrom(netip.AddrFrom16(peer.Addr), uint16(peer.Port))
	}
	return Unless(got.String() == want, "the socket that dialled %s has the peer %s", want, got)
}

// datagrams is an unconnected socket that speaks to one peer.
type datagrams struct {
	*net.UDPConn
	peer *net.UDPAddr
}

func (d datagrams) Write(p []byte) (int, error) { return d.WriteToUDP(p, d.peer) }

func (d datagrams) Read(p []byte) (int, error) {
	n, from, err := d.ReadFromUDP(p)
	if err == nil && from.String() != d.peer.String() {
		return 0, fmt.Errorf("the answer to %s came from %s", d.peer, from)
	}
	return n, err
}
