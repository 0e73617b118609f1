package upstream

import (
	"crypto/tls"
	"log/slog"
	"net/netip"
	"slices"

	"shunt/config/model"
	"shunt/l7/internal/certs"
)

// TLSConfigs gives the configuration of one connection for a host. It offers alpn unless the settings have their own.
type TLSConfigs func(host string, alpn []string) (*tls.Config, error)

// NewTLSConfigs lets a health check shake hands as the proxy would.
func NewTLSConfigs(settings *model.ClientTLS, log *slog.Logger) TLSConfigs {
	return certs.NewClient(settings, log).Config
}

// Unused reports whether no endpoint of the cluster has ever been picked.
func (c *Cluster) Unused() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.hosts == nil
}

// Reinstate ends an endpoint's ejection, if it has one.
func (c *Cluster) Reinstate(address netip.AddrPort) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if h := c.hosts[address]; h != nil && h.ejected {
		c.reinstateLocked(h)
	}
}

// Flow is a place among a cluster's connections, for datagrams to one endpoint.
type Flow struct {
	Endpoint
	group *group
	// seen is the last view that had the endpoint.
	seen *view
}

// OpenFlow fails with ErrOverflow at the cluster's limit on connections.
func (n *Network) OpenFlow(c *Cluster, e Endpoint) (*Flow, error) {
	g := n.lockGroup(c, false)
	defer g.mu.Unlock()
	if reached(g.relays, g.limits.MaxConnections) || c.isFull(&e) {
		return nil, ErrOverflow
	}
	g.relays++
	e.host.addActive(1)
	return &Flow{Endpoint: e, group: g}, nil
}

// isFull reports whether an endpoint has all the relayed connections that it may.
func (c *Cluster) isFull(e *Endpoint) bool {
	return e.host != nil && reached(int(e.host.active.Load()), c.transport.pool.MaxEndpointConnections)
}

// Serves reports whether the flow's endpoint is still one of the cluster's, and fit for traffic. Calls must not overlap.
func (f *Flow) Serves(c *Cluster) bool {
	v := c.currentView()
	isOwn := func(e Endpoint) bool { return e.Address == f.Address }
	if v != f.seen && !slices.ContainsFunc(v.tiers, func(t *tier) bool { return slices.ContainsFunc(t.endpoints, isOwn) }) {
		return false
	}
	f.seen = v
	return true
}

// Close gives the place back.
func (f *Flow) Close() {
	f.host.addActive(-1)
	f.group.mu.Lock()
	defer f.group.mu.Unlock()
	f.group.relays--
}
