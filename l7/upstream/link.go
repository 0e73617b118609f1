package upstream

import (
	"cmp"
	"crypto/tls"
	"errors"
	"slices"
	"time"

	"shunt/internal/fair"
	"shunt/l7/http1"
	"shunt/l7/http2"
	"shunt/l7/internal/wire"
)

// defaultIdleTimeout closes a pooled connection where no rule says when.
const defaultIdleTimeout = 5 * time.Minute

// idleNow marks a link that no sweep has seen idle yet. That spares each request a look at the clock.
var idleNow time.Time

// link is a pooled connection, in one of the two versions.
type link struct {
	pool *pool
	h1   *http1.ClientConn
	h2   *http2.ClientConn

	// via is the tunnel that carries it, if one does.
	via *tunnel
	// share is that of the workload for which it was opened.
	share fair.Share

	uses, streams     int
	opened, idleSince time.Time
	// retired takes no more requests.
	retired, closed bool
}

func (p *pool) dial(share fair.Share) {
	l := &link{pool: p, share: share, opened: time.Now()}
	h1, h2, err := p.open(l)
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
	if l.h1, l.h2 = h1, h2; h2 != nil {
		p.backendStreams = h2.MaxStreams()
	}
	p.links = append(p.links, l)
	// A connection that is of no use from the start must not be dialled again for ever.
	if len(p.waiters) > 0 && !p.serveFirst(false) {
		l.close()
		p.answer(&ConnectError{errors.New("the backend closed the connection, or takes no request")})
	}
	if g.network.closed.Load() && l.streams == 0 {
		l.close()
	}
	p.dispatch()
}

func (p *pool) open(l *link) (*http1.ClientConn, *http2.ClientConn, error) {
	n, alpn := p.group.network, "http/1.1"
	if p.http2 {
		alpn = "h2"
	}
	ctx, cancel := n.dialContext(p.transport)
	defer cancel()
	conn, via, err := n.connect(ctx, p.way, p.transport, p.address, &p.want, []string{alpn})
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
	if l.retired = l.retired || l.h1 != nil || l.h2.Spent(); l.retired && l.streams == 0 {
		l.close()
	}
	g.dispatchAll()
}

// isUnwanted reports whether no later request would be given the link.
func (l *link) isUnwanted() bool {
	p := l.pool
	current := p.group.state.current.Load()
	return current == nil || current.transport != p.transport || p.host != nil && p.host.gone.Load() || p.group.network.closed.Load() ||
		l.via != nil && l.via.retired.Load()
}

func (l *link) close() {
	if l.closed {
		return
	}
	p := l.pool
	l.closed, p.links = true, slices.DeleteFunc(p.links, func(other *link) bool { return other == l })
	p.conns--
	p.group.conns--
	l.share.Give()
	if l.h2 != nil {
		l.h2.Close()
	} else {
		l.h1.Cancel()
	}
}

// sweep reports whether the group has no more use.
func (g *group) sweep(now time.Time) (dropped bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for key, p := range g.pools {
		settings := &p.transport.pool
		for i := len(p.links) - 1; i >= 0; i-- {
			l := p.links[i]
			if l.idleSince.Equal(idleNow) {
				l.idleSince = now
			}
			tooOld := settings.MaxConnectionAge > 0 && now.Sub(l.opened) >= settings.MaxConnectionAge
			l.retired = l.retired || tooOld || l.isUnwanted() || l.h2 != nil && l.h2.Spent()
			if l.streams == 0 && (l.retired || l.share.IsTight() || now.Sub(l.idleSince) >= cmp.Or(settings.IdleTimeout, defaultIdleTimeout)) {
				l.close()
			}
		}
		if p.conns+len(p.waiters) == 0 {
			delete(g.pools, key)
		}
	}
	g.dispatchAll()
	g.dropped = len(g.pools)+g.conns+g.relays+g.retries == 0
	return g.dropped
}
