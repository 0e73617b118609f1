package harm

import (
	"math/rand/v2"
	"net/netip"

	"github.com/miekg/dns"
)

// mode is how a socket reaches its peer.
type mode string

const (
	tcp    mode = "tcp"
	udp    mode = "udp"
	sendto mode = "sendto"
)

// talk is what a call says.
type talk string

const (
	aLine       talk = "line"
	listens     talk = "listens"
	http1       talk = "http1"
	http2       talk = "http2"
	httpProxied talk = "http-by-proxy"
	tunnel      talk = "connect"
	tlsWithName talk = "tls"
	tlsNameless talk = "tls-nameless"
	aQuery      talk = "query"
)

// call is one socket's life.
type call struct {
	Mode mode
	To   netip.AddrPort
	Talk talk
	// Name is a Host, a server name or what a query asks about.
	Name string
	Type uint16

	// The options that real programs set.
	Mapped, V6Only, FastOpen, Multipath bool
	Source                              netip.Addr
	// Device is for SO_BINDTODEVICE, Unicast for IP_UNICAST_IF, and PacketLink for IP_PKTINFO.
	Device, Unicast, PacketLink string
	Mark, TOS                   int
}

// outcome is all that the program and the server can tell of a call.
type outcome struct {
	Error string
	// Answer says which world answered, and what it saw.
	Answer string
	// Peer and Local are the addresses that the socket shows.
	Peer, Local string
}

func randomCall(random *rand.Rand) call {
	sometimes := func() bool { return random.IntN(5) == 0 }
	link := func() string {
		if sometimes() {
			return pick(random, "eth0", "eth1")
		}
		return ""
	}
	to := netip.MustParseAddr(pick(random, "198.18.0.1", "198.18.0.1", "198.18.1.1", "198.19.0.1", "fc00:f::1", pick(random, "fe80::53%eth0", "fe80::53%eth1")))
	c := call{Mode: pick(random, tcp, tcp, tcp, udp, sendto), To: netip.AddrPortFrom(to, pick(random, ports...)), Talk: aLine}
	if random.IntN(4) == 0 {
		c.To = netip.AddrPortFrom(to, dnsPort)
	}
	c.Name = pick(random, "other.example", "mesh.test", "x.s0.mesh.test", "s0.mesh.test.example", "w1.mesh.test")
	switch {
	case c.To.Port() == dnsPort:
		c.Mode, c.Talk, c.Type = pick(random, tcp, udp, sendto), aQuery, pick(random, dns.TypeA, dns.TypeAAAA, dns.TypeSRV, dns.TypeTXT)
		if c.Type != dns.TypeA && c.Type != dns.TypeAAAA {
			c.Name = pick(random, "s0.mesh.test", "s1.mesh.test", "x.w0.mesh.test") // Rules name only their addresses.
		} else if sometimes() {
			c.Name = missingName
		}
	case c.Mode != tcp:
	case c.To.Port() == greeterPort:
		c.Talk = listens
	default:
		c.Talk = pick(random, aLine, http1, http1, http2, httpProxied, tunnel, tlsWithName, tlsNameless)
		if c.Talk == http1 && sometimes() {
			c.Name = "round0.test" // A service that has an address, but not this one.
		}
	}
	if c.To.Port() == closedPort && c.Mode == sendto {
		c.Mode = udp // Only a connected socket hears of the refusal.
	}

	c.Mapped, c.V6Only = to.Is4() && sometimes(), to.Is6() && sometimes()
	if to.Zone() != "" {
		return c
	}
	if c.Device = link(); sometimes() {
		c.Mark = otherWayMark
	}
	if sometimes() && to.Is4() {
		c.Source = netip.MustParseAddr(pick(random, "172.20.0.2", "172.20.0.7", "172.21.0.2"))
	} else if sometimes() && to.Is6() {
		c.Source = netip.MustParseAddr(pick(random, "fc00:20::2", "fc00:21::2"))
	}
	// The programs cannot read the type of service of a socket that does not connect.
	if sometimes() && (c.Mode != sendto || c.Talk != aQuery) {
		c.TOS = 0x20
	}
	switch {
	case c.Mode == tcp:
		c.FastOpen, c.Multipath = c.Talk != listens && sometimes(), sometimes()
	case c.Device != "":
	case c.Mode == sendto && to.Is4() && !c.Source.IsValid() && sometimes():
		c.PacketLink = pick(random, "eth0", "eth1")
	default:
		c.Unicast = link()
	}
	return c
}
