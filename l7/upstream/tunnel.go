package upstream

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config/model"
	"shunt/l7/http2"
	"shunt/l7/internal/hbone"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// ErrDenied is the answer of a destination whose policies turn the caller away. It says nothing about its health.
var ErrDenied = errors.New("a policy of the destination denies it")

const (
	// maxReconnects bounds how often a CONNECT that no server has seen is sent again.
	maxReconnects = 5
	// maxRounds bounds the new tunnels that one connection waits for, which others may fill first.
	maxRounds = 32
	// maxDetours is how many tunnels a way may have only because the windows of the others are used up.
	maxDetours = 4
	anyStreams = 1 << 30
	// suspiciousWait is how long a CONNECT must go unanswered for its timeout to cast doubt on the tunnel.
	suspiciousWait = time.Second
)

// tunnels are those of one network namespace.
type tunnels struct {
	// leaving says that the daemon is, so that each tunnel is retired soon after it is opened.
	leaving atomic.Bool

	mu    sync.Mutex
	byWay map[way]*bundle
}

// bundle is the tunnels of a way that take more connections.
type bundle struct {
	open    []*tunnel
	opening *opening
}

// opening is a tunnel that is being dialled. done is closed once err is set.
type opening struct {
	done chan struct{}
	err  error
}

type tunnel struct {
	*hbone.Session
	h2 *http2.ClientConn
	// idleSince is guarded by the lock of the tunnels.
	idleSince time.Time
	retired   atomic.Bool
}

// retire lets the connections in the tunnel finish. The server, told so, ends those that carry HTTP between two requests.
func (t *tunnel) retire() {
	t.retired.Store(true)
	t.h2.Leave()
}

// server returns the identity that was proved, or "" for no tunnel.
func (t *tunnel) server() string {
	if t == nil {
		return ""
	}
	return t.Peer
}

// Leave retires the tunnels, and from now on each that is opened.
func (n *Network) Leave() {
	n.tunnels.leaving.Store(true)
	n.sweepTunnels(time.Now())
}

func (n *Network) sweepTunnels(now time.Time) {
	all := &n.tunnels
	all.mu.Lock()
	defer all.mu.Unlock()
	for w, b := range all.byWay {
		for _, t := range b.open {
			if t.h2.Load() > 0 {
				t.idleSince = now
			}
			if all.leaving.Load() || n.closed.Load() || now.Sub(t.idleSince) >= defaultIdleTimeout {
				t.retire()
			}
		}
		if b.prune(now); len(b.open) == 0 && b.opening == nil {
			delete(all.byWay, w)
		}
	}
}

func (b *bundle) prune(now time.Time) {
	b.open = slices.DeleteFunc(b.open, func(t *tunnel) bool {
		if t.IsStale(now) || t.h2.Spent() {
			t.retire()
		}
		return t.retired.Load()
	})
}

// enter opens a connection inside a tunnel.
func (n *Network) enter(ctx context.Context, w way, address netip.AddrPort, budget *message.Budget) (net.Conn, *tunnel, error) {
	address = netip.AddrPortFrom(address.Addr().Unmap().WithZone(""), address.Port())
	for reconnects := 0; ; reconnects++ {
		stream, t, err := n.reserve(ctx, w, address.Port(), budget)
		if errors.Is(err, ErrOverflow) {
			return nil, nil, err
		} else if err != nil {
			return nil, nil, &ConnectError{fmt.Errorf("tunnel to %s: %w", address.Addr(), err)}
		}
		began := time.Now()
		conn, err := stream.Connect(ctx, address)
		switch status, answered := errors.AsType[http2.StatusError](err); {
		case err == nil:
			return conn, t, nil
		case status == http.StatusForbidden, status == http.StatusUnauthorized:
			return nil, nil, ErrDenied
		case answered, errors.Is(err, message.ErrReset) && !errors.Is(err, message.ErrRefused):
		case ctx.Err() != nil:
			if time.Since(began) >= suspiciousWait {
				t.retire()
			}
		default:
			// No byte of the connection has left, so another tunnel may be tried whatever this one saw.
			if t.retire(); reconnects < maxReconnects {
				continue
			}
		}
		return nil, nil, &ConnectError{fmt.Errorf("connect to %s: %w", address, err)}
	}
}

// reserve waits for a tunnel with room. A way dials one at a time.
func (n *Network) reserve(ctx context.Context, w way, port uint16, budget *message.Budget) (*http2.ClientStream, *tunnel, error) {
	if n.Mesh == nil || w.Value().caller.Identity == "" {
		return nil, nil, errors.New("it needs mutual TLS, and the caller has no identity")
	}
	for range maxRounds {
		stream, t, o := n.tryReserve(ctx, w, port, budget)
		if stream != nil {
			return stream, t, nil
		}
		select {
		case <-o.done:
			if o.err != nil {
				return nil, nil, o.err
			}
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		}
	}
	return nil, nil, errors.New("the server takes no connection")
}

func (n *Network) tryReserve(ctx context.Context, w way, port uint16, budget *message.Budget) (*http2.ClientStream, *tunnel, *opening) {
	all := &n.tunnels
	all.mu.Lock()
	defer all.mu.Unlock()
	b := all.byWay[w]
	if b == nil {
		if b = new(bundle); all.byWay == nil {
			all.byWay = map[way]*bundle{}
		}
		all.byWay[w] = b
	}
	b.prune(time.Now())
	for _, t := range b.open {
		if stream := t.h2.OpenUnclogged(anyStreams, budget); stream != nil {
			return stream, t, nil
		}
	}
	for i := len(b.open) - 1; i >= 0 && len(b.open) >= maxDetours; i-- {
		if stream := b.open[i].h2.Open(anyStreams, budget); stream != nil {
			return stream, b.open[i], nil
		}
	}
	if b.opening == nil {
		b.opening = &opening{done: make(chan struct{})}
		// It outlasts a timeout that was meant for a bare TCP handshake, and then serves those who come later.
		deadline, _ := ctx.Deadline()
		go n.extend(b, max(time.Until(deadline), model.DefaultConnectTimeout), w.Value(), port, budget)
	}
	return nil, nil, b.opening
}

// extend adds a tunnel to a bundle.
func (n *Network) extend(b *bundle, timeout time.Duration, key wayKey, port uint16, budget *message.Budget) {
	ctx, cancel := context.WithTimeout(n.ctx, timeout)
	defer cancel()
	t, err := n.dialTunnel(ctx, key, port, budget)
	n.tunnels.mu.Lock()
	defer n.tunnels.mu.Unlock()
	if err == nil {
		if b.open = append(b.open, t); n.closed.Load() {
			t.retire()
		}
	}
	b.opening.err = err
	close(b.opening.done)
	b.opening = nil
}

func (n *Network) dialTunnel(ctx context.Context, key wayKey, port uint16, budget *message.Budget) (*tunnel, error) {
	share := shareOf(budget)
	if !share.Take() {
		return nil, ErrOverflow
	}
	var socket *wire.Conn
	conn, err := n.dial(context.WithValue(ctx, bindingKey{}, key.binding), netip.AddrPortFrom(key.address, hbone.Port))
	if err == nil {
		socket, err = wire.Adopt(conn)
	}
	if err != nil {
		share.Give()
		return nil, err
	}
	open, closed := context.WithCancel(context.Background())
	socket.BeforeClose(func() {
		share.Give()
		closed()
	})

	t, ready := &tunnel{idleSince: time.Now()}, make(chan struct{})
	defer close(ready)
	if t.Session, err = hbone.Client(ctx, n.Mesh.Identities, socket, key.caller.Identity, strings.Split(key.servers, "\n"), port); err != nil {
		_ = socket.Close()
		return nil, err
	}
	t.h2, err = http2.NewClientConn(ctx, t.Conn, n.limits, func() {
		if <-ready; t.h2 != nil && t.h2.Spent() {
			t.retire()
		}
	})
	if err == nil {
		go t.Watch(open, t.retire, socket.Cut)
	}
	return t, err
}
