package l7

import (
	"maps"
	"net/netip"

	"shunt/config/model"
	"shunt/config/plan"
)

// UpdateSpared changes which addresses the ranges of the plan in force leave out.
// An HTTP connection to one that is now spared is wound down, as it would be by a new plan.
func (p *Proxy) UpdateSpared(changes plan.Spared) {
	e, next := p.current(), plan.Spared{}
	maps.Copy(next, *e.spared.Load())
	next.Add(e.plan, changes)
	e.spared.Store(&next)
	for c := range p.connections() {
		addr := c.peer.Destination.Addr().Unmap()
		if changes[plan.FrontendKey{Transport: model.TCP, Prefix: netip.PrefixFrom(addr, addr.BitLen()), Port: c.peer.Destination.Port()}] != nil {
			c.follow()
		}
	}
}

// enter returns where a new connection enters the newest plan that serves it, or nil.
func (p *Proxy) enter(peer *Peer) *entrance {
	editions := p.allEditions()
	for _, e := range editions {
		if found := e.find(peer); found.server != nil {
			return &found
		}
	}
	if len(editions) == 0 || peer.Listener.IsValid() {
		return nil
	}
	// The kernel may have redirected it just before its address was spared.
	e := editions[0]
	if f := e.spared.Load().Frontend(e.plan, model.TCP, peer.Destination); f != nil && f.Spared {
		if f = (plan.Spared{f.Key: nil}).Frontend(e.plan, model.TCP, peer.Destination); f != nil && f.Server != nil {
			return &entrance{e, f.Server, f.Service, peer.Caller}
		}
	}
	return nil
}
