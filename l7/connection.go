package l7

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/census"
	"shunt/internal/percore"
	"shunt/l7/http1"
	"shunt/l7/http2"
	"shunt/l7/internal/access"
	"shunt/l7/internal/certs"
	"shunt/l7/internal/exchange"
	"shunt/l7/internal/hbone"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
	"shunt/l7/relay"
)

const (
	// silenceWait is how long a client may say nothing before the backend is asked whether it speaks first.
	silenceWait = 100 * time.Millisecond
	// strandedIdle is how long an idle connection stays once the plan no longer has its port in the proxy.
	strandedIdle = 10 * time.Second
)

// winding is how a connection is being brought to its end.
type winding uint8

const (
	running winding = iota
	// stranded makes the next answer the last, and leaves an idle connection be.
	stranded
	// passing hands it to the next daemon if it can, and otherwise is stranded.
	passing
	// closing closes it once it is idle.
	closing
)

// connection is one that a client has opened.
type connection struct {
	proxy   *Proxy
	peer    Peer
	account *account
	http    exchange.Conn
	facts   plan.Connection
	// random is that of a ClientHello which a listener passes through.
	random *[32]byte
	// entrance is as of its arrival. It is dropped once the connection is under way, so that it keeps no old plan alive.
	entrance *entrance
	// ctx ends when the connection is cut.
	ctx    cutoff
	listed percore.Place[*connection]
	// job is what its socket's task runs. It has yet to if due is set.
	job func()

	mu sync.Mutex
	// socket is the transport, under any TLS.
	socket net.Conn
	tls    *certs.Server
	h1     *http1.ServerConn
	h2     *http2.ServerConn
	stream *carried
	// cohort and apart are how it gets a new plan, if it has to.
	cohort  *census.Entry[cohort]
	apart   percore.Place[*connection]
	winding winding
	due     bool
	// succeeded says that another daemon has taken over, however the connection is being wound down.
	succeeded bool
	// renamed says that a PROXY header gave the addresses, which the socket would not tell the next daemon.
	renamed bool
	// identity is that of the client's certificate. admitted is set while policies may come to deny its relay or upgrade.
	identity access.Peer
	admitted *admission
	// inbound is set if it is served at its destination.
	inbound *inbound
}

// cut also ends whatever waits for a backend on the connection's behalf.
func (c *connection) cut() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ctx.cancel()
	switch socket := wire.Transport(c.socket); {
	case c.stream != nil:
		c.stream.Cut(context.Canceled)
	case c.h1 != nil:
		c.h1.Cut()
	case socket != nil:
		socket.Cut()
	default:
		relay.Reset(c.socket)
	}
}

func (c *connection) wind(how winding) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.windLocked(how)
}

func (c *connection) windLocked(how winding) {
	c.winding, c.succeeded = max(c.winding, how), c.succeeded || how == passing
	c.offerLocked()
	switch passable := c.peer.Pass != nil && c.tls == nil && !c.renamed; {
	case c.winding == running:
	case c.h2 != nil:
		c.h2.Drain()
	case c.h1 != nil && c.winding == passing && passable:
		c.h1.Drain(false, true)
	case c.h1 != nil:
		c.h1.Drain(true, c.winding == closing)
	}
}

// reenter finds the server of a connection that has dropped its entrance, or returns nil.
func (c *connection) reenter() *plan.Server {
	for _, e := range c.proxy.allEditions() {
		found := e.find(&c.peer)
		if server := e.within(found.server, c.tls, &c.facts); server != nil {
			c.entrance = &found
			return server
		}
	}
	return nil
}

// adopt moves a bare socket to the HTTP engines' poller.
func (c *connection) adopt(conn net.Conn) (net.Conn, error) {
	if wire.Transport(conn) != nil {
		return conn, nil
	}
	adopted, err := wire.Adopt(conn)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.socket = adopted; c.ctx.Err() != nil {
		return nil, net.ErrClosed
	}
	return adopted, nil
}

// release moves a socket that has proved not to be HTTP to Go's poller, where a relay can splice.
func (c *connection) release(conn net.Conn) net.Conn {
	socket, ok := conn.(*wire.Conn)
	if !ok || !socket.HasTask() {
		return conn
	}
	wire.Aside()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.socket = socket.Detach()
	return c.socket
}

// begin serves a connection from its first byte. It has the result of serveHTTP.
func (c *connection) begin() *message.Limits {
	conn := c.socket
	c.facts.Caller, c.facts.Source, c.facts.Destination = c.entrance.caller, c.peer.Source, c.peer.Destination
	if c.entrance.server.ProxyHeader && !c.peer.Passed && !c.readProxyHeader(conn) {
		return nil
	}
	outer := c.entrance.server
	if !c.withinRate(conn, outer) {
		return nil
	}
	if conn, server := c.branch(conn, outer); server == outer || server != nil && c.withinRate(conn, server) {
		return c.serve(conn, server, silenceWait)
	}
	return nil
}

// serve gives the client a time to wait for its first byte.
func (c *connection) serve(conn net.Conn, server *plan.Server, wait time.Duration) *message.Limits {
	if conn, server := c.classify(conn, server, wait); server != nil {
		return c.serveHTTP(conn, server)
	}
	return nil
}

// readProxyHeader takes the addresses from the load balancer's header, and reports whether the connection goes on.
func (c *connection) readProxyHeader(conn net.Conn) bool {
	source, destination, err := relay.ReadProxyHeader(conn, c.proxy.limits.HeaderTimeout)
	switch {
	case errors.Is(err, relay.ErrNothingSent): // A health check that only connects.
		return false
	case err != nil:
		c.newRelay(nil).finish("bad_request", err)
		return false
	case source.IsValid():
		c.mu.Lock()
		defer c.mu.Unlock()
		c.facts.Source, c.facts.Destination, c.renamed = source, destination, true
	}
	return true
}

// classify looks at the first bytes as far as the server needs. It returns the
// connection if that is to be served as HTTP, and otherwise sees it through itself.
func (c *connection) classify(conn net.Conn, server *plan.Server, wait time.Duration) (net.Conn, *plan.HTTPServer) {
	if c.peer.Passed && server.HTTP != nil {
		return conn, server.HTTP
	}
	for ; ; wait = c.proxy.limits.HeaderTimeout {
		var silent bool
		var err error
		if server.ReadsHello() && c.tls == nil {
			var t *plan.Termination
			if conn, t, silent, err = c.readHello(conn, server, wait); t != nil {
				if conn, err = c.terminate(conn, t); err == nil {
					return c.classify(conn, t.Server, silenceWait)
				}
			}
		}
		if err == nil && !silent && server.HTTP != nil {
			protocol := relay.HTTP1
			if server.Sniff {
				protocol, conn, err = relay.Sniff(conn, wait, c.proxy.limits.HeaderTimeout)
			}
			if silent = protocol == relay.Silent; err == nil && !silent && protocol != relay.Opaque {
				return conn, server.HTTP
			}
		}
		if err != nil {
			c.newRelay(nil).finish("bad_request", err)
			return nil, nil
		}
		// A silent client may await a greeting, or may have connected ahead of need.
		if conn, server = c.relay(c.release(conn), server, silent && wait == silenceWait); conn == nil {
			return nil, nil
		}
	}
}

func (c *connection) readHello(conn net.Conn, server *plan.Server, wait time.Duration) (_ net.Conn, t *plan.Termination, silent bool, err error) {
	hello, conn, err := relay.PeekHello(conn, wait, c.proxy.limits.HeaderTimeout)
	if len(server.Branches) > 0 {
		c.facts.TLS, c.facts.ALPN = hello.IsTLS, hello.ALPN
	}
	if c.facts.SNI = hello.ServerName; err == nil && hello.IsTLS {
		if t = server.Terminates(&c.facts); t == nil && c.peer.Listener.IsValid() {
			c.random = new([32]byte)
			*c.random, conn = relay.PeekRandom(conn, c.proxy.limits.HeaderTimeout)
		}
	}
	return conn, t, hello.Silent, err
}

func (c *connection) terminate(conn net.Conn, t *plan.Termination) (net.Conn, error) {
	conn, err := c.adopt(conn)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	c.tls = c.entrance.edition.tls[t]
	c.mu.Unlock()
	// A context would close the socket in order, and a TLS 1.3 client, whose handshake is over, would take that for an empty stream.
	_ = conn.SetDeadline(time.Now().Add(c.proxy.limits.HeaderTimeout))
	config := c.tls.Config()
	inMesh := t.TLS.MeshIdentity && c.proxy.mesh != nil
	if inMesh {
		config = c.tls.Narrow(c.proxy.mesh.Identities.ServerConfig(c.caller().Identity))
	}
	secure := tls.Server(conn, config)
	if err = secure.Handshake(); errors.Is(err, os.ErrDeadlineExceeded) {
		c.cut()
	}
	_ = conn.SetDeadline(time.Time{})
	if err == nil && c.entrance.edition.plan.Security != nil && t.TLS.ClientAuth != model.UnverifiedClientCertificate {
		c.identity = access.PeerOf(secure.ConnectionState().PeerCertificates)
	}
	if err == nil && inMesh {
		var session *hbone.Session
		if session, err = hbone.Accepted(&c.ctx, c.proxy.mesh.Identities, secure, c.caller().Identity); err == nil {
			go session.Watch(&c.ctx, func() { c.wind(stranded) }, c.cut)
		}
	}
	return secure, err
}

// serveHTTP returns the engine's limits if the caller is the socket's task, and is to go on with runHTTP once its stack is short again.
func (c *connection) serveHTTP(conn net.Conn, server *plan.HTTPServer) *message.Limits {
	adopted, err := c.adopt(conn)
	if err != nil {
		return nil
	}
	limits := c.prepareHTTP(server)
	if socket, ok := adopted.(*wire.Conn); ok && socket.HasTask() {
		return limits
	}
	c.due, c.job = true, func() {
		defer c.finish(false)
		c.runHTTP(adopted, limits)
	}
	return nil
}

// runHTTP takes a wire.Conn, or TLS over one.
func (c *connection) runHTTP(conn net.Conn, limits *message.Limits) {
	wire.Transport(conn).SetPatience(c.proxy.limits.IdleTimeout)
	var early []byte
	if secure, ok := conn.(*tls.Conn); !ok || !agreedOnHTTP2(secure) {
		h1 := http1.NewServerConn(conn, limits, &c.http)
		c.use(h1, nil)
		switch h1.Serve() {
		case http1.Preface:
			wire.Aside()
			early = h1.Unread()
		case http1.Yielded:
			wire.Aside()
			c.pass()
			fallthrough
		case http1.Done:
			// TLS gives its last record only seconds to find room.
			if ok && !wire.AwaitSent(conn, c.proxy.limits.IdleTimeout) {
				relay.Reset(conn)
			}
			_ = conn.Close()
			return
		}
	}
	h2 := http2.NewServerConn(conn, early, limits, &c.account.Value.Budget, &c.http)
	c.use(nil, h2)
	h2.Serve()
}

// agreedOnHTTP2 keeps the large ConnectionState out of a frame that lasts as long as the connection.
//
//go:noinline
func agreedOnHTTP2(conn *tls.Conn) bool { return conn.ConnectionState().NegotiatedProtocol == "h2" }

func (c *connection) use(h1 *http1.ServerConn, h2 *http2.ServerConn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.h1, c.h2 = h1, h2
	c.windLocked(running)
}

func (c *connection) pass() {
	c.mu.Lock()
	socket, passing := wire.Transport(c.socket), c.winding == passing
	c.mu.Unlock()
	// The setting is the socket's, and so from now on the next daemon's.
	if passing && socket.SetLinger(-1) == nil {
		if err := c.peer.Pass(socket); err != nil {
			c.proxy.engine.Log.Warn("cannot pass an idle connection on", "error", err)
		}
	}
}
