package maps

import (
	"fmt"
	"net/netip"
	"testing"

	"shunt/config/model"
	"shunt/config/plan"
)

func TestTheKernelGetsTheSharesOfTiersAsWeights(t *testing.T) {
	c := &plan.Cluster{Policy: model.TrafficPolicy{Health: &model.Health{Overprovisioning: 140}}}
	for i, address := range []string{"10.0.0.1:1", "10.0.0.2:2", "10.0.0.3:3", "[fd00::4]:4"} {
		c.Endpoints = append(c.Endpoints, plan.Endpoint{Address: netip.MustParseAddrPort(address), Weight: 1, Priority: uint32(i / 2)})
	}
	for failing, want := range []string{"[50 50] 1 4", "[70 30] 1 3", "[100] 1 2", "[] 1 1"} {
		c.Findings = map[netip.AddrPort]plan.Finding{}
		for _, e := range c.Endpoints[:failing] {
			c.Findings[e.Address] = plan.Finding{Fitness: model.Unhealthy}
		}
		image := compilePool(c)
		var percents []float64
		for _, e := range image.endpoints[:image.pool.Ipv4.Count] {
			percents = append(percents, 100*float64(e.Weight)/float64(image.pool.Ipv4.Total))
		}
		if got := fmt.Sprintf("%.0f %d %d", percents, image.pool.Ipv6.Count, len(usable(c))); got != want {
			t.Errorf("with %d failing, the IPv4 shares, the IPv6 endpoints and those fit for UDP are %s, want %s", failing, got, want)
		}
	}
}
