package kernel

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
	"shunt/internal/sockaddr"
	"shunt/loader"
	"shunt/maps"
)

func always(verdict plan.Verdict) *plan.Inbound {
	return &plan.Inbound{Table: []plan.AddressRule{{Verdict: verdict, Policy: &model.Attachment{Namespace: "shop", Name: "strict"}}}}
}

var (
	strict = &plan.Protection{Other: always(plan.Refuse)}
	// mixed refuses port 80, captures 81, and passes 82.
	mixed = &plan.Protection{Other: always(plan.Refuse), Ports: map[uint16]*plan.Inbound{81: always(plan.Proxy), 82: always(plan.Passthrough)}}
)

// bothFamilies calls f with a caller, the pod's address, and what to add to the slot of a listener for IPv4.
func bothFamilies(f func(outside, pod netip.Addr, slot int)) {
	f(outside4, pod4, 0)
	f(outside6, pod6, 1)
}

func (d *meshDaemon) tunnel(slot int) *socket {
	return d.listeners[int(bpf.InboundSlotSLOT_TUNNEL4)+slot]
}
func (d *meshDaemon) capture(slot int) *socket {
	return d.listeners[int(bpf.InboundSlotSLOT_CAPTURE4)+slot]
}

func TestSentryDecidesAndOutlivesTheDaemon(t *testing.T) {
	g := newGuarded(t)
	refused, captured, passed := g.listen("[::]:80"), g.listen("[::]:81"), g.listen("[::]:82")
	g.listen("[::]:15008") // It must get nothing.
	expectAll := func(d *meshDaemon) {
		t.Helper()
		bothFamilies(func(outside, pod netip.Addr, slot int) {
			var tunnel, capture *socket
			if d != nil {
				tunnel, capture = d.tunnel(slot), d.capture(slot)
			}
			g.expect(outside, pod, 80, nil)
			g.expect(outside, pod, 81, capture)
			g.expect(outside, pod, 82, passed)
			g.expect(outside, pod, tunnelPort, tunnel)
			g.expect(pod, pod, tunnelPort, tunnel)
			g.expect(pod, pod, 80, refused)
			g.expect(pod, pod, 81, captured)
			loopback := []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()}[slot]
			g.expect(pod, loopback, 80, refused)
		})
	}
	first := g.startDaemon()
	first.guard(mixed)
	check(t, first.Commit())
	expectAll(first)
	first.die()
	expectAll(nil)

	second := g.startDaemon()
	expectAll(nil)
	second.guard(mixed)
	check(t, second.Commit())
	expectAll(second)

	// A sentry that cannot be made leaves the last one.
	if err := second.tryGuard(&plan.Protection{Other: &plan.Inbound{Table: make([]plan.AddressRule, 257)}}); err == nil {
		t.Error("a table of 257 rules was taken")
	}
	expectAll(second)

	check(t, second.Unguard(g.cookie))
	g.expect(outside4, pod4, 80, refused)
}

func TestSentryLeavesUDPAndUndeclaredPortsAlone(t *testing.T) {
	g := newGuarded(t)
	d, other := g.startDaemon(), g.listen("0.0.0.0:22")
	d.guard(strict)
	server, client := g.open(g.pod, ipv4, udp), g.open(g.outside, ipv4, udp)
	check(t, errors.Join(server.bind(netip.AddrPortFrom(pod4, 80)), client.dial(netip.AddrPortFrom(pod4, 80)), client.send("hello")))
	text, _, err := server.receive()
	check(t, err)
	equal(t, "the datagram", text, "hello")
	g.expect(outside4, pod4, 22, nil)
	for _, p := range []*plan.Protection{nil, {Ports: map[uint16]*plan.Inbound{80: always(plan.Refuse)}}} {
		d.guard(p)
		g.expect(outside4, pod4, 22, other)
	}
}

func TestSentryAdmitsNothingWhileItIsReplaced(t *testing.T) {
	g := newGuarded(t)
	passed := g.listen("[::]:82")
	g.listen("[::]:80")
	daemons := []*meshDaemon{g.startDaemon(), g.startDaemon()}
	daemons[0].guard(mixed)
	done := make(chan error)
	go func() {
		var err error
		for i := 0; i < 20 && err == nil; i++ {
			err = errors.Join(daemons[i%2].tryGuard(mixed), daemons[i%2].Commit())
		}
		done <- err
	}()
	for {
		g.expect(outside4, pod4, 80, nil)
		g.expect(outside4, pod4, 82, passed)
		select {
		case err := <-done:
			check(t, err)
			return
		case <-time.After(100 * time.Microsecond):
		}
	}
}

func TestSentryAgreesWithTheFirstMatchingRule(t *testing.T) {
	g := newGuarded(t)
	d, server := g.startDaemon(), g.listen("[::]:80")
	var sources []netip.Addr
	for _, text := range []string{"10.0.0.1", "10.0.0.2", "10.0.1.1", "10.128.0.1", "240.0.0.1", "fd00::1", "fd00::2", "fd80::1"} {
		sources = append(sources, netip.MustParseAddr(text))
	}
	subnetsAround := func(addresses ...netip.Addr) *rapid.Generator[[]netip.Prefix] {
		return rapid.SliceOfN(rapid.Custom(func(t *rapid.T) netip.Prefix {
			a := rapid.SampledFrom(addresses).Draw(t, "address")
			return netip.PrefixFrom(a, a.BitLen()-rapid.IntRange(0, a.BitLen()).Draw(t, "free bits")).Masked()
		}), 0, 3)
	}
	rule := rapid.Custom(func(t *rapid.T) plan.AddressRule {
		return plan.AddressRule{
			Sources: subnetsAround(sources...).Draw(t, "sources"), Destinations: subnetsAround(pod4, pod4.Next(), pod6, pod6.Next()).Draw(t, "destinations"),
			Verdict: rapid.SampledFrom([]plan.Verdict{plan.Refuse, plan.Passthrough, plan.Proxy}).Draw(t, "verdict"),
		}
	})
	// These never match, and move the others to every part of the kernel's bit set.
	filler := plan.AddressRule{Sources: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}, Verdict: plan.Passthrough}
	for seed := range 30 {
		table := slices.Concat(slices.Repeat([]plan.AddressRule{filler}, []int{0, 61, 125, 189, 250}[seed%5]), rapid.SliceOfN(rule, 1, 6).Example(seed))
		d.guard(&plan.Protection{Ports: map[uint16]*plan.Inbound{79: always(plan.Passthrough), 80: {Table: table}}, Other: always(plan.Passthrough)})
		for _, source := range sources {
			pod, slot := pod4, 0
			if source.Is6() {
				pod, slot = pod6, 1
			}
			var want *socket
			if i := slices.IndexFunc(table, func(r plan.AddressRule) bool { return r.Matches(source, pod) }); i >= 0 {
				want = map[plan.Verdict]*socket{plan.Passthrough: server, plan.Proxy: d.capture(slot)}[table[i].Verdict]
			}
			client := g.from(netip.AddrPortFrom(source, 0))
			if got, _ := g.arrival(client, netip.AddrPortFrom(pod, 80), server, d.capture(slot)); got != want {
				t.Fatalf("seed %d: %v reaches %v, want %v, by %+v", seed, source, got, want, table[max(0, len(table)-6):])
			}
		}
	}
}

func TestSentryNamesThePolicyOfADenial(t *testing.T) {
	g := newGuarded(t)
	d := g.startDaemon()
	ctx, stop := context.WithTimeout(t.Context(), patience)
	defer stop()
	client := g.from(netip.AddrPortFrom(outside6, 4000))
	for range 2 { // The count goes on across sentries.
		d.guard(strict)
		failsWith(t, client.dial(netip.AddrPortFrom(pod6, 80)), unix.ECONNREFUSED)
	}
	var got maps.Denial
	check(t, d.tables.Follow(ctx, func(denial maps.Denial) {
		got = denial
		stop()
	}))
	equal(t, "the denial", got, maps.Denial{Netns: g.cookie, Policy: "shop/strict", Client: netip.AddrPortFrom(outside6, 4000), Server: netip.AddrPortFrom(pod6, 80)})
	counts := func() string {
		check(t, d.tables.Sweep())
		counts, err := d.tables.Denials()
		check(t, err)
		return fmt.Sprint(counts)
	}
	equal(t, "the counts", counts(), "map[shop/strict:2]")
	d.tables.Forget(g.cookie)
	equal(t, "the counts with no sentry", counts(), "map[]")
}

// openIn makes a socket that belongs to a cgroup.
func openIn(t *testing.T, cgroup *sandbox.Cgroup, open func() *socket) *socket {
	t.Helper()
	home, err := sandbox.OwnCgroup()
	check(t, errors.Join(err, cgroup.Add(os.Getpid())))
	defer func() { check(t, (&sandbox.Cgroup{Path: home}).Add(os.Getpid())) }()
	return open()
}

func TestSentryPassesTheKubeletsProbes(t *testing.T) {
	g := newGuarded(t)
	d, server, kubelet := g.startDaemon(), g.listen("[::]:80"), sandboxtest.Cgroup(t)
	d.guard(strict)
	check(t, d.TrustProbes(idOf(t, kubelet), kubelet.Path))
	d.die()
	records := g.startDaemon().Maps.Probes
	for i, f := range []family{ipv4, ipv6, mapped} {
		node, pod := netip.AddrPortFrom(outside4, uint16(4000+i)), pod4
		if f == ipv6 {
			node, pod = netip.AddrPortFrom(outside6, node.Port()), pod6
		}
		probe := openIn(t, kubelet, func() *socket { return g.open(g.outside, f, tcp) })
		check(t, errors.Join(probe.bind(node), unix.SetsockoptLinger(probe.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})))
		failsWith(t, probe.dial(netip.AddrPortFrom(pod, 81)), unix.ECONNREFUSED) // Nothing listens there.
		got, accepted := g.arrival(probe, netip.AddrPortFrom(pod, 80), server)
		equal(t, "who gets the probe", got, server)
		// The node's address is not enough, and nor is the probe's port once that has closed.
		g.expect(node.Addr(), pod, 80, nil)
		probe.close()
		check(t, accepted.wait(unix.POLLHUP))
		failsWith(t, g.from(node).dial(netip.AddrPortFrom(pod, 80)), unix.ECONNREFUSED)
	}
	if left, err := records.NextKeyBytes(nil); left != nil || err != nil {
		t.Errorf("a record is left: %v, %v", left, err)
	}
}

func TestServersSeeTheCallerBehindTheDaemon(t *testing.T) {
	g := newGuarded(t)
	steered := prepare(t, loader.Options{})
	steered.activate() // Its programs share the cgroup's hooks.
	old := g.startDaemon()
	check(t, old.ShowCallers(idOf(t, steered.cgroup), steered.cgroup.Path))
	// The old daemon goes on dialling as it drains, under its successor's programs.
	next := g.startDaemon()
	check(t, errors.Join(next.ShowCallers(idOf(t, steered.cgroup), steered.cgroup.Path), next.Commit()))
	next.shared = true
	next.guard(strict)
	dual := openIn(t, steered.cgroup, func() *socket { return g.listen("[::]:80") })
	only4 := openIn(t, steered.cgroup, func() *socket { return g.listen("0.0.0.0:81") })
	for _, c := range []struct {
		listener    *socket
		pod, caller netip.Addr
	}{{dual, pod4, outside4}, {dual, pod6, outside6}, {dual, pod4, outside6}, {only4, pod4, outside4}, {only4, pod4, outside6}} {
		server, caller := netip.AddrPortFrom(c.pod, c.listener.local(t).Port()), netip.AddrPortFrom(c.caller, 4321)
		// On a host, a neighbour has the server's address too.
		g.expect(c.pod, c.pod, server.Port(), nil)

		daemon := g.from(netip.AddrPortFrom(c.pod, 0))
		done, err := old.tables.StandIn(g.cookie, daemon.local(t), server, caller)
		check(t, err)
		check(t, errors.Join(daemon.dial(server), c.listener.wait(unix.POLLIN)))
		fd, told, err := unix.Accept(c.listener.fd)
		check(t, err)
		accepted := &socket{fd: fd}
		if c.listener == only4 && caller.Addr().Is6() {
			caller = daemon.local(t) // Such a socket has no way to say it.
		}
		equal(t, "what accept tells", sockaddr.AddrPort(told), caller)
		equal(t, "what getpeername tells", accepted.peer(t), caller)
		accepted.close()
		if left, err := old.Maps.StandIns.NextKeyBytes(nil); left != nil || err != nil {
			t.Errorf("a record is left: %v, %v", left, err)
		}
		done()
	}

	// A record that a dead daemon left counts for nothing in the end, and is swept.
	neighbour, server := g.from(netip.AddrPortFrom(pod4, 0)), netip.AddrPortFrom(pod4, 80)
	_, err := old.tables.StandIn(g.cookie, neighbour.local(t), server, netip.AddrPortFrom(outside4, 1))
	key, keyErr := old.Maps.StandIns.NextKeyBytes(nil)
	check(t, errors.Join(err, keyErr, old.Maps.StandIns.Put(key, bpf.InboundStandIn{Until: 1})))
	failsWith(t, neighbour.dial(server), unix.ECONNREFUSED)
	check(t, next.tables.Sweep())
	if left, _ := old.Maps.StandIns.NextKeyBytes(nil); left != nil {
		t.Error("the record was not swept")
	}
}

func TestSentriesGoWithACommitOrACleanup(t *testing.T) {
	g := newGuarded(t)
	server := g.listen("[::]:80")
	g.startDaemon().guard(strict)
	d := g.startDaemon()
	g.expect(outside4, pod4, 80, nil)
	check(t, d.Commit())
	g.expect(outside4, pod4, 80, server)

	d.guard(strict)
	cgroup := sandboxtest.Cgroup(t)
	check(t, d.ShowCallers(idOf(t, cgroup), cgroup.Path))
	check(t, loader.Remove(g.pins, false))
	g.expect(outside4, pod4, 80, server)
	if left, err := os.ReadDir(g.pins + "/inbound"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("these are left: %v, %v", left, err)
	}
}
