// Package relay carries connections whose contents the proxy does not parse,
// and looks at the first bytes of a connection to tell what it is.
package relay

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"shunt/l7/internal/wire"
)

// ErrIdle ends a relay that carried nothing for its idle timeout.
var ErrIdle = errors.New("idle timeout")

// Result is the account of a finished relay.
type Result struct {
	// Sent went from the client to the server, and Received the other way.
	Sent, Received int64
	// Err is nil if both sides ended their data in order. Otherwise it is
	// ErrIdle, ErrHandedOn, the context's cause, or the first failure of a connection.
	Err error
	// ServerFailed says that Err came from the server's connection.
	ServerFailed bool
}

// Relay joins two connections. One goroutine runs it, and any may call Cut and Offer.
type Relay struct {
	client, server net.Conn
	idleTimeout    time.Duration
	start          time.Time
	active         atomic.Int64 // When bytes last moved, since start.
	// up moves the client's bytes, and down the server's.
	up, down pump
	// pausing is set while there is an offer.
	pausing atomic.Bool

	// mu guards the rest.
	mu      sync.Mutex
	failure failure
	offer   *offer
	// undecided is set during AwaitSpeaker, which a token in it interrupts.
	undecided chan struct{}
	// shared says that another process may hold the sockets too.
	shared, closed bool
}

type failure struct {
	err      error
	atServer bool
}

// New returns a Relay that has yet to be Run.
func New(client, server net.Conn, idleTimeout time.Duration) *Relay {
	r := &Relay{client: client, server: server, idleTimeout: idleTimeout, start: time.Now()}
	r.up, r.down = pump{Relay: r, src: client, dst: withoutReplay(server)}, pump{Relay: r, src: server, dst: withoutReplay(client)}
	r.setDeadline(time.Time{})
	return r
}

// Run is that of a new Relay.
func Run(ctx context.Context, client, server net.Conn, idleTimeout time.Duration) Result {
	return New(client, server, idleTimeout).Run(ctx)
}

// Run copies both ways until both have ended, and closes the connections.
//
// The end of one side's data half-closes the other, and a failure resets it.
// The relay is also Cut when ctx ends. After its idle timeout without a byte, if that
// is positive, or if the process dies, both sides are reset.
// It holds no buffer and no pipe while it waits for data.
func (r *Relay) Run(ctx context.Context) Result {
	r.mu.Lock()
	r.guardLocked()
	r.mu.Unlock()
	defer context.AfterFunc(ctx, func() { r.Cut(context.Cause(ctx)) })()
	for r.serveOffer() {
		r.flow()
		r.conclude()
	}
	return Result{Sent: r.up.total.Load(), Received: r.down.total.Load(), Err: r.failure.err, ServerFailed: r.failure.atServer}
}

// Moved returns the Sent and Received of its Result so far. Any goroutine may call it.
func (r *Relay) Moved() (sent, received int64) { return r.up.total.Load(), r.down.total.Load() }

func (r *Relay) setDeadline(t time.Time) {
	_ = r.client.SetDeadline(t)
	_ = r.server.SetDeadline(t)
}

// flow returns once each direction has ended, or has paused for an offer.
func (r *Relay) flow() {
	if r.idleTimeout > 0 {
		defer r.watchIdle(r.idleTimeout)()
	}
	endDown := make(chan func(), 1)
	go func() { endDown <- r.carry(&r.down) }()
	defer r.carry(&r.up)()
	(<-endDown)()
}

// carry takes one direction as far as it goes. Its result must be called once the other is that far too.
func (r *Relay) carry(p *pump) (end func()) {
	if p.stage == flowing {
		r.advance(p)
	}
	switch p.stage {
	case readFailed:
		r.reset()
	case writeFailed:
		// What the peer sent before it failed is still to be read, and may say why.
		// The other direction delivers that, and then finds the failure.
		return r.watchIdle(resetGrace)
	}
	return func() {}
}

// advance copies, and notes what has stopped that.
func (r *Relay) advance(p *pump) {
	readErr, writeErr := p.run()
	if errors.Is(readErr, io.EOF) {
		if readErr = nil; wire.EndIsFalse(p.src) {
			readErr = os.NewSyscallError("read", syscall.ECONNRESET)
		} else {
			p.whole.Store(true)
			writeErr = closeWrite(p.dst)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.isPause(readErr), r.isPause(writeErr):
	case writeErr != nil:
		p.stage = writeFailed
		r.failLocked(failure{writeErr, p == &r.up})
		r.touch()
	case readErr != nil:
		p.stage = readFailed
		r.failLocked(failure{readErr, p == &r.down})
	default:
		p.stage = ended
	}
}

// failLocked keeps the first failure.
func (r *Relay) failLocked(f failure) {
	if r.failure.err == nil && !r.closed {
		r.failure = f
	}
}

func (r *Relay) touch() { r.active.Store(int64(time.Since(r.start))) }

// quiet is how long ago bytes last moved.
func (r *Relay) quiet() time.Duration { return time.Since(r.start) - time.Duration(r.active.Load()) }

// watchIdle arms one timer for the whole relay, so that moving bytes arms none.
func (r *Relay) watchIdle(timeout time.Duration) (stop func()) {
	var stopped atomic.Bool
	var timer atomic.Pointer[time.Timer]
	timer.Store(time.AfterFunc(time.Hour, func() {
		left := timeout - r.quiet()
		if left <= 0 { // A slow reader may still be taking what the kernel holds.
			_, toClient := wire.Sending(r.client)
			_, toServer := wire.Sending(r.server)
			left = timeout - min(toClient, toServer)
		}
		switch {
		case stopped.Load():
		case left > 0:
			timer.Load().Reset(left)
		default:
			r.expire()
		}
	}))
	timer.Load().Reset(timeout - r.quiet())
	return func() {
		stopped.Store(true)
		timer.Load().Stop()
	}
}
