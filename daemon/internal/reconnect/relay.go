package reconnect

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/daemon/internal/netns"
	"shunt/internal/descriptor"
	"shunt/internal/sockaddr"
)

// maxQueued is above the number of datagrams that a socket's usual buffer holds.
const maxQueued = 1024

// relay stands in for a socket as it was. It takes the late answers of the
// endpoint, which the socket would now drop, and passes them on from the dialled address.
type relay struct {
	ns             *netns.Namespace
	standIn        net.Conn
	local, dialled netip.AddrPort
}

func newRelay(fd int, local, dialled, actual netip.AddrPort) (*relay, error) {
	// Two sockets share an address only if both allow it as the second is bound.
	reuse, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR)
	if err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)); err != nil {
		return nil, err
	}
	defer func() { _ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, reuse) }()
	r := &relay{local: local, dialled: dialled}
	if r.ns, err = namespaceOf(fd); err != nil {
		return nil, err
	}
	dialer := net.Dialer{LocalAddr: net.UDPAddrFromAddrPort(r.local), Control: func(_, _ string, raw syscall.RawConn) error {
		return descriptor.WithRaw(raw, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1) })
	}}
	if r.standIn, err = r.ns.Dial(context.Background(), dialer, "udp", actual.String()); err != nil {
		r.ns.Close()
		return nil, err
	}
	return r, nil
}

// run passes answers on until stop is called, and then those that have come by then. It returns the last error of that.
func (r *relay) run() (failure error) {
	defer r.close()
	raw, err := r.standIn.(syscall.Conn).SyscallConn()
	if err != nil {
		return err
	}
	var datagram []byte
	passQueued := func(fd uintptr) {
		for range maxQueued {
			if !isReadable(int(fd)) {
				return
			}
			if datagram == nil { // Most sockets are idle, and need no buffer.
				datagram = make([]byte, 1<<16)
			}
			if size, err := unix.Read(int(fd), datagram); err == nil {
				failure = cmp.Or(r.ns.Do(func() error { return deliver(datagram[:size], r.dialled, r.local) }), failure)
			}
		}
	}
	for open := true; open; {
		open = raw.Read(func(fd uintptr) bool { return isReadable(int(fd)) }) == nil
		if err := raw.Control(passQueued); err != nil {
			return err
		}
	}
	return failure
}

func (r *relay) stop() { _ = r.standIn.SetReadDeadline(time.Now()) }

func (r *relay) close() {
	_ = r.standIn.Close()
	r.ns.Close()
}

func isReadable(fd int) bool {
	_, _, err := unix.Recvfrom(fd, nil, unix.MSG_PEEK|unix.MSG_DONTWAIT)
	return err == nil
}

// deliver sends a datagram to an address of the calling thread's namespace, from one that it does not have.
// The socket is raw because the pod may itself be listening on that port.
func deliver(payload []byte, from, to netip.AddrPort) error {
	const headerSize, checksumAt = 8, 6
	family, level, transparent := unix.AF_INET6, unix.SOL_IPV6, unix.IPV6_TRANSPARENT
	source := unix.PktInfo6(&unix.Inet6Pktinfo{Addr: from.Addr().As16()})
	if from.Addr().Is4() {
		family, level, transparent = unix.AF_INET, unix.SOL_IP, unix.IP_TRANSPARENT
		source = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: from.Addr().As4()})
	}
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_UDP)
	if err != nil {
		return fmt.Errorf("open a raw socket, which needs CAP_NET_RAW: %w", err)
	}
	defer unix.Close(fd)
	// IPv4 needs no checksum, and for IPv6 the kernel fills it in.
	if err = unix.SetsockoptInt(fd, level, transparent, 1); err == nil && family == unix.AF_INET6 {
		err = unix.SetsockoptInt(fd, level, unix.IPV6_CHECKSUM, checksumAt)
	}
	if err != nil {
		return os.NewSyscallError("setsockopt", err)
	}
	var datagram []byte
	for _, field := range []uint16{from.Port(), to.Port(), uint16(headerSize + len(payload)), 0} {
		datagram = binary.BigEndian.AppendUint16(datagram, field)
	}
	return os.NewSyscallError("sendmsg", unix.Sendmsg(fd, append(datagram, payload...), source, sockaddr.Of(netip.AddrPortFrom(to.Addr(), 0), false), 0))
}
