package inspect

import (
	"cmp"
	"net/netip"
	"slices"

	"shunt/config/model"
	"shunt/config/plan"
)

// The states that health checks, or a rule, give an endpoint. Its Problem says why.
const (
	Unhealthy State = "unhealthy"
	// Degraded serves only what the healthy endpoints cannot.
	Degraded State = "degraded"
	// Pending has not ended its first check.
	Pending State = "pending"
)

// judge returns what gives the state of each endpoint of a cluster that is within reach, as a plane sees it.
func (v View) judge(c *plan.Cluster, plane Plane, reachable func(netip.Addr) bool) func(*plan.Endpoint) (_ State, problem string) {
	ejected := func(e *plan.Endpoint) bool { return plane != Kernel && slices.Contains(v.Ejected[c.ID], e.Address) }
	serving := map[*plan.Endpoint]bool{}
	for _, band := range c.Bands(func(e *plan.Endpoint) bool { return reachable(e.Address.Addr()) }, ejected) {
		for _, e := range band.Endpoints {
			serving[e] = serving[e] || band.Share > 0
		}
	}
	return func(e *plan.Endpoint) (State, string) {
		reason := c.Findings[e.Address].Reason
		switch fitness := c.Fitness(e); {
		case fitness == model.Unhealthy:
			if c.Findings[e.Address].Fitness != model.Unhealthy {
				reason = ""
			}
			if reason = cmp.Or(reason, "its rule says so"); serving[e] {
				reason += "; too few are healthy, so it gets traffic all the same"
			}
			return Unhealthy, reason
		case ejected(e):
			return Ejected, ""
		case fitness == model.Pending:
			return Pending, ""
		case fitness == model.Degraded:
			return Degraded, ""
		case !serving[e]:
			return Standby, reason
		}
		return Ready, reason
	}
}

// takesTraffic reports whether the health of the endpoints within reach lets any have some.
func takesTraffic(c *plan.Cluster, reachable func(netip.Addr) bool) bool {
	bands := c.Bands(func(e *plan.Endpoint) bool { return reachable(e.Address.Addr()) }, nil)
	return slices.ContainsFunc(bands, func(b plan.Band) bool { return b.Share > 0 && len(b.Endpoints) > 0 })
}
