//go:build systemd

package systemd

import (
	"net"
	"net/netip"

	"github.com/miekg/dns"
	"github.com/vishvananda/netlink"

	"shunt/internal/sandbox"
	"shunt/test/harness"
)

const (
	// machineAddress is that of a machine's eth0. Its default route leads to the outside, which has all of 10.0.0.0/8.
	machineAddress = "192.168.77.2"

	// upstreamResolver is the name server behind systemd-resolved. It knows one name.
	upstreamResolver            = "10.0.0.53"
	outsideName, outsideAddress = "www.example.org", "10.9.0.1"

	// With no cache, each query shows whether the whole way works.
	resolvedConf = "[Resolve]\nDNS=" + upstreamResolver + "\nFallbackDNS=\nCache=no\nLLMNR=no\nMulticastDNS=no\nDNSSEC=no"
)

// plugIn joins a boot's network to the outside, in place of the last one's.
func (m *machine) plugIn(network *sandbox.Netns) {
	m.t.Helper()
	const device = "machine"
	m.outside.Do(func() error {
		if last, err := netlink.LinkByName(device); err == nil {
			return netlink.LinkDel(last)
		}
		return nil
	})
	harness.Must(m.t, sandbox.Join(
		sandbox.End{Netns: m.outside.Netns, Device: device, Addresses: []netip.Prefix{netip.MustParsePrefix("192.168.77.1/24")}},
		sandbox.End{Netns: network, Device: "eth0", Addresses: []netip.Prefix{netip.MustParsePrefix(machineAddress + "/24")}, DefaultRoute: true},
	))
}

// serveNames starts the upstreamResolver.
func (m *machine) serveNames() {
	answer := dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply, asked := new(dns.Msg).SetReply(query), query.Question[0]
		reply.RecursionAvailable = true
		if dns.CanonicalName(asked.Name) != outsideName+"." {
			reply.Rcode = dns.RcodeNameError
		} else if asked.Qtype == dns.TypeA {
			reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: asked.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.ParseIP(outsideAddress)}}
		}
		if query.IsEdns0() != nil {
			reply.SetEdns0(dns.DefaultMsgSize, false)
		}
		_ = w.WriteMsg(reply) // The machine may be off by now.
	})
	const address = upstreamResolver + ":53"
	for _, server := range []*dns.Server{{PacketConn: m.outside.ListenUDP(address), Handler: answer}, {Listener: m.outside.Listen(address), Handler: answer}} {
		go func() { _ = server.ActivateAndServe() }() // It ends with its socket.
	}
}
