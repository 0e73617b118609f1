package kernel

import (
	"net"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/bpf"
	"shunt/maps"
)

// serve answers every TCP and UDP message at each address with that address.
func serve(t *testing.T, addresses ...netip.AddrPort) {
	t.Helper()
	for _, address := range addresses {
		listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(address))
		check(t, err)
		packets, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
		check(t, err)
		t.Cleanup(func() { _, _ = listener.Close(), packets.Close() })
		name := []byte(address.String())
		go func() {
			for {
				conn, err := listener.Accept()
				if err != nil {
					return
				}
				go answerStream(conn, name)
			}
		}()
		go func() {
			for buffer := make([]byte, 1); ; {
				_, from, err := packets.ReadFromUDPAddrPort(buffer)
				if err != nil {
					return
				}
				_, _ = packets.WriteToUDPAddrPort(name, from)
			}
		}()
	}
}

func answerStream(conn net.Conn, name []byte) {
	defer conn.Close()
	for buffer := make([]byte, 1); ; {
		if _, err := conn.Read(buffer); err != nil {
			return
		}
		_, _ = conn.Write(name)
	}
}

// serveEndpoints serves the first few IPv4 endpoints.
func serveEndpoints(t *testing.T, count int) []netip.AddrPort {
	t.Helper()
	serve(t, endpoints(count)...)
	return endpoints(count)
}

// listen binds a socket, which accepts only when it is told to.
func listen(t *testing.T, m mode, address netip.AddrPort) *socket {
	t.Helper()
	s := open(t, familyOf(address), m)
	check(t, unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
	check(t, s.bind(address))
	if m == tcp {
		check(t, unix.Listen(s.fd, 1024))
	}
	return s
}

// listenAsDaemon marks the socket as the daemon marks its own.
func listenAsDaemon(t *testing.T, m mode, address netip.AddrPort) *socket {
	t.Helper()
	s := listen(t, m, address)
	check(t, unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_PRIORITY, int(bpf.ShuntFlagFLAG_OWN_PRIORITY)))
	return s
}

// deafen makes a listener drop every packet, as a host that is down would.
func (s *socket) deafen(t *testing.T) {
	t.Helper()
	drop := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	check(t, unix.SetsockoptSockFprog(s.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &drop))
}

func (s *socket) accept(t *testing.T) *socket {
	t.Helper()
	check(t, s.wait(unix.POLLIN))
	fd, _, err := unix.Accept4(s.fd, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC)
	check(t, err)
	conn := &socket{fd: fd, family: s.family, mode: tcp}
	t.Cleanup(conn.close)
	return conn
}

const proxyPort = 15001

// proxy stands for the daemon's listeners in one network namespace.
type proxy struct {
	netns  uint64
	v4, v6 *socket
}

// startProxy listens in the calling thread's network namespace.
func (n *node) startProxy(t *testing.T) proxy {
	t.Helper()
	n.describe(maps.Network{Proxy4: proxyPort, Proxy6: proxyPort})
	return proxy{
		netnsCookie(t),
		listenAsDaemon(t, tcp, netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), proxyPort)),
		listenAsDaemon(t, tcp, netip.AddrPortFrom(netip.IPv6Loopback(), proxyPort)),
	}
}

// accept returns the next connection of a family, and the key of its record.
func (p proxy) accept(t *testing.T, f family) (*socket, maps.Arrival) {
	t.Helper()
	listener := p.v4
	if f == ipv6 {
		listener = p.v6
	}
	conn := listener.accept(t)
	return conn, maps.Arrival{Netns: p.netns, Client: conn.peer(t), ProxyPort: proxyPort}
}

// redirected accepts a connection, which must have a record, and returns that.
func (n *node) redirected(t *testing.T, p proxy, f family) maps.Redirect {
	t.Helper()
	conn, arrival := p.accept(t, f)
	defer conn.close()
	record, ok := n.state.TakeRedirect(arrival)
	equal(t, "the connection has a record", ok, true)
	return record
}
