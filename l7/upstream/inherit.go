package upstream

import (
	"net/netip"

	"shunt/config/model"
)

// Inherited describes a connection that another daemon opened.
type Inherited struct {
	Address netip.AddrPort
	// Tunnel says that it counts as a pooled one with a request under way, and not as one that Dial gave.
	Tunnel, HighPriority bool
}

// Inherit counts a connection, whatever the limits say, until done is called. The cluster is nil if the rules no longer have it.
func (n *Network) Inherit(c *Cluster, conn Inherited) (done func()) {
	if c == nil {
		return func() {}
	}
	h, g := c.hostAt(conn.Address), n.lockGroup(c, conn.HighPriority)
	defer g.mu.Unlock()
	count := func(change int) {
		if h.addActive(int64(change)); conn.Tunnel {
			g.conns += change
			g.requests.Add(int64(change))
		} else {
			g.relays += change
		}
	}
	count(1)
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		count(-1)
		g.dispatchAll()
	}
}

// hostAt returns nil for an address that is none of the cluster's endpoints.
func (c *Cluster) hostAt(address netip.AddrPort) *host {
	c.currentView() // That makes the hosts, if there has been no traffic.
	c.mu.Lock()
	defer c.mu.Unlock()
	if h := c.hosts[address]; h != nil {
		return h
	}
	return c.hosts[netip.AddrPortFrom(address.Addr(), model.OtherPorts)]
}
