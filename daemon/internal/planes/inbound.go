package planes

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/daemon/internal/netns"
	"shunt/internal/descriptor"
	"shunt/l7"
)

// accountPatience is how long after its enrolment a pod's connections wait for the API server to name its service account.
const accountPatience = 5 * time.Second

// inboundKinds are those of a sentry's listeners, by slot.
var inboundKinds = [bpf.InboundSlotSLOT_COUNT]string{"tunnel4", "tunnel6", "capture4", "capture6"}

func (p *Planes) networkOf(ns *netns.Namespace) *network {
	p.mu.RLock()
	defer p.mu.RUnlock()
	return p.networks[ns.Cookie]
}

// Receive tells the proxy whose connections arrive in an open namespace.
func (p *Planes) Receive(ns *netns.Namespace, dial l7.InboundDialer, workloads []l7.Workload) {
	p.networkOf(ns).proxy.Receive(dial, workloads...)
}

// ListenInbound returns the listeners that an open namespace's sentry hands connections to, and opens those that are missing.
// They are on loopback, at any port, so nothing else reaches them from outside.
func (p *Planes) ListenInbound(ns *netns.Namespace) (listeners [len(inboundKinds)]syscall.Conn, _ error) {
	n := p.networkOf(ns)
	// Loopback need not be up yet.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return descriptor.WithRaw(raw, func(fd int) error {
			return os.NewSyscallError("setsockopt", unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_FREEBIND, 1))
		})
	}}
	config.SetMultipathTCP(false) // A sockmap takes no MPTCP listener.
	for slot, kind := range inboundKinds {
		transport, address := "tcp4", "127.0.0.1:0"
		if slot%2 == 1 {
			transport, address = "tcp6", "[::1]:0"
		}
		if p.Sockets.Get(n.key(kind)) == nil {
			_, err := p.Sockets.Proxy(n.key(kind), n.listenWith(&config, transport, address), l7.ListenOptions{KeepAlive: keepAlive, Assigned: true}, p.admitInbound(n, kind, false))
			if errors.Is(err, unix.EAFNOSUPPORT) {
				continue
			} else if err != nil {
				return listeners, fmt.Errorf("listen for incoming connections: %w", err)
			}
		}
		listeners[slot] = p.Sockets.Get(n.key(kind))
	}
	return listeners, nil
}

// CloseInbound undoes ListenInbound.
func (p *Planes) CloseInbound(ns *netns.Namespace) {
	for _, kind := range inboundKinds {
		p.Sockets.Close(p.networkOf(ns).key(kind))
	}
}

func isInbound(kind string) bool { return slices.Contains(inboundKinds[:], kind) }

func (p *Planes) admitInbound(n *network, kind string, passed bool) func(net.Conn) {
	peer := l7.Peer{Inbound: true, Passed: passed}
	p.placeInbound(&peer, n, kind)
	return p.admitter(peer)
}

// placeInbound is place for a connection that a sentry has handed over.
func (p *Planes) placeInbound(peer *l7.Peer, n *network, kind string) {
	peer.Network, peer.Heir = n.proxy, p.heir(n.ns.Cookie)
	peer.Pass = func(socket syscall.Conn) error { return p.Successor().Pass(n.key(kind), socket) }
}

// named returns the caller of a pod that may have started before the API server told of it. Only that pod's connections wait.
func (p *Planes) named(id uint64, caller model.Caller) model.Caller {
	for caller.ServiceAccount == model.UnknownAccount && p.applied.Load().Security != nil {
		p.mu.RLock()
		e := p.workloads[id]
		p.mu.RUnlock()
		if e == nil || !p.applied.Load().Security.AsksForTunnels {
			break
		}
		if e.Caller.ServiceAccount != model.UnknownAccount || time.Since(e.since) > accountPatience {
			return e.Caller
		}
		time.Sleep(settleTime)
	}
	return caller
}
