package planes

import (
	"context"
	"errors"
	"net"

	"shunt/bpf"
	"shunt/l7"
	"shunt/maps"
)

// heir leads to the daemon that has taken over. A stream's key is the cookie of its network namespace, or 0 at a listener.
func (p *Planes) heir(key uint64) l7.Heir {
	return func(ctx context.Context) (l7.Turn, error) {
		turn, err := p.Successor().Turn(ctx, key)
		if err != nil {
			return nil, err
		}
		return turn, nil
	}
}

// Inherit implements handover.Heir.
func (p *Planes) Inherit(key uint64, client, server net.Conn, state []byte) (settle func(released bool), err error) {
	return p.Proxy.Inherit(client, server, state, func(peer *l7.Peer) error {
		if peer.Listener.IsValid() {
			p.placeAtListener(peer)
			return nil
		}
		p.mu.RLock()
		n := p.networks[key]
		p.mu.RUnlock()
		if n == nil {
			return errors.New("it has no workload in that network namespace")
		}
		if peer.Inbound {
			p.placeInbound(peer, n, inboundKinds[bpf.InboundSlotSLOT_CAPTURE4])
			return nil
		}
		kind := kindProxy6
		if peer.Source.Addr().Is4() {
			kind = kindProxy4
		}
		p.place(peer, n, kind, maps.Redirect{Workload: peer.Account, Identity: maps.IdentityOf(peer.Caller), Dialled: peer.Destination, Binding: peer.Binding})
		return nil
	})
}
