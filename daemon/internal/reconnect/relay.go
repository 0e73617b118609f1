package reconnect

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/daemon/internal/netns"
)

// AnswerTime is how long an endpoint may take to answer what was sent before the reconnection.
const AnswerTime = 2 * time.Second

// relay stands in for a socket as it was. It takes the late answers of the
// endpoint, which the socket would now drop, and passes them on from the dialled address.
type relay struct {
	ns             *netns.Namespace
	standIn        *net.UDPConn
	local, dialled netip.AddrPort
}

func newRelay(fd int, dialled, actual netip.AddrPort) (*relay, error) {
	name, err := unix.Getsockname(fd)
	if err != nil {
		return nil, err
	}
	// Two sockets share an address only if both allow it as the second is bound.
	reuse, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR)
	if err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)); err != nil {
		return nil, err
	}
	defer func() { _ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, reuse) }()
	r := &relay{local: addressOf(name), dialled: dialled}
	if r.ns, err = namespaceOf(fd); err != nil {
		return nil, err
	}
	if r.standIn, err = r.open(r.local, actual); err != nil {
		r.ns.Close()
		return nil, err
	}
	return r, nil
}

// open makes a socket whose own address may be in use, or not be the namespace's at all.
func (r *relay) open(from, to netip.AddrPort) (*net.UDPConn, error) {
	level, transparent := unix.SOL_IP, unix.IP_TRANSPARENT
	if from.Addr().Is6() {
		level, transparent = unix.SOL_IPV6, unix.IPV6_TRANSPARENT
	}
	dialer := net.Dialer{LocalAddr: net.UDPAddrFromAddrPort(from), Control: func(_, _ string, raw syscall.RawConn) (err error) {
		closed := raw.Control(func(fd uintptr) {
			err = errors.Join(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), unix.SetsockoptInt(int(fd), level, transparent, 1))
		})
		return errors.Join(closed, err)
	}}
	conn, err := r.ns.Dial(context.Background(), dialer, "udp", to.String())
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}

func (r *relay) run() {
	defer r.ns.Close()
	defer r.standIn.Close()
	_ = r.standIn.SetReadDeadline(time.Now().Add(AnswerTime))
	// Most sockets are idle, and need neither a buffer nor a second socket.
	for datagram := []byte(nil); r.awaitDatagram(); {
		if datagram == nil {
			datagram = make([]byte, 1<<16)
		}
		size, err := r.standIn.Read(datagram)
		if err != nil {
			continue
		}
		if service, err := r.open(r.dialled, r.local); err == nil {
			_, _ = service.Write(datagram[:size])
			_ = service.Close()
		}
	}
}

// awaitDatagram reports false at the deadline.
func (r *relay) awaitDatagram() bool {
	raw, err := r.standIn.SyscallConn()
	return err == nil && raw.Read(func(fd uintptr) bool {
		_, _, err := unix.Recvfrom(int(fd), nil, unix.MSG_PEEK)
		return err == nil
	}) == nil
}
