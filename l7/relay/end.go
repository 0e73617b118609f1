package relay

import (
	"net"
	"time"

	"shunt/l7/internal/wire"
)

// resetGrace is how long the last bytes of a failed peer wait for the other, while that takes none.
const resetGrace = 2 * time.Second

// guardLocked makes the last close of each socket a reset, in whichever process that is.
func (r *Relay) guardLocked() {
	if !r.closed {
		setLinger(r.client, resetOnClose)
		setLinger(r.server, resetOnClose)
	}
}

// conclude closes the connections, unless a direction has only paused.
func (r *Relay) conclude() {
	switch {
	case r.up.stage == ended && r.down.stage == ended:
		r.close(nil, func(p *pump) {
			setLinger(p.dst, closeInOrder)
			_ = p.dst.Close()
		})
	case r.up.stage != flowing && r.down.stage != flowing:
		r.reset()
	}
}

// reset first lets out what was written, which it would discard. It leaves that to whoever takes an offer.
func (r *Relay) reset() {
	wire.AwaitSentUnless(r.client, resetGrace, &r.pausing)
	wire.AwaitSentUnless(r.server, resetGrace, &r.pausing)
	if !r.pausing.Load() {
		r.close(nil, r.resetDestination)
	}
}

func (r *Relay) expire() { r.close(ErrIdle, r.resetDestination) }

// Cut ends the relay from outside, with a reset for each side. But one whose data is whole,
// and only waits to be sent, is closed in order, so that the kernel still delivers it.
func (r *Relay) Cut(cause error) {
	r.close(cause, func(p *pump) {
		if pending, _ := wire.Sending(p.dst); pending && p.whole.Load() {
			setLinger(p.dst, closeInOrder)
			_ = transport(p.dst).Close()
		} else {
			r.resetDestination(p)
		}
	})
}

func (r *Relay) resetDestination(p *pump) {
	if r.shared {
		wire.Disconnect(p.dst)
	}
	Reset(p.dst)
}

// close ends the relay, unless that has been done. Each connection is the destination of one pump.
func (r *Relay) close(cause error, each func(*pump)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closeLocked(cause, each)
}

func (r *Relay) closeLocked(cause error, each func(*pump)) {
	if r.closed {
		return
	}
	r.failLocked(failure{err: cause})
	r.closed = true
	each(&r.down)
	each(&r.up)
	r.answerLocked()
}

// Release ends a relay that has not been Run. It closes the server's connection, and returns the one that replaces the client's.
func (r *Relay) Release() (client net.Conn) {
	r.close(nil, func(p *pump) {
		_ = p.dst.SetDeadline(time.Time{}) // An offer may have come too late to be served.
		if r.shared {
			setLinger(p.dst, closeInOrder)
		}
	})
	_ = r.server.Close()
	return r.up.src
}
