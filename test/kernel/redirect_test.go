package kernel

import (
	"fmt"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/config/plan"
	"shunt/internal/sandbox"
	"shunt/loader"
	"shunt/maps"
)

var proxied = decides("http", plan.Proxy)

func TestTwoNamespacesWithOneSourcePort(t *testing.T) {
	n := start(t, loader.Options{})
	n.apply(serviceAt(vip, proxied), serviceAt(second, proxied))
	dial := func(t *testing.T, service netip.AddrPort) proxy {
		p, s := n.startProxy(t), open(t, ipv4, tcp)
		check(t, s.bind(netip.AddrPortFrom(sandbox.Source4, 20000)))
		check(t, s.dial(service))
		return p
	}
	inNetns(t, "first", func(t *testing.T) {
		outer := dial(t, vip)
		inNetns(t, "second", func(t *testing.T) {
			inner := dial(t, second)
			equal(t, "the first namespace's", n.redirected(t, outer, ipv4).Dialled, vip)
			equal(t, "the second namespace's", n.redirected(t, inner, ipv4).Dialled, second)
		})
	})
}

func TestRecordOutlivesAClientThatHasClosed(t *testing.T) {
	n := start(t, loader.Options{})
	p := n.startProxy(t)
	n.apply(serviceAt(vip, proxied))
	s := open(t, ipv4, tcp)
	check(t, s.dial(vip))
	check(t, s.send("goodbye"))
	s.close()

	conn, arrival := p.accept(t, ipv4)
	record, _ := n.state.TakeRedirect(arrival)
	equal(t, "dialled", record.Dialled, vip)
	text, _, err := conn.receive()
	check(t, err)
	equal(t, "data", text, "goodbye")
	_, again := n.state.TakeRedirect(arrival)
	equal(t, "it can be taken twice", again, false)

	record.Resolver = at("10.96.0.10:53")
	check(t, n.state.ReturnRedirect(arrival, record))
	returned, _ := n.state.TakeRedirect(arrival)
	equal(t, "the record that was put back", returned, record)
}

func TestDiallingTheProxyItselfLeavesNoRecord(t *testing.T) {
	n := start(t, loader.Options{})
	p := n.startProxy(t)
	n.apply(serviceIn(subnets("0.0.0.0/0")[0], proxyPort, proxied))
	check(t, open(t, ipv4, tcp).dial(p.v4.local(t)))
	_, arrival := p.accept(t, ipv4)
	_, ok := n.state.TakeRedirect(arrival)
	equal(t, "it has a record", ok, false)
}

func TestRecordsThatNobodyTakesGoAway(t *testing.T) {
	n := start(t, loader.Options{})
	p := n.startProxy(t)
	n.apply(serviceAt(vip, proxied))
	check(t, open(t, ipv4, tcp).dial(vip))
	sweeper := maps.Sweeper{State: n.state}
	for _, want := range []int{1, 0} {
		sweeper.Sweep()
		equal(t, "records after a sweep", n.used()["redirects"], want)
	}

	p.v4.deafen(t)
	s := open(t, ipv4, tcp)
	failsWith(t, unix.Connect(s.fd, s.sockaddr(vip)), unix.EINPROGRESS)
	equal(t, "records during the handshake", n.used()["redirects"], 1)
	s.close()
	equal(t, "records once it is given up", n.used()["redirects"], 0)
}

func TestProxyDown(t *testing.T) {
	for _, bypass := range []bool{true, false} {
		t.Run(fmt.Sprint("bypass=", bypass), func(t *testing.T) {
			n := start(t, loader.Options{BypassProxy: bypass})
			secret := at("10.96.0.3:80")
			serve(t, endpoint(0), vip, second, secret)
			never := decides("tls", plan.Proxy, cluster(endpoint(0)))
			never.NeverBypass = true
			n.apply(serviceAt(vip, decides("http", plan.Proxy, cluster(endpoint(0)))), serviceAt(second, proxied), serviceAt(secret, never))
			down := func() {
				for service, want := range map[netip.AddrPort]netip.AddrPort{vip: endpoint(0), second: second} {
					if bypass {
						equal(t, "backend", lands(t, tcp, service), want)
					} else {
						failsWith(t, open(t, ipv4, tcp).dial(service), unix.ECONNREFUSED)
					}
				}
				failsWith(t, open(t, ipv4, tcp).dial(secret), unix.ECONNREFUSED)
			}
			down() // It has never listened.

			p := n.startProxy(t)
			check(t, open(t, ipv4, tcp).dial(secret))
			equal(t, "dialled", n.redirected(t, p, ipv4).Dialled, secret)
			address := p.v4.local(t)
			p.v4.close()
			down() // It has died.

			listen(t, tcp, address)
			down() // A stranger has its port.
			equal(t, "refused", n.counts()["tls refused"], 3)
			equal(t, "counted", n.counts()[map[bool]string{true: "http bypassed", false: "http refused"}[bypass]], 6)
		})
	}
}
