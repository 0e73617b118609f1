package l7

import (
	"net/netip"

	"shunt/config/plan"
)

// Unused reports whether the plan in force has a cluster, and the proxy has sent it nothing yet.
func (p *Proxy) Unused(id plan.ClusterID) bool {
	c := p.current().rules.Clusters.Get(id)
	return c != nil && c.Unused()
}

// Reinstate ends the ejection of an endpoint, if it has one.
func (p *Proxy) Reinstate(id plan.ClusterID, address netip.AddrPort) {
	if c := p.current().rules.Clusters.Get(id); c != nil {
		c.Reinstate(address)
	}
}
