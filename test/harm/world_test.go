package harm

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"math/big"
	"net"
	"net/http"
	"net/netip"
	"os"
	"syscall"
	"testing"

	"github.com/miekg/dns"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"shunt/internal/sandbox"
	"shunt/test/harness"
)

// The node has two links, and behind each a world with the same addresses, so an answer shows which link a call took.
// The default route is by eth0. A socket with otherWayMark goes by eth1.

const (
	dnsPort, greeterPort, closedPort = 53, 5432, 81
	otherWayMark                     = 7
	missingName                      = "missing.example"
)

var (
	ports     = []uint16{80, 80, 443, 443, greeterPort, closedPort, dnsPort}
	addresses = []string{"198.18.0.1/32", "198.18.1.1/32", "198.19.0.1/32", "fc00:f::1/128", "fe80::53/64"}
)

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func buildWorlds(t *testing.T, n *harness.Node) {
	for i := range 2 {
		network, device := n.Bare(), fmt.Sprint("eth", i)
		t.Cleanup(func() { _ = network.Close() })
		at := func(host int) []netip.Prefix {
			return prefixes(fmt.Sprintf("172.2%d.0.%d/24", i, host), fmt.Sprintf("fc00:2%d::%d/64", i, host))
		}
		own := append(at(2), prefixes(fmt.Sprintf("172.2%d.0.7/24", i), "fe80::2/64")...)
		for _, ns := range []*harness.Network{n.Network, network} {
			ns.Do(func() error {
				return errors.Join(sysctl("ipv4/conf/all/rp_filter", "0"), sysctl("ipv4/conf/default/rp_filter", "0"),
					sysctl("ipv6/conf/default/addr_gen_mode", "1"), sysctl("ipv4/icmp_ratemask", "0"), sysctl("ipv6/icmp/ratemask", "\n"))
			})
		}
		harness.Must(t, sandbox.Join(
			sandbox.End{Netns: n.Netns, Device: device, Addresses: own},
			sandbox.End{Netns: network.Netns, Device: "eth0", Addresses: append(at(1), prefixes(addresses...)...)},
		))
		n.Do(func() error { return route(at(1), i) })
		network.Do(func() error { return route(at(2), 0) })
		(&world{name: fmt.Sprint("world", i)}).serve(t, network)
	}
}

func sysctl(name, value string) error { return os.WriteFile("/proc/sys/net/"+name, []byte(value), 0) }

// route adds default routes. Those of the second rank are also the first for otherWayMark.
func route(gateways []netip.Prefix, rank int) (err error) {
	for _, gateway := range gateways {
		via := gateway.Addr().AsSlice()
		if err = errors.Join(err, netlink.RouteAdd(&netlink.Route{Gw: via, Priority: 1 + rank})); rank == 0 {
			continue
		}
		rule := netlink.NewRule()
		if rule.Mark, rule.Table = otherWayMark, otherWayMark; gateway.Addr().Is6() {
			rule.Family = unix.AF_INET6
		}
		err = errors.Join(err, netlink.RouteAdd(&netlink.Route{Gw: via, Table: otherWayMark}), netlink.RuleAdd(rule))
	}
	return err
}

// world is servers that answer with all that they can tell of a call.
type world struct {
	name string
	tls  *tls.Config
	// requests is a listener of the connections that have turned out to be HTTP.
	net.Listener
	requests chan net.Conn
}

func (w *world) Accept() (net.Conn, error) {
	if conn := <-w.requests; conn != nil {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (w *world) Close() error { return nil }

// arrived is a connection with what its first packet showed.
type arrived struct {
	net.Conn
	reader *bufio.Reader
	seen   string
}

func (a *arrived) Read(p []byte) (int, error) { return a.reader.Read(p) }

type seenKey struct{}

func (w *world) serve(t *testing.T, network *harness.Network) {
	public, private, err := ed25519.GenerateKey(nil)
	harness.Must(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(nil, template, template, public, private)
	harness.Must(t, err)
	w.tls = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}}}

	w.requests = make(chan net.Conn)
	server := &http.Server{
		Protocols: new(http.Protocols),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return context.WithValue(ctx, seenKey{}, c.(*arrived).seen)
		},
		Handler: http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
			text := fmt.Sprintln(r.Context().Value(seenKey{}), r.Method, r.RequestURI, r.Proto, r.Host, r.Header)
			out.Header().Set("Content-Length", fmt.Sprint(len(text)))
			fmt.Fprint(out, text)
		}),
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	go func() { _ = server.Serve(w) }()
	t.Cleanup(func() { w.requests <- nil })

	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			// Each kind of socket takes some of these.
			for _, option := range [][2]int{{unix.IPPROTO_TCP, unix.TCP_SAVE_SYN}, {unix.IPPROTO_IP, unix.IP_RECVTOS}, {unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS}} {
				_ = unix.SetsockoptInt(int(fd), option[0], option[1], 1)
			}
		})
	}}
	config.SetMultipathTCP(false)
	for _, prefix := range prefixes(addresses...) {
		for _, port := range []uint16{80, 443, greeterPort, dnsPort} {
			network.Do(func() error {
				// Package net keeps the indexes of zones for the whole process.
				link, err := netlink.LinkByName("eth0")
				if err != nil {
					return err
				}
				address := netip.AddrPortFrom(prefix.Addr().WithZone(fmt.Sprint(link.Attrs().Index)), port).String()
				listener, err := config.Listen(t.Context(), "tcp", address)
				if err != nil {
					return err
				}
				packets, err := config.ListenPacket(t.Context(), "udp", address)
				if err != nil {
					return err
				}
				t.Cleanup(func() { _, _ = listener.Close(), packets.Close() })
				go w.serveStreams(listener, port)
				go w.serveDatagrams(packets.(*net.UDPConn), port)
				return nil
			})
		}
	}
}

func (w *world) describe(from, to net.Addr, tos byte) string {
	const congestionBits = 3
	source, destination := netip.MustParseAddrPort(from.String()), netip.MustParseAddrPort(to.String())
	return fmt.Sprintf("%s at %s port %d saw %s tos %d", w.name, destination.Addr().WithZone(""), destination.Port(), source.Addr().WithZone(""), tos&^congestionBits)
}

func (w *world) serveStreams(listener net.Listener, port uint16) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		go w.serveStream(&arrived{conn, bufio.NewReader(conn), w.describe(conn.RemoteAddr(), conn.LocalAddr(), tosOfSYN(conn))}, port)
	}
}

func tosOfSYN(conn net.Conn) (tos byte) {
	raw, _ := conn.(*net.TCPConn).SyscallConn()
	_ = raw.Control(func(fd uintptr) {
		// The text ends at the first zero, so the bytes that are wanted may be missing.
		header, _ := unix.GetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_SAVED_SYN)
		if header += "\x00\x00"; header[0]>>4 == 6 {
			tos = header[0]<<4 | header[1]>>4
		} else {
			tos = header[1]
		}
	})
	return tos
}

func (w *world) serveStream(a *arrived, port uint16) {
	var conn net.Conn = a
	seen := a.seen
	switch port {
	case greeterPort:
		fmt.Fprintln(conn, seen)
	case dnsPort:
		if query, err := readFramed(conn); err == nil {
			reply := answer(query, seen)
			_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
		}
	default:
		const handshake = 22
		switch first, err := a.reader.Peek(1); {
		case err != nil:
		case first[0] == handshake:
			secure := tls.Server(a, w.tls)
			_ = secure.Handshake()
			conn, seen = secure, seen+" for "+secure.ConnectionState().ServerName
		case first[0] != 0:
			w.requests <- a
			return
		}
		if line, err := bufio.NewReader(conn).ReadString('\n'); err == nil {
			fmt.Fprintf(conn, "%s %q\n", seen, line)
		}
	}
	// The caller looks at its socket before it closes.
	_, _ = conn.Read(make([]byte, 1))
	_ = conn.Close()
}

func (w *world) serveDatagrams(socket *net.UDPConn, port uint16) {
	for buffer, control := make([]byte, 1500), make([]byte, 64); ; {
		n, _, _, from, err := socket.ReadMsgUDP(buffer, control)
		if err != nil {
			return
		}
		seen := w.describe(from, socket.LocalAddr(), byte(binary.NativeEndian.Uint32(control[unix.CmsgLen(0):])))
		reply := fmt.Appendf(nil, "%s %q\n", seen, buffer[:n])
		if port == dnsPort {
			reply = answer(buffer[:n], seen)
		}
		_, _ = socket.WriteToUDP(reply, from)
	}
}

// answer has a record of every type for every name but one.
func answer(message []byte, seen string) []byte {
	query := new(dns.Msg)
	if query.Unpack(message) != nil {
		return nil
	}
	reply, question := new(dns.Msg).SetReply(query), query.Question[0]
	data := map[uint16]string{dns.TypeA: "A 198.18.0.1", dns.TypeAAAA: "AAAA fc00:f::1", dns.TypeSRV: "SRV 1 1 80 a.example.", dns.TypeTXT: "TXT real"}
	record, _ := dns.NewRR(question.Name + " " + data[question.Qtype])
	if reply.Answer = []dns.RR{record}; question.Name == missingName+"." {
		reply.Answer, reply.Rcode = nil, dns.RcodeNameError
	}
	reply.Extra = []dns.RR{&dns.TXT{Hdr: dns.RR_Header{Name: ".", Rrtype: dns.TypeTXT, Class: dns.ClassINET}, Txt: []string{seen}}}
	packed, _ := reply.Pack()
	return packed
}
