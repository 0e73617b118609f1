package kernel

import (
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/loader"
	"shunt/maps"
)

const dnsPort = 15053

var resolver, resolver6 = at("10.96.0.10:53"), at("[fd00:96::10]:53")

func (n *node) startDNS(t *testing.T) *socket {
	t.Helper()
	n.describe(maps.Network{Proxy4: proxyPort, Proxy6: proxyPort, DNS: dnsPort})
	s := listenAsDaemon(t, udp, netip.AddrPortFrom(netip.IPv4Unspecified(), dnsPort))
	check(t, unix.SetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1))
	return s
}

// query sends a datagram, answers it as the daemon would, and returns its ticket.
func (n *node) query(t *testing.T, daemon, client *socket, server netip.AddrPort) maps.Redirect {
	t.Helper()
	check(t, client.dial(server))
	check(t, client.send("?"))
	check(t, daemon.wait(unix.POLLIN))
	control := make([]byte, unix.CmsgSpace(unix.SizeofInet4Pktinfo))
	_, _, _, from, err := unix.Recvmsg(daemon.fd, make([]byte, 1), control, 0)
	check(t, err)
	address := [4]byte(control[unix.CmsgLen(unix.SizeofInet4Pktinfo-4):])
	check(t, unix.Sendmsg(daemon.fd, []byte(server.String()), unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: address}), from, 0))
	_, err = client.answer()
	check(t, err)
	ticket, ok := n.state.Ticket(netnsCookie(t), netip.AddrFrom4(address))
	equal(t, "the query has a ticket", ok, true)
	return ticket
}

func TestDNSTickets(t *testing.T) {
	n := start(t, loader.Options{CaptureDNS: true})
	p := n.startProxy(t)
	daemon := n.startDNS(t)
	serve(t, resolver6)
	everyWay(t, func(t *testing.T, s *socket, _, _ netip.AddrPort) {
		server := resolver
		if s.family == ipv6 {
			server = resolver6
		}
		switch {
		case s.mode == tcp:
			check(t, s.dial(server))
			equal(t, "resolver", n.redirected(t, p, s.family).Resolver, server)
		case s.mode == sendto && s.family == ipv6:
			equal(t, "it goes to the resolver", s.lands(t, server), server)
		default:
			equal(t, "ticket", n.query(t, daemon, s, server), maps.Redirect{Workload: idOf(t, n.cgroup), Identity: maps.IdentityOf(caller), Resolver: server})
		}
		if s.family != ipv6 {
			checkAddresses(t, s)
		}
	})
}

func TestDNSTicketsTellAskersAndResolversApart(t *testing.T) {
	n := start(t, loader.Options{CaptureDNS: true})
	daemon, stub, behind := n.startDNS(t), at("127.0.0.53:53"), at("10.1.0.1:5353")
	n.apply(serviceAt(resolver, to(behind)))
	s := open(t, ipv4, sendto)
	for _, asker := range []model.Caller{caller, {Namespace: "batch"}, caller} {
		n.become(asker)
		for server, meant := range map[netip.AddrPort]netip.AddrPort{resolver: behind, stub: stub} {
			equal(t, "ticket", n.query(t, daemon, s, server), maps.Redirect{Workload: idOf(t, n.cgroup), Identity: maps.IdentityOf(asker), Resolver: meant})
		}
	}
	_, ok := n.state.Ticket(netnsCookie(t), netip.MustParseAddr("127.0.0.1"))
	equal(t, "another address has a ticket", ok, false)
}

func TestDNSGoesToTheResolverWhileTheDaemonIsDown(t *testing.T) {
	n := start(t, loader.Options{CaptureDNS: true})
	serve(t, resolver)
	daemon := n.startDNS(t)
	address := daemon.local(t)
	daemon.close()
	listen(t, udp, address) // A stranger.
	for _, m := range []mode{tcp, udp, sendto} {
		equal(t, "server", lands(t, m, resolver), resolver)
	}
}

func TestDNSIsNotCapturedUnlessAsked(t *testing.T) {
	n := start(t, loader.Options{})
	serve(t, resolver)
	n.startDNS(t)
	equal(t, "server", lands(t, udp, resolver), resolver)
}
