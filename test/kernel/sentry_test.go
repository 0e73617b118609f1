package kernel

import (
	"errors"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"shunt/config/plan"
	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
	"shunt/loader"
	"shunt/maps"
)

const tunnelPort = 15008

var (
	pod4, pod6         = netip.MustParseAddr("172.16.0.2"), netip.MustParseAddr("fc00::2")
	outside4, outside6 = netip.MustParseAddr("10.1.2.3"), netip.MustParseAddr("fd00::1:2")
)

// guarded is a pod, whose only link leads to a namespace with all the addresses of sandbox.RouteLocally.
type guarded struct {
	t            *testing.T
	pod, outside *sandbox.Netns
	cookie       uint64
	pins         string
}

func newGuarded(t *testing.T) *guarded {
	g := &guarded{t: t, pod: sandboxtest.Netns(t), outside: sandboxtest.Netns(t), pins: t.TempDir()}
	check(t, unix.Mount("shunt", g.pins, "bpf", 0, ""))
	t.Cleanup(func() { check(t, loader.Remove(g.pins, true)) })
	check(t, g.outside.Do(sandbox.RouteLocally))
	for _, ns := range []*sandbox.Netns{g.pod, g.outside} { // Otherwise the first packet of IPv6 waits for two seconds.
		check(t, ns.Do(func() error { return os.WriteFile("/proc/sys/net/ipv6/conf/default/accept_dad", []byte("0"), 0) }))
	}
	err := sandbox.Join(
		sandbox.End{Netns: g.outside, Device: "pod", Addresses: []netip.Prefix{netip.PrefixFrom(pod4.Prev(), 24), netip.PrefixFrom(pod6.Prev(), 64)}},
		sandbox.End{Netns: g.pod, Device: "eth0", Addresses: []netip.Prefix{netip.PrefixFrom(pod4, 24), netip.PrefixFrom(pod6, 64)}, DefaultRoute: true},
	)
	// The emulated machines have no veth. The programs look only at addresses, so there one namespace has both ends.
	if errors.Is(err, unix.EOPNOTSUPP) {
		g.pod = g.outside
		err = g.pod.Do(func() error {
			loopback := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 1, Name: "lo"}}
			return errors.Join(
				netlink.AddrAdd(loopback, &netlink.Addr{IPNet: netlink.NewIPNet(pod4.AsSlice())}),
				netlink.AddrAdd(loopback, &netlink.Addr{IPNet: netlink.NewIPNet(pod6.AsSlice()), Flags: unix.IFA_F_NODAD}))
		})
	}
	check(t, err)
	g.cookie, err = unix.GetsockoptUint64(g.open(g.pod, ipv4, tcp).fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	check(t, err)
	return g
}

func (g *guarded) open(ns *sandbox.Netns, f family, m mode) (s *socket) {
	g.t.Helper()
	check(g.t, ns.Do(func() (err error) {
		s, err = newSocket(f, m, 0)
		return err
	}))
	g.t.Cleanup(s.close)
	return s
}

// listen does so in the pod. The unspecified address of IPv6 takes both families.
func (g *guarded) listen(address string) *socket {
	g.t.Helper()
	at := netip.MustParseAddrPort(address)
	s := g.open(g.pod, familyOf(at), tcp)
	check(g.t, errors.Join(s.bind(at), unix.Listen(s.fd, 128)))
	return s
}

// from returns a socket that is bound to an address, outside unless it is the pod's.
func (g *guarded) from(source netip.AddrPort) *socket {
	g.t.Helper()
	ns := g.outside
	if a := source.Addr(); a == pod4 || a == pod6 || a.IsLoopback() {
		ns = g.pod
	}
	s := g.open(ns, familyOf(source), tcp)
	check(g.t, s.bind(source))
	return s
}

// arrival connects a socket, and returns the one of the listeners that gets it, or nil if it is refused.
func (g *guarded) arrival(client *socket, to netip.AddrPort, listeners ...*socket) (listener, accepted *socket) {
	g.t.Helper()
	if err := client.dial(to); err != nil {
		failsWith(g.t, err, unix.ECONNREFUSED)
		return nil, nil
	}
	eventually(g.t, "a listener has the connection", func() bool {
		for _, listener = range listeners {
			if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(listener.fd), Events: unix.POLLIN}}, 0); n > 0 {
				return true
			}
		}
		return false
	})
	return listener, listener.accept(g.t)
}

// expect fails the test unless a new connection reaches a listener, at the dialled address, or with nil is refused.
func (g *guarded) expect(source, to netip.Addr, port uint16, want *socket) {
	g.t.Helper()
	client, dialled := g.from(netip.AddrPortFrom(source, 0)), netip.AddrPortFrom(to, port)
	defer client.close()
	if want == nil {
		failsWith(g.t, client.dial(dialled), unix.ECONNREFUSED)
		return
	}
	_, accepted := g.arrival(client, dialled, want)
	if accepted == nil {
		g.t.Fatalf("%v to %v is refused", source, dialled)
	}
	defer accepted.close()
	equal(g.t, "the address that was dialled", accepted.local(g.t), dialled)
	equal(g.t, "the caller", accepted.peer(g.t), client.local(g.t))
}

// meshDaemon stands for a daemon with identity on.
type meshDaemon struct {
	*loader.Inbound
	*guarded
	tables *maps.Inbound
	// listeners are in the order of loader.Sentry's.
	listeners [4]*socket
	shared    bool
}

func (g *guarded) startDaemon() *meshDaemon {
	g.t.Helper()
	programs, err := loader.LoadInbound(g.pins)
	if rejection, ok := errors.AsType[*loader.Rejection](err); ok {
		g.t.Log(strings.Join(rejection.Log[max(0, len(rejection.Log)-40):], "\n"))
	}
	check(g.t, err)
	d := &meshDaemon{Inbound: programs, guarded: g}
	d.tables, err = maps.NewInbound(&programs.Maps)
	check(g.t, err)
	for i := range d.listeners {
		d.listeners[i] = g.listen([]string{"127.0.0.1:0", "[::1]:0"}[i%2])
	}
	g.t.Cleanup(d.die)
	return d
}

// die closes what a killed daemon had open.
func (d *meshDaemon) die() {
	for _, listener := range d.listeners {
		listener.close()
	}
	_ = d.Close() // It may be closed already.
}

func (d *meshDaemon) tryGuard(p *plan.Protection) error {
	ns, err := os.Open(d.pod.Path())
	if err != nil {
		return err
	}
	defer ns.Close()
	sentry := loader.Sentry{Netns: ns, Cookie: d.cookie, Shared: d.shared}
	if sentry.Tables, err = d.tables.Tables(d.cookie, p); err != nil {
		return err
	}
	for i, listener := range d.listeners {
		sentry.Listeners[i] = listener
	}
	return d.Guard(sentry)
}

func (d *meshDaemon) guard(p *plan.Protection) {
	d.t.Helper()
	check(d.t, d.tryGuard(p))
}

// SyscallConn lends the descriptor, as a net.Listener does.
func (s *socket) SyscallConn() (syscall.RawConn, error) { return lentSocket{fd: s.fd}, nil }

type lentSocket struct {
	syscall.RawConn
	fd int
}

func (l lentSocket) Control(f func(fd uintptr)) error {
	f(uintptr(l.fd))
	return nil
}
