package maps

import (
	"math"
	"net/netip"

	"shunt/config/plan"
)

// serving returns the endpoints from which the kernel takes a family's first tier. It has one list for each,
// so where health divides the traffic among bands, their shares become the weights of a single tier.
func serving(c *plan.Cluster, inFamily func(netip.Addr) bool) (tier []plan.Endpoint) {
	if c.Policy.Health == nil {
		return c.Endpoints
	}
	const precision = 1 << 20
	at := map[*plan.Endpoint]int{} // A tier in panic can be in two bands.
	for _, band := range c.Bands(func(e *plan.Endpoint) bool { return inFamily(e.Address.Addr().Unmap()) }, nil) {
		if band.Share == 0 {
			continue
		}
		var total float64
		for _, e := range band.Endpoints {
			total += float64(e.Weight)
		}
		for _, e := range band.Endpoints {
			weight := e.Weight
			if band.Share < 1 {
				weight = uint32(max(1, math.Round(precision*band.Share*float64(e.Weight)/total)))
			}
			if _, listed := at[e]; !listed {
				at[e], tier = len(tier), append(tier, plan.Endpoint{Address: e.Address})
			}
			tier[at[e]].Weight += weight
		}
	}
	return tier
}

// usable returns the endpoints to which a connected UDP socket may go on sending.
func usable(c *plan.Cluster) map[netip.AddrPort]bool {
	addresses := map[netip.AddrPort]bool{}
	add := func(e *plan.Endpoint) {
		addresses[netip.AddrPortFrom(e.Address.Addr().Unmap(), e.Address.Port())] = true
	}
	if c.Policy.Health == nil {
		for i := range c.Endpoints {
			add(&c.Endpoints[i])
		}
		return addresses
	}
	for _, inFamily := range []func(netip.Addr) bool{netip.Addr.Is4, netip.Addr.Is6} {
		for _, band := range c.Bands(func(e *plan.Endpoint) bool { return inFamily(e.Address.Addr().Unmap()) }, nil) {
			for _, e := range band.Endpoints {
				add(e)
			}
		}
	}
	return addresses
}
