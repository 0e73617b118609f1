package kernel

import (
	"fmt"
	stdmaps "maps"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/sandbox"
	"shunt/loader"
)

// probe is one connect or send.
type probe struct {
	caller              model.Caller
	family              family
	mode                mode
	source, destination netip.AddrPort
	bound               bool
}

func (p probe) transport() model.Transport {
	if p.mode == tcp {
		return model.TCP
	}
	return model.UDP
}

// reference returns the rule that should decide. It shares no code with the product.
func reference(services []service, p probe) *rule {
	var best *service
	for i, s := range services {
		if s.transports[0] == p.transport() && s.port == p.destination.Port() && s.prefix.Contains(p.destination.Addr()) &&
			(best == nil || s.prefix.Bits() > best.prefix.Bits()) {
			best = &services[i]
		}
	}
	if best == nil {
		return nil
	}
	within := func(subnets []netip.Prefix, a netip.AddrPort) bool {
		return len(subnets) == 0 || slices.ContainsFunc(subnets, func(s netip.Prefix) bool { return s.Contains(a.Addr()) })
	}
	for i, r := range best.rules {
		matches := within(r.DestinationSubnets, p.destination) && within(r.SourceSubnets, p.source) &&
			(r.Source.Namespace == "" || r.Source.Namespace == p.caller.Namespace)
		for key, value := range r.Source.Labels {
			matches = matches && p.caller.Labels[key] == value
		}
		if matches {
			return &best.rules[i]
		}
	}
	return nil
}

// The generators choose among few values, so that prefixes overlap and rules often match.
var (
	ports  = rapid.SampledFrom([]uint16{80, 443})
	labels = rapid.Map(
		rapid.MapOfN(rapid.SampledFrom([]string{"app", "version"}), rapid.SampledFrom([]string{"a", "b"}), 0, 2),
		func(m map[string]string) model.Labels { return m },
	)
	destinationAddresses = []string{"10.96.0.1", "10.96.0.2", "10.96.1.1", "10.200.0.1", "fd00:96::1", "fd00:96::2", "fd00:96:0:1::1", "fd80::1"}
	destinations         = addressesOf(destinationAddresses...)
	sources              = addressesOf("10.255.255.1", "10.255.255.2", "10.2.0.1", "fd00:ffff::1", "fd00:ffff::1:0:1", "fd00:2::1")
)

func addressesOf(text ...string) *rapid.Generator[netip.Addr] {
	return rapid.Map(rapid.SampledFrom(text), netip.MustParseAddr)
}

func prefixesOf(addresses *rapid.Generator[netip.Addr]) *rapid.Generator[netip.Prefix] {
	return rapid.Custom(func(t *rapid.T) netip.Prefix {
		a := addresses.Draw(t, "address")
		return netip.PrefixFrom(a, rapid.IntRange(0, a.BitLen()).Draw(t, "bits")).Masked()
	})
}

const propertyEndpoints = 3

func drawRule(t *rapid.T) rule {
	i := rapid.IntRange(0, propertyEndpoints-1).Draw(t, "endpoint")
	r := decides("", rapid.SampledFrom([]plan.Verdict{plan.Balance, plan.Passthrough, plan.Refuse}).Draw(t, "verdict"), cluster(endpoint(i), endpoint6(i)))
	conditions := rapid.IntRange(0, 15).Draw(t, "conditions")
	if conditions&1 != 0 {
		r.DestinationSubnets = rapid.SliceOfN(prefixesOf(destinations), 1, 3).Draw(t, "destinations")
	}
	if conditions&2 != 0 {
		r.SourceSubnets = rapid.SliceOfN(prefixesOf(sources), 1, 3).Draw(t, "sources")
	}
	if conditions&4 != 0 {
		r.Source.Labels = labels.Draw(t, "labels")
	}
	if conditions&8 != 0 {
		r.Source.Namespace = rapid.SampledFrom([]string{"a", "b"}).Draw(t, "namespace")
	}
	return r
}

func drawServices(t *rapid.T) []service {
	one := rapid.Custom(func(t *rapid.T) service {
		s := serviceIn(prefixesOf(destinations).Draw(t, "prefix"), ports.Draw(t, "port"), rapid.SliceOfN(rapid.Custom(drawRule), 0, 8).Draw(t, "rules")...)
		return s.only(rapid.SampledFrom([]model.Transport{model.TCP, model.UDP}).Draw(t, "transport"))
	})
	key := func(s service) string { return fmt.Sprint(s.transports[0], " ", s.prefix, " ", s.port) }
	services := rapid.SliceOfNDistinct(one, 8, 32, key).Draw(t, "services")
	for _, s := range services {
		for i := range s.rules {
			s.rules[i].Name = fmt.Sprint(key(s), " #", i)
		}
	}
	return services
}

func drawProbe(t *rapid.T) probe {
	p := probe{
		caller:      model.Caller{Namespace: rapid.SampledFrom([]string{"a", "b"}).Draw(t, "namespace"), Labels: labels.Draw(t, "labels")},
		mode:        rapid.SampledFrom([]mode{tcp, udp, sendto}).Draw(t, "mode"),
		destination: netip.AddrPortFrom(destinations.Draw(t, "destination"), ports.Draw(t, "port")),
	}
	source := sandbox.Source6
	if p.family = ipv6; p.destination.Addr().Is4() {
		source, p.family = sandbox.Source4, rapid.SampledFrom([]family{ipv4, mapped}).Draw(t, "family")
	}
	if other := sources.Draw(t, "source"); other.Is4() == source.Is4() {
		source, p.bound = other, true
	}
	p.source = netip.AddrPortFrom(source, 0)
	return p
}

func TestProgramsAgreeWithReference(t *testing.T) {
	n := start(t, loader.Options{})
	for i := range propertyEndpoints {
		serve(t, endpoint(i), endpoint6(i))
	}
	for _, a := range destinationAddresses {
		serve(t, netip.AddrPortFrom(netip.MustParseAddr(a), 80), netip.AddrPortFrom(netip.MustParseAddr(a), 443))
	}
	decided := 0
	rapid.Check(t, func(t *rapid.T) {
		services := drawServices(t)
		check(t, n.tables.Apply(planOf(services...), nil))
		want := n.counts()
		for _, p := range rapid.SliceOfN(rapid.Custom(drawProbe), 20, 20).Draw(t, "probes") {
			r := reference(services, p)
			if verdict := n.try(t, p, r); r != nil {
				want[r.Name+" "+verdict]++
				decided++
			}
		}
		if got := n.counts(); !stdmaps.Equal(got, want) {
			t.Fatalf("the counters are %v, want %v", got, want)
		}
	})
	t.Logf("a rule decided %d probes", decided)
	equal(t, "many probes met a rule", decided > 200, true)
}

// try checks that a probe goes where a rule says, and returns the name of that verdict.
func (n *node) try(t *rapid.T, p probe, r *rule) string {
	n.become(p.caller)
	s, err := newSocket(p.family, p.mode, 0)
	check(t, err)
	defer s.close()
	if p.bound {
		check(t, s.bind(p.source))
	}
	switch {
	case r == nil || r.Verdict == plan.Passthrough:
		equal(t, "backend", s.lands(t, p.destination), p.destination)
		return "passthrough"
	case r.Verdict == plan.Refuse:
		_, err := s.reach(p.destination)
		failsWith(t, err, refusal(p.mode))
		return "refused"
	}
	want := r.clusters[0].Endpoints[0]
	if p.family == ipv6 {
		want = r.clusters[0].Endpoints[1]
	}
	equal(t, "backend", s.lands(t, p.destination), want.Address)
	return "steered"
}
