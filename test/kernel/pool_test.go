package kernel

import (
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/loader"
	"shunt/maps"
)

func pooled(pool model.Pool, addresses ...netip.AddrPort) *plan.Cluster {
	c := cluster(addresses...)
	c.Policy.Pool = &pool
	return c
}

func atMost(connections uint32) model.Pool {
	return model.Pool{Limits: model.Limits{MaxConnections: connections}}
}

func TestMaxConnections(t *testing.T) {
	n := start(t, loader.Options{})
	limited := serviceAt(vip, balances(pooled(atMost(2), serveEndpoints(t, 2)...)))
	n.apply(limited)
	first := open(t, ipv4, tcp)
	first.lands(t, vip)
	open(t, mapped, tcp).lands(t, vip)
	failsWith(t, open(t, ipv4, tcp).dial(vip), unix.ECONNREFUSED)
	equal(t, "overflows", n.counts()["main overflow"], 1)
	lands(t, udp, vip)
	inNetns(t, "another namespace has its own count", func(t *testing.T) {
		serveEndpoints(t, 2)
		lands(t, tcp, vip)
	})

	next := n.successor()
	next.apply(limited)
	next.activate()
	failsWith(t, open(t, ipv4, tcp).dial(vip), unix.ECONNREFUSED)
	first.close()
	open(t, ipv4, tcp).lands(t, vip)
	failsWith(t, open(t, ipv4, tcp).dial(vip), unix.ECONNREFUSED)
}

func TestConnectionThatFailsGivesUpItsPlace(t *testing.T) {
	n := start(t, loader.Options{})
	c := pooled(atMost(1), endpoint(0))
	c.KernelAlgorithm = model.LeastRequest
	n.apply(serviceAt(vip, balances(c)))
	failsWith(t, open(t, ipv4, tcp).dial(vip), unix.ECONNREFUSED) // Nothing listens yet, and the socket stays open.

	backend := listen(t, tcp, endpoint(0))
	reset := open(t, ipv4, tcp)
	check(t, reset.dial(vip))
	conn := backend.accept(t)
	check(t, unix.SetsockoptLinger(conn.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}))
	conn.close()
	check(t, reset.wait(unix.POLLHUP))

	last := open(t, ipv4, tcp)
	check(t, last.dial(vip))
	reset.close() // It must not be taken off a second time.
	failsWith(t, open(t, ipv4, tcp).dial(vip), unix.ECONNREFUSED)
	equal(t, "overflows", n.counts()["main overflow"], 1)

	sweeper := maps.Sweeper{State: n.state}
	sweepTwice := func() int {
		sweeper.Sweep()
		sweeper.Sweep()
		return n.used()["loads"]
	}
	equal(t, "loads in use", sweepTwice(), 2)
	last.close()
	equal(t, "loads", sweepTwice(), 0)
}

func TestConnectWithNoRouteLeavesNothingOnTheSocket(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 1)
	pool := atMost(1)
	pool.ConnectTimeout = time.Hour
	c := named("pool", pooled(pool, at("192.0.2.1:80"))) // This namespace has no route there.
	n.apply(serviceAt(vip, balances(c)))
	s := open(t, ipv4, tcp)
	failsWith(t, s.dial(vip), unix.ENETUNREACH)
	s.lands(t, endpoint(0))
	equal(t, "TCP_USER_TIMEOUT", s.option(t, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT), 0)
	n.update(named("pool", pooled(pool, endpoint(0))))
	lands(t, tcp, vip)
}

func TestConnectTimeout(t *testing.T) {
	n := start(t, loader.Options{})
	listen(t, tcp, endpoint(0)).deafen(t)
	// The kernel's own timeout is two minutes, which is longer than dial waits.
	for _, timeout := range []time.Duration{100 * time.Millisecond, 1200 * time.Millisecond} {
		n.apply(serviceAt(vip, balances(pooled(model.Pool{ConnectTimeout: timeout}, endpoint(0)))))
		began := time.Now()
		failsWith(t, open(t, ipv4, tcp).dial(vip), unix.ETIMEDOUT)
		took := time.Since(began)
		t.Logf("a timeout of %s took %s", timeout, took)
		equal(t, "it waited", took >= timeout*9/10, true)
	}
}

func TestShortConnectTimeoutBringsTheFirstRetransmissionForward(t *testing.T) {
	n := start(t, loader.Options{})
	listen(t, tcp, endpoint(0)).deafen(t)
	n.apply(serviceAt(vip, balances(pooled(model.Pool{ConnectTimeout: 300 * time.Millisecond}, endpoint(0)))))
	s := open(t, ipv4, tcp)
	failsWith(t, unix.Connect(s.fd, s.sockaddr(vip)), unix.EINPROGRESS)
	info, err := unix.GetsockoptTCPInfo(s.fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	check(t, err)
	if rto := time.Duration(info.Rto) * time.Microsecond; rto < 300*time.Millisecond || rto >= time.Second {
		t.Errorf("the first SYN is sent again after %s", rto)
	}
}

func TestConnectTimeoutEndsWithTheHandshake(t *testing.T) {
	n := start(t, loader.Options{})
	n.apply(serviceAt(vip, balances(pooled(model.Pool{ConnectTimeout: time.Hour}, serveEndpoints(t, 1)...))))
	for _, own := range []int{0, 777000} {
		s := open(t, ipv4, tcp)
		check(t, unix.SetsockoptInt(s.fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, own))
		s.lands(t, vip)
		if refusal(udp) == unix.EPERM { // Before Linux 6.1, when a program cannot read the option either.
			own = 0
		}
		equal(t, "TCP_USER_TIMEOUT", s.option(t, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT), own)
	}
}

func TestKeepalive(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 2)
	n.apply(
		serviceAt(vip, balances(pooled(model.Pool{Keepalive: &model.Keepalive{Probes: 4, Time: 99500 * time.Millisecond}}, endpoint(0)))),
		serviceAt(second, to(endpoint(1))),
	)
	kept, plain := open(t, ipv4, tcp), open(t, ipv4, tcp)
	kept.lands(t, vip)
	plain.lands(t, second)
	equal(t, "SO_KEEPALIVE", kept.option(t, unix.SOL_SOCKET, unix.SO_KEEPALIVE), 1)
	equal(t, "TCP_KEEPIDLE", kept.option(t, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE), 100)
	equal(t, "TCP_KEEPCNT", kept.option(t, unix.IPPROTO_TCP, unix.TCP_KEEPCNT), 4)
	equal(t, "TCP_KEEPINTVL", kept.option(t, unix.IPPROTO_TCP, unix.TCP_KEEPINTVL), plain.option(t, unix.IPPROTO_TCP, unix.TCP_KEEPINTVL))
	equal(t, "SO_KEEPALIVE with no policy", plain.option(t, unix.SOL_SOCKET, unix.SO_KEEPALIVE), 0)
}

func TestOriginalDestinationKeepsItsLimit(t *testing.T) {
	n := start(t, loader.Options{})
	serve(t, vip)
	c := pooled(atMost(1))
	c.KernelAlgorithm = model.OriginalDestination
	n.apply(serviceAt(vip, balances(c)))
	equal(t, "backend", open(t, ipv4, tcp).lands(t, vip), vip)
	failsWith(t, open(t, ipv4, tcp).dial(vip), unix.ECONNREFUSED)
}
