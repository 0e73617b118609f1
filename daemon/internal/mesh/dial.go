package mesh

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
	"shunt/l7"
)

// The daemon must bind a port before it connects to a workload, to tell the kernel whom that stands for. Left to the kernel, each would
// be lost to the workload for a minute after its end. So it takes turns through those above the usual ephemeral range, and reuses them at once.
const (
	firstPort, portCount = 61000, 1<<16 - 61000
	// portTries is how many it tries before it leaves the choice to the kernel.
	portTries = 4
)

// portPicker is safe for concurrent use. The zero value is ready.
type portPicker struct {
	mu   sync.Mutex
	busy map[uint16]bool
	next int
}

// take returns 0 if all are in use.
func (p *portPicker) take() uint16 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.busy == nil {
		p.busy, p.next = map[uint16]bool{}, rand.IntN(portCount) // A daemon that is draining is elsewhere.
	}
	for len(p.busy) < portCount {
		p.next = (p.next + 1) % portCount
		if port := uint16(firstPort + p.next); !p.busy[port] {
			p.busy[port] = true
			return port
		}
	}
	return 0
}

func (p *portPicker) give(port uint16) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.busy, port)
}

// dialer connects to the workloads of a site, which are then shown the caller's address.
func (m *Mesh) dialer(s *site) l7.InboundDialer {
	return func(ctx context.Context, to, caller netip.AddrPort) (conn net.Conn, done func(), err error) {
		if s.isDaemons(to) {
			return nil, nil, fmt.Errorf("%s is shunt's own", to)
		}
		for range portTries {
			conn, done, err = m.dial(ctx, s, s.ports.take(), to, caller)
			if !errors.Is(err, unix.EADDRINUSE) && !errors.Is(err, unix.EADDRNOTAVAIL) {
				return conn, done, err
			}
		}
		return m.dial(ctx, s, 0, to, caller)
	}
}

func (m *Mesh) dial(ctx context.Context, s *site, port uint16, to, caller netip.AddrPort) (net.Conn, func(), error) {
	forget := func() {}
	dialer := net.Dialer{KeepAlive: -1, Control: func(_, _ string, raw syscall.RawConn) error {
		var own netip.AddrPort
		if err := descriptor.WithRaw(raw, func(fd int) (err error) {
			own, err = bind(fd, netip.AddrPortFrom(to.Addr(), port))
			return err
		}); err != nil {
			return err
		}
		if own == to {
			return unix.EADDRINUSE // It would connect to itself.
		}
		recorded, err := m.tables.StandIn(s.ns.Cookie, own, to, caller)
		if err == nil {
			forget = recorded
		}
		return err
	}}
	conn, err := s.ns.Dial(ctx, dialer, "tcp", to.String())
	done := sync.OnceFunc(func() {
		forget()
		s.ports.give(port)
	})
	if err != nil {
		done()
		return nil, nil, err
	}
	return conn, done, nil
}

func bind(fd int, at netip.AddrPort) (bound netip.AddrPort, err error) {
	var address unix.Sockaddr = &unix.SockaddrInet6{Addr: at.Addr().As16(), Port: int(at.Port())}
	if at.Addr().Is4() {
		address = &unix.SockaddrInet4{Addr: at.Addr().As4(), Port: int(at.Port())}
	}
	if err := errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), unix.Bind(fd, address)); err != nil || at.Port() != 0 {
		return at, err
	}
	address, err = unix.Getsockname(fd)
	switch a := address.(type) {
	case *unix.SockaddrInet4:
		at = netip.AddrPortFrom(at.Addr(), uint16(a.Port))
	case *unix.SockaddrInet6:
		at = netip.AddrPortFrom(at.Addr(), uint16(a.Port))
	}
	return at, err
}

// noteOwnPorts keeps a Workload that declares a Gateway's port, or that of the metrics, from making a way to it.
func (m *Mesh) noteOwnPorts(s *site) {
	if !s.ns.IsOwn() {
		return
	}
	var own []netip.AddrPort
	for _, socket := range m.Sockets.Open() {
		if listener, ok := socket.(interface{ Addr() net.Addr }); ok {
			if tcp, ok := listener.Addr().(*net.TCPAddr); ok && !tcp.IP.IsLoopback() {
				at := tcp.AddrPort()
				own = append(own, netip.AddrPortFrom(at.Addr().Unmap(), at.Port()))
			}
		}
	}
	s.daemons.Store(&own)
}

func (s *site) isDaemons(to netip.AddrPort) bool {
	own := s.daemons.Load()
	return to.Port() == l7.TunnelPort || own != nil && slices.ContainsFunc(*own, func(at netip.AddrPort) bool { return covers(at, to) })
}

// covers reports whether a listener may be what takes connections to an address.
func covers(listener, to netip.AddrPort) bool {
	return listener == to || listener.Port() == to.Port() && listener.Addr().IsUnspecified()
}
