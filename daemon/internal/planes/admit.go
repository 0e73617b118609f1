package planes

import (
	"net"
	"sync"
	"sync/atomic"
	"syscall"

	"shunt/config/model"
	"shunt/internal/spread"
	"shunt/l7"
	"shunt/maps"
)

// versioned is a lock that counts its writers, so that what was read under it can be known to hold still.
type versioned struct {
	sync.RWMutex
	version atomic.Uint64
}

func (v *versioned) Unlock() {
	v.version.Add(1)
	v.RWMutex.Unlock()
}

// origin is what the connections with one redirect share. With it, the next one takes no lock and allocates nothing.
type origin struct {
	redirect maps.Redirect
	kind     string
	// version is that of Planes.mu.
	version uint64
	// peer lacks what differs from one connection to the next.
	peer l7.Peer
}

// origins has a namespace's latest, by a hash of the redirect.
type origins [32]atomic.Pointer[origin]

func (o *origins) placeOf(r *maps.Redirect) *atomic.Pointer[origin] {
	address := r.Dialled.Addr().As16()
	low := uint64(address[13])<<32 | uint64(address[14])<<24 | uint64(address[15])<<16 | uint64(r.Dialled.Port())
	return &o[spread.Mix(spread.Mix(r.Workload)^low)%uint64(len(o))]
}

// admit serves a connection that the kernel has redirected, and closes any other.
func (p *Planes) admit(n *network, kind string, conn net.Conn, passed bool) {
	source, at := l7.Ends(conn)
	arrival := maps.Arrival{Netns: n.ns.Cookie, Client: source, ProxyPort: at.Port()}
	redirect, ok := p.State.TakeRedirect(arrival)
	version, place := p.mu.version.Load(), n.origins.placeOf(&redirect)
	o := place.Load()
	if !ok || o == nil || o.version != version || o.redirect != redirect || o.kind != kind {
		caller, known := p.callerOf(redirect)
		switch {
		case !ok || !known:
			p.Strangers.Add(1)
			_ = conn.Close()
			return
		case redirect.Resolver.IsValid():
			p.serveQueryConn(l7.Detach(conn), p.asker(n, caller, redirect), p.passer(n, kind, redirect))
			return
		}
		named := caller.ServiceAccount != model.UnknownAccount
		if !named {
			conn = l7.Detach(conn)
			caller = p.named(redirect.Workload, caller)
		}
		o = &origin{redirect, kind, version, l7.Peer{Account: redirect.Workload, Caller: caller, Destination: redirect.Dialled, Binding: redirect.Binding}}
		if p.place(&o.peer, n, kind, redirect); named {
			place.Store(o)
		}
	}
	peer := o.peer
	peer.Source, peer.Passed = source, passed
	p.Proxy.Serve(conn, peer)
}

// place says from where the proxy dials for a workload's connection, and how that reaches the next daemon.
func (p *Planes) place(peer *l7.Peer, n *network, kind string, redirect maps.Redirect) {
	peer.Network, peer.Filter, peer.Heir = n.proxy, &passage{p.gateOf(redirect.Workload), p, redirect.Dialled}, p.heir(n.ns.Cookie)
	peer.Pass = p.passer(n, kind, redirect)
}

// passer returns a function that hands an idle connection to the next daemon.
func (p *Planes) passer(n *network, kind string, redirect maps.Redirect) func(syscall.Conn) error {
	return func(socket syscall.Conn) error {
		source, at := l7.Ends(socket.(net.Conn))
		if err := p.State.ReturnRedirect(maps.Arrival{Netns: n.ns.Cookie, Client: source, ProxyPort: at.Port()}, redirect); err != nil {
			return err
		}
		return p.Successor().Pass(n.key(kind), socket)
	}
}

// admitter returns the function that serves a listener's connections, which differ only in their addresses.
func (p *Planes) admitter(shared l7.Peer) func(net.Conn) {
	return func(conn net.Conn) {
		peer := shared
		peer.Source, peer.Destination = l7.Ends(conn)
		p.Proxy.Serve(conn, peer)
	}
}
