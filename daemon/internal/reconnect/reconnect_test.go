package reconnect

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
	"shunt/internal/sockaddr"
	"shunt/test/harness"
)

func TestMain(m *testing.M) { sandboxtest.Main(m) }

// pod has a socket that is connected to an endpoint, as the kernel's programs would leave it.
type pod struct {
	fd                 int
	endpoint, listener *net.UDPConn
	dialled, actual    netip.AddrPort
}

func newPod(t *testing.T, family int, dialled, actual string) *pod {
	sandboxtest.RequireRoot(t)
	t.Parallel()
	p := &pod{dialled: netip.MustParseAddrPort(dialled), actual: netip.MustParseAddrPort(actual)}
	ns := sandboxtest.Netns(t)
	harness.Must(t, ns.Do(sandbox.RouteLocally))
	harness.Must(t, ns.Do(func() (err error) {
		if p.endpoint, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(p.actual)); err == nil {
			// The pod itself listens on the service's port.
			p.listener, err = net.ListenUDP("udp", &net.UDPAddr{Port: int(p.dialled.Port())})
		}
		if err == nil {
			p.fd, err = unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		}
		return err
	}))
	t.Cleanup(func() { _, _, _ = p.endpoint.Close(), p.listener.Close(), unix.Close(p.fd) })
	harness.Must(t, unix.SetsockoptTimeval(p.fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, new(unix.NsecToTimeval(harness.Patience.Nanoseconds()))))
	harness.Must(t, unix.Connect(p.fd, sockaddr.Of(p.actual, family == unix.AF_INET6)))
	return p
}

// reconnect runs meanwhile while late answers are passed on.
func (p *pod) reconnect(meanwhile func()) (count int, err error) {
	inode := func(fd int) uint64 {
		var stat unix.Stat_t
		_ = unix.Fstat(fd, &stat)
		return stat.Ino
	}
	// The programs forget a socket as it is connected again. Another test may have borrowed this one, so that it is seen twice.
	seen := false
	return Sockets([]int{os.Getpid()}, func(fd int) (netip.AddrPort, netip.AddrPort, bool) {
		steered := !seen && inode(fd) == inode(p.fd)
		seen = seen || steered
		return p.dialled, p.actual, steered
	}, meanwhile)
}

func (p *pod) own() netip.AddrPort {
	name, _ := unix.Getsockname(p.fd)
	return sockaddr.AddrPort(name)
}

func (p *pod) answer(t *testing.T, to netip.AddrPort) {
	_, err := p.endpoint.WriteToUDPAddrPort([]byte("answer"), to)
	harness.Must(t, err)
}

func (p *pod) expectAnswer(t *testing.T, want netip.AddrPort) {
	t.Helper()
	buffer := make([]byte, 100)
	size, from, err := unix.Recvfrom(p.fd, buffer, 0)
	for errors.Is(err, unix.EINTR) {
		size, from, err = unix.Recvfrom(p.fd, buffer, 0)
	}
	if harness.Must(t, err); string(buffer[:size]) != "answer" || sockaddr.AddrPort(from) != want {
		t.Errorf("got %q from %v", buffer[:size], sockaddr.AddrPort(from))
	}
}

func (p *pod) isConnectedTo(want netip.AddrPort) error {
	peer, err := unix.Getpeername(p.fd)
	return harness.Unless(sockaddr.AddrPort(peer) == want, "the peer is %v, %v", sockaddr.AddrPort(peer), err)
}

func TestALateAnswerArrives(t *testing.T) {
	for name, c := range map[string]struct {
		family          int
		dialled, actual string
	}{
		"IPv4":   {unix.AF_INET, "10.96.0.1:53", "10.1.0.1:5353"},
		"IPv6":   {unix.AF_INET6, "[fd00::96]:53", "[fd00::1:1]:5353"},
		"mapped": {unix.AF_INET6, "10.96.0.1:53", "10.1.0.1:5353"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPod(t, c.family, c.dialled, c.actual)
			asker, awaited := p.own(), false
			count, err := p.reconnect(func() {
				awaited = true
				harness.Must(t, p.isConnectedTo(p.dialled))
				p.answer(t, asker)
				p.expectAnswer(t, p.dialled)
			})
			harness.Must(t, err)
			if reuse, _ := unix.GetsockoptInt(p.fd, unix.SOL_SOCKET, unix.SO_REUSEADDR); count != 1 || !awaited || reuse != 0 {
				t.Errorf("the count is %d, answers were awaited: %v, and SO_REUSEADDR is %d", count, awaited, reuse)
			}
		})
	}
}

func TestAnAnswerThatCameInTimeArrivesFromASlowRelay(t *testing.T) {
	p := newPod(t, unix.AF_INET, "10.96.0.1:53", "10.1.0.1:5353")
	r, err := newRelay(p.fd, p.own(), p.dialled, p.actual)
	harness.Must(t, err)
	harness.Must(t, unix.Connect(p.fd, sockaddr.Of(p.dialled, false)))
	p.answer(t, p.own())
	raw, err := r.standIn.(syscall.Conn).SyscallConn()
	harness.Must(t, errors.Join(err, r.standIn.SetReadDeadline(time.Now().Add(harness.Patience))))
	harness.Must(t, raw.Read(func(fd uintptr) bool { return isReadable(int(fd)) }))
	r.stop()
	harness.Must(t, r.run())
	p.expectAnswer(t, p.dialled)
}

func TestAnAddressThatWillNotDoIsChosenAgain(t *testing.T) {
	for name, c := range map[string]struct {
		family          int
		dialled, actual string
	}{
		"the other family": {unix.AF_INET6, "[fd00::96]:53", "10.1.0.1:5353"},
		"loopback":         {unix.AF_INET, "10.96.0.1:53", "127.0.0.1:5353"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPod(t, c.family, c.dialled, c.actual)
			_, err := p.reconnect(func() {})
			harness.Must(t, errors.Join(err, p.isConnectedTo(p.dialled)))
			if own := p.own().Addr(); own.Is4() != p.dialled.Addr().Is4() || own.IsLoopback() {
				t.Errorf("its own address is %v", own)
			}
		})
	}
}

func TestASocketThatCannotBeReconnectedKeepsItsEndpoint(t *testing.T) {
	for name, dialled := range map[string]string{"its own family": "192.0.2.1:53", "the other family": "[2001:db8::1]:53"} {
		t.Run(name, func(t *testing.T) {
			p := newPod(t, unix.AF_INET6, dialled, "10.1.0.1:5353")
			count, err := p.reconnect(func() { t.Error("its answers are taken away") })
			if count != 0 || !errors.Is(err, unix.ENETUNREACH) {
				t.Errorf("got %d and %v", count, err)
			}
			harness.Must(t, p.isConnectedTo(p.actual))
			p.answer(t, p.own())
			p.expectAnswer(t, p.actual)
		})
	}
}

func TestADisconnectedSocketStaysSo(t *testing.T) {
	p := newPod(t, unix.AF_INET, "10.96.0.1:53", "10.1.0.1:5353")
	harness.Must(t, disconnect(p.fd))
	if count, err := p.reconnect(func() {}); count != 0 || err != nil {
		t.Errorf("got %d and %v", count, err)
	}
	harness.Must(t, p.isConnectedTo(netip.AddrPort{}))
}
