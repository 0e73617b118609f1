package kernel

import (
	"errors"
	"net/netip"
	"runtime"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/sandbox"
	"shunt/loader"
)

func setOption(t *testing.T, s *socket, level, name, value int) {
	t.Helper()
	check(t, unix.SetsockoptInt(s.fd, level, name, value))
}

func TestARedirectCarriesTheSocketsBinding(t *testing.T) {
	n := start(t, loader.Options{CaptureDNS: true})
	p, daemon := n.startProxy(t), n.startDNS(t)
	n.apply(serviceAt(vip, proxied))
	want := model.Binding{Source: netip.MustParseAddr("10.7.0.1"), Mark: 7}
	bound := func(m mode) *socket {
		s := open(t, ipv4, m)
		setOption(t, s, unix.SOL_SOCKET, unix.SO_MARK, int(want.Mark))
		check(t, s.bind(netip.AddrPortFrom(want.Source, 0)))
		return s
	}
	for _, m := range []mode{udp, sendto} {
		equal(t, "a query's", n.query(t, daemon, bound(m), resolver).Binding, want)
		equal(t, "an unbound query's", n.query(t, daemon, open(t, ipv4, m), resolver).Binding, model.Binding{})
	}

	check(t, bound(tcp).dial(vip))
	_, arrival := p.accept(t, ipv4)
	record, _ := n.state.TakeRedirect(arrival)
	equal(t, "a connection's", record.Binding, want)
	check(t, n.state.ReturnRedirect(arrival, record))
	returned, _ := n.state.TakeRedirect(arrival)
	equal(t, "the record that was put back", returned, record)

	check(t, open(t, ipv4, tcp).dial(vip))
	equal(t, "an unbound connection's", n.redirected(t, p, ipv4).Binding, model.Binding{})
}

// someLink is an index that no device has, so that a socket which stays tied to it goes nowhere.
const someLink = 77

func TestATiedSocketIsUntiedOnlyWhileItIsRedirected(t *testing.T) {
	n := start(t, loader.Options{})
	p := n.startProxy(t)
	n.apply(serviceAt(vip, proxied))
	s := open(t, ipv4, tcp)
	setOption(t, s, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, someLink)
	check(t, s.dial(vip))
	equal(t, "link", n.redirected(t, p, ipv4).Binding.Link, someLink)
	equal(t, "source", s.local(t).Addr(), sandbox.Source4)

	var unspecified unix.RawSockaddrInet4
	_, _, errno := unix.Syscall(unix.SYS_CONNECT, uintptr(s.fd), uintptr(unsafe.Pointer(&unspecified)), unix.SizeofSockaddrInet4)
	equal(t, "disconnect", errno, 0)
	if s.dial(second) == nil {
		t.Error("it has connected by another link")
	}
	equal(t, "link", s.option(t, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX), someLink)
}

func TestASocketThatCannotBeUntiedBypassesTheProxy(t *testing.T) {
	n := start(t, loader.Options{})
	n.startProxy(t)
	guarded := decides("guarded", plan.Proxy)
	guarded.NeverBypass = true
	third := at("10.96.0.3:80")
	n.apply(serviceAt(vip, proxied), serviceAt(second, guarded), serviceAt(third, decides("own", plan.Proxy, cluster(endpoint(0)))))
	tied := []*socket{open(t, ipv4, tcp), open(t, ipv4, tcp), open(t, ipv4, tcp)}
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // The thread ends with the goroutine.
		err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &new([2]unix.CapUserData)[0])
		for i, service := range []netip.AddrPort{vip, second, third} {
			err = errors.Join(err, unix.SetsockoptInt(tied[i].fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, someLink))
			_ = tied[i].dial(service)
		}
		done <- err
	}()
	check(t, <-done)
	equal(t, "bypassed", n.counts()["http bypassed"], 1)
	equal(t, "refused", n.counts()["guarded refused"], 1)
	equal(t, "refused at a service's own address, as the setting asks", n.counts()["own refused"], 1)
}

func TestSetsockoptIsOnlyWatched(t *testing.T) {
	start(t, loader.Options{CaptureDNS: true})
	s := open(t, ipv6, udp)
	setOption(t, s, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1)
	equal(t, "the option", s.option(t, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY), 1)
	// More than the page that a program is shown.
	check(t, unix.SetsockoptString(s.fd, unix.SOL_SOCKET, unix.SO_BROADCAST, "\x01"+string(make([]byte, 100<<10))))
	equal(t, "a long option", s.option(t, unix.SOL_SOCKET, unix.SO_BROADCAST), 1)
}
