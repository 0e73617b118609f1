package l7

import (
	"net"

	"shunt/config/plan"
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
