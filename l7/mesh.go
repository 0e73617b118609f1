package l7

import (
	"context"
	"net"
	"net/netip"
	"slices"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/internal/exchange"
	"shunt/l7/internal/hbone"
	"shunt/l7/route"
	"shunt/l7/upstream"
)

// TunnelPort is where a workload takes mutual TLS.
const TunnelPort = hbone.Port

// Identities holds the certificates of the node's workloads.
type Identities = hbone.Identities

// InboundDialer connects to a workload's own address, so that it sees the caller's.
// The proxy calls done, which may be nil, before it closes the connection.
type InboundDialer func(ctx context.Context, to, caller netip.AddrPort) (conn net.Conn, done func(), err error)

// Workload is one whose incoming connections the proxy may be given.
type Workload struct {
	// Account is as in Peer.
	Account uint64
	Caller  model.Caller
	// Protection is nil if no policy selects it.
	Protection *plan.Protection
	// Ports are nil if it has them all.
	Ports []uint16
}

// inboundName is the service and the destination of incoming traffic, in metrics and logs.
const inboundName = "inbound"

// mesh is the part of a Proxy that exists only with identity on.
type mesh struct {
	upstream.Mesh
	// direct relays a call to a pod's own address.
	direct *plan.Server
	// rules and tables send a workload's incoming requests on to it, as they are.
	rules  exchange.Rules
	tables []*plan.RouteTable
}

func newMesh(opts Options) *mesh {
	m := &mesh{direct: &plan.Server{Streams: []*plan.L4Rule{{Name: string(plan.OriginalDestination), Verdict: plan.Passthrough}}}}
	m.Identities, m.rules.Router = opts.Identities, route.NewRouter(nil)
	m.rules.Clusters = upstream.NewSet(map[plan.ClusterID]*plan.Cluster{
		inboundName: {ID: inboundName, Service: inboundName, Algorithm: model.OriginalDestination, Version: model.VersionOfClient},
	}, nil, opts.Log)
	rule := &model.HTTPRoute{Destinations: []model.WeightedDestination{{Weight: 1}}}
	m.tables = []*plan.RouteTable{{Name: inboundName, Unnamed: true, Routes: []*plan.Route{{
		Name: inboundName, Match: new(model.HTTPMatch), Rule: rule, Targets: []plan.Target{{Cluster: inboundName, Weight: 1, Spec: &rule.Destinations[0]}},
	}}}}
	return m
}

// enterDirect returns the entrance of a call that the kernel has captured for the sake of the tunnel alone, if it is one.
func (p *Proxy) enterDirect(peer *Peer) entrance {
	if p.mesh == nil || p.current() == nil || peer.Listener.IsValid() || p.mesh.Peer(peer.Destination.Addr()) == nil {
		return entrance{}
	}
	return entrance{p.current(), p.mesh.direct, string(plan.OriginalDestination), peer.Caller}
}

// caller returns who the connection's client is to those that it calls. It needs the entrance.
func (c *connection) caller() upstream.Caller {
	switch security := c.entrance.edition.plan.Security; {
	case security == nil || c.peer.Inbound:
		return upstream.Caller{}
	case c.peer.Listener.IsValid():
		return upstream.Caller{Account: c.peer.Account, Identity: security.GatewayIdentity(c.entrance.caller)}
	default:
		return upstream.Caller{Account: c.peer.Account, Identity: c.peer.Caller.Identity(security.TrustDomain)}
	}
}

// reception is the workloads of a network namespace. It does not change.
type reception struct {
	dial      InboundDialer
	workloads []Workload
}

// find returns the workload that has a port, or nil. The reception may be nil.
func (r *reception) find(port uint16) *Workload {
	if r == nil || port == TunnelPort || port == 0 {
		return nil
	}
	for i := range r.workloads {
		if w := &r.workloads[i]; w.Ports == nil || slices.Contains(w.Ports, port) {
			return w
		}
	}
	return nil
}

// Receive says who the namespace's incoming connections are for. The first workload that has a port gets it.
// Their policies hold from the next request, and open connections that they deny are cut.
func (n *Network) Receive(dial InboundDialer, workloads ...Workload) {
	p := n.proxy
	previous := n.reception.Swap(&reception{dial, slices.Clone(workloads)})
	if previous != nil && slices.EqualFunc(previous.workloads, workloads, func(a, b Workload) bool {
		return a.Protection == b.Protection && a.Caller.Identity("") == b.Caller.Identity("") && slices.Equal(a.Ports, b.Ports)
	}) {
		return
	}
	for _, w := range workloads {
		if w.Protection != nil {
			p.prepareTokens(w.Protection.Other.Guard)
			for _, port := range w.Protection.Ports {
				p.prepareTokens(port.Guard)
			}
		}
	}
	for c := range n.incoming.All() {
		c.followReception()
	}
}
