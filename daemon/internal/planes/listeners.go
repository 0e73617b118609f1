package planes

import (
	"net"
	"net/netip"
	"strconv"
	"sync"
	"syscall"

	"github.com/cespare/xxhash/v2"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/daemon/admin"
	"shunt/daemon/internal/sockets"
	"shunt/l7"
)

const kindListener = "listener"

// gateways are the ports that the rules open in the daemon's own namespace.
type gateways struct {
	network *l7.Network

	mu   sync.Mutex
	list []*gateway
}

type gateway struct {
	admin.Listener
	address        netip.AddrPort
	key            string
	open, onlyIPv6 bool
	// packets and server are set while a UDP one is open.
	packets *net.UDPConn
	server  *l7.UDPServer
}

func listenerKey(address netip.AddrPort) string { return kindListener + " " + address.String() }

func (p *Planes) setListeners(wanted *plan.Common) {
	g := &p.gateways
	g.mu.Lock()
	defer g.mu.Unlock()
	old := map[string]*gateway{}
	for _, l := range g.list {
		old[l.key] = l
	}
	g.list = nil
	add := func(key string, address netip.AddrPort, name string, origin model.Origin, udp, onlyIPv6 bool) {
		next := old[key]
		if next != nil && next.onlyIPv6 == onlyIPv6 {
			delete(old, key)
		} else {
			next = &gateway{address: address, key: key, onlyIPv6: onlyIPv6}
		}
		next.Name, next.Address, next.Origin, next.UDP = name, address.String(), origin, udp
		g.list = append(g.list, next)
	}
	for _, l := range wanted.Listeners {
		add(listenerKey(l.Address), l.Address, l.Name, l.Origin, false, l.OnlyIPv6)
	}
	for _, l := range wanted.UDPListeners {
		add(kindUDPListener+" "+l.Address.String(), l.Address, l.Name, l.Origin, true, false)
	}
	for key, l := range old {
		if l.UDP {
			p.Sockets.Close(key)
		} else {
			p.Sockets.Free(key)
		}
	}
	p.openListenersLocked()
}

func (p *Planes) retryListeners() {
	p.gateways.mu.Lock()
	defer p.gateways.mu.Unlock()
	p.openListenersLocked()
}

// openListenersLocked reports a port that it cannot bind, and goes on to the others.
func (p *Planes) openListenersLocked() {
	for _, l := range p.gateways.list {
		if l.open {
			continue
		}
		family, address := "", l.address.String()
		if ip := l.address.Addr(); ip.Is4() {
			family = "4"
		} else if l.onlyIPv6 {
			family = "6"
		} else if ip.IsUnspecified() {
			address = ":" + strconv.Itoa(int(l.address.Port())) // Both families, or IPv4 where that is all there is.
		}
		var err error
		if l.UDP {
			err = p.openUDP(l, "udp"+family, address)
		} else {
			listen := func() (net.Listener, error) { return sockets.ListenTCP("tcp"+family, address) }
			_, err = p.Sockets.Proxy(l.key, listen, l7.ListenOptions{KeepAlive: keepAlive}, p.admitAtListener(l.address, false))
		}
		if l.open = err == nil; l.open {
			l.Error = ""
		} else if l.Error != err.Error() {
			l.Error = err.Error()
			p.Log.Error("cannot open a port; trying again until it is free", "listener", l.Name, "at", l.Origin.String(), "error", err)
		}
	}
}

func (p *Planes) admitAtListener(address netip.AddrPort, passed bool) func(net.Conn) {
	peer := l7.Peer{Account: xxhash.Sum64String(listenerKey(address)), Listener: address, Passed: passed}
	p.placeAtListener(&peer)
	return p.admitter(peer)
}

// placeAtListener is place for a connection that a listener has accepted.
func (p *Planes) placeAtListener(peer *l7.Peer) {
	address := peer.Listener
	peer.Network, peer.Heir = p.gateways.network, p.heir(0)
	peer.Pass = func(socket syscall.Conn) error { return p.Successor().Pass(listenerKey(address), socket) }
}

// Listeners returns the state of the ports that the rules ask for.
func (p *Planes) Listeners() (list []admin.Listener) {
	p.gateways.mu.Lock()
	defer p.gateways.mu.Unlock()
	for _, l := range p.gateways.list {
		list = append(list, l.Listener)
	}
	return list
}
