package rules

import (
	"maps"
	"net/netip"

	"shunt/config/plan"
)

// movePeers takes pods that have changed. A nil one is gone.
func (l *live) movePeers(peers plan.Peers) {
	for address, peer := range peers {
		if l.moved == nil {
			l.moved = plan.Peers{}
		}
		if l.moved[address] = peer; peer == nil && l.base.Peers[address] == nil {
			delete(l.moved, address)
		}
	}
}

// peers costs all of them if any has changed.
func (l *live) peers() plan.Peers {
	if len(l.moved) == 0 {
		return l.base.Peers
	}
	all := plan.Peers{}
	maps.Copy(all, l.base.Peers)
	maps.Copy(all, l.moved)
	maps.DeleteFunc(all, func(_ netip.Addr, peer *plan.Peer) bool { return peer == nil })
	return all
}

// applyPeers takes pods for the older rules too, since an address that has a new owner has one under any rules.
func (p *Pipeline) applyPeers(peers plan.Peers) {
	if len(peers) == 0 {
		return
	}
	err := p.planes.UpdatePeers(peers)
	if err != nil && p.wanted == p.inForce {
		p.wanted = newLive(p.inForce.plan())
		p.refuse(err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.wanted.movePeers(peers); err == nil {
		p.inForce.movePeers(peers)
	}
}
