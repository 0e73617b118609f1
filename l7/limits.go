package l7

import (
	"net"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/internal/exchange"
	"shunt/l7/relay"
)

// withinRate takes a new connection's token, or resets it.
func (c *connection) withinRate(conn net.Conn, server *plan.Server) bool {
	if server.ConnectionRate == nil || c.peer.Passed || c.proxy.engine.Buckets.Admits(server.ConnectionRate) {
		return true
	}
	relay.Reset(conn)
	c.newRelay(nil).finish("local_rate_limited", nil)
	return false
}

// retainBuckets forgets the tokens of the limits that a plan lacks.
func (p *Proxy) retainBuckets(next *plan.Plan) {
	limits := map[*model.LocalLimit]bool{}
	add := func(some []*model.LocalLimit) {
		for _, limit := range some {
			limits[limit] = true
		}
	}
	addTables := func(tables []*plan.RouteTable) {
		for _, table := range tables {
			for r := range exchange.Labels(table) {
				add(r.Rule.LocalLimits)
				for _, share := range r.Targets {
					if share.Route != nil {
						add(share.Route.Rule.LocalLimits)
					}
				}
			}
		}
	}
	p.engine.Buckets.Retain(func() (_ map[*model.LocalLimit]bool, rates []*model.ConnectionRate) {
		seen := map[*plan.HTTPServer]bool{nil: true}
		eachServer(next, func(_ string, s *plan.Server) {
			if s.ConnectionRate != nil {
				rates = append(rates, s.ConnectionRate)
			}
			if !seen[s.HTTP] {
				seen[s.HTTP] = true
				add(s.HTTP.Options.UnroutedLimits)
				addTables(s.HTTP.Fallback)
				for _, tables := range s.HTTP.Hosts {
					addTables(tables)
				}
			}
		})
		return limits, rates
	})
}
