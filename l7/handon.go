package l7

import (
	"context"
	"net"
	"sync"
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
	ledger func() exchange.Ledger
	// answered is made when the handing on begins, and closed once the first offer has an outcome.
	answered chan struct{}
}

// Carry implements exchange.Carrier.
func (c *connection) Carry(r *relay.Relay, ledger func() exchange.Ledger) relay.Result {
	if c.ctx.Err() != nil {
		r.Cut(context.Canceled) // Before a byte can move.
	}
	c.become(&carried{Relay: r, ledger: ledger})
	return r.Run(&c.ctx)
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
	if s := c.stream; s != nil && c.succeeded && s.answered == nil && c.peer.Heir != nil && s.Movable() {
		s.answered = make(chan struct{})
		go c.handOn(s, c.admitted.asked())
	}
}

func (c *connection) handOn(s *carried, request *asked) {
	answered := sync.OnceFunc(func() { close(s.answered) })
	defer answered()
	for pause := firstReoffer; ; pause = min(2*pause, lastReoffer) {
		turn, err := c.peer.Heir(&c.ctx)
		if err != nil {
			c.noteKept(err)
			return
		}
		goesOn := s.Offer(func(client, server net.Conn, state *relay.State) bool {
			var packed []byte
			if packed, err = c.pack(state, s.ledger(), request); err == nil {
				err = turn.Offer(&c.ctx, client, server, packed)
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
		answered()
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// AwaitOffers follows a Drain with a successor. It returns once each stream has been taken or turned down, or ctx ends.
func (p *Proxy) AwaitOffers(ctx context.Context) {
	var answers []chan struct{}
	for c := range p.connections() {
		c.mu.Lock()
		if c.stream != nil && c.stream.answered != nil {
			answers = append(answers, c.stream.answered)
		}
		c.mu.Unlock()
	}
	for _, answered := range answers {
		select {
		case <-answered:
		case <-ctx.Done():
		}
	}
	p.logHandedOn()
}

func (p *Proxy) logHandedOn() {
	if count := p.handedOn.Swap(0); count > 0 {
		p.engine.Log.Info("handed streams on", "count", count)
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
