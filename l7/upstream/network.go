package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config/model"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
	"shunt/l7/relay"
)

// ErrOverflow is a circuit breaker's refusal.
var ErrOverflow = errors.New("overflow")

// ConnectError is a failure to connect, or to shake hands.
type ConnectError struct{ Err error }

func (e *ConnectError) Error() string { return e.Err.Error() }
func (e *ConnectError) Unwrap() error { return e.Err }

// Dialer opens a TCP connection from inside a network namespace, as BindingOf says.
type Dialer func(ctx context.Context, address netip.AddrPort) (net.Conn, error)

type (
	bindingKey struct{}
	laneKey    struct{}
)

// BindingOf returns the binding of the client for which a Dialer is called.
func BindingOf(ctx context.Context) model.Binding {
	binding, _ := ctx.Value(bindingKey{}).(model.Binding)
	return binding
}

// Connect is the cheapest way for a Dialer to end. It takes over a new TCP socket that does not block, and is given the Dialer's context.
func Connect(ctx context.Context, fd int, address netip.AddrPort, keepAlive time.Duration) (net.Conn, error) {
	lane, ok := ctx.Value(laneKey{}).(int)
	if !ok {
		lane = wire.AnyLane
	}
	conn, err := wire.Connect(ctx, fd, address, keepAlive, lane)
	if err != nil {
		return nil, err
	}
	return conn, nil
}

// dialDirect returns a connection on the poller that its use needs: the HTTP engines', or else Go's.
func (n *Network) dialDirect(ctx context.Context, address netip.AddrPort, want *Want, forHTTP bool) (net.Conn, error) {
	if want.Binding != (model.Binding{}) {
		ctx = context.WithValue(ctx, bindingKey{}, want.Binding)
	}
	if forHTTP {
		ctx = context.WithValue(ctx, laneKey{}, want.Lane)
	}
	conn, err := n.dial(ctx, address)
	switch socket, ok := conn.(*wire.Conn); {
	case err != nil || !ok:
		return conn, err
	case forHTTP:
		return wire.AdoptOn(socket, want.Lane)
	default:
		return socket.Detach(), nil
	}
}

// Network holds the upstream connections of one network namespace.
type Network struct {
	// Mesh is set before its first use, if identity is on.
	Mesh *Mesh

	dial    Dialer
	limits  *message.Limits
	ctx     context.Context
	close   context.CancelFunc
	closed  atomic.Bool
	groups  sync.Map // groupKey to *group.
	index   index
	tunnels tunnels
}

type groupKey struct {
	state *state
	high  bool
}

// NewNetwork needs Sweep to be called a few times a second.
func NewNetwork(dial Dialer, limits *message.Limits) *Network {
	n := &Network{dial: dial, limits: limits}
	n.ctx, n.close = context.WithCancel(context.Background())
	return n
}

// Close ends the dials and the idle connections. The others end with their requests.
func (n *Network) Close() {
	n.closed.Store(true)
	n.close()
	n.Sweep(time.Now())
}

// Sweep closes the connections that have been idle or open too long, or whose endpoint has left.
func (n *Network) Sweep(now time.Time) {
	n.sweepTunnels(now)
	for key, g := range n.groups.Range {
		if g.(*group).sweep(now) {
			n.groups.CompareAndDelete(key, g)
		}
	}
}

// lockGroup returns a cluster's group, locked.
func (n *Network) lockGroup(c *Cluster, high bool) *group {
	for {
		found, ok := n.groups.Load(groupKey{c.state, high})
		if !ok {
			found, _ = n.groups.LoadOrStore(groupKey{c.state, high}, &group{network: n, pools: map[poolKey]*pool{}})
		}
		g := found.(*group)
		if g.mu.Lock(); !g.dropped {
			g.limits = c.transport.limits(high)
			return g
		}
		g.mu.Unlock()
		n.groups.CompareAndDelete(groupKey{c.state, high}, g)
	}
}

// Want describes a connection.
type Want struct {
	HTTP2, HighPriority bool
	// Host is what TLS origination may announce and verify.
	Host string
	// Source and Dialled are for a PROXY header.
	Source, Dialled netip.AddrPort
	Binding         model.Binding
	Budget          *message.Budget
	// Lane is the client's poller. A connection of the same one lets a request stay on its core.
	Lane int
	// Filter, if set, says where it may lead.
	Filter Filter
	// Caller is who a tunnel says has called. Acquire and Dial set Server to the identity that its server has proved, or to "".
	Caller Caller
	Server string
}

// connect makes a connection, ready for its first byte. One with an ALPN is for an HTTP engine.
// It goes through a tunnel, if the way is one.
func (n *Network) connect(ctx context.Context, w way, t *transport, address netip.AddrPort, want *Want, alpn []string) (conn net.Conn, via *tunnel, err error) {
	if w != (way{}) {
		conn, via, err = n.enter(ctx, w, address, want.Budget)
	} else if conn, err = n.dialDirect(ctx, address, want, alpn != nil); err != nil {
		err = &ConnectError{err}
	}
	if err == nil {
		conn, err = t.prepare(ctx, conn, want, alpn)
	}
	return conn, via, err
}

// prepare does what comes before a connection's first byte, or closes it.
func (t *transport) prepare(ctx context.Context, conn net.Conn, want *Want, alpn []string) (_ net.Conn, err error) {
	if t.pool.Keepalive != nil {
		err = relay.SetKeepalive(conn, *t.pool.Keepalive)
	}
	if err == nil && t.proxyProtocol != 0 {
		_, err = conn.Write(relay.AppendProxyHeader(nil, t.proxyProtocol, want.Source, want.Dialled))
	}
	if err == nil && alpn != nil {
		var adopted *wire.Conn
		if adopted, err = wire.AdoptOn(conn, want.Lane); err == nil {
			conn = adopted
		}
	}
	var config *tls.Config
	if err == nil && t.tls != nil {
		if config, err = t.tls.Config(want.Host, alpn); err == nil {
			secure := tls.Client(conn, config)
			if err = secure.HandshakeContext(ctx); err == nil {
				return secure, nil
			}
		}
	}
	if err != nil {
		_ = conn.Close()
		return nil, &ConnectError{err}
	}
	return conn, nil
}

func (n *Network) dialContext(t *transport) (context.Context, context.CancelFunc) {
	return context.WithTimeout(n.ctx, cmp.Or(t.pool.ConnectTimeout, model.DefaultConnectTimeout))
}

// Dial opens a connection to relay. The caller calls done once it is closed.
func (n *Network) Dial(c *Cluster, e *Endpoint, want *Want) (conn net.Conn, done func(), err error) {
	if err := want.check(e.Address); err != nil {
		return nil, nil, err
	}
	g := n.lockGroup(c, false)
	share := shareOf(want.Budget)
	if reached(g.relays, g.limits.MaxConnections) || c.isFull(e) || !share.Take() {
		g.mu.Unlock()
		return nil, nil, ErrOverflow
	}
	g.relays++
	h := e.host
	h.addActive(1)
	g.mu.Unlock()
	done = func() {
		share.Give()
		h.addActive(-1)
		g.mu.Lock()
		defer g.mu.Unlock()
		g.relays--
	}
	ctx, cancel := n.dialContext(c.transport)
	defer cancel()
	conn, via, err := n.connect(ctx, n.wayTo(c, e, want), c.transport, e.Address, want, nil)
	if want.Server = via.server(); err != nil {
		done()
		return nil, nil, err
	}
	return conn, done, nil
}

func (h *host) addActive(n int64) {
	if h != nil {
		h.active.Add(n)
	}
}

// TakeRetry reports whether a circuit breaker lets one more request retry. If so, the caller calls done after that try.
func (n *Network) TakeRetry(c *Cluster, high bool) (done func(), ok bool) {
	g := n.lockGroup(c, high)
	defer g.mu.Unlock()
	full := reached(g.retries, g.limits.MaxRetries)
	budget := c.transport.pool.RetryBudget
	if high {
		budget = c.transport.pool.HighRetryBudget
	}
	if budget != nil {
		full = g.retries >= max(int(budget.Minimum), int(budget.Percent/100*float64(int(g.requests.Load())+g.pending)))
	}
	if full {
		return nil, false
	}
	g.retries++
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.retries--
	}, true
}

// reached treats a limit of 0 as none.
func reached(count int, limit uint32) bool { return limit > 0 && count >= int(limit) }
