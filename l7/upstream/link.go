package upstream

import (
	"cmp"
	"crypto/tls"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"shunt/internal/fair"
	"shunt/l7/http1"
	"shunt/l7/http2"
	"shunt/l7/internal/wire"
)

// defaultIdleTimeout closes a pooled connection where no rule says when.
const defaultIdleTimeout = 5 * time.Minute

// link is a pooled connection, in one of the two versions.
type link struct {
	pool *pool
	h1   *http1.ClientConn
	h2   *http2.ClientConn

	// via is the tunnel that carries it, if one does.
	via *tunnel
	// share is that of the workload for which it was opened.
	share fair.Share

	// An HTTP/1.1 one belongs to whoever has taken it off its shelf. below is the slot of the next one there.
	shelf *shelf
	slot  uint32
	below atomic.Uint32
	// streams counts those of an HTTP/2 one, and is -1 once that is closed.
	streams atomic.Int32
	// retired takes no more requests. touched has served one since the last sweep, which spares each a look at the clock.
	retired, touched atomic.Bool

	closed bool
	// uses leaves out the streams that were opened with no lock.
	uses              int
	opened, idleSince time.Time
}

// isSpent reports whether it, or the tunnel that carries it, takes no more requests.
func (l *link) isSpent() bool { return l.retired.Load() || l.via != nil && l.via.retired.Load() }

func (l *link) countUse() {
	if l.uses++; reached(l.uses, l.pool.transport.pool.MaxRequestsPerConnection) {
		l.retired.Store(true)
	}
}

// lendWhole reports false for an HTTP/1.1 connection that is fit only to be closed.
func (l *link) lendWhole(lease *Lease) bool {
	if l.uses > 0 && l.isSpent() || !l.h1.Usable() {
		return false
	}
	lease.link, lease.Stream = l, l.h1
	l.countUse()
	return true
}

// lendStream reports false if the stream is nil.
func (l *link) lendStream(lease *Lease, stream *http2.ClientStream) bool {
	if stream != nil {
		lease.link, lease.Stream, lease.h2 = l, stream, stream
	}
	return stream != nil
}

// hold counts a stream of an HTTP/2 connection, unless that is closed.
func (l *link) hold() bool {
	for n := l.streams.Load(); n >= 0; n = l.streams.Load() {
		if l.streams.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

// letGo ends a use of the link. Whoever retires it, or begins to wait, says so first and then looks for it. So one of the two sees the other.
func (l *link) letGo() {
	p := l.pool
	switch {
	case l.h2 != nil:
		l.streams.Add(-1)
	case l.retired.Load():
		l.settle(true)
		return
	default:
		l.shelve()
	}
	if p.group.network.closed.Load() {
		l.retired.Store(true)
	}
	if p.waiting.Load() > 0 || l.retired.Load() {
		l.settle(false)
	}
}

// settle closes a link that the caller owns, or that is retired and idle, and sees to the waiters.
func (l *link) settle(owned bool) {
	p := l.pool
	p.group.mu.Lock()
	defer p.group.mu.Unlock()
	if owned {
		l.close()
	} else if l.retired.Load() {
		l.closeIfIdle()
	}
	if l.retired.Load() || owned {
		p.group.dispatchAll()
	} else {
		p.dispatch()
	}
}

// closeIfIdle reports whether the link is closed.
func (l *link) closeIfIdle() bool {
	switch {
	case l.closed:
	case l.h2 == nil:
		l.pool.idle.weed(l.shelf, func(other *link) bool { return other == l })
	case l.streams.CompareAndSwap(0, -1):
		l.close()
	}
	return l.closed
}

func (p *pool) dial(share fair.Share, lane int) {
	l := &link{pool: p, share: share, opened: time.Now()}
	h1, h2, err := p.open(l, lane)
	g := p.group
	g.mu.Lock()
	defer g.mu.Unlock()
	if p.dials--; err != nil {
		share.Give()
		p.conns--
		g.conns--
		// Those that other dials are not meant for would only meet the same failure, one after another.
		for len(p.waiters) > p.dialsServe() {
			if !p.serveFirst(true) {
				p.answer(err)
			}
		}
		g.dispatchAll()
		return
	}
	l.touched.Store(true)
	var useless bool
	if l.h1, l.h2 = h1, h2; h2 != nil {
		p.backendStreams, p.shared = h2.MaxStreams(), append(p.shared, l)
		useless = len(p.waiters) > 0 && !p.serveFirst(false)
	} else {
		p.idle.add(l, lane)
		if useless = !h1.Usable(); !useless {
			l.shelve()
		}
	}
	// A connection that is of no use from the start must not be dialled again for ever.
	if useless {
		if l.close(); len(p.waiters) > 0 && !p.serveFirst(false) {
			p.answer(&ConnectError{errors.New("the backend closed the connection, or takes no request")})
		}
	}
	if p.dispatch(); g.network.closed.Load() {
		l.retired.Store(true)
		l.closeIfIdle()
	}
}

func (p *pool) open(l *link, lane int) (*http1.ClientConn, *http2.ClientConn, error) {
	n, alpn := p.group.network, "http/1.1"
	if p.http2 {
		alpn = "h2"
	}
	ctx, cancel := n.dialContext(p.transport)
	defer cancel()
	want := p.want
	want.Lane = lane
	conn, via, err := n.connect(ctx, p.way, p.transport, p.address, &want, []string{alpn})
	if l.via = via; err != nil {
		return nil, nil, err
	}
	// A rule's own ALPN list can make the backend choose the other version.
	if secure, ok := conn.(*tls.Conn); ok && !p.http2 && secure.ConnectionState().NegotiatedProtocol == "h2" {
		_ = conn.Close()
		return nil, nil, &ConnectError{errors.New("the backend chose HTTP/2 by ALPN, and the destination is set to HTTP/1.1")}
	}
	if !p.http2 {
		wire.Transport(conn).OnHangup(l.changed)
		return http1.NewClientConn(conn, n.limits), nil, nil
	}
	h2, err := http2.NewClientConn(ctx, conn, n.limits, l.changed)
	if err != nil {
		return nil, nil, &ConnectError{err}
	}
	return nil, h2, nil
}

// changed hears that the backend has hung up, or has changed what it takes.
func (l *link) changed() {
	g := l.pool.group
	g.mu.Lock()
	defer g.mu.Unlock()
	if l.h1 == nil && l.h2 == nil {
		return
	}
	if l.h2 != nil && !l.closed {
		l.pool.backendStreams = l.h2.MaxStreams()
	}
	if l.retired.Load() || l.h1 != nil || l.h2.Spent() {
		l.retired.Store(true)
		l.closeIfIdle()
	}
	g.dispatchAll()
}

// isUnwanted reports whether no later request would be given the link.
func (l *link) isUnwanted() bool {
	p := l.pool
	current, h := p.state.current.Load(), p.host.Load()
	return current == nil || current.transport != p.transport || h != nil && h.gone.Load() || p.group.network.closed.Load() ||
		l.via != nil && l.via.retired.Load()
}

// close takes a link that no request has, or can get.
func (l *link) close() {
	if l.closed {
		return
	}
	p := l.pool
	l.closed = true
	p.conns--
	p.group.conns--
	l.share.Give()
	if l.h2 != nil {
		p.shared = slices.DeleteFunc(p.shared, func(other *link) bool { return other == l })
		p.favourite.CompareAndSwap(l, nil)
		l.h2.Close()
	} else {
		p.idle.remove(l)
		l.h1.Cancel()
	}
}

// isDue reports whether the link is to be closed, if it is idle.
func (l *link) isDue(now time.Time) bool {
	settings := &l.pool.transport.pool
	if l.touched.Swap(false) || l.streams.Load() > 0 {
		l.idleSince = now
	}
	if settings.MaxConnectionAge > 0 && now.Sub(l.opened) >= settings.MaxConnectionAge || l.isUnwanted() || l.h2 != nil && l.h2.Spent() {
		l.retired.Store(true)
	}
	return l.retired.Load() || l.share.IsTight() || now.Sub(l.idleSince) >= cmp.Or(settings.IdleTimeout, defaultIdleTimeout)
}

// sweep reports whether the group has no more use.
func (g *group) sweep(now time.Time) (dropped bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for key, p := range g.pools {
		for _, lane := range p.idle.all() {
			p.idle.weed(lane.shelf, func(l *link) bool { return l.isDue(now) })
		}
		for i := len(p.shared) - 1; i >= 0; i-- {
			if l := p.shared[i]; l.isDue(now) {
				l.closeIfIdle()
			}
		}
		if p.conns+len(p.waiters) == 0 {
			delete(g.pools, key)
			g.network.index.remove(p)
		}
	}
	g.dispatchAll()
	g.dropped = len(g.pools)+g.conns+g.relays+g.retries == 0
	return g.dropped
}
