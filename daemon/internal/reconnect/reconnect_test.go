package reconnect

import (
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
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
	harness.Must(t, unix.Connect(p.fd, sockaddrOf(p.actual, family == unix.AF_INET6)))
	return p
}

// reconnect returns a function that waits for the end.
func (p *pod) reconnect(t *testing.T) (count func() int) {
	inode := func(fd int) uint64 {
		var stat unix.Stat_t
		_ = unix.Fstat(fd, &stat)
		return stat.Ino
	}
	counted := make(chan int, 1)
	go func() {
		count, err := Sockets([]int{os.Getpid()}, func(fd int) (netip.AddrPort, netip.AddrPort, bool) {
			return p.dialled, p.actual, inode(fd) == inode(p.fd)
		})
		if counted <- count; err != nil {
			t.Error(err)
		}
	}()
	return func() int { return <-counted }
}

func (p *pod) isConnectedTo(want netip.AddrPort) error {
	peer, err := unix.Getpeername(p.fd)
	return harness.Unless(addressOf(peer) == want, "the peer is %v, %v", addressOf(peer), err)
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
			_, err := unix.Write(p.fd, []byte("question"))
			harness.Must(t, err)
			buffer := make([]byte, 100)
			_ = p.endpoint.SetDeadline(time.Now().Add(harness.Patience))
			_, asker, err := p.endpoint.ReadFromUDPAddrPort(buffer)
			harness.Must(t, err)

			count := p.reconnect(t)
			harness.Eventually(t, func() error { return p.isConnectedTo(p.dialled) })
			_, err = p.endpoint.WriteToUDPAddrPort([]byte("answer"), asker)
			harness.Must(t, err)
			size, from, err := unix.Recvfrom(p.fd, buffer, 0)
			for err == unix.EINTR { //nolint:errorlint // It comes straight from the system call.
				size, from, err = unix.Recvfrom(p.fd, buffer, 0)
			}
			if harness.Must(t, err); string(buffer[:size]) != "answer" || addressOf(from) != p.dialled {
				t.Errorf("got %q from %v", buffer[:size], addressOf(from))
			}
			if reuse, _ := unix.GetsockoptInt(p.fd, unix.SOL_SOCKET, unix.SO_REUSEADDR); count() != 1 || reuse != 0 {
				t.Errorf("it was not counted, or SO_REUSEADDR is %d", reuse)
			}
		})
	}
}

func TestAnEndpointOfTheOtherFamily(t *testing.T) {
	p := newPod(t, unix.AF_INET6, "[fd00::96]:53", "10.1.0.1:5353")
	p.reconnect(t)()
	harness.Must(t, p.isConnectedTo(p.dialled))
	if own, _ := unix.Getsockname(p.fd); !addressOf(own).Addr().Is6() {
		t.Errorf("its own address is %v", addressOf(own))
	}
}

func TestADisconnectedSocketStaysSo(t *testing.T) {
	p := newPod(t, unix.AF_INET, "10.96.0.1:53", "10.1.0.1:5353")
	harness.Must(t, disconnect(p.fd))
	if count := p.reconnect(t)(); count != 0 {
		t.Errorf("%d were reconnected", count)
	}
	harness.Must(t, p.isConnectedTo(netip.AddrPort{}))
}
