package kernel

import (
	"net/netip"
	"testing"

	"shunt/config/model"
	"shunt/loader"
)

func onPort(address netip.AddrPort, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(address.Addr(), port)
}

func TestOtherPortsOfAnAddress(t *testing.T) {
	n := start(t, loader.Options{})
	everyWay(t, func(t *testing.T, s *socket, service, backend netip.AddrPort) {
		listed, other := onPort(backend, 1), onPort(backend, 22)
		serve(t, listed, other)
		n.apply(serviceAt(service, to(listed)), serviceAt(onPort(service, model.OtherPorts), to(onPort(backend, model.OtherPorts))),
			serviceIn(netip.PrefixFrom(service.Addr(), 8).Masked(), 22, to(listed)))
		equal(t, "another port, which a range has too", s.lands(t, onPort(service, 22)), other)
		equal(t, "the listed port", open(t, s.family, s.mode).lands(t, service), listed)
	})
}

func TestASocketOnTheDialledPortIsStrandedWithItsEndpoint(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 1)
	with := func(address netip.AddrPort) service {
		c := named("other", cluster(onPort(address, model.OtherPorts)))
		c.Transport = model.UDP
		return serviceAt(onPort(vip, model.OtherPorts), balances(c))
	}
	n.apply(with(endpoint(0)))
	open(t, ipv4, udp).lands(t, onPort(vip, endpoint(0).Port()))
	equal(t, "stranded while it is there", len(n.tables.Stranded()), 0)
	n.apply(with(endpoint(1)))
	equal(t, "stranded once it has left", len(n.tables.Stranded()), 1)
}

func TestARealAddressMeetsItsOwnRules(t *testing.T) {
	n := start(t, loader.Options{})
	p := n.startProxy(t)
	everyWay(t, func(t *testing.T, s *socket, service, real netip.AddrPort) {
		around := netip.PrefixFrom(real.Addr(), 16).Masked()
		serve(t, onPort(real, 1), onPort(real, 9))
		rules := planOf(serviceAt(onPort(service, model.OtherPorts), to(onPort(real, model.OtherPorts))),
			serviceIn(around, 2, to(onPort(real, 9))), serviceIn(around, 3, proxied))
		rules.Frontends[0].Again, rules.Frontends[1].Again = true, true
		check(t, n.tables.Apply(rules, nil))
		equal(t, "with no rule", s.lands(t, onPort(service, 1)), onPort(real, 1))
		equal(t, "with a rule", open(t, s.family, s.mode).lands(t, onPort(service, 2)), onPort(real, 9))
		if s = open(t, s.family, s.mode); s.mode == tcp {
			check(t, s.dial(onPort(service, 3)))
			equal(t, "what the proxy is told", n.redirected(t, p, s.family).Dialled, onPort(real, 3))
			equal(t, "what the program is told", s.peer(t), onPort(service, 3))
		}
	})
}

func TestTheDialledAddressOnAnotherPort(t *testing.T) {
	n := start(t, loader.Options{})
	everyWay(t, func(t *testing.T, s *socket, service, _ netip.AddrPort) {
		c := cluster()
		c.KernelAlgorithm, c.TargetPort = model.OriginalDestination, 9000
		serve(t, onPort(service, 9000))
		n.apply(serviceAt(service, balances(c)))
		equal(t, "backend", s.lands(t, service), onPort(service, 9000))
	})
}
