package dns

import (
	"bytes"
	"context"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"shunt/internal/fair"
)

func TestAnswers(t *testing.T) {
	address := front(t, newServer(t), "127.0.0.1:0", startResolver(t))
	for _, c := range []struct {
		name  string
		qtype uint16
		want  string
	}{
		{"reviews", dns.TypeA, "NOERROR 240.240.0.1"},
		{"ReViEwS.shop", dns.TypeA, "NOERROR 240.240.0.2"},
		{"reviews.shop", dns.TypeAAAA, "NOERROR fd00::2"},
		{"reviews", dns.TypeAAAA, "NOERROR"},
		{"reviews", dns.TypeHTTPS, "NOERROR"},
		{"secret", dns.TypeA, "NXDOMAIN"},
		{"www.example.com", dns.TypeA, "NOERROR 10.9.9.9"},
		{"www.refused.test", dns.TypeA, "REFUSED"},

		// Only the addresses of a name are shunt's.
		{"db.example.com", dns.TypeA, "NOERROR 240.240.0.4"},
		{"db.example.com", dns.TypeSRV, "NOERROR 7"},
		{"db.refused.test", dns.TypeSRV, "REFUSED"},

		{"a.b.wild.test", dns.TypeA, "NOERROR 240.240.0.5"},
		{"github.com.corp.test", dns.TypeA, "NXDOMAIN"},
		{"other.corp.test", dns.TypeA, "NXDOMAIN"},
		{"own.search.test", dns.TypeA, "NOERROR 240.240.0.8"},
		{"github.com.search.test", dns.TypeA, "NXDOMAIN"},
		{"github.com.a.search.test", dns.TypeA, "NXDOMAIN"},
		{"wild.test", dns.TypeA, "NXDOMAIN"},
		{"a.last.test", dns.TypeA, "NOERROR 240.240.0.6"},
		{"a.last.refused.test", dns.TypeA, "NOERROR 240.240.0.6"},
		{"a.last.example.com", dns.TypeA, "NOERROR 10.9.9.9"},
		{"a.last.example.com", dns.TypeAAAA, "NOERROR"},

		// Real names stay real, under a search domain too.
		{"reviews.example.com", dns.TypeA, "NOERROR 10.9.9.9"},
		{"many.corp.test", dns.TypeA, "NOERROR 10.9.9.9"},
		{"reviews.typo.test", dns.TypeA, "NXDOMAIN"},
		{"reviews.broken.test", dns.TypeA, "SERVFAIL"},
		{"reviews.refused.test", dns.TypeA, "SERVFAIL"},

		{"reviews.corp.test", dns.TypeA, "NOERROR 240.240.0.1"},
		{"reviews.corp.test", dns.TypeAAAA, "NOERROR"},
		{"reviews.corp.test", dns.TypeMX, "NXDOMAIN"},
		{"reviews.shop.corp.test", dns.TypeA, "NOERROR 240.240.0.2"},
		{"reviews.empty.test", dns.TypeA, "NOERROR 240.240.0.1"},
		{"secret.corp.test", dns.TypeA, "NXDOMAIN"},
	} {
		for _, network := range []string{"udp", "tcp"} {
			reply := ask(t, network, address, question(c.name, c.qtype))
			if got := summary(reply); got != c.want || !reply.RecursionAvailable || reply.Question[0].Name != c.name+"." {
				t.Errorf("%s %s over %s: want %s, got\n%v", c.name, dns.TypeToString[c.qtype], network, c.want, reply)
			}
		}
	}
}

func TestLargeAnswers(t *testing.T) {
	address := front(t, newServer(t), "127.0.0.1:0", startResolver(t))
	plain := ask(t, "udp", address, question("many", dns.TypeA))
	extended := ask(t, "udp", address, question("many", dns.TypeA).SetEdns0(4096, false))
	whole := ask(t, "tcp", address, question("many", dns.TypeA))
	if !plain.Truncated || plain.IsEdns0() != nil || !extended.Truncated || extended.IsEdns0() == nil || len(extended.Answer) <= len(plain.Answer) {
		t.Errorf("plain:\n%v\nwith EDNS:\n%v", plain, extended)
	}
	if whole.Truncated || len(whole.Answer) != 200 || whole.Answer[0].Header().Ttl != ttl {
		t.Errorf("over TCP:\n%v", whole)
	}
	if reply := ask(t, "udp", address, question("huge.test", dns.TypeA)); !reply.Truncated {
		t.Errorf("a resolver's oversized datagram became\n%v", reply)
	}
	if reply := ask(t, "tcp", address, question("huge.test", dns.TypeA)); len(reply.Answer) != 300 {
		t.Errorf("%d records were forwarded over TCP", len(reply.Answer))
	}
	future := question("reviews", dns.TypeA).SetEdns0(1232, false)
	future.IsEdns0().SetVersion(1)
	if reply := ask(t, "udp", address, future); reply.Rcode != dns.RcodeBadVers {
		t.Errorf("EDNS version 1 got\n%v", reply)
	}
}

func TestForwardingChangesNoByte(t *testing.T) {
	s := newServer(t)
	resolver, _ := listen(t, "127.0.0.1:0")
	query, want := []byte("id\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00\xffodd"), []byte("id\x81\x80\x00\x00\x00\x00\x00\x00\x00\x00odder")
	go func() {
		buffer := make([]byte, 100)
		if n, peer, err := resolver.ReadFrom(buffer); err == nil && bytes.Equal(buffer[:n], query) {
			_, _ = resolver.WriteTo(append([]byte("no"), want[2:]...), peer)
			_, _ = resolver.WriteTo(want, peer)
		}
	}()
	from := asker(netip.MustParseAddrPort(resolver.LocalAddr().String()))
	if got := s.Answer(t.Context(), query, from); !bytes.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	if s.Answer(t.Context(), query[:5], from) != nil || s.Answer(t.Context(), want, from) != nil {
		t.Error("a fragment or a reply was answered")
	}
	s.Answer(t.Context(), must(question("reviews", dns.TypeA).Pack()), from)
	if answered, forwarded, failed := s.Counts(); answered != 1 || forwarded != 1 || failed != 2 {
		t.Errorf("the counts are %d, %d and %d", answered, forwarded, failed)
	}
}

func TestAFailingResolverNeverYieldsAServiceAddress(t *testing.T) {
	address := front(t, newServer(t), "127.0.0.1:0", deadResolver(t))
	for name, last := range map[string]string{"reviews.example.com": "NXDOMAIN", "reviews.corp.test": "NXDOMAIN", "www.example.com": "SERVFAIL"} {
		query := question(name, dns.TypeA)
		for try, want := range []string{"SERVFAIL", "SERVFAIL", last} {
			if got := summary(ask(t, "udp", address, query)); got != want {
				t.Errorf("%s, try %d: %s, want %s", name, try+1, got, want)
			}
		}
	}
}

func TestASilentResolverTakesOnlyItsShare(t *testing.T) {
	s := newServer(t)
	mute, _ := listen(t, "127.0.0.1:0")
	silent, query := asker(netip.MustParseAddrPort(mute.LocalAddr().String())), must(question("www.example.com", dns.TypeA).Pack())
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var waiting sync.WaitGroup
	s.timeout = time.Hour // Only the context ends these queries.
	_ = mute.SetDeadline(time.Now().Add(time.Minute))
	for range maxForwardsPerResolver {
		waiting.Go(func() { s.Answer(ctx, query, silent) })
		if _, _, err := mute.ReadFrom(make([]byte, 100)); err != nil {
			t.Fatal(err)
		}
	}
	if rcode := rcodeOf(s.Answer(ctx, query, silent)); rcode != dns.RcodeServerFailure {
		t.Errorf("one query too many got %d", rcode)
	}
	if rcode := rcodeOf(s.Answer(ctx, query, asker(startResolver(t)))); rcode != dns.RcodeSuccess {
		t.Errorf("another resolver's query got %d", rcode)
	}
	other := silent
	other.Workload++
	waiting.Go(func() { s.Answer(ctx, query, other) })
	if _, _, err := mute.ReadFrom(make([]byte, 100)); err != nil {
		t.Errorf("another workload's query did not reach the resolver: %v", err)
	}
	cancel()
	waiting.Wait()
	if held, _ := s.forwards.Used(); held+len(s.slots.used) != 0 {
		t.Errorf("%d slots are held", held)
	}
}

func TestAWorkloadTakesOnlyItsShareOfSockets(t *testing.T) {
	query, resolver := must(question("www.example.com", dns.TypeA).Pack()), startResolver(t)
	for name, limit := range map[string]func(*Server, *fair.Pool){
		"descriptors": func(s *Server, p *fair.Pool) { s.Descriptors = p },
		"forwards":    func(s *Server, p *fair.Pool) { s.forwards = p },
	} {
		s, pool := newServer(t), fair.New(8)
		limit(s, pool)
		greedy, other := asker(resolver), asker(resolver)
		for other.Workload++; pool.Of(greedy.Workload).Take(); {
		}
		if own, others := rcodeOf(s.Answer(t.Context(), query, greedy)), rcodeOf(s.Answer(t.Context(), query, other)); own != dns.RcodeServerFailure || others != dns.RcodeSuccess {
			t.Errorf("%s: the workload got %d, and another %d", name, own, others)
		}
	}
}

func TestASlowQueryHoldsUpNoOtherOnItsConnection(t *testing.T) {
	conn := must(dns.Dial("tcp", front(t, newServer(t), "127.0.0.1:0", startResolver(t))))
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
	for _, name := range []string{"reviews.mute.test", "reviews"} {
		if err := conn.WriteMsg(question(name, dns.TypeA)); err != nil {
			t.Fatal(err)
		}
	}
	for _, want := range []string{"NOERROR 240.240.0.1", "SERVFAIL"} {
		if got := summary(must(conn.ReadMsg())); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestZoneTransfer(t *testing.T) {
	address, records := front(t, newServer(t), "127.0.0.1:0", startResolver(t)), 0
	for envelope := range must(new(dns.Transfer).In(new(dns.Msg).SetAxfr("example.com."), address)) {
		if records += len(envelope.RR); envelope.Error != nil {
			t.Error(envelope.Error)
		}
	}
	if records != 2 {
		t.Errorf("%d records, want 2", records)
	}
}
