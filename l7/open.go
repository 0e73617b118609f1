package l7

import (
	"fmt"
	"net"
	"runtime/debug"
	"sync"

	"shunt/config/plan"
	"shunt/l7/internal/wire"
	"shunt/l7/relay"
)

// The records of a connection that has served only plain HTTP/1.1 are used again, so that new connections cause no collection.
var (
	spareConnections = sync.Pool{New: func() any { return new(connection) }}
	spareEntrances   = sync.Pool{New: func() any { return new(entrance) }}
)

// Serve takes a TCP connection over, and returns at once.
func (p *Proxy) Serve(conn net.Conn, peer Peer) {
	accepted := wire.AsAccepted(conn)
	if peer.Inbound {
		if accepted != nil && accepted.Watch() != nil || !p.serveInbound(conn, peer) {
			relay.Reset(conn)
		}
		return
	}
	a := p.place(peer.Account)
	if a == nil {
		relay.Reset(conn)
		return
	}
	found := p.enter(&peer)
	if found.server == nil {
		found = p.enterDirect(&peer)
	}
	if found.server == nil {
		vacate(a)
		relay.Reset(conn)
		return
	}
	c := spareConnections.Get().(*connection)
	c.peer, c.socket, c.entrance = peer, conn, spareEntrances.Get().(*entrance)
	if *c.entrance = found; accepted == nil || !beginsWithHTTP(found.server) {
		c.socket = detach(conn)
		p.start(c, a, func() { c.begin() })
		return
	}
	if c.job == nil {
		c.job = c.runAsTask
	}
	p.enrol(c, a)
	accepted.Start(c.job)
}

// beginsWithHTTP reports whether a server's connections are HTTP from their first byte, or are sniffed for it.
func beginsWithHTTP(s *plan.Server) bool {
	return s.HTTP != nil && !s.ProxyHeader && len(s.Branches) == 0 && !s.ReadsHello()
}

// start takes a connection that has its place.
func (p *Proxy) start(c *connection, a *account, serve func()) {
	p.enrol(c, a)
	go c.run(serve)
}

// run serves the connection, and ends it. It may return first, if HTTP goes on as the socket's task.
func (c *connection) run(serve func()) {
	defer c.finish(false)
	serve()
}

// runAsTask is run for a connection that has its task from the start.
func (c *connection) runAsTask() {
	defer c.finish(true)
	if limits := c.begin(); limits != nil {
		c.runHTTP(c.socket, limits)
	}
}

// dropEntrance comes once the connection is under way, so that it keeps no old plan alive.
func (c *connection) dropEntrance() {
	*c.entrance = entrance{}
	spareEntrances.Put(c.entrance)
	c.entrance = nil
}

// finish must be deferred.
func (c *connection) finish(asTask bool) {
	if failure := recover(); failure != nil {
		c.proxy.engine.Log.Error("a bug ended a connection", "panic", fmt.Sprint(failure), "stack", string(debug.Stack()))
		c.cut()
	}
	if c.due {
		c.due = false
		wire.Transport(c.socket).Run(c.job)
		return
	}
	untouched := c.ctx.cancel()
	_ = c.socket.Close()
	if visited := c.proxy.forget(c); asTask && untouched && !visited {
		c.recycle()
	}
}

// recycle leaves to the collector a connection that a timer, a mirror or any other goroutine may still have.
func (c *connection) recycle() {
	c.mu.Lock()
	alone := c.h1 != nil && c.stream == nil && c.winding == running && !c.http.Outlived()
	if c.mu.Unlock(); alone && c.h1.Recycle() {
		*c = connection{job: c.job}
		spareConnections.Put(c)
	}
}
