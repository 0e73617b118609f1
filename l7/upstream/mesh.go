package upstream

import (
	"cmp"
	"net/netip"
	"strings"
	"sync/atomic"
	"unique"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/internal/hbone"
)

// Mesh is what a node's Networks need to open tunnels. It is safe for concurrent use.
type Mesh struct {
	Identities hbone.Identities

	peers atomic.Pointer[plan.Map[netip.Addr, *plan.Peer]]
}

// SetPeers replaces the pods that are known.
func (m *Mesh) SetPeers(peers plan.Map[netip.Addr, *plan.Peer]) { m.peers.Store(&peers) }

// Peer returns the pod at an address, or nil.
func (m *Mesh) Peer(address netip.Addr) *plan.Peer {
	if peers := m.peers.Load(); peers != nil {
		return peers.Get(address.Unmap())
	}
	return nil
}

// Caller is the workload for which a connection is made.
type Caller struct {
	Account  uint64
	Identity string
}

// approach tells whether an endpoint takes the tunnel, as of the spec that it was picked from.
type approach struct {
	tunnel *plan.Tunnel
	peer   *plan.Peer
	// servers is the result of serversAt for the endpoint's own port.
	port    uint16
	servers string
}

func approachOf(spec *plan.Cluster, e *plan.Endpoint) *approach {
	if spec.Tunnel == nil {
		return nil
	}
	return &approach{spec.Tunnel, e.Peer, e.Address.Port(), serversAt(spec.Tunnel, e.Peer, e.Address.Port())}
}

// serversAt returns a line for each identity that a server may have, or "" if it is reached with no tunnel.
func serversAt(t *plan.Tunnel, peer *plan.Peer, port uint16) string {
	return strings.Join(t.Accepts(peer, port), "\n")
}

// way is all that two connections must have in common to share a tunnel. The zero value is no tunnel.
type way = unique.Handle[wayKey]

type wayKey struct {
	caller  Caller
	binding model.Binding
	address netip.Addr
	servers string
}

// byPolicies leaves it to each pod's own.
var byPolicies = new(plan.Tunnel)

func (n *Network) wayTo(c *Cluster, e *Endpoint, want *Want) (none way) {
	var servers string
	switch a, port := e.approach, e.Address.Port(); {
	case a != nil && a.port == port:
		servers = a.servers
	case a != nil:
		servers = serversAt(a.tunnel, a.peer, port)
	case e.host != nil:
	case n.Mesh != nil:
		servers = serversAt(cmp.Or(c.Spec().Tunnel, byPolicies), n.Mesh.Peer(e.Address.Addr()), port)
	default:
		servers = serversAt(c.Spec().Tunnel, nil, port)
	}
	if servers == "" {
		return none
	}
	return unique.Make(wayKey{want.Caller, want.Binding, e.Address.Addr().Unmap(), servers})
}
