// Package relay carries connections whose contents the proxy does not parse,
// and looks at the first bytes of a connection to tell what it is.
package relay

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"shunt/l7/internal/wire"
)

// ErrIdle ends a relay that carried nothing for its idle timeout.
var ErrIdle = errors.New("idle timeout")

// resetGrace is how long the last bytes of a failed peer wait for the other, while that takes none.
const resetGrace = 2 * time.Second

// Result is the account of a finished relay.
type Result struct {
	// Sent went from the client to the server, and Received the other way.
	Sent, Received int64
	// Err is nil if both sides ended their data in order. Otherwise it is
	// ErrIdle, the context's cause, or the first failure of a connection.
	Err error
	// ServerFailed says that Err came from the server's connection.
	ServerFailed bool
}

type relay struct {
	client, server net.Conn
	start          time.Time
	active         atomic.Int64 // When bytes last moved, since start.
	failure        atomic.Pointer[failure]
	// endGrace is set by the direction whose write has failed first.
	endGrace func()
}

type failure struct {
	err  error
	conn net.Conn // Nil if the relay was stopped.
}

// Run copies both ways until both have ended, and closes the connections.
//
// The end of one side's data half-closes the other, and a failure resets it.
// The relay also ends with ctx, and after idleTimeout without a byte if that
// is positive. Then, or if the process dies, both sides are reset.
// It holds no buffer and no pipe while it waits for data.
func Run(ctx context.Context, client, server net.Conn, idleTimeout time.Duration) Result {
	r := &relay{client: client, server: server, start: time.Now()}
	for _, conn := range [...]net.Conn{client, server} {
		_ = conn.SetDeadline(time.Time{})
		setLinger(conn, resetOnClose)
	}
	defer context.AfterFunc(ctx, func() { r.stop(context.Cause(ctx)) })()
	if idleTimeout > 0 {
		defer r.watchIdle(idleTimeout)()
	}

	received := make(chan int64, 1)
	go func() { received <- r.carry(client, server) }()
	result := Result{Sent: r.carry(server, client), Received: <-received}

	if r.endGrace != nil {
		r.endGrace()
	}
	// From here on it is too late to stop the relay.
	if !r.failure.CompareAndSwap(nil, new(failure)) {
		f := r.failure.Load()
		result.Err, result.ServerFailed = f.err, f.conn == server
		r.reset()
		return result
	}
	for _, conn := range [...]net.Conn{client, server} {
		setLinger(conn, closeInOrder)
		_ = conn.Close()
	}
	return result
}

// carry copies one direction to its end.
func (r *relay) carry(dst, src net.Conn) int64 {
	p := pump{relay: r, dst: dst, src: src}
	readErr, writeErr := p.run()
	if errors.Is(readErr, io.EOF) {
		if wire.EndIsFalse(src) {
			readErr = os.NewSyscallError("read", syscall.ECONNRESET)
		} else if writeErr = closeWrite(dst); writeErr == nil {
			return p.total
		}
	}
	if writeErr != nil {
		// What dst sent before it failed is still to be read, and may say why.
		// The other direction delivers that, and then finds the failure.
		if r.failure.CompareAndSwap(nil, &failure{writeErr, dst}) {
			r.touch()
			r.endGrace = r.watchIdle(resetGrace)
		}
		return p.total
	}
	if r.failure.CompareAndSwap(nil, &failure{readErr, src}) || r.failure.Load().conn != nil {
		r.reset()
	}
	return p.total
}

// reset first lets out what was written, which it would discard.
func (r *relay) reset() {
	wire.AwaitSent(r.client, resetGrace)
	wire.AwaitSent(r.server, resetGrace)
	Reset(r.client)
	Reset(r.server)
}

// stop ends the relay from outside, unless it has ended in order.
func (r *relay) stop(cause error) {
	if r.failure.CompareAndSwap(nil, &failure{err: cause}) || r.failure.Load().err != nil {
		Reset(r.client)
		Reset(r.server)
	}
}

func (r *relay) touch() { r.active.Store(int64(time.Since(r.start))) }

// watchIdle arms one timer for the whole relay, so that moving bytes arms none.
func (r *relay) watchIdle(timeout time.Duration) (stop func()) {
	var stopped atomic.Bool
	var timer atomic.Pointer[time.Timer]
	timer.Store(time.AfterFunc(time.Hour, func() {
		left := timeout - time.Since(r.start) + time.Duration(r.active.Load())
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
			r.stop(ErrIdle)
		}
	}))
	timer.Load().Reset(timeout)
	return func() {
		stopped.Store(true)
		timer.Load().Stop()
	}
}
