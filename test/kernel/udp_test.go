package kernel

import (
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/loader"
)

func TestUDPSocketReconnects(t *testing.T) {
	n := start(t, loader.Options{})
	refused := at("10.96.0.3:80")
	serveEndpoints(t, 2)
	n.apply(serviceAt(vip, to(endpoint(0))), serviceAt(second, to(endpoint(1))), serviceAt(refused, decides("no", plan.Refuse)))
	for _, f := range []family{ipv4, mapped} {
		s := open(t, f, udp)
		for _, step := range [][2]netip.AddrPort{{vip, endpoint(0)}, {second, endpoint(1)}, {endpoint(1), endpoint(1)}, {vip, endpoint(0)}} {
			equal(t, "backend", s.lands(t, step[0]), step[1])
			equal(t, "getpeername", s.peer(t), step[0])
		}
		failsWith(t, unix.Connect(s.fd, s.sockaddr(refused)), refusal(udp))
		equal(t, "getpeername after a refusal", s.peer(t), vip)
		_, err := s.ask()
		check(t, err)
		equal(t, "records", n.used()["datagram_peers"], 1)
		s.close()
		equal(t, "records after close", n.used()["datagram_peers"], 0)
	}
}

func TestConnectedUDPSocketKeepsItsEndpoint(t *testing.T) {
	n := start(t, loader.Options{})
	n.apply(serviceAt(vip, to(serveEndpoints(t, 4)...)))
	for _, f := range []family{ipv4, mapped} {
		s := open(t, f, udp)
		first := s.lands(t, vip)
		for _, s.mode = range []mode{udp, sendto, udp, sendto} {
			backend, err := s.ask()
			check(t, err)
			equal(t, "backend", backend, first)
		}
	}
	equal(t, "verdicts", n.counts()["main steered"], 2)
}

func TestTwoServicesOnOneSocket(t *testing.T) {
	n := start(t, loader.Options{})
	all := serveEndpoints(t, 8)
	services := []service{serviceAt(vip, to(all[:4]...)), serviceAt(second, to(all[4:]...))}
	for _, f := range []family{ipv4, mapped} {
		n.apply(services...)
		s := open(t, f, sendto)
		want := map[netip.AddrPort]netip.AddrPort{vip: s.lands(t, vip), second: s.lands(t, second)}
		for range 5 {
			// Both answers are on their way while the tables are emptied and written anew.
			for s.dialled = range want {
				check(t, s.send("?"))
			}
			n.apply()
			n.apply(services...)
			for range want {
				backend, from, err := s.receive()
				check(t, err)
				equal(t, "the backend of "+from.String(), backend, want[from].String())
			}
		}
	}
}

func TestSendtoSpreadsSocketsOverEndpoints(t *testing.T) {
	n := start(t, loader.Options{})
	all := serveEndpoints(t, 2)
	n.apply(serviceAt(vip, to(all...)))
	checkShare(t, tally(t, sendto, vip, 1000)[all[0]], 1000, 0.5)
}

func TestEndpointThatIsDialledItselfShowsItsOwnAddress(t *testing.T) {
	n := start(t, loader.Options{})
	n.apply(serviceAt(vip, to(serveEndpoints(t, 1)...)))
	for _, then := range []mode{sendto, udp} {
		s := open(t, ipv4, sendto)
		equal(t, "by way of the service", s.lands(t, vip), endpoint(0))
		s.mode = then
		equal(t, "directly", s.lands(t, endpoint(0)), endpoint(0))
	}
}

func TestSocketRemembersItsLast64Endpoints(t *testing.T) {
	n := start(t, loader.Options{})
	const remembered = 64
	var services []service
	var addresses []netip.AddrPort
	for i, e := range serveEndpoints(t, 2*remembered) {
		addresses = append(addresses, netip.AddrPortFrom(vip.Addr(), uint16(1000+i)))
		services = append(services, serviceAt(addresses[i], to(e)))
	}
	n.apply(services...)
	s := open(t, ipv4, sendto)
	for _, batch := range [][]netip.AddrPort{addresses[:remembered], addresses[remembered:]} {
		for _, s.dialled = range batch {
			check(t, s.send("?"))
		}
		for range batch {
			backend, from, err := s.receive()
			check(t, err)
			equal(t, "the backend of "+from.String(), backend, endpoint(int(from.Port())-1000).String())
		}
	}
}

func TestRefusedUpdateStrandsNoSocket(t *testing.T) {
	n := start(t, loader.Options{Limits: loader.Limits{Ports: 8, Rules: 8, Endpoints: 8}})
	serveEndpoints(t, 1)
	datagrams := func(addresses ...netip.AddrPort) service {
		c := named("udp", cluster(addresses...))
		c.Transport = model.UDP
		for i := range c.Endpoints {
			c.Endpoints[i].Priority = uint32(i)
		}
		return serviceAt(vip, balances(c)).only(model.UDP)
	}
	n.apply(datagrams(endpoint(0)))
	equal(t, "backend", open(t, ipv4, udp).lands(t, vip), endpoint(0))
	n.apply(datagrams(endpoint(1), endpoint(0)))

	tooMany := serviceAt(second, to(endpoints(9)...))
	equal(t, "refused", n.tables.Apply(planOf(datagrams(endpoint(1)), tooMany), nil) != nil, true)
	equal(t, "stranded after the refusal", len(n.tables.Stranded()), 0)
	n.apply(datagrams(endpoint(1)))
	equal(t, "stranded", len(n.tables.Stranded()[netnsCookie(t)]), 1)
}
