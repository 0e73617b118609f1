package l7

import (
	"context"
	"net"
	"time"

	"shunt/l7/internal/exchange"
	"shunt/l7/relay"
)

// A stream that the successor does not take flows on, and is offered again at growing intervals.
const firstReoffer, lastReoffer = 100 * time.Millisecond, 3200 * time.Millisecond

// Heir waits until the daemon that has taken over is ready for one more stream. It fails if that one never will be.
type Heir func(context.Context) (Turn, error)

// Turn is the chance to offer one stream.
type Turn interface {
	// Offer gives the successor what its Inherit needs. After nil the stream is that one's, and otherwise it never touches the sockets.
	Offer(ctx context.Context, client, server net.Conn, state []byte) error
	End()
}

// carried is the relay that a connection has become.
type carried struct {
	*relay.Relay
	ledger  func() exchange.Ledger
	offered bool
}

// Carry implements exchange.Carrier.
func (c *connection) Carry(r *relay.Relay, ledger func() exchange.Ledger) relay.Result {
	c.become(&carried{Relay: r, ledger: ledger})
	return r.Run(c.ctx)
}

// become takes nil once the connection is a relay no more.
func (c *connection) become(stream *carried) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stream = stream
	c.offerLocked()
}

// offerLocked starts to hand the connection on, once it is a relay and there is a successor.
func (c *connection) offerLocked() {
	if s := c.stream; s != nil && c.succeeded && !s.offered && c.peer.Heir != nil && s.Movable() {
		s.offered = true
		go c.handOn(s)
	}
}

func (c *connection) handOn(s *carried) {
	for pause := firstReoffer; ; pause = min(2*pause, lastReoffer) {
		turn, err := c.peer.Heir(c.ctx)
		if err != nil {
			c.noteKept(err)
			return
		}
		goesOn := s.Offer(func(client, server net.Conn, state *relay.State) bool {
			var packed []byte
			if packed, err = c.pack(state, s.ledger()); err == nil {
				err = turn.Offer(c.ctx, client, server, packed)
			}
			if err == nil {
				c.proxy.handedOn.Add(1)
			}
			return err == nil
		})
		if turn.End(); !goesOn {
			return
		}
		c.noteKept(err)
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// noteKept logs each reason once, since it may hold for thousands.
func (c *connection) noteKept(reason error) {
	if c.ctx.Err() != nil {
		return
	}
	if _, logged := c.proxy.keptFor.LoadOrStore(reason.Error(), true); !logged {
		c.proxy.engine.Log.Warn("cannot hand a stream on; those that stay here end with the drain", "error", reason)
	}
}
