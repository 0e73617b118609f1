package dns

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/sandbox/sandboxtest"
)

func TestMain(m *testing.M) { sandboxtest.Main(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func addresses(texts ...string) (all []netip.Addr) {
	for _, text := range texts {
		all = append(all, netip.MustParseAddr(text))
	}
	return all
}

func newServer(t *testing.T) *Server {
	s := New(slog.New(slog.DiscardHandler))
	s.search.path = filepath.Join(t.TempDir(), "resolv.conf")
	if err := os.WriteFile(s.search.path, []byte("search Corp.Test. empty.test search.test a.search.test\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	many := make([]netip.Addr, 200)
	for i := range many {
		many[i] = netip.AddrFrom4([4]byte{10, 1, 0, byte(i)})
	}
	private := func(namespace string) model.Visibility {
		return model.Visibility{Private: true, Namespaces: []string{namespace}}
	}
	s.SetNames(map[string][]plan.Name{
		"reviews":             {{VisibleTo: private("other"), Addresses: addresses("240.240.0.9")}, {VisibleTo: private("shop"), Addresses: addresses("240.240.0.1")}},
		"reviews.shop":        {{Addresses: addresses("240.240.0.2", "fd00::2")}},
		"secret":              {{VisibleTo: private("other"), Addresses: addresses("240.240.0.3")}},
		"many":                {{Addresses: many}},
		"db.example.com":      {{Addresses: addresses("240.240.0.4")}},
		"db.refused.test":     {{Addresses: addresses("240.240.0.4")}},
		"*.corp.test":         {{Service: "*.corp.test", Addresses: addresses("240.240.0.7"), LastResort: true}},
		"*.search.test":       {{Service: "*.search.test", Addresses: addresses("240.240.0.8")}},
		"*.wild.test":         {{Addresses: addresses("240.240.0.5")}},
		"*.last.test":         {{Addresses: addresses("240.240.0.6"), LastResort: true}},
		"*.last.example.com":  {{Addresses: addresses("240.240.0.6"), LastResort: true}},
		"*.last.refused.test": {{Addresses: addresses("240.240.0.6"), LastResort: true}},
	})
	return s
}

// listen opens one port for UDP and TCP.
func listen(t *testing.T, address string) (net.PacketConn, net.Listener) {
	for range 10 {
		tcp := must(net.Listen("tcp", address))
		t.Cleanup(func() { tcp.Close() })
		if udp, err := net.ListenPacket("udp", tcp.Addr().String()); err == nil {
			t.Cleanup(func() { udp.Close() })
			return udp, tcp
		}
	}
	t.Fatal("no free port")
	return nil, nil
}

// zone is a resolver that behaves as the end of each name says.
func zone(w dns.ResponseWriter, query *dns.Msg) {
	reply, question := new(dns.Msg).SetReply(query), query.Question[0]
	reply.RecursionAvailable = true
	under := func(domain string) bool { return strings.HasSuffix(question.Name, domain) }
	switch {
	case under("mute.test."):
		return
	case under("broken.test."):
		reply.Rcode = dns.RcodeServerFailure
	case under("refused.test."):
		reply.Rcode = dns.RcodeRefused
	case question.Qtype == dns.TypeAXFR:
		reply.Answer = []dns.RR{must(dns.NewRR(question.Name + " SOA ns. root. 1 1 1 1 1"))}
		_ = w.WriteMsg(reply)
	case under("huge.test."):
		reply.Answer = slices.Repeat([]dns.RR{must(dns.NewRR(question.Name + " A 10.9.9.9"))}, 300)
	case under("example.com.") || under("many.corp.test."):
		if question.Qtype == dns.TypeA {
			reply.Answer = []dns.RR{must(dns.NewRR(question.Name + " A 10.9.9.9"))}
		}
		if question.Qtype == dns.TypeSRV {
			reply.Answer = []dns.RR{must(dns.NewRR(question.Name + " SRV 7 1 80 a.example.com."))}
		}
	case !under("empty.test."):
		reply.Rcode = dns.RcodeNameError
	}
	_ = w.WriteMsg(reply)
}

func startResolver(t *testing.T) netip.AddrPort {
	udp, tcp := listen(t, "127.0.0.1:0")
	for _, server := range []*dns.Server{{PacketConn: udp}, {Listener: tcp}} {
		started := make(chan struct{})
		server.Handler, server.NotifyStartedFunc = dns.HandlerFunc(zone), func() { close(started) }
		go func() { _ = server.ActivateAndServe() }()
		<-started
		t.Cleanup(func() { _ = server.Shutdown() })
	}
	return netip.MustParseAddrPort(tcp.Addr().String())
}

// deadResolver returns an address that refuses queries.
func deadResolver(t *testing.T) netip.AddrPort {
	udp, tcp := listen(t, "127.0.0.1:0")
	udp.Close()
	tcp.Close()
	return netip.MustParseAddrPort(tcp.Addr().String())
}

func asker(resolver netip.AddrPort) Asker {
	return Asker{
		Caller: model.Caller{Namespace: "shop"}, Resolver: resolver,
		Dial: func(ctx context.Context, network string, address netip.AddrPort) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, address.String())
		},
	}
}

// front serves on an address, as the daemon does for queries that were meant for the resolver.
func front(t *testing.T, s *Server, address string, resolver netip.AddrPort) string {
	udp, tcp := listen(t, address)
	go func() {
		buffer := make([]byte, dns.MaxMsgSize)
		for {
			n, peer, err := udp.ReadFrom(buffer)
			if err != nil {
				return
			}
			query := bytes.Clone(buffer[:n])
			go func() { _, _ = udp.WriteTo(s.Answer(t.Context(), query, asker(resolver)), peer) }()
		}
	}()
	go func() {
		for {
			conn, err := tcp.Accept()
			if err != nil {
				return
			}
			go s.ServeConn(t.Context(), conn, asker(resolver))
		}
	}()
	return tcp.Addr().String()
}

func question(name string, qtype uint16) *dns.Msg { return new(dns.Msg).SetQuestion(name+".", qtype) }

func ask(t *testing.T, network, address string, query *dns.Msg) *dns.Msg {
	t.Helper()
	reply, _, err := (&dns.Client{Net: network, Timeout: 10 * time.Second}).Exchange(query, address)
	if err != nil {
		t.Fatalf("%v: %v", query.Question, err)
	}
	return reply
}

// summary is the code and the addresses of a reply.
func summary(reply *dns.Msg) string {
	words := []string{dns.RcodeToString[reply.Rcode]}
	for _, record := range reply.Answer {
		words = append(words, dns.Field(record, 1))
	}
	return strings.Join(words, " ")
}
