package exchange

import (
	"cmp"
	"net/http"
	"strconv"

	"shunt/config/model"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
	"shunt/l7/ratelimit"
	"shunt/l7/route"
)

// withinLimits takes a request's tokens. It reports false once it has answered.
func (x *exchange) withinLimits(limits []*model.LocalLimit) bool {
	req, router := &x.request.Request, x.site.Rules.Router
	var destination string
	if x.leg.cluster != nil {
		destination = x.leg.cluster.Spec().Service
	}
	for _, limit := range limits {
		if !router.Draw(limit.Enabled) {
			continue
		}
		quota, counted, ok := x.conn.buckets(limit).Take(limit, &x.site.Server.Options, destination, req, router)
		if counted && limit.QuotaHeaders && (!x.hasQuota || !ok || quota.Remaining < x.quota.Remaining) {
			x.quota, x.hasQuota = quota, true
		}
		if ok {
			continue
		}
		if router.Draw(limit.Enforced) {
			x.refuseByLimit(limit, quota)
			return false
		}
		route.ChangeRequest(req, limit.UnenforcedHeaders, &x.facts)
		x.conn.Engine.Unenforced.Add(1)
	}
	return true
}

func (x *exchange) refuseUnrouted() {
	if x.withinLimits(x.site.Server.Options.UnroutedLimits) {
		x.refuse(noRoute)
	}
}

func (c *Conn) buckets(limit *model.LocalLimit) *ratelimit.Buckets {
	if !limit.PerConnection {
		return &c.Engine.Buckets
	}
	if c.ownBuckets.Load() == nil {
		c.ownBuckets.CompareAndSwap(nil, new(ratelimit.Buckets))
	}
	return c.ownBuckets.Load()
}

func (x *exchange) refuseByLimit(limit *model.LocalLimit, quota ratelimit.Quota) {
	const grpcResourceExhausted = 8
	r := &x.response
	r.Reset(cmp.Or(limit.Status, http.StatusTooManyRequests))
	x.facts.Status = r.Status
	route.ChangeResponse(&r.Fields, &x.request.Request, limit.ResponseHeaders, &x.facts)
	if limit.RetryAfter && r.Status == http.StatusTooManyRequests && message.Get(r.Fields, "retry-after") == "" {
		r.Fields.Add("retry-after", strconv.Itoa(int(max(quota.Reset, 1))))
	}
	switch {
	case x.grpc && limit.ResourceExhausted:
		x.answerGRPC(localLimit, grpcResourceExhausted, string(localLimit))
	case x.grpc:
		x.answerGRPC(localLimit, grpcCode(r.Status), string(localLimit))
	default:
		x.answer(localLimit, []byte(localLimit))
	}
}

func (x *exchange) addQuota() {
	h := &x.response.Fields
	set := func(name string, value uint32) {
		h.Del(name)
		h.Add(name, strconv.FormatUint(uint64(value), 10))
	}
	set("x-ratelimit-limit", x.quota.Limit)
	set("x-ratelimit-remaining", x.quota.Remaining)
	set("x-ratelimit-reset", x.quota.Reset)
}

// withinGlobalLimits asks the limiters of the route's stages. It reports false once it has answered.
func (x *exchange) withinGlobalLimits(rule *model.HTTPRoute) bool {
	wire.Aside()
	switch x.conn.Engine.Limiter.Judge(&x.site.Server.Options, rule, x.leg.cluster.Spec().Service, &x.request.Request, x.internal, x.site.Rules.Router) {
	case ratelimit.Over:
		x.refuse(rateLimited)
	case ratelimit.Failed:
		x.refuse(limiterFailed)
	default:
		return true
	}
	return false
}
