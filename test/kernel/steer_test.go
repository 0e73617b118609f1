package kernel

import (
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/sandbox"
	"shunt/loader"
	"shunt/maps"
)

// checkAddresses checks that nothing in a connected socket's addresses shows where it went.
func checkAddresses(t *testing.T, s *socket) {
	t.Helper()
	if s.mode == sendto {
		return
	}
	equal(t, "getpeername", s.peer(t), s.dialled)
	source := sandbox.Source4
	if s.family == ipv6 {
		source = sandbox.Source6
	}
	equal(t, "getsockname", s.local(t).Addr(), source)
}

func TestSteered(t *testing.T) {
	n := start(t, loader.Options{})
	serve(t, endpoint(0), endpoint6(0))
	both := to(endpoint(0), endpoint6(0))
	n.apply(serviceAt(vip, both), serviceAt(vip6, both))
	everyWay(t, func(t *testing.T, s *socket, service, backend netip.AddrPort) {
		equal(t, "backend", s.lands(t, service), backend)
		checkAddresses(t, s)
	})
	equal(t, "verdicts", n.counts()["main steered"], 9)
}

func TestPassthrough(t *testing.T) {
	n := start(t, loader.Options{})
	serve(t, vip, vip6)
	rules := []rule{decides("pass", plan.Passthrough), to(endpoint(0), endpoint6(0))}
	n.apply(serviceAt(vip, rules...), serviceAt(vip6, rules...))
	everyWay(t, func(t *testing.T, s *socket, service, _ netip.AddrPort) {
		equal(t, "backend", s.lands(t, service), service)
		checkAddresses(t, s)
	})
	equal(t, "verdicts", n.counts()["pass passthrough"], 9)
}

// The proxy takes TCP only, so for UDP it is always down.
func TestProxied(t *testing.T) {
	n := start(t, loader.Options{BypassProxy: true})
	serve(t, endpoint(0), endpoint6(0))
	p := n.startProxy(t)
	r := decides("http", plan.Proxy, cluster(endpoint(0), endpoint6(0)))
	n.apply(serviceAt(vip, r), serviceAt(vip6, r))
	want := maps.Redirect{Workload: idOf(t, n.cgroup), Identity: maps.IdentityOf(caller)}
	everyWay(t, func(t *testing.T, s *socket, service, backend netip.AddrPort) {
		if s.mode == tcp {
			check(t, s.dial(service))
			checkAddresses(t, s)
			want.Dialled = service
			equal(t, "record", n.redirected(t, p, s.family), want)
		} else {
			equal(t, "backend", s.lands(t, service), backend)
		}
	})
	equal(t, "proxied", n.counts()["http proxied"], 3)
	equal(t, "bypassed", n.counts()["http bypassed"], 6)
}

func TestOtherDestinationsAreLeftAlone(t *testing.T) {
	n := start(t, loader.Options{})
	otherPort, loopback := at("10.96.0.1:81"), at("127.0.0.1:90")
	serve(t, endpoint(0), vip, second, otherPort, loopback, at("[::1]:90"))
	everywhere := to(endpoint(0))
	n.apply(serviceAt(vip, everywhere).only(model.TCP), serviceIn(subnets("0.0.0.0/0")[0], 90, everywhere), serviceIn(subnets("::/0")[0], 90, everywhere))
	equal(t, "another transport", lands(t, udp, vip), vip)
	for _, address := range []netip.AddrPort{second, otherPort, loopback, at("[::1]:90")} {
		equal(t, "backend", lands(t, tcp, address), address)
	}
	equal(t, "the unspecified address", lands(t, tcp, at("0.0.0.0:90")), loopback)
	equal(t, "verdicts", len(n.counts()), 0)
}

func TestLoopbackIsCapturedOnlyWhereNothingListens(t *testing.T) {
	n := start(t, loader.Options{})
	local := at("127.0.0.1:9191")
	serve(t, endpoint(0))
	upstream := serviceAt(local, to(endpoint(0)))
	upstream.loopback = true
	n.apply(upstream)
	for _, m := range []mode{tcp, udp} {
		equal(t, "with no listener", lands(t, m, local), endpoint(0))
	}
	serve(t, local)
	for _, m := range []mode{tcp, udp} {
		equal(t, "with a listener", lands(t, m, local), local)
	}
}

func TestEndpointOfTheOtherFamily(t *testing.T) {
	n := start(t, loader.Options{})
	serve(t, endpoint(0), endpoint6(0))
	n.apply(serviceAt(vip, to(endpoint6(0))), serviceAt(vip6, to(endpoint(0))))
	everyWay(t, func(t *testing.T, s *socket, service, _ netip.AddrPort) {
		backend, err := s.reach(service)
		if s.family == ipv4 || s.mode == sendto {
			failsWith(t, err, refusal(s.mode))
			return
		}
		check(t, err)
		equal(t, "the backend is IPv4", backend.Addr().Is4(), s.family == ipv6)
		equal(t, "getpeername", s.peer(t), service)
		if s.mode == udp {
			s.mode = sendto
			failsWith(t, s.send("?"), refusal(sendto))
		}
	})
}

func TestIPv6Disabled(t *testing.T) {
	n := start(t, loader.Options{})
	n.apply(serviceAt(vip, to(endpoint(0), endpoint6(0))), serviceAt(second, decides("http", plan.Proxy)), serviceAt(vip6, decides("http", plan.Proxy)))
	inNetns(t, "namespace", func(t *testing.T) {
		sysctl(t, "ipv6/conf/all/disable_ipv6", "1")
		serve(t, endpoint(0))
		p := proxy{netns: netnsCookie(t), v4: listenAsDaemon(t, tcp, at("127.0.0.1:15001"))}
		check(t, n.state.SetNetwork(p.netns, maps.Network{Source4: sandbox.Source4, Proxy4: proxyPort}))
		for _, f := range []family{ipv4, mapped} {
			for _, m := range []mode{tcp, udp, sendto} {
				equal(t, "backend", open(t, f, m).lands(t, vip), endpoint(0))
			}
			check(t, open(t, f, tcp).dial(second))
			equal(t, "dialled", n.redirected(t, p, ipv4).Dialled, second)
		}
		check(t, open(t, ipv6, tcp).dial(vip6))
		equal(t, "dialled", n.redirected(t, p, ipv4).Dialled, vip6)
	})
}

func TestTCPSocketConnectsAgainAfterFailing(t *testing.T) {
	n := start(t, loader.Options{})
	n.apply(serviceAt(vip, to(endpoint(0))))
	s := open(t, ipv4, tcp)
	failsWith(t, s.dial(vip), unix.ECONNREFUSED)
	serve(t, endpoint(0))
	equal(t, "backend", s.lands(t, endpoint(0)), endpoint(0))
	equal(t, "getpeername", s.peer(t), endpoint(0))
}

func TestConnectionOlderThanItsRuleStays(t *testing.T) {
	n := start(t, loader.Options{})
	serve(t, vip, vip6, endpoint(0), endpoint6(0))
	both := to(endpoint(0), endpoint6(0))
	everyWay(t, func(t *testing.T, s *socket, service, backend netip.AddrPort) {
		n.apply()
		equal(t, "before", s.lands(t, service), service)
		n.apply(serviceAt(service, both))
		got, err := s.ask()
		check(t, err)
		if s.mode != sendto {
			backend = service
		}
		equal(t, "after", got, backend)
	})
}
