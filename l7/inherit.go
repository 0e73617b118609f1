package l7

import (
	"context"
	"errors"
	"net"

	"shunt/config/plan"
	"shunt/internal/fair"
	"shunt/l7/internal/wire"
	"shunt/l7/relay"
	"shunt/l7/upstream"
)

var errNoShare = errors.New("its workloads hold all the descriptors that it has for them")

// Inherit readies a stream that an earlier daemon has offered, and takes the connections over whatever the outcome.
// place is given the Peer that it had there, and sets Network, Filter, Pass and Heir.
//
// The sockets are not touched until settle is called, with whether that daemon has let go of them.
// The stream goes on whatever the rules and the limits on connections now say, as it would after a change of those.
// Only a policy that denies it ends it.
func (p *Proxy) Inherit(client, server net.Conn, state []byte, place func(*Peer) error) (settle func(released bool), err error) {
	h := &heritage{conns: [...]net.Conn{client, server}}
	if err := h.prepare(p, state, place); err != nil {
		h.drop()
		return nil, err
	}
	return func(released bool) {
		if released {
			p.resume(h)
		} else {
			h.drop()
		}
	}, nil
}

// heritage is a stream that has been offered.
type heritage struct {
	*manifest
	peer Peer
	// conns are the client's and the server's.
	conns [2]net.Conn
	// taken counts the units of share that it holds.
	share fair.Share
	taken int
}

// prepare does all that can fail.
func (h *heritage) prepare(p *Proxy, state []byte, place func(*Peer) error) (err error) {
	if h.manifest, err = unpack(state); err != nil {
		return err
	}
	h.peer = Peer{Account: h.Account, Caller: h.Peer.Caller, Source: h.Peer.Source, Destination: h.Peer.Destination, Binding: h.Binding, Listener: h.Listener, Inbound: h.Inbound}
	if err := place(&h.peer); err != nil {
		return err
	}
	h.share = p.descriptors.Of(h.Account)
	for i, conn := range h.conns {
		if !h.share.Inherit() {
			return errNoShare
		}
		if h.taken++; h.Ledger.Upgrade != nil {
			borrowed, err := wire.Borrow(conn)
			if err != nil {
				return err
			}
			h.conns[i] = borrowed
		}
	}
	return nil
}

func (h *heritage) drop() {
	for _, conn := range h.conns {
		_ = conn.Close()
	}
	for range h.taken {
		h.share.Give()
	}
}

func (p *Proxy) resume(h *heritage) {
	c := &connection{
		peer: h.peer, socket: h.conns[0], random: h.Random, renamed: h.Renamed,
		facts: plan.Connection{Caller: h.Facts.Caller, Source: h.Facts.Source, Destination: h.Facts.Destination, SNI: h.ServerName},
	}
	// Before the next stream is looked at, so that they count in the order of their arrival.
	uncount := h.peer.Network.pools.Inherit(p.current().rules.Clusters.Get(h.Ledger.Key.Destination), upstream.Inherited{
		Address: h.Ledger.Upstream, Tunnel: h.Ledger.Upgrade != nil, HighPriority: h.Ledger.HighPriority,
	})
	if p.inherited.Add(1); h.Inbound {
		c.inheritInbound()
	}
	a, _ := p.join(h.Account)
	p.start(c, a, func() {
		if conn, server := c.resume(h, uncount); conn != nil {
			c.serve(conn, server, p.limits.HeaderTimeout)
		}
	})
}

// resume has the results of relay.
func (c *connection) resume(h *heritage, uncount func()) (net.Conn, *plan.Server) {
	client, server, l := h.conns[0], h.conns[1], h.Ledger
	defer uncount()
	defer h.share.Give() // The server's unit. The client's goes with the connection.
	defer server.Close()
	if l.Upgrade != nil {
		if c.inbound != nil || c.peer.Listener.IsValid() && c.proxy.current().plan.Security != nil {
			facts := c.accessFacts()
			facts.Request = h.request()
			if facts.Client = facts.Request.Source.Addr(); !c.Upgrading(facts) {
				c.ctx.cancel()
			}
		}
		if c.proxy.engine.ResumeTunnel(c, client, server, h.Relay, l) {
			c.countUpgrade(l)
		}
		return nil, nil
	}
	r := &relayed{connection: c, key: l.Key, share: l.Share, start: l.Start, endpoint: upstream.Endpoint{Address: l.Upstream}, counted: true}
	stream := relay.Resume(client, server, h.Relay)
	defer r.dismiss()
	admitted := r.readmit()
	if !admitted {
		stream.Cut(context.Canceled)
	}
	return r.carry(stream, server, admitted && h.Relay.Undecided)
}
