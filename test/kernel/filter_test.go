package kernel

import (
	"fmt"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/config/plan"
	"shunt/loader"
	"shunt/maps"
)

func TestAFilterShutsTheWaysToTheDaemon(t *testing.T) {
	n := start(t, loader.Options{BypassProxy: true, CaptureDNS: true})
	p, id, secret := n.startProxy(t), idOf(t, n.cgroup), at("10.96.0.3:80")
	daemon := n.startDNS(t)
	serve(t, endpoint(0), second, resolver)
	never := decides("tls", plan.Proxy, cluster(endpoint(0)))
	never.NeverBypass = true
	n.apply(serviceAt(vip, decides("http", plan.Proxy, cluster(endpoint(0)))), serviceAt(second, proxied), serviceAt(secret, never))
	peers := func() string { return fmt.Sprint(n.tables.TakeFilteredPeers()[id]) }

	check(t, n.tables.SetFilter(id, maps.ToDNS|maps.ToProxy6))
	check(t, open(t, ipv4, tcp).dial(vip))
	equal(t, "dialled", n.redirected(t, p, ipv4).Dialled, vip)
	equal(t, "the ways missed", n.tables.Missed(id), 0)
	for _, m := range []mode{tcp, udp, sendto} {
		equal(t, "server", lands(t, m, resolver), resolver)
	}
	equal(t, "the ways missed", n.tables.Missed(id), maps.ToDNS)
	equal(t, "the endpoints that the kernel chose", peers(), "[]")

	check(t, n.tables.SetFilter(id, maps.ToProxy4))
	equal(t, "backend", lands(t, tcp, vip), endpoint(0))
	equal(t, "backend", lands(t, tcp, second), second)
	failsWith(t, open(t, ipv4, tcp).dial(secret), unix.ECONNREFUSED)
	equal(t, "the ways missed", n.tables.Missed(id), maps.ToProxy4)
	equal(t, "the endpoints that the kernel chose", peers(), fmt.Sprint([]netip.Addr{endpoint(0).Addr()}))
	equal(t, "those that are taken twice", peers(), "[]")

	check(t, n.tables.RemoveFilter(id))
	check(t, open(t, ipv4, tcp).dial(vip))
	equal(t, "dialled", n.redirected(t, p, ipv4).Dialled, vip)
	equal(t, "resolver", n.query(t, daemon, open(t, ipv4, udp), resolver).Resolver, resolver)
}
