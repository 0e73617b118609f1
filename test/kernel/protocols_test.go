package kernel

import (
	"errors"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/config/plan"
	"shunt/loader"
)

func TestPingIsLeftAlone(t *testing.T) {
	n := start(t, loader.Options{})
	n.apply(serviceAt(vip, decides("no", plan.Refuse)))
	inNetns(t, "namespace", func(t *testing.T) {
		sysctl(t, "ipv4/ping_group_range", "0 0")
		for _, m := range []mode{udp, sendto} {
			s := openProtocol(t, ipv4, m, unix.IPPROTO_ICMP)
			check(t, s.dial(vip))
			check(t, s.send("\x08\x00\x00\x00\x00\x00\x00\x01")) // An echo request.
			_, from, err := s.receive()
			check(t, err)
			equal(t, "the echo's source", from.Addr(), vip.Addr())
		}
	})
	equal(t, "verdicts", len(n.counts()), 0)
}

func TestTCPFastOpen(t *testing.T) {
	n := start(t, loader.Options{})
	n.apply(serviceAt(vip, to(endpoint(0))), serviceAt(second, proxied))
	ways := map[string]func(*socket, netip.AddrPort) error{
		"MSG_FASTOPEN": func(s *socket, a netip.AddrPort) error {
			return unix.Sendto(s.fd, []byte("?"), unix.MSG_FASTOPEN, s.sockaddr(a))
		},
		"TCP_FASTOPEN_CONNECT": func(s *socket, a netip.AddrPort) error {
			return errors.Join(unix.SetsockoptInt(s.fd, unix.IPPROTO_TCP, unix.TCP_FASTOPEN_CONNECT, 1), s.dial(a), s.send("?"))
		},
	}
	for name, openWithData := range ways {
		inNetns(t, name, func(t *testing.T) {
			sysctl(t, "ipv4/tcp_fastopen", "0x607") // Data in the first SYN, for every listener and with no cookie.
			serveEndpoints(t, 1)
			p, s := n.startProxy(t), open(t, ipv4, tcp)
			check(t, openWithData(s, vip))
			backend, err := s.answer()
			check(t, err)
			equal(t, "backend", backend, endpoint(0))
			equal(t, "getpeername", s.peer(t), vip)

			check(t, openWithData(open(t, ipv4, tcp), second))
			equal(t, "dialled", n.redirected(t, p, ipv4).Dialled, second)
		})
	}
}

func TestMPTCP(t *testing.T) {
	n := start(t, loader.Options{})
	probe, err := newSocket(ipv4, tcp, unix.IPPROTO_MPTCP)
	probe.close()
	if errors.Is(err, unix.EPROTONOSUPPORT) {
		t.Log("this kernel has no MPTCP, so no such socket can escape the rules")
		return
	}
	serveEndpoints(t, 1)
	p := n.startProxy(t)
	n.apply(serviceAt(vip, to(endpoint(0))), serviceAt(second, proxied), serviceAt(vip6, decides("no", plan.Refuse)))
	s := openProtocol(t, ipv4, tcp, unix.IPPROTO_MPTCP)
	equal(t, "backend", s.lands(t, vip), endpoint(0))
	// The kernel shows the programs a subflow at connect, and the outer socket at getpeername.
	equal(t, "getpeername", s.peer(t), endpoint(0))
	check(t, openProtocol(t, ipv4, tcp, unix.IPPROTO_MPTCP).dial(second))
	equal(t, "dialled", n.redirected(t, p, ipv4).Dialled, second)
	failsWith(t, openProtocol(t, ipv6, tcp, unix.IPPROTO_MPTCP).dial(vip6), unix.ECONNREFUSED)
	equal(t, "refused", n.counts()["no refused"], 1)
}
