package l7

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/percore"
	"shunt/l7/internal/access"
	"shunt/l7/internal/exchange"
	"shunt/l7/internal/wire"
	"shunt/l7/relay"
	"shunt/l7/stats"
	"shunt/l7/upstream"
)

// spareTime is how long a connection to a workload waits for the request that it was opened for.
const spareTime = time.Second

var errPlainPort = errors.New("the port takes no mutual TLS")

// inbound is the part of a connection that is served at its destination.
type inbound struct {
	exchange.Inbound
	dial InboundDialer
	// port is what holds for it now. It is nil for a tunnel itself.
	port atomic.Pointer[plan.Inbound]
	// following is held to change that, and comes before the connection's lock.
	following sync.Mutex
	listed    percore.Place[*connection]
	// spare is a connection to the workload that nothing uses yet. It holds a unit of the account's share.
	spare atomic.Pointer[wire.Conn]
}

func (in *inbound) tunnelled() bool { return in.Identity != "" }

func (in *inbound) lacksTunnel(port *plan.Inbound) bool {
	return port.Mode == model.MutualMode && !in.tunnelled()
}

// serveInbound is Serve for an incoming connection. It reports false for one that is to be reset.
func (p *Proxy) serveInbound(conn net.Conn, peer Peer) bool {
	peer.Source, peer.Destination = bare(peer.Source), bare(peer.Destination)
	r, isTunnel := peer.Network.reception.Load(), peer.Destination.Port() == TunnelPort
	w := r.find(peer.Destination.Port())
	if isTunnel && r != nil && len(r.workloads) > 0 {
		w = &r.workloads[0]
	}
	// Only the workload itself can have dialled loopback, where the listeners are.
	if w == nil || p.mesh == nil || p.current().plan.Security == nil || peer.Destination.Addr().IsLoopback() {
		return false
	}
	a := p.place(w.Account)
	if a == nil {
		return false
	}
	c := &connection{peer: peer, socket: conn, inbound: new(inbound)}
	if c.address(p, r, w); isTunnel {
		c.inbound.port.Store(nil)
		p.start(c, a, func() { c.serveTunnel(conn) })
		return true
	}
	p.start(c, a, func() {
		if adopted, err := c.adopt(conn); err == nil {
			c.receive(wire.Transport(adopted), func(status int) bool { return status == http.StatusOK })
		}
	})
	return true
}

// address fills in whom an incoming connection is for, and who has opened it.
func (c *connection) address(p *Proxy, r *reception, w *Workload) {
	c.peer.Account, c.peer.Caller = w.Account, w.Caller
	c.inbound.Callee, c.inbound.dial = &w.Caller, r.dial
	c.inbound.port.Store(w.Protection.On(c.peer.Destination.Port()))
	c.facts = plan.Connection{Caller: c.identity.Caller(), Source: c.peer.Source, Destination: c.peer.Destination}
	if pod := p.mesh.Peer(c.peer.Source.Addr()); pod != nil && (!c.inbound.tunnelled() || pod.Identity == c.identity.String()) {
		c.facts.Caller = pod.Workload
	}
}

func (c *connection) newInboundRelay() *relayed {
	key := stats.Key{Service: inboundName, Route: inboundName, Destination: inboundName, Relayed: true}
	return &relayed{connection: c, key: key, share: 1, start: time.Now(), idle: c.proxy.limits.IdleTimeout}
}

// receive serves an incoming connection. It calls reply once, with the status for a CONNECT, and goes on if that returns true.
func (c *connection) receive(client *wire.Conn, reply func(status int) bool) {
	in, r, limits := c.inbound, c.newInboundRelay(), &c.proxy.limits
	defer c.dropSpare()
	defer r.dismiss()
	refuse := func(status int, why string, cause error) {
		if reply(status); !in.tunnelled() {
			client.Cut()
		}
		r.finish(why, cause)
	}

	port := in.port.Load()
	ruling := c.judgeInbound(port, r.accessFacts())
	isHTTP, sniffs := port.Protocol.IsHTTP() || c.peer.Passed, port.Protocol == model.Undeclared && !c.peer.Passed
	byRequest := (isHTTP || sniffs) && port.Guard.NeedsRequests()
	switch {
	case in.tunnelled() && port.Mode == model.PlainMode:
		refuse(http.StatusServiceUnavailable, "bad_request", errPlainPort)
		return
	// Outside a tunnel, only an answer to each request can say that it is denied.
	case ruling.Plaintext != nil, ruling.Refused() && !byRequest && (in.tunnelled() || !isHTTP):
		r.admission = &admission{ruling: ruling}
		refuse(http.StatusForbidden, "", nil)
		return
	}
	// A tunnel's client hears of a closed port before it sends anything, unless only a request can admit it.
	if !ruling.Refused() && (in.tunnelled() || !isHTTP) {
		if why, err := c.dialSpare(); why != "" {
			refuse(http.StatusServiceUnavailable, why, err)
			return
		}
	}
	if !reply(http.StatusOK) {
		return
	}

	var conn net.Conn = client
	if sniffs {
		idle := limits.IdleTimeout
		if ruling.Refused() {
			idle = limits.HeaderTimeout // It may be waiting for a greeting, which it is denied.
		}
		var err error
		if conn, isHTTP, err = relay.SniffAhead(client, in.spare.Load(), idle, silenceWait, limits.HeaderTimeout); err != nil {
			if ruling.Refused() {
				r.admission = &admission{ruling: ruling}
			}
			client.Cut()
			r.finish("idle_timeout", err)
			return
		}
	}
	if isHTTP {
		c.receiveHTTP(client)
	} else {
		r.receiveStream(conn)
	}
}

// receiveStream relays a connection that the policies admit as it is.
func (r *relayed) receiveStream(client net.Conn) {
	why, err := "denied", error(nil)
	if r.admitInbound() {
		why, err = r.dialSpare()
	}
	if why != "" {
		relay.Reset(client)
		r.finish(why, err)
		return
	}
	server := r.inbound.spare.Swap(nil)
	defer r.account.Value.Budget.Descriptors.Give()
	r.endpoint.Address = r.peer.Destination
	r.carry(relay.New(client, server, r.idle), server, false)
}

// receiveHTTP gives the connection a pool of its own, so that the workload never sees another caller's request on one that stands for this.
func (c *connection) receiveHTTP(client *wire.Conn) {
	pools := upstream.NewNetwork(func(ctx context.Context, _ netip.AddrPort) (net.Conn, error) {
		if spare := c.inbound.spare.Swap(nil); spare != nil {
			c.account.Value.Budget.Descriptors.Give() // The pool has taken a unit of its own.
			if ended, _ := spare.HungUp(); !ended {
				return spare, nil
			}
			_ = spare.Close()
		}
		return c.dialWorkload(ctx)
	}, &c.proxy.protocol)
	defer pools.Close()
	defer time.AfterFunc(spareTime, c.dropSpare).Stop()

	c.fillHTTP()
	c.http.Network, c.http.Inbound, c.http.Guarded = pools, &c.inbound.Inbound, true
	c.inbound.following.Lock()
	c.http.Site.Store(c.proxy.mesh.site(c.inbound.port.Load()))
	c.followReceptionLocked()
	c.inbound.following.Unlock()
	c.runHTTP(client, &c.proxy.protocol)
}

func (m *mesh) site(port *plan.Inbound) *exchange.Site {
	options := model.HTTPOptions{NormalizePath: port.Guard.NeedsRequests()}
	return &exchange.Site{Rules: &m.rules, Server: &plan.HTTPServer{Options: options, Fallback: m.tables, Guard: port.Guard}}
}

// dialSpare makes sure that there is one, or returns the reason why there is none.
func (c *connection) dialSpare() (why string, _ error) {
	share := c.account.Value.Budget.Descriptors
	if c.inbound.spare.Load() != nil {
		return "", nil
	} else if !share.Take() {
		return "overflow", nil
	}
	ctx, cancel := context.WithTimeout(&c.ctx, model.DefaultConnectTimeout)
	defer cancel()
	conn, err := c.dialWorkload(ctx)
	if err != nil {
		share.Give()
		return "connect_failure", err
	}
	c.inbound.spare.Store(wire.Transport(conn))
	return "", nil
}

func (c *connection) dropSpare() {
	if spare := c.inbound.spare.Swap(nil); spare != nil {
		_ = spare.Close()
		c.account.Value.Budget.Descriptors.Give()
	}
}

func (c *connection) dialWorkload(ctx context.Context) (net.Conn, error) {
	conn, done, err := c.inbound.dial(ctx, c.peer.Destination, c.peer.Source)
	if err != nil {
		return nil, err
	}
	if done == nil {
		done = func() {}
	}
	adopted, err := wire.Adopt(conn)
	if err != nil {
		done()
		return nil, err
	}
	adopted.BeforeClose(func() {
		done()
		if ended, _ := adopted.HungUp(); ended {
			go c.mirrorClose()
		}
	})
	return adopted, nil
}

// mirrorClose sends an HTTP/2 client away once the workload has ended a connection, as it would have been by the workload.
func (c *connection) mirrorClose() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.h2 != nil {
		c.windLocked(stranded)
	}
}

// judgeInbound decides by all that holds for a port.
func (c *connection) judgeInbound(port *plan.Inbound, facts access.Facts) access.Ruling {
	if c.inbound.lacksTunnel(port) {
		return access.Ruling{Plaintext: port.ModePolicy}
	}
	return access.Reconsider(port.Guard, facts)
}

// admitInbound reports whether the policies admit the connection, and has it judged again whenever they change.
func (r *relayed) admitInbound() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.admission = &admission{facts: r.accessFacts()}
	r.admitted, r.admission.ruling = r.admission, r.judgeInbound(r.inbound.port.Load(), r.admission.facts)
	return !r.admission.ruling.Refused()
}

// followReception moves an incoming connection on to its workload's policies, and cuts it if they deny it.
// One whose workload has gone keeps those that it has.
func (c *connection) followReception() {
	c.inbound.following.Lock()
	defer c.inbound.following.Unlock()
	c.followReceptionLocked()
}

func (c *connection) followReceptionLocked() {
	in, w := c.inbound, c.peer.Network.reception.Load().find(c.peer.Destination.Port())
	port := in.port.Load()
	if port == nil {
		return
	}
	if w != nil {
		port = w.Protection.On(c.peer.Destination.Port())
	}
	changed := in.port.Swap(port) != port
	if c.http.Site.Load() != nil {
		if changed {
			c.http.Site.Store(c.proxy.mesh.site(port))
		}
		if w == nil || in.tunnelled() && c.proxy.identityOf(w) != in.Identity {
			c.wind(stranded)
		}
		if in.lacksTunnel(port) {
			c.evict(access.Ruling{Plaintext: port.ModePolicy})
			return
		}
	}
	c.rejudgeAdmitted(nil)
}

// evict cuts a connection of which no further request may be served.
func (c *connection) evict(ruling access.Ruling) {
	c.http.Site.Store(nil)
	r := c.newInboundRelay()
	r.admission = &admission{ruling: ruling}
	c.cut()
	go r.finish("", nil)
}

// inheritInbound makes a stream that an earlier daemon has served an incoming one here too.
func (c *connection) inheritInbound() {
	c.inbound = &inbound{Inbound: exchange.Inbound{Callee: &c.peer.Caller}}
	w := cmp.Or(c.peer.Network.reception.Load().find(c.peer.Destination.Port()), new(Workload))
	c.inbound.port.Store(w.Protection.On(c.peer.Destination.Port()))
}
