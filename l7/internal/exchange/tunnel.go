package exchange

import (
	"errors"
	"net"
	"net/netip"
	"strings"
	"time"

	"shunt/l7/accesslog"
	"shunt/l7/internal/access"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
	"shunt/l7/relay"
	"shunt/l7/stats"
	"shunt/l7/tracing"
)

// Carrier runs a connection's tunnel, and may hand it to another daemon. It calls ledger on the same goroutine.
type Carrier interface {
	Carry(tunnel *relay.Relay, ledger func() Ledger) relay.Result
	// Upgrading gives it the request, to be judged again. It reports false if that is denied already.
	Upgrading(access.Facts) bool
	// Revocation returns the ruling that has denied it since, or one that admits.
	Revocation() access.Ruling
}

// Ledger is what a daemon needs to account for a relay that began in another. Other versions of shunt read its JSON.
type Ledger struct {
	Key      stats.Key      `json:"key"`
	Share    float64        `json:"share"`
	Start    time.Time      `json:"start"`
	Upstream netip.AddrPort `json:"upstream"`

	// Upgrade is the record so far of the request that made it a tunnel, if one did. The rest is about that too.
	Upgrade      *accesslog.Record `json:"upgrade,omitempty"`
	HighPriority bool              `json:"highPriority,omitempty"`
	Span         *tracing.Open     `json:"span,omitempty"`
}

// tunnel carries an upgraded connection, from the end of the request's body. Only the route's idle timeout holds for it.
func (x *exchange) tunnel() reason {
	wire.Aside()
	if !x.upload.await() {
		x.watch.stop(upstreamReset) // Unless it is the client that failed.
		return x.watch.reason()
	}
	x.client.Watch(nil)
	x.watch.end()
	x.authority, x.target = strings.Clone(x.authority), strings.Clone(x.target)
	x.request.Detach()
	x.response.Reset(0)
	client, fromClient := x.client.(message.Hijacker).Hijack()
	server, fromServer := x.lease.Stream.(message.Hijacker).Hijack()
	wire.Transport(server).SetPatience(x.conn.Engine.IdleTimeout)
	result := x.conn.Carrier.Carry(relay.New(relay.Replay(client, fromClient), relay.Replay(server, fromServer), x.policy.idleTimeout), x.ledger)
	x.received, x.sent, x.handedOn = x.received+result.Sent, result.Received, errors.Is(result.Err, relay.ErrHandedOn)
	if ruling := x.conn.Carrier.Revocation(); ruling.Refused() && !x.handedOn {
		x.ruling = ruling
		x.conn.Engine.Tally.Count(&ruling)
		return reason(ruling.Reason())
	}
	return endOfTunnel(result, client, server)
}

func endOfTunnel(result relay.Result, client, server net.Conn) reason {
	if errors.Is(result.Err, relay.ErrIdle) || wire.Transport(client).Stalled() || wire.Transport(server).Stalled() {
		return idleTimedOut
	}
	return ""
}

func (x *exchange) ledger() Ledger {
	l := Ledger{Key: x.leg.stats.Key, Share: x.leg.stats.Share(), Start: wire.Time(x.start), Upstream: x.endpoint.Address}
	l.Upgrade, l.HighPriority, l.Span = x.record(wire.Now()-x.start), x.policy.highPriority, x.span.Open()
	if x.upload != nil {
		l.Upgrade.ReceivedBytes += x.upload.received
	}
	return l
}

// ResumeTunnel carries one that began in another daemon, and accounts for all of it if it ends here, which it reports.
func (e *Engine) ResumeTunnel(carrier Carrier, client, server net.Conn, state *relay.State, l Ledger) (ended bool) {
	wire.Transport(client).SetPatience(e.IdleTimeout)
	wire.Transport(server).SetPatience(e.IdleTimeout)
	result := carrier.Carry(relay.Resume(client, server, state), func() Ledger { return l })
	if errors.Is(result.Err, relay.ErrHandedOn) {
		return false
	}
	r, took := l.Upgrade, time.Since(l.Start)
	r.Reason, r.Milliseconds = string(endOfTunnel(result, client, server)), float64(took.Microseconds())/1000
	r.ReceivedBytes, r.SentBytes = r.ReceivedBytes+result.Sent, result.Received
	if ruling := carrier.Revocation(); ruling.Refused() {
		r.Reason = ruling.Reason()
		ruling.Annotate(r, access.PeerNamed(r.Identity))
		e.Tally.Count(&ruling)
	}
	leg := e.Stats.Leg(l.Key)
	if leg.Share() == 0 { // No request has taken the route here.
		leg.SetShare(l.Share)
	}
	leg.Finish(stats.Outcome{Status: r.Status, Reason: r.Reason}, took, r.ReceivedBytes, r.SentBytes)
	e.Tracer.Resume(l.Span).End(tracing.Result{
		Status: r.Status, Route: r.Route, Destination: r.Destination, Reason: r.Reason, Upstream: r.Upstream, Tries: r.Tries,
	})
	e.Records.Publish(r)
	return true
}
