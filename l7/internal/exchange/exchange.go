package exchange

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/meter"
	"shunt/l7/accesslog"
	"shunt/l7/internal/access"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
	"shunt/l7/ratelimit"
	"shunt/l7/route"
	"shunt/l7/stats"
	"shunt/l7/tracing"
	"shunt/l7/upstream"
)

// exchange is one request, from its head to the end of its answer. Exchanges are pooled.
type exchange struct {
	state
	watch    watch
	response message.Response
	// scratch holds the header values that are made up.
	scratch struct {
		id             [uuidLength + 1]byte
		expected, took [16]byte
		mark           [markLength]byte
	}
	triedAt [4]netip.AddrPort
}

// state is the part of an exchange that starts as zero.
type state struct {
	conn    *Conn
	client  message.Client
	request *message.Request
	start   time.Duration
	// The request as the client sent it.
	authority, target string
	grpc, internal    bool
	asked             asked
	ruling            access.Ruling

	// site and table are dropped once the request is routed, so that a long exchange keeps no old plan alive.
	site  *Site
	table *plan.RouteTable
	// unnamed says that the request only passes through, because it shares a port with those that rules name.
	unnamed, countsAttempts bool

	route *plan.Route
	// destination is zero for a route that forwards nothing.
	destination plan.Target
	leg         leg
	facts       route.Facts
	// origin is the request's, if CORS allows it.
	origin   string
	affinity route.Affinity
	// session is the key of the endpoint that the client has a session with, or 0.
	session uint64
	span    *tracing.Span

	// quota is that of a local limit, for the answer's headers.
	quota    ratelimit.Quota
	hasQuota bool

	// body is all of it, unless upload is set.
	body    []byte
	trailer message.Header
	upload  *upload

	policy   policy
	choice   upstream.Choice
	want     upstream.Want
	endpoint upstream.Endpoint
	lease    upstream.Lease
	tries    int
	// retrying ends this try's place in the circuit breaker's count of retries.
	retrying func()

	outcome        stats.Outcome
	cause          error
	grpcStatus     string
	received, sent int64
	metered        metered
	// handedOn says that its tunnel goes on in another daemon, which reports it.
	handedOn bool
}

var exchanges = sync.Pool{New: func() any {
	x := new(exchange)
	x.watch.wake = make(chan struct{}, 1)
	return x
}}

func begin(c *Conn, site *Site, client message.Client) *exchange {
	x := exchanges.Get().(*exchange)
	x.conn, x.site, x.client, x.request, x.start = c, site, client, client.Request(), wire.Now()
	x.watch.begin(c, client, x.start)
	return x
}

// Handle implements message.Handler.
func (c *Conn) Handle(client message.Client) {
	site := c.Site.Load()
	if site == nil {
		client.Abort(nil)
		return
	}
	x := begin(c, site, client)
	defer c.survive()
	defer x.end(true)
	client.Watch(&x.watch)
	x.measureHead()
	x.serve()
}

// end must be deferred. A panic ends this exchange and no other.
func (x *exchange) end(report bool) {
	if failure := recover(); failure != nil {
		x.outcome.Reason = string(x.crashed(failure))
	}
	x.client.Watch(nil)
	x.release()
	if x.upload != nil {
		x.received += x.upload.close()
	}
	x.watch.end()
	if report && !x.handedOn {
		x.report()
	}
	x.response.Reset(0)
	x.state = state{}
	exchanges.Put(x)
}

// survive must be deferred. It is for a panic in end itself.
func (c *Conn) survive() {
	if failure := recover(); failure != nil {
		c.logPanic(failure)
	}
}

func (c *Conn) logPanic(failure any) {
	c.Engine.Log.Error("a bug ended a request", "panic", fmt.Sprint(failure), "stack", string(debug.Stack()))
}

func (x *exchange) crashed(failure any) reason {
	x.conn.logPanic(failure)
	x.watch.stop(internalError)
	x.client.Abort(nil)
	return internalError
}

func (x *exchange) serve() {
	req, options := x.request, &x.site.Server.Options
	x.identify(x.site.Server)
	if !x.takeBody() {
		return
	}
	// A workload must get the very path that its policies have seen.
	if x.unnamed && (x.conn.Inbound == nil || !options.NormalizePath) {
		req.Target = cmp.Or(req.Absolute, req.Target)
	} else if req.Target, x.cause = route.Clean(options, req.Target); x.cause != nil {
		x.refusePath()
		return
	}
	if x.cause = route.CleanNames(options, req.Header); x.cause != nil {
		x.refuse(badRequest)
		return
	}
	if !x.admit() {
		return
	}
	if x.conn.Guarded && req.Upgrade != "" && !x.keepAdmission() {
		return
	}
	if x.conn.Inbound != nil {
		x.introduce()
	}
	if x.table == nil || req.Method == http.MethodConnect {
		x.refuseUnrouted()
		return
	}
	if route.NeedsTLS(x.table, &req.Request, x.internal) {
		x.redirect(max(x.table.RedirectStatus, http.StatusMovedPermanently), route.HTTPSLocation(&req.Request))
		return
	}
	if x.route = x.site.Rules.Router.Match(x.table, &req.Request); x.route == nil {
		x.refuseUnrouted()
		return
	}
	x.act(x.route.Rule)
}

// takeBody takes a body that has arrived whole, which needs no goroutine and no copy.
func (x *exchange) takeBody() bool {
	var last bool
	if x.client.Ready() {
		if x.body, last, x.cause = x.client.Next(); x.cause != nil {
			x.refuse(clientFailure(x.cause))
			return false
		}
	}
	if last {
		x.trailer, x.received = x.clientTrailer(), int64(len(x.body))
	} else {
		wire.Aside()
		x.watch.expectBody(x.request.Length < 0, x.grpc, len(x.body) == 0 && message.Is(message.Get(x.request.Fields, "expect"), "100-continue"))
		x.upload, x.body = newUpload(x, x.body), nil
	}
	return true
}

func (x *exchange) act(rule *model.HTTPRoute) {
	req, rules, engine := &x.request.Request, x.site.Rules, x.conn.Engine
	forwards := rule.Redirect == nil && rule.Direct == nil
	found := true
	if forwards {
		x.destination, found = rules.Router.Target(x.route, req)
	}
	if rule.Session != nil {
		x.resumeSession(rule.Session)
	}
	x.leg = rules.bind(engine, x.table, x.route).legs[x.destination.Cluster]
	if own := x.destination.Route; own != nil {
		x.route, rule = own, own.Rule
	}
	x.facts.Start = wire.Time(x.start)
	if engine.Tracer != nil && !x.unnamed {
		x.span = engine.Tracer.Start(req, rule.SpanName)
	}
	if len(rule.LocalLimits) > 0 && !x.withinLimits(rule.LocalLimits) {
		return
	}
	if len(rule.Faults) > 0 && !x.injectFaults(rule.Faults) {
		return
	}
	upgrading := x.request.Upgrade != ""
	switch {
	case rule.Redirect != nil:
		x.redirect(rule.Redirect.Status, route.Location(x.route, req))
	case rule.Direct != nil && rule.Direct.Problem != "":
		x.standIn(rule.Direct)
	case rule.Direct != nil && rule.Direct.File != "":
		x.answerFromFile(rule.Direct)
	case rule.Direct != nil:
		x.response.Reset(rule.Direct.Status)
		x.answer(direct, rule.Direct.Body)
	case !found:
		x.refuse(noRoute)
	case upgrading && rule.ForbidsUpgrade(x.request.Upgrade):
		x.refuse(upgradeForbidden)
	case !upgrading && rule.Upgrade == model.UpgradeRequired:
		x.refuse(upgradeRequired)
	case rule.CORS != nil && x.answerPreflight(rule.CORS):
	case x.leg.cluster == nil:
		x.refuse(noDestination)
	case x.conn.Listener != nil && !x.unnamed && !x.markHop():
		x.refuse(loopDetected)
	case len(rule.RateLimits) > 0 && !x.withinGlobalLimits(rule):
	default:
		x.prepare(rule)
		x.site, x.table = nil, nil
		x.forward()
	}
}

// injectFaults reports whether the request goes on.
func (x *exchange) injectFaults(faults []model.Fault) bool {
	router := x.site.Rules.Router
	for i := range faults {
		f := &faults[i]
		if f.Host != "" && (x.destination.Spec == nil || x.destination.Spec.Host != f.Host) || !x.request.Holds(f.Headers) {
			continue
		}
		if f.Delay > 0 && router.Draw(f.DelayChance) {
			x.metered.flags |= meter.Delayed
			if x.leg.stats.Note(stats.Delayed); !x.watch.sleep(f.Delay) {
				x.refuse(x.watch.reason())
				return false
			}
		}
		if (f.AbortStatus != 0 || f.AbortGRPC) && router.Draw(f.AbortChance) {
			x.leg.stats.Note(stats.Aborted)
			x.abortByFault(f)
			return false
		}
	}
	return true
}

func (x *exchange) answerPreflight(cors *model.CORS) bool {
	x.response.Reset(http.StatusOK)
	if route.Preflight(cors, &x.request.Request, &x.response.Fields) {
		x.answer(preflight, nil)
		return true
	}
	x.origin = route.AllowedOrigin(cors, &x.request.Request)
	return false
}

// prepare does what is done once for all tries.
func (x *exchange) prepare(rule *model.HTTPRoute) {
	req, spec := &x.request.Request, x.leg.cluster.Spec()
	x.choosePolicy(rule)
	if spec.Algorithm == model.RingHash || spec.Algorithm == model.Maglev {
		if rule.Retry.KeepAffinity && len(x.route.Targets) == 1 {
			x.policy.retry.AvoidTried = false
		}
		keys := rule.Hash
		if len(keys) == 0 && spec.Policy.Balancer != nil {
			keys = spec.Policy.Balancer.Hash
		}
		x.affinity = route.Hash(keys, req)
	}
	route.Forward(req, x.route, x.destination, &x.facts)
	if x.span != nil && rule.SpanName != "" && message.IsValue(rule.SpanName) {
		x.request.Fields.Add("x-envoy-decorator-operation", rule.SpanName)
	}
	mirrors := x.drawMirrors(rule)
	if x.upload != nil {
		x.upload.plan(mirrors)
		return
	}
	for _, m := range mirrors {
		m.send(x.body, x.trailer)
	}
}

func (x *exchange) report() {
	engine, took := x.conn.Engine, wire.Now()-x.start
	if x.leg.stats == nil {
		key := stats.Key{}
		if x.table != nil {
			key.Service = x.table.Name
		}
		x.leg.stats = engine.Stats.Leg(key)
	}
	key := &x.leg.stats.Key
	x.leg.stats.Finish(x.outcome, took, x.received, x.sent)
	if tap := x.conn.Tap; tap != nil {
		x.count(tap, took)
	}
	if x.span != nil {
		x.span.End(tracing.Result{
			Status: x.outcome.Status, Route: key.Route, Destination: string(key.Destination),
			Reason: x.outcome.Reason, Upstream: x.endpoint.Address, Tries: x.tries,
		})
	}
	if engine.Records.Active() {
		engine.Records.Publish(x.record(took))
	}
}

func (x *exchange) record(took time.Duration) *accesslog.Record {
	key := &x.leg.stats.Key
	path, _, _ := strings.Cut(x.target, "?")
	r := &accesslog.Record{
		Time: time.Now().Add(-took), Protocol: x.request.Protocol, Method: strings.Clone(x.request.Method),
		Host: strings.Clone(x.authority), Path: strings.Clone(path), Status: x.outcome.Status, GRPCStatus: x.grpcStatus, Reason: x.outcome.Reason,
		Service: key.Service, Route: key.Route, Destination: string(key.Destination), Upstream: x.endpoint.Address, Tries: x.tries,
		Milliseconds: float64(took.Microseconds()) / 1000, ReceivedBytes: x.received, SentBytes: x.sent,
		Caller: x.conn.Facts.Caller, Source: x.request.Source, Dialled: x.conn.Facts.Destination,
		RequestID: strings.Clone(message.Get(x.request.Fields, "x-request-id")), UserAgent: strings.Clone(message.Get(x.request.Fields, "user-agent")),
	}
	if x.cause != nil && r.Reason != "" {
		r.Detail = x.cause.Error()
	}
	if x.route != nil {
		r.Opaque = x.route.Rule.Opaque
	}
	x.ruling.Annotate(r, x.conn.Identity)
	x.conn.Inbound.Annotate(r)
	AnnotateTunnel(r, x.conn.Own.Identity, x.want.Server)
	return r
}
