package l7

import (
	"net/netip"

	"shunt/config/model"
	"shunt/config/plan"
)

// UpdateSpared changes which addresses the ranges of the plan in force leave out.
// An HTTP connection to one that is now spared is wound down, as it would be by a new plan.
func (p *Proxy) UpdateSpared(changes plan.Spared) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.editions[0]
	e.spared.Add(e.plan, changes)
	for c := range p.conns {
		addr := c.peer.Destination.Addr().Unmap()
		if changes[plan.FrontendKey{Transport: model.TCP, Prefix: netip.PrefixFrom(addr, addr.BitLen()), Port: c.peer.Destination.Port()}] != nil {
			c.follow(e)
		}
	}
}

// enterLocked returns where a new connection enters the newest plan that serves it, or nil.
func (p *Proxy) enterLocked(peer *Peer) *entrance {
	for _, e := range p.editions {
		if found := e.find(peer); found.server != nil {
			return &found
		}
	}
	if len(p.editions) == 0 || peer.Listener.IsValid() {
		return nil
	}
	// The kernel may have redirected it just before its address was spared.
	e := p.editions[0]
	if f := e.spared.Frontend(e.plan, model.TCP, peer.Destination); f != nil && f.Spared {
		if f = (plan.Spared{f.Key: nil}).Frontend(e.plan, model.TCP, peer.Destination); f != nil && f.Server != nil {
			return &entrance{e, f.Server, f.Service, peer.Caller}
		}
	}
	return nil
}
