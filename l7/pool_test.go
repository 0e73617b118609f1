package l7_test

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"testing"

	"shunt/l7"
	"shunt/l7/stats"
)

func pooled(t *testing.T, protocol, pool string) (*world, *backend, *gate) {
	g := newGate()
	b := serve(t, g.handle)
	return start(t, service(protocol, b.address)+policy("connectionPool: {"+pool+"}")), b, g
}

func (a answer) overflows(t *testing.T) {
	t.Helper()
	a.is(t, 503, resetText+"overflow")
	equal(t, "x-envoy-overloaded", a.header.Get("X-Envoy-Overloaded"), "true")
}

func TestMaxConnectionsQueuesAndMaxPendingRefuses(t *testing.T) {
	t.Parallel()
	for protocol, more := range map[string]string{"HTTP": "", "HTTP2": "maxConcurrentStreams: 1"} {
		w, b, g := pooled(t, protocol, "tcp: {maxConnections: 2}, http: {http1MaxPendingRequests: 3, "+more+"}")
		c := w.client(h1)
		release := hold(t, g, c, 2)
		answers := make(chan answer)
		for range 5 {
			go func() { answers <- c.get("/") }()
		}
		for range 2 {
			await(t, "a refusal", answers).overflows(t)
		}
		release()
		for range 3 {
			await(t, "a queued request", answers).is(t, 200, "")
		}
		equal(t, "the count of connections", b.accepted.Load(), 2)
	}
}

func TestARequestThatTimesOutLeavesTheQueue(t *testing.T) {
	t.Parallel()
	g := newGate()
	c := start(t, envoy("", "{prefix: /hold, cluster: app, timeout_ms: 0}, {prefix: /, cluster: app, timeout_ms: 20}",
		"circuit_breakers: {default: {max_connections: 1, max_pending_requests: 1}}", serve(t, g.handle).address)).client(h1)
	release := hold(t, g, c, 1)
	for range 3 {
		c.get("/").is(t, 504, "upstream request timeout")
	}
	release()
}

func TestMaxRequestsHoldsForEachNetwork(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		w, _, g := pooled(t, protocol, "http: {http2MaxRequests: 2}")
		c := w.client(v)
		release := hold(t, g, c, 2)
		c.get("/").overflows(t)
		newClient(t, w.door(l7.Peer{Network: w.NewNetwork(dialLoopback)}), v).get("/").is(t, 200, "")
		release()
		w.settle(4)
		c.get("/").is(t, 200, "")
	})
}

func TestMaxRequestsPerConnection(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"HTTP", "HTTP2"} {
		w, b, _ := pooled(t, protocol, "http: {maxRequestsPerConnection: 3}")
		s := w.dial()
		for range 9 {
			s.send(head("GET", "/")).answer().is(t, 200, "")
		}
		equal(t, "the count of connections", b.accepted.Load(), 3)
		reaches(t, "open", &b.open, 0)
	}
}

func TestPooledConnectionsExpire(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"HTTP", "HTTP2"} {
		for _, pool := range []string{"http: {idleTimeout: 50ms}", "tcp: {maxConnectionDuration: 50ms}"} {
			parallel(t, protocol+" "+pool, func(t *testing.T) {
				w, b, _ := pooled(t, protocol, pool)
				for range 2 {
					w.client(h1).get("/").is(t, 200, "")
					reaches(t, "open", &b.open, 0)
				}
			})
		}
	}
}

func TestConnectTimeout(t *testing.T) {
	t.Parallel()
	w, _, _ := pooled(t, "HTTP", "tcp: {connectTimeout: 20ms}")
	blackHole := w.NewNetwork(func(ctx context.Context, _ netip.AddrPort) (net.Conn, error) {
		<-ctx.Done()
		return nil, ctx.Err()
	})
	newClient(t, w.door(l7.Peer{Network: blackHole}), h1).get("/").is(t, 503, resetText+"remote connection failure")
	if r := w.record("/"); r.Tries != 3 || r.Milliseconds > 10_000 {
		t.Errorf("%d tries took %v ms, which is the default timeout of one", r.Tries, r.Milliseconds)
	}
}

func TestLimitsOnRetriesAtOnce(t *testing.T) {
	t.Parallel()
	for _, limit := range []string{"connectionPool: {http: {maxRetries: 2}}", "retryBudget: {percent: 1, minRetryConcurrency: 2}"} {
		g := newGate()
		w := start(t, policy(limit)+service("HTTP", serve(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("X-Envoy-Attempt-Count") == "1" {
				w.WriteHeader(http.StatusServiceUnavailable)
			} else {
				g.handle(w, r)
			}
		}).address))
		c := w.client(h1)
		release := hold(t, g, c, 2)
		c.get("/").is(t, 503, "")
		equal(t, "the count of retries refused", w.events(stats.RetryRefused), 1)
		release()
		w.settle(3)
		c.get("/").is(t, 200, "")
	}
}

func TestHighPriorityHasItsOwnPoolAndLimits(t *testing.T) {
	t.Parallel()
	g := newGate()
	b := serve(t, g.handle)
	c := start(t, envoy("", "{prefix: /, headers: [{name: urgent}], cluster: app, priority: high, timeout_ms: 0}, {prefix: /, cluster: app, timeout_ms: 0}",
		"circuit_breakers: {default: {max_requests: 1}, high: {max_requests: 2}}", b.address)).client(h1)
	release := hold(t, g, c, 1)
	c.get("/").overflows(t)
	first, second := c.background("/hold", "Urgent: 1"), c.background("/hold", "Urgent: 1")
	reaches(t, "held", &g.held, 3)
	c.get("/", "Urgent: 1").overflows(t)
	release()
	await(t, "an answer", first).is(t, 200, "")
	await(t, "an answer", second).is(t, 200, "")
}
