package l7

import (
	"cmp"
	"net"

	"shunt/config/plan"
	"shunt/l7/relay"
)

// branch returns the server that takes the connection. If there is none, it has ended the connection.
func (c *connection) branch(conn net.Conn, server *plan.Server) (net.Conn, *plan.Server) {
	if len(server.Branches) == 0 {
		return conn, server
	}
	c.facts.Peer = c.peer.Source.Addr()
	if server.ReadsHello() && !c.peer.Passed {
		var silent bool
		var err error
		conn, _, silent, err = c.readHello(conn, server, cmp.Or(server.Silence, c.proxy.limits.HeaderTimeout))
		if err != nil || silent && server.Silence == 0 {
			c.newRelay(nil).finish("bad_request", err)
			return nil, nil
		}
	}
	if server = server.For(&c.facts); server == nil {
		relay.Reset(conn)
		c.newRelay(nil).finish("no_route", nil)
	}
	return conn, server
}
