package l7

import (
	"errors"
	"net"
	"time"

	"shunt/config/plan"
	"shunt/l7/accesslog"
	"shunt/l7/internal/exchange"
	"shunt/l7/relay"
	"shunt/l7/route"
	"shunt/l7/stats"
	"shunt/l7/upstream"
)

// relayed is a connection that is not served as HTTP.
type relayed struct {
	*connection
	key      stats.Key
	share    float64
	start    time.Time
	endpoint upstream.Endpoint
	idle     time.Duration
	result   relay.Result
	// admission is nil unless policies have been asked about it.
	admission *admission
	// counted says that Istio's series have it as opened.
	counted bool
	// own and server are the identities of the tunnel that it goes out through, if server is set.
	own, server string
}

func (c *connection) newRelay(rule *plan.L4Rule) *relayed {
	r := &relayed{connection: c, key: stats.Key{Service: c.entrance.name, Relayed: true}, start: time.Now(), idle: c.proxy.limits.IdleTimeout}
	if rule != nil {
		r.key.Route = rule.Name
	}
	return r
}

// relay carries a connection by the server's stream rules. With tentative, it does so only if
// the backend speaks first, and otherwise returns the connection, with its server, once the client has.
func (c *connection) relay(conn net.Conn, server *plan.Server, tentative bool) (net.Conn, *plan.Server) {
	rule := plan.FirstMatch(server.Streams, &c.facts)
	r := c.newRelay(rule)
	defer r.dismiss()
	backend, done, why, err := r.dial(rule)
	switch {
	case why != "" && tentative:
		return conn, server
	case why != "":
		relay.Reset(conn)
		r.finish(why, err)
		return nil, nil
	}
	defer done()
	c.entrance = nil
	return r.carry(relay.New(conn, backend, r.idle), backend, tentative)
}

// carry is the rest of relay, once there is a backend.
func (r *relayed) carry(stream *relay.Relay, backend net.Conn, tentative bool) (net.Conn, *plan.Server) {
	if r.peer.Listener.IsValid() {
		h, e := r.hop()
		defer r.proxy.loops.enter(h, e, linkOf(backend))()
	}
	r.become(&carried{Relay: stream, ledger: r.ledger})
	if tentative && stream.AwaitSpeaker(r.proxy.limits.IdleTimeout) {
		// If the port has left the proxy meanwhile, no rule is about the bytes.
		if current := r.reenter(); current != nil {
			r.become(nil)
			return stream.Release(), current
		}
	}
	var why string
	switch r.result = r.run(stream); {
	case errors.Is(r.result.Err, relay.ErrHandedOn):
		return nil, nil
	case r.result.Err == nil:
	case errors.Is(r.result.Err, relay.ErrIdle):
		why = "idle_timeout"
	case r.result.ServerFailed:
		why = "upstream_reset"
	default:
		why = "client_gone"
	}
	r.finish(why, r.result.Err)
	return nil, nil
}

func (r *relayed) ledger() exchange.Ledger {
	return exchange.Ledger{Key: r.key, Share: r.share, Start: r.start, Upstream: r.endpoint.Address}
}

func (r *relayed) hop() (hop, echo) {
	way := passage{r.peer.Listener, r.facts.SNI, r.key.Destination}
	e := echo{passage: way}
	if r.random != nil {
		e.random = *r.random
	}
	if r.renamed {
		e.named = link{r.facts.Source, r.facts.Destination}
	}
	return hop{way, newLink(r.peer.Source, r.peer.Destination)}, e
}

// dial returns a reason if there is no backend.
func (r *relayed) dial(rule *plan.L4Rule) (backend net.Conn, done func(), why string, err error) {
	rules := &r.entrance.edition.rules
	switch {
	case rule == nil:
		return nil, nil, "no_route", nil
	case !r.admit(rule):
		return nil, nil, "denied", nil
	case rule.Verdict == plan.Passthrough:
		r.key.Destination, r.share = plan.OriginalDestination, 1
	case len(rule.Targets) > 0:
		r.key.Destination = rules.Router.Weighted(rule.Targets).Cluster
		r.share = rules.Router.Shares(rule.Targets)[r.key.Destination]
	}
	cluster := rules.Clusters.Get(r.key.Destination)
	if cluster == nil {
		return nil, nil, "no_destination", nil
	}
	if r.peer.Listener.IsValid() && r.proxy.loops.closes(r.hop()) {
		return nil, nil, "loop_detected", nil
	}
	spec := cluster.Spec()
	choice := upstream.Choice{Dialled: r.peer.onward()}
	if balancer := spec.Policy.Balancer; balancer != nil {
		affinity := route.HashConnection(balancer.Hash, r.facts.Source.Addr())
		choice.Hash, choice.HasHash = affinity.Hash, affinity.Found
	}
	if pool := spec.Policy.Pool; pool != nil && pool.StreamIdleTimeout != 0 {
		r.idle = pool.StreamIdleTimeout
	}
	var ok bool
	if r.endpoint, ok = cluster.Pick(&choice); !ok {
		return nil, nil, "no_endpoint", nil
	}
	want := upstream.Want{
		Host: spec.Service, Source: r.facts.Source, Dialled: r.facts.Destination, Binding: r.peer.Binding, Filter: r.peer.Filter, Budget: &r.account.Value.Budget,
		Caller: r.caller(),
	}
	backend, done, err = r.peer.Network.pools.Dial(cluster, &r.endpoint, &want)
	switch r.own, r.server = want.Caller.Identity, want.Server; {
	case errors.Is(err, upstream.ErrOverflow):
		return nil, nil, "overflow", nil
	case errors.Is(err, upstream.ErrDenied):
		return nil, nil, "denied", err
	case errors.Is(err, upstream.ErrFiltered):
		return nil, nil, "connect_failure", err
	}
	if cluster.ReportConnect(&r.endpoint, err == nil); err != nil {
		r.endpoint.Fail(upstream.FailedConnect, err.Error())
		return nil, nil, "connect_failure", err
	}
	return backend, done, "", nil
}

func (r *relayed) finish(why string, cause error) {
	engine, took := &r.proxy.engine, time.Since(r.start)
	ruling := r.dismiss()
	if engine.Tally.Count(&ruling); ruling.Refused() {
		why = ruling.Reason()
	}
	r.countRefusal(why)
	leg := engine.Stats.Leg(r.key)
	leg.SetShare(r.share)
	leg.Finish(stats.Outcome{Reason: why}, took, r.result.Sent, r.result.Received)
	if !engine.Records.Active() {
		return
	}
	record := &accesslog.Record{
		Time: r.start, Protocol: "TCP", Host: r.facts.SNI, Reason: why,
		Service: r.key.Service, Route: r.key.Route, Destination: string(r.key.Destination), Upstream: r.endpoint.Address,
		Milliseconds: float64(took.Microseconds()) / 1000, ReceivedBytes: r.result.Sent, SentBytes: r.result.Received,
		Caller: r.facts.Caller, Source: r.facts.Source, Dialled: r.facts.Destination,
	}
	if cause != nil {
		record.Detail = cause.Error()
	}
	if ruling.Annotate(record, r.identity); r.inbound != nil {
		r.inbound.Annotate(record)
	}
	exchange.AnnotateTunnel(record, r.own, r.server)
	engine.Records.Publish(record)
}
