package l7

import (
	"shunt/config/plan"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// prepareHTTP readies the connection's handler, and returns the limits of its engine.
func (c *connection) prepareHTTP(server *plan.HTTPServer) *message.Limits {
	p, h := c.proxy, &c.http
	c.fillHTTP()
	h.Own, h.Guarded = c.caller(), c.peer.Listener.IsValid() && c.entrance.edition.plan.Security != nil
	c.settleIn(c.entrance.edition, server)
	c.dropEntrance()

	if server.Options.IdleTimeout == 0 {
		return &p.protocol
	}
	limits := p.protocol
	limits.IdleTimeout = server.Options.IdleTimeout
	return &limits
}

func (c *connection) fillHTTP() {
	p, h := c.proxy, &c.http
	h.Engine, h.Network, h.Account = &p.engine, c.peer.Network.pools, &c.account.Value
	h.Facts, h.Peer, h.Binding, h.Secure, h.Context = &c.facts, &c.peer.Source, &c.peer.Binding, c.tls != nil, &c.ctx
	h.Socket, h.Filter, h.Carrier = c.socket, c.peer.Filter, c
	if c.peer.Listener.IsValid() {
		h.Listener = &c.peer.Listener
	}
	h.Identity, h.Tap, h.Lane = c.identity, c.tap(), uint8(wire.Transport(c.socket).Lane())
}
