package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/sockaddr"
)

// family is how a socket writes its addresses.
type family string

const (
	ipv4   family = "v4"
	ipv6   family = "v6"
	mapped family = "mapped"
)

func familyOf(address netip.AddrPort) family {
	if address.Addr().Is4() {
		return ipv4
	}
	return ipv6
}

// mode is how a socket reaches its peer.
type mode string

const (
	tcp    mode = "tcp"
	udp    mode = "udp"
	sendto mode = "sendto"
)

// everyWay runs a subtest for each family and mode, with the service address and an endpoint to suit.
func everyWay(t *testing.T, f func(t *testing.T, s *socket, service, backend netip.AddrPort)) {
	for _, family := range []family{ipv4, ipv6, mapped} {
		for _, mode := range []mode{tcp, udp, sendto} {
			t.Run(fmt.Sprintf("%s-%s", family, mode), func(t *testing.T) {
				if s := open(t, family, mode); family == ipv6 {
					f(t, s, vip6, endpoint6(0))
				} else {
					f(t, s, vip, endpoint(0))
				}
			})
		}
	}
}

// socket makes system calls one by one, with nothing of package net in between.
type socket struct {
	fd     int
	family family
	mode   mode
	// dialled is where it sends in the mode sendto.
	dialled netip.AddrPort
}

func newSocket(f family, m mode, protocol int) (*socket, error) {
	domain, kind := unix.AF_INET6, unix.SOCK_DGRAM
	if f == ipv4 {
		domain = unix.AF_INET
	}
	if m == tcp {
		kind = unix.SOCK_STREAM
	}
	fd, err := unix.Socket(domain, kind|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, protocol)
	return &socket{fd: fd, family: f, mode: m}, err
}

func open(t *testing.T, f family, m mode) *socket {
	t.Helper()
	return openProtocol(t, f, m, 0)
}

func openProtocol(t *testing.T, f family, m mode, protocol int) *socket {
	t.Helper()
	s, err := newSocket(f, m, protocol)
	check(t, err)
	t.Cleanup(s.close)
	return s
}

func (s *socket) close() {
	if s.fd >= 0 {
		_ = unix.Close(s.fd)
		s.fd = -1
	}
}

func (s *socket) sockaddr(a netip.AddrPort) unix.Sockaddr { return sockaddr.Of(a, s.family != ipv4) }

func (s *socket) wait(events int16) error {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(s.fd), Events: events}}, 1000); n > 0 {
			return nil
		}
	}
	return os.ErrDeadlineExceeded
}

func (s *socket) bind(a netip.AddrPort) error { return unix.Bind(s.fd, s.sockaddr(a)) }

// dial connects, but for the mode sendto.
func (s *socket) dial(a netip.AddrPort) error {
	if s.dialled = a; s.mode == sendto {
		return nil
	}
	err := unix.Connect(s.fd, s.sockaddr(a))
	if !errors.Is(err, unix.EINPROGRESS) {
		return err
	}
	if err := s.wait(unix.POLLOUT); err != nil {
		return err
	}
	return unix.Connect(s.fd, s.sockaddr(a)) // Returns the outcome, and leaves a failed socket fit for another try.
}

func (s *socket) send(text string) error {
	var address unix.Sockaddr
	if s.mode == sendto {
		address = s.sockaddr(s.dialled)
	}
	_, err := unix.SendmsgN(s.fd, []byte(text), nil, address, unix.MSG_NOSIGNAL)
	return err
}

// receive returns a message and, for UDP, whom it seems to come from.
func (s *socket) receive() (string, netip.AddrPort, error) {
	if err := s.wait(unix.POLLIN); err != nil {
		return "", netip.AddrPort{}, err
	}
	buffer := make([]byte, 256)
	n, _, _, from, err := unix.Recvmsg(s.fd, buffer, nil, 0)
	return string(buffer[:max(n, 0)]), sockaddr.AddrPort(from), err
}

// answer reads the address of the backend that answers. The answer must seem to come from the dialled address.
func (s *socket) answer() (netip.AddrPort, error) {
	text, from, err := s.receive()
	if err != nil {
		return netip.AddrPort{}, err
	}
	if s.mode != tcp && from != s.dialled {
		return netip.AddrPort{}, fmt.Errorf("the answer of %s comes from %s", s.dialled, from)
	}
	return netip.ParseAddrPort(text)
}

func (s *socket) ask() (netip.AddrPort, error) {
	if err := s.send("?"); err != nil {
		return netip.AddrPort{}, err
	}
	return s.answer()
}

// reach dials and asks.
func (s *socket) reach(a netip.AddrPort) (netip.AddrPort, error) {
	if err := s.dial(a); err != nil {
		return netip.AddrPort{}, err
	}
	return s.ask()
}

// lands is reach where it must succeed.
func (s *socket) lands(t failer, a netip.AddrPort) netip.AddrPort {
	t.Helper()
	backend, err := s.reach(a)
	check(t, err)
	return backend
}

func (s *socket) peer(t failer) netip.AddrPort {
	t.Helper()
	a, err := unix.Getpeername(s.fd)
	check(t, err)
	return sockaddr.AddrPort(a)
}

func (s *socket) local(t failer) netip.AddrPort {
	t.Helper()
	a, err := unix.Getsockname(s.fd)
	check(t, err)
	return sockaddr.AddrPort(a)
}

func (s *socket) option(t failer, level, name int) int {
	t.Helper()
	value, err := unix.GetsockoptInt(s.fd, level, name)
	check(t, err)
	return value
}

// reachOnce uses a socket of its own.
func reachOnce(m mode, a netip.AddrPort) (netip.AddrPort, error) {
	s, err := newSocket(familyOf(a), m, 0)
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer s.close()
	return s.reach(a)
}

func lands(t failer, m mode, a netip.AddrPort) netip.AddrPort {
	t.Helper()
	backend, err := reachOnce(m, a)
	check(t, err)
	return backend
}

func failsWith(t failer, err error, want unix.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %q, want %q", err, want)
	}
}
