package l7

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	frames "golang.org/x/net/http2"

	"shunt/l7/http2"
	"shunt/l7/internal/access"
	"shunt/l7/internal/exchange"
	"shunt/l7/internal/hbone"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// tunnel is the server's end of one. It implements message.Handler, and serves each CONNECT as a connection of its own.
type tunnel struct {
	*connection
	session *hbone.Session
	// certificate is the value of x-forwarded-client-cert.
	certificate string

	// inner comes before the locks of the connections.
	inner   sync.Mutex
	carried map[*connection]bool
	retired bool
}

// serveTunnel takes a connection to TunnelPort.
func (c *connection) serveTunnel(conn net.Conn) {
	conn, err := c.adopt(conn)
	if err != nil {
		return
	}
	t := &tunnel{connection: c, carried: map[*connection]bool{}}
	ctx, cancel := context.WithTimeout(&c.ctx, c.proxy.limits.HeaderTimeout)
	t.session, err = hbone.Server(ctx, c.proxy.mesh.Identities, wire.Transport(conn), t.identityFor)
	if cancel(); err != nil {
		if !errors.Is(err, io.EOF) { // A health check that only connects.
			c.newInboundRelay().finish("bad_request", err)
		}
		wire.Linger(wire.Transport(conn), time.Second) // The client may be writing still, and has yet to read the alert.
		return
	}
	leaf := t.session.ConnectionState().PeerCertificates[0]
	c.identity = access.PeerNamed(t.session.Peer)
	if !t.settle() {
		c.cut()
		return
	}
	t.certificate = fmt.Sprintf(`By=%s;Hash=%x;Subject="";URI=%s`, t.session.Own, sha256.Sum256(leaf.Raw), t.session.Peer)

	// A reset is here that of one connection, which must not end the others.
	limits := c.proxy.protocol
	limits.MaxResets = math.MaxInt32
	h2 := http2.NewServerConn(t.session.Conn, nil, &limits, &c.account.Value.Budget, t)
	h2.OnGoAway(t.retire)
	c.use(nil, h2)
	go t.session.Watch(&t.ctx, t.retire, t.cut)
	c.due, c.job = true, func() {
		defer c.finish(false)
		h2.Serve()
	}
}

// identityFor returns the identity to show a client that wants a port. One that names none gets the first workload's.
func (t *tunnel) identityFor(port uint16) (string, error) {
	p := t.proxy
	r := t.peer.Network.reception.Load()
	w := r.find(port)
	if w == nil && port == 0 && len(r.workloads) > 0 {
		w = &r.workloads[0]
	}
	if w == nil {
		return "", fmt.Errorf("no workload here has the port %d", port)
	}
	return p.identityOf(w), nil
}

// settle moves the tunnel to the account of the workload whose identity it has shown. It reports false if that one has no room.
func (t *tunnel) settle() bool {
	p := t.proxy
	t.inbound.Identity = t.session.Own
	w := t.peer.Network.reception.Load().find(hbone.PortIn(t.session.ConnectionState().ServerName))
	if w == nil || w.Account == t.peer.Account {
		return true
	}
	a := p.place(w.Account)
	if a == nil {
		return false
	}
	vacate(t.account)
	t.account, t.peer.Account, t.peer.Caller, t.inbound.Callee = a, w.Account, w.Caller, &w.Caller
	return true
}

func (p *Proxy) identityOf(w *Workload) string {
	return w.Caller.Identity(p.current().plan.Security.TrustDomain)
}

// retire sends the client to a new tunnel. Connections that carry HTTP end between two requests, and the others go on.
func (t *tunnel) retire() {
	t.wind(stranded)
	t.inner.Lock()
	defer t.inner.Unlock()
	t.retired = true
	for c := range t.carried {
		c.wind(stranded)
	}
}

// Refused implements message.Handler.
func (t *tunnel) Refused(_ int, detail string) {
	t.newInboundRelay().finish("bad_request", errors.New(detail))
}

// Handle implements message.Handler.
func (t *tunnel) Handle(client message.Client) {
	wire.Aside()
	reply := func(status int) bool {
		client.Respond(&message.Response{Status: status, Length: message.UnknownLength})
		return client.Write(nil, status != http.StatusOK, nil) == nil
	}
	request := client.Request()
	to, err := netip.ParseAddrPort(request.Authority)
	switch to = netip.AddrPortFrom(to.Addr().Unmap(), to.Port()); {
	case request.Method != http.MethodConnect:
		t.Refused(0, "a tunnel takes only CONNECT")
		reply(http.StatusMethodNotAllowed)
		return
	case err != nil || to.Addr() != t.peer.Destination.Addr():
		t.Refused(0, fmt.Sprintf("a CONNECT to %.80q, which is not the workload's address", request.Authority))
		reply(http.StatusBadRequest)
		return
	}

	c := &connection{identity: t.identity, peer: Peer{Inbound: true, Network: t.peer.Network, Source: t.peer.Source, Destination: to}}
	c.inbound = &inbound{Inbound: exchange.Inbound{Identity: t.session.Own, Certificate: t.certificate}}
	socket := http2.Carried(client, to)
	c.socket = socket
	switch status, problem := t.enrol(c); status {
	case http.StatusOK:
		defer t.dismiss(c)
		c.run(func() { c.receive(socket, reply) })
	case http.StatusMisdirectedRequest:
		t.retire()
		client.Abort(message.ResetError{Code: frames.ErrCodeRefusedStream})
	default:
		if problem != "" {
			t.Refused(0, problem)
		}
		reply(status)
	}
}

// enrol makes a connection one of the proxy's, or returns the status that refuses it.
func (t *tunnel) enrol(c *connection) (status int, problem string) {
	p := t.proxy
	r := c.peer.Network.reception.Load()
	w := r.find(c.peer.Destination.Port())
	switch {
	case w == nil:
		return http.StatusBadRequest, fmt.Sprintf("a CONNECT to %s, which is no workload's port", c.peer.Destination)
	case p.identityOf(w) != t.session.Own || !time.Now().Before(t.session.Expiry):
		return http.StatusMisdirectedRequest, ""
	}
	a := p.place(w.Account)
	if a == nil {
		return http.StatusServiceUnavailable, ""
	}
	c.address(p, r, w)
	p.enrol(c, a)

	t.inner.Lock()
	defer t.inner.Unlock()
	if t.carried[c] = true; t.retired {
		c.wind(stranded)
	}
	return http.StatusOK, ""
}

func (t *tunnel) dismiss(c *connection) {
	t.inner.Lock()
	defer t.inner.Unlock()
	delete(t.carried, c)
}
