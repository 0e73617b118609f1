package l7

import (
	"net"
	"net/netip"
	"sync"

	"shunt/config/plan"
)

// maxEchoes is how many open relays of a listener may have begun alike. See echo.
const maxEchoes = 256

// link is a TCP connection or a UDP flow, by its ends.
type link struct{ from, to netip.AddrPort }

// passage is the way of a relayed connection through a listener.
type passage struct {
	listener    netip.AddrPort
	serverName  string
	destination plan.ClusterID
}

// echo is what stays the same of a connection from node to node: a ClientHello's random, or the addresses in a PROXY header.
type echo struct {
	passage
	random [32]byte
	named  link
}

// hop is an open relay of a listener.
type hop struct {
	passage
	inbound link
}

// loops finds the relayed connections that have come round to a listener again. They have no header to carry a mark.
type loops struct {
	mu sync.Mutex
	// hops is keyed by the connection to the backend.
	hops   map[link]hop
	echoes map[echo]int
}

func linkOf(conn net.Conn) link {
	end := func(a net.Addr) (address netip.AddrPort) {
		if ip, ok := a.(interface{ AddrPort() netip.AddrPort }); ok {
			address = ip.AddrPort()
		}
		return address
	}
	return newLink(end(conn.LocalAddr()), end(conn.RemoteAddr()))
}

func newLink(from, to netip.AddrPort) link { return link{bare(from), bare(to)} }

func bare(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(a.Addr().Unmap().WithZone(""), a.Port())
}

// closes reports whether a hop would close a loop. A connection may be accepted
// before its dialler has entered it, and then the loop is found a round later.
func (l *loops) closes(h hop, e echo) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	// The count bounds the walk, since the addresses of a relay that is ending may be in use again.
	for inbound, left := h.inbound, len(l.hops); left > 0; left-- {
		earlier, ok := l.hops[inbound]
		if !ok {
			break
		} else if earlier.passage == h.passage {
			return true
		}
		inbound = earlier.inbound
	}
	return l.echoes[e] >= maxEchoes
}

// enter notes a relay until leave is called.
func (l *loops) enter(h hop, e echo, outbound link) (leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.hops == nil {
		l.hops, l.echoes = map[link]hop{}, map[echo]int{}
	}
	known := e != echo{passage: e.passage}
	if l.hops[outbound] = h; known {
		l.echoes[e]++
	}
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.hops[outbound] == h {
			delete(l.hops, outbound)
		}
		if l.echoes[e]--; l.echoes[e] <= 0 {
			delete(l.echoes, e)
		}
	}
}
