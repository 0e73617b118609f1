package l7_test

import (
	"net/http"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
)

// reshape puts the plan in force again, with a change to the cluster of app.test.
func (w *world) reshape(change func(*plan.Cluster)) *plan.Cluster {
	c := *w.plan.Clusters["app.test:80"]
	change(&c)
	w.plan = w.plan.WithClusters(map[plan.ClusterID]*plan.Cluster{c.ID: &c})
	w.Apply(w.plan)
	return &c
}

// addressIn returns that of an endpoint which named has started.
func addressIn(endpoint string) netip.AddrPort {
	return netip.MustParseAddrPort(endpoint[:len(endpoint)-1])
}

func (w *world) ejected() (now []netip.AddrPort) {
	for _, e := range w.Report().Ejections {
		now = append(now, e.Now...)
	}
	return now
}

func TestTrafficSpillsToTheNextPriorityAsEndpointsFail(t *testing.T) {
	t.Parallel()
	endpoints, _ := named(t, "", "", "")
	w := start(t, service("HTTP", endpoints...)+policy(roundRobin))
	c := w.client(h1)
	fail := func(settings model.Health, failing ...int) {
		w.reshape(func(c *plan.Cluster) {
			c.Policy.Health, c.Endpoints, c.Findings = &settings, nil, map[netip.AddrPort]plan.Finding{}
			for i, e := range endpoints {
				c.Endpoints = append(c.Endpoints, plan.Endpoint{Address: addressIn(e), Weight: 1, Priority: uint32(i / 2)})
			}
			for _, i := range failing {
				c.Findings[addressIn(endpoints[i])] = plan.Finding{Fitness: model.Unhealthy}
			}
		})
	}
	envoy := model.Health{Overprovisioning: 140, PanicPercent: 50}
	fail(envoy)
	c.spreads(10, "a:5 b:5")
	fail(envoy, 0)
	if got := c.tally(120); got["a"] > 0 || got["c"] == 0 || got["b"] == 0 {
		t.Errorf("with half of the first tier gone: %v", got)
	}
	fail(envoy, 0, 1)
	c.spreads(4, "c:4")
	fail(envoy, 0, 1, 2)
	equal(t, "the endpoints that serve in a panic", len(c.tally(120)), 3)
	envoy.FailInPanic = true
	fail(envoy, 0, 1, 2)
	c.get("/").is(t, http.StatusServiceUnavailable, "no healthy upstream")
}

func TestOutliersByRate(t *testing.T) {
	for name, outlier := range map[string]model.Outlier{
		"success rate":       {SuccessRate: &model.RateTest{Threshold: 1.9, MinEndpoints: 5, MinRequests: 1, Enforced: 100}},
		"failure percentage": {FailureRate: &model.RateTest{Threshold: 85, MinEndpoints: 1, MinRequests: 1, Enforced: 100}},
		"local origin":       {SplitLocal: true, FailureRate: &model.RateTest{Threshold: 85, MinRequests: 1, EnforcedLocal: 100}},
	} {
		parallel(t, name, func(t *testing.T) {
			endpoints, sick := named(t, "", "", "", "", "")
			bad := 0
			if sick[0].Store(true); outlier.SplitLocal {
				bad, endpoints[1] = 1, deadAddress(t)+" "
			}
			w := start(t, service("HTTP", endpoints...)+policy(roundRobin)+rule("retries: {attempts: 0}"))
			outlier.Interval, outlier.BaseEjection, outlier.AlwaysOne = 100*time.Millisecond, time.Hour, true
			id := w.reshape(func(c *plan.Cluster) { c.Policy.Outlier = &outlier }).ID
			equal(t, "unused", w.Unused(id), true)
			c := w.client(h1)
			eventually(t, "an ejection", func() bool { c.tally(5); return len(w.ejected()) > 0 })
			equal(t, "the ejected one", w.ejected()[0], addressIn(endpoints[bad]))
			equal(t, "unused", w.Unused(id), false)
			w.reshape(func(c *plan.Cluster) { c.Policy.Outlier = &model.Outlier{Interval: time.Hour} })
			w.Reinstate(id, addressIn(endpoints[bad]))
			equal(t, "ejections after a check has passed", len(w.ejected()), 0)
		})
	}
}

func TestEjectionsThatAreNotEnforced(t *testing.T) {
	t.Parallel()
	endpoints, sick := named(t, "", "")
	sick[0].Store(true)
	w := start(t, service("HTTP", endpoints...)+policy(roundRobin))
	for i, spare := range []uint32{100, 0} {
		w.reshape(func(c *plan.Cluster) {
			c.Policy.Outlier = &model.Outlier{Consecutive5xx: 1, Spare5xx: spare, Interval: time.Hour, BaseEjection: time.Hour, MaxEjectionPercent: 100}
		})
		w.client(h1).tally(6)
		equal(t, "ejections", len(w.ejected()), i)
	}
}

func TestConnectionsToOneEndpointAreBounded(t *testing.T) {
	t.Parallel()
	var dialled atomic.Int32
	w := start(t, service("TCP", script(t, func(s *socket) { dialled.Add(1); s.rest() }))+policy("proxyProtocol: {version: V1}"))
	w.reshape(func(c *plan.Cluster) { c.Policy.Pool = &model.Pool{MaxEndpointConnections: 1} })
	first := w.dial()
	reaches(t, "connections", &dialled, 1)
	w.dial()
	w.settle(1)
	equal(t, "the second's end", w.records.all()[0].Reason, "overflow")
	first.Close()
}

func TestRequestsWaitAtTheLimitOfTheirEndpoint(t *testing.T) {
	t.Parallel()
	g := newGate()
	b := serve(t, g.handle)
	c := start(t, v3Bootstrap("filter_chains: [{"+v3Manager("", "", v3Routes(v3ToApp))+"}]", v3Cluster("app", b.address,
		"circuit_breakers: {thresholds: [{max_pending_requests: 1}], per_host_thresholds: [{max_connections: 2}]}"))).client(h1)
	release := hold(t, g, c, 2)
	answers := make(chan answer, 2)
	for range 2 {
		go func() { answers <- c.get("/") }()
	}
	await(t, "a refusal", answers).overflows(t)
	release()
	await(t, "the queued request", answers).is(t, http.StatusOK, "")
	equal(t, "the count of connections", b.accepted.Load(), 2)
}
