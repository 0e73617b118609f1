package planes

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/bpf"
	"shunt/daemon/internal/netns"
	"shunt/internal/descriptor"
	"shunt/l7"
	"shunt/maps"
)

const (
	// closeGrace is how long requests may go on in a namespace that has no workload left.
	closeGrace = 30 * time.Second
	// sourcesLast is how long a namespace's addresses are taken to hold.
	sourcesLast = 5 * time.Second
	// loopbackPatience is how long a namespace without ::1 is taken to be still in the making.
	loopbackPatience = time.Minute
)

// The kinds of a namespace's sockets.
const (
	kindProxy4 = "proxy4"
	kindProxy6 = "proxy6"
	kindDNS    = "dns"
)

// network is a namespace that has workloads.
type network struct {
	maps.Network
	ns        *netns.Namespace
	proxy     *l7.Network
	queries   *net.UDPConn
	sourcesAt time.Time
	// retry6Until is zero unless the namespace lacked ::1 when it was opened.
	retry6Until time.Time
	origins     origins
}

func (n *network) key(kind string) string { return kind + " " + strconv.FormatUint(n.ns.Cookie, 10) }

// ownSocket marks a socket as the daemon's, in a way that needs privilege. The
// kernel redirects only to such a one, so a stranger gains nothing by taking a dead daemon's port.
func ownSocket(then func(fd int) error) *net.ListenConfig {
	config := &net.ListenConfig{KeepAlive: -1, Control: func(_, _ string, raw syscall.RawConn) error {
		return descriptor.WithRaw(raw, func(fd int) error {
			if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, int(bpf.ShuntFlagFLAG_OWN_PRIORITY)); err != nil || then == nil {
				return err
			}
			return then(fd)
		})
	}}
	config.SetMultipathTCP(false) // The programs cannot look up an MPTCP listener.
	return config
}

// Open implements registry.Planes.
func (p *Planes) Open(ns *netns.Namespace) (err error) {
	p.changing.Lock()
	defer p.changing.Unlock()
	n := &network{ns: ns, proxy: p.Proxy.NewNetwork(dialer(ns))}
	if n.Proxy4, err = p.listen(n, kindProxy4, "tcp4", "127.0.0.1:0"); err == nil && p.DNS {
		err = p.listenDNS(n)
	}
	if err != nil {
		p.closeSockets(n)
		n.proxy.Close(0, func() {})
		return fmt.Errorf("listen on the workload's loopback: %w", err)
	}
	// IPv6 may be off, or loopback not yet up.
	if n.Proxy6, err = p.listen6(n); errors.Is(err, unix.EADDRNOTAVAIL) {
		n.retry6Until = time.Now().Add(loopbackPatience)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.networks[ns.Cookie] = n
	return nil
}

func (p *Planes) listen6(n *network) (uint16, error) {
	return p.listen(n, kindProxy6, "tcp6", "[::1]:0")
}

// retryLoopbacks listens on each ::1 that has appeared since its namespace was opened.
func (p *Planes) retryLoopbacks() {
	for cookie, n := range p.networks {
		if n.Proxy6 != 0 || time.Now().After(n.retry6Until) {
			continue
		}
		port, err := p.listen6(n)
		if err != nil {
			continue
		}
		p.mu.Lock()
		n.Proxy6 = port
		p.mu.Unlock()
		if err := p.State.SetNetwork(cookie, n.Network); err != nil {
			p.Log.Warn("cannot tell the kernel of a namespace's IPv6 listener", "error", err)
		}
	}
}

func (p *Planes) listen(n *network, kind, transport, address string) (uint16, error) {
	bound, err := p.Sockets.Proxy(n.key(kind), n.listenWith(ownSocket(nil), transport, address), l7.ListenOptions{}, func(conn net.Conn) { p.admit(n, kind, conn, false) })
	if err != nil {
		return 0, err
	}
	return bound.(*net.TCPAddr).AddrPort().Port(), nil
}

func (n *network) listenWith(config *net.ListenConfig, transport, address string) func() (net.Listener, error) {
	return func() (listener net.Listener, err error) {
		err = n.ns.Do(func() (err error) {
			listener, err = config.Listen(context.Background(), transport, address)
			return err
		})
		return listener, err
	}
}

// describe tells the kernel about a namespace. Given addresses replace those that its routes suggest.
func (p *Planes) describe(n *network, addresses []netip.Addr) error {
	if len(addresses) > 0 {
		n.Source4, n.Source6 = netip.Addr{}, netip.Addr{}
		for _, address := range addresses {
			if address.Unmap().Is4() {
				n.Source4 = address
			} else {
				n.Source6 = address
			}
		}
	} else if time.Since(n.sourcesAt) > sourcesLast {
		// While descriptors are short, the last addresses are a better guess than none.
		if ipv4, ipv6, err := n.ns.Sources(); err == nil {
			n.Source4, n.Source6, n.sourcesAt = ipv4, ipv6, time.Now()
		}
	}
	return p.State.SetNetwork(n.ns.Cookie, n.Network)
}

func (p *Planes) closeSockets(n *network) {
	for _, kind := range append([]string{kindProxy4, kindProxy6, kindDNS}, inboundKinds[:]...) {
		p.Sockets.Close(n.key(kind))
	}
}

// Close implements registry.Planes.
func (p *Planes) Close(ns *netns.Namespace) {
	p.changing.Lock()
	defer p.changing.Unlock()
	n := p.networks[ns.Cookie]
	p.mu.Lock()
	delete(p.networks, ns.Cookie)
	p.mu.Unlock()
	if err := p.State.RemoveNetwork(ns.Cookie); err != nil {
		p.Log.Warn("cannot remove a network namespace from the kernel's tables", "error", err)
	}
	p.closeSockets(n)
	n.proxy.Close(closeGrace, ns.Close)
}

// Resume serves an idle connection that the previous daemon has passed on, with the key of its listener.
func (p *Planes) Resume(key string, conn net.Conn) {
	kind, where, _ := strings.Cut(key, " ")
	cookie, _ := strconv.ParseUint(where, 10, 64)
	p.mu.RLock()
	n := p.networks[cookie]
	p.mu.RUnlock()
	switch address, err := netip.ParseAddrPort(where); {
	case conn.RemoteAddr() == nil: // The client has reset it.
		_ = conn.Close()
	case err == nil && kind == kindListener:
		p.admitAtListener(address, true)(conn)
	case n != nil && isInbound(kind):
		p.admitInbound(n, kind, true)(conn)
	case n != nil:
		p.admit(n, kind, conn, true)
	default:
		_ = conn.Close()
	}
}
