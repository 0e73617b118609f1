package l7_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"shunt/config/model"
)

var always = model.Chance{Percent: 100}

func tokens(n uint32) *model.TokenBucket {
	return &model.TokenBucket{Max: n, Fill: 1, Interval: time.Hour}
}

// limited loads the rules afresh, with a limit on every route.
func (w *world) limited(rules string, limit model.LocalLimit) {
	w.plan = w.load(rules)
	for _, r := range routesOf(w.plan) {
		r.Rule.LocalLimits = []*model.LocalLimit{&limit}
	}
	w.Apply(w.plan)
}

func (c *client) statuses(n int, headers ...string) string {
	var all []int
	for range n {
		all = append(all, c.get("/", headers...).status)
	}
	return fmt.Sprint(all)
}

func mark(name string) []model.HeaderOp {
	return []model.HeaderOp{{Action: model.SetHeader, Name: name, Value: model.LiteralTemplate("yes")}}
}

func TestALocalLimitKeepsItsTokensFromPlanToPlan(t *testing.T) {
	t.Parallel()
	rules := service("HTTP", serve(t, echo).address) + rule("")
	w := start(t, rules)
	limit := model.LocalLimit{Name: "a", Enabled: always, Enforced: always, Bucket: tokens(2), QuotaHeaders: true, RetryAfter: true, ResponseHeaders: mark("x-limited")}
	w.limited(rules, limit)
	c := w.client(h1)
	quota := func(a answer) string {
		return fmt.Sprint(a.header["X-Ratelimit-Limit"], a.header["X-Ratelimit-Remaining"], a.header["X-Limited"], a.header.Get("retry-after") != "")
	}
	equal(t, "the first quota", quota(c.get("/")), "[2] [1] [] false")
	w.limited(rules, limit)
	c.get("/")
	refusal := w.client(h2).get("/")
	refusal.is(t, http.StatusTooManyRequests, "local_rate_limited")
	equal(t, "the refusal's quota", quota(refusal), "[2] [0] [yes] true")

	limit.ResourceExhausted = true
	w.limited(rules, limit)
	equal(t, "a gRPC status", w.client(h2).get("/", "content-type: application/grpc").header.Get("grpc-status"), "8")
	limit.Enforced, limit.UnenforcedHeaders = model.Chance{}, mark("x-over")
	w.limited(rules, limit)
	equal(t, "an unenforced request's mark", c.get("/").header.Get("got-x-over"), "yes")
	equal(t, "unenforced requests", w.Report().Unenforced, 1)

	w.apply(rules)
	limit.Enforced, limit.Status = always, 503
	w.limited(rules, limit)
	equal(t, "a limit that was away", c.statuses(3), "[200 200 503]")
	limit.PerConnection = true
	w.limited(rules, limit)
	equal(t, "two connections", c.statuses(3)+w.client(h2).statuses(3), "[200 200 503][200 200 503]")
	limit.Enabled = model.Chance{}
	w.limited(rules, limit)
	equal(t, "a limit that is not enabled", c.statuses(1), "[200]")
}

func TestLocalDescriptors(t *testing.T) {
	t.Parallel()
	rules := service("HTTP", serve(t, echo).address) + rule("")
	w := start(t, rules)
	limit := model.LocalLimit{
		Name: "a", Enabled: always, Enforced: always, Bucket: tokens(3), MaxDynamic: 2,
		RateLimits: []model.RateLimit{{Enabled: always, Actions: []model.RateLimitAction{
			{Key: "user", Source: model.FromHeader, Value: "x-user"}, {Key: "plan", Source: model.FromHeader, Value: "x-plan", Optional: true},
		}}},
		Descriptors: []model.LocalDescriptor{
			{Entries: []model.DescriptorEntry{{Key: "user"}}, Bucket: *tokens(1)},
			{Entries: []model.DescriptorEntry{{Key: "user", Value: "vip"}}, Bucket: *tokens(2)},
		},
	}
	w.limited(rules, limit)
	c := w.client(h1)
	equal(t, "a named value", c.statuses(3, "x-user: vip"), "[200 200 429]")
	for _, user := range []string{"a", "b", "c", "a"} {
		equal(t, "a value among the latest two", c.statuses(2, "x-user: "+user), "[200 429]")
	}
	equal(t, "no descriptor", c.statuses(2)+c.statuses(2, "x-user: d", "x-plan: p"), "[200 200][200 429]")
	equal(t, "a descriptor alone", c.statuses(1, "x-user: e"), "[200]")
	limit.AlwaysConsume = true
	w.limited(rules, limit)
	equal(t, "a descriptor and the empty default", c.statuses(1, "x-user: f"), "[429]")
}

func TestLimitsOnConnectionsAndUnroutedRequests(t *testing.T) {
	t.Parallel()
	rules := envoy("", "{prefix: /known, cluster: app}", "", serve(t, echo).address)
	w := start(t, rules)
	p := w.load(rules)
	server := p.Frontends[0].Server
	server.ConnectionRate = &model.ConnectionRate{Name: "a", Bucket: *tokens(1)}
	server.HTTP.Options.UnroutedLimits = []*model.LocalLimit{{Name: "a", Enabled: always, Enforced: always, Bucket: tokens(1)}}
	w.Apply(p)
	equal(t, "requests with no route", w.client(h1).statuses(2), "[404 429]")
	equal(t, "a second connection", w.client(h1).statuses(1), "[0]")
}
