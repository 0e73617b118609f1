package l7

import (
	"context"
	"iter"
	"slices"
	"sync/atomic"
	"time"

	"shunt/internal/census"
	"shunt/internal/percore"
	"shunt/l7/internal/exchange"
	"shunt/l7/upstream"
)

// account is what one workload holds. Its users are its connections.
type account = census.Entry[exchange.Account]

// Network is a network namespace, from which the proxy dials on behalf of its workloads.
type Network struct {
	proxy *Proxy
	pools *upstream.Network
	conns percore.Set[*connection]
	// incoming holds those of them that are served at their destination.
	incoming  percore.Set[*connection]
	reception atomic.Pointer[reception]
	// closed is set by Close, and is called after the last connection. That sets gone.
	closed atomic.Pointer[func()]
	gone   atomic.Bool
}

// NewNetwork takes a function that opens TCP connections.
func (p *Proxy) NewNetwork(dial upstream.Dialer) *Network {
	n := &Network{proxy: p, pools: upstream.NewNetwork(dial, &p.protocol)}
	if p.mesh != nil {
		n.pools.Mesh = &p.mesh.Mesh
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.networks.Store(new(append(slices.Clip(p.allNetworks()), n)))
	return n
}

func (p *Proxy) allNetworks() []*Network {
	if all := p.networks.Load(); all != nil {
		return *all
	}
	return nil
}

// Close lets the namespace's requests finish, for at most a grace period, and then calls done.
func (n *Network) Close(grace time.Duration, done func()) {
	p, timer := n.proxy, time.AfterFunc(grace, n.cut)
	n.closed.Store(new(func() {
		timer.Stop()
		n.cut() // One may have come since they were counted.
		p.mu.Lock()
		p.networks.Store(new(slices.DeleteFunc(slices.Clone(p.allNetworks()), func(other *Network) bool { return other == n })))
		p.mu.Unlock()
		n.pools.Close()
		done()
	}))
	n.pools.Leave()
	for c := range n.conns.All() {
		c.wind(closing)
	}
	n.closeIfEmpty()
}

func (n *Network) cut() {
	for c := range n.conns.All() {
		c.cut()
	}
}

func (n *Network) closeIfEmpty() {
	if closed := n.closed.Load(); closed != nil && n.conns.Len() == 0 && !n.gone.Swap(true) {
		(*closed)()
	}
}

// connections yields the open ones, with no lock held.
func (p *Proxy) connections() iter.Seq[*connection] {
	return func(yield func(*connection) bool) {
		for _, n := range p.allNetworks() {
			for c := range n.conns.All() {
				if !yield(c) {
					return
				}
			}
		}
	}
}

// place charges a workload for one more connection, or returns nil if it has its limit of them.
func (p *Proxy) place(id uint64) *account {
	a, others := p.join(id)
	if others >= p.limits.MaxConnections || !a.Value.Budget.Descriptors.Take() {
		a.Leave()
		p.refusals.Add(1)
		return nil
	}
	return a
}

// join is place for a connection whose descriptor has been charged, and which no limit refuses.
func (p *Proxy) join(id uint64) (a *account, others int) {
	return p.accounts.Join(id, func(a *exchange.Account) {
		a.Budget.Limit, a.Budget.Descriptors = int64(p.limits.MaxBufferedBytes), p.descriptors.Of(id)
	})
}

// vacate undoes place.
func vacate(a *account) {
	a.Value.Budget.Descriptors.Give()
	a.Leave()
}

// enrol makes a connection that has its place one of the proxy's. A drain or a Close says so and then walks the
// connections, and this enters one and then asks, so one of the two sees the other.
func (p *Proxy) enrol(c *connection, a *account) {
	n := c.peer.Network
	c.proxy, c.account = p, a
	if c.listed = n.conns.Add(c); c.inbound != nil {
		c.inbound.listed = n.incoming.Add(c)
		c.followReception()
	}
	if how := winding(p.winding.Load()); how != running {
		c.wind(how)
	}
	if n.gone.Load() {
		c.cut()
	} else if n.closed.Load() != nil {
		c.wind(closing)
	}
}

// forget reports whether a walk may still have the connection.
func (p *Proxy) forget(c *connection) (visited bool) {
	c.mu.Lock()
	c.keepLocked(nil) // A mirror may outlive the connection.
	visited = c.apart.Remove(c)
	c.mu.Unlock()
	if vacate(c.account); c.inbound != nil {
		c.inbound.listed.Remove(c)
	}
	visited = c.listed.Remove(c) || visited
	if c.peer.Network.closeIfEmpty(); winding(p.winding.Load()) != running {
		p.tellIfEmpty()
	}
	return visited
}

func (p *Proxy) tellIfEmpty() {
	if slices.ContainsFunc(p.allNetworks(), func(n *Network) bool { return n.conns.Len() > 0 }) {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.emptied != nil {
		close(p.emptied)
		p.emptied = nil
	}
}

// Drain winds every connection down, and returns when none is left or ctx ends.
// With a successor, idle HTTP/1.1 connections are passed on and not closed, and so are streams that have an Heir.
func (p *Proxy) Drain(ctx context.Context, successor bool) {
	if successor {
		p.windDown(ctx, passing)
		p.logHandedOn()
	} else {
		p.windDown(ctx, closing)
	}
}

func (p *Proxy) windDown(ctx context.Context, how winding) {
	p.winding.Store(uint32(how))
	for _, n := range p.allNetworks() {
		n.pools.Leave()
	}
	for c := range p.connections() {
		c.wind(how)
	}
	p.mu.Lock()
	if p.emptied == nil {
		p.emptied = make(chan struct{})
	}
	emptied := p.emptied
	p.mu.Unlock()
	p.tellIfEmpty()
	select {
	case <-emptied:
	case <-ctx.Done():
	}
}
