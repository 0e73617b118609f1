package l7_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"shunt/l7/tracing"
)

const internal = "X-Forwarded-For: 10.0.0.1"

func TestEnvoyRetryHeaders(t *testing.T) {
	t.Parallel()
	b := serve(t, func(w http.ResponseWriter, r *http.Request) {
		for _, name := range []string{"X-Envoy-Retry-On", "X-Envoy-Retry-Grpc-On", "X-Envoy-Max-Retries", "X-Envoy-Retriable-Status-Codes"} {
			equal(t, "the backend's "+name, r.Header.Get(name), "")
		}
		w.Header().Set("Grpc-Status", "8")
		w.WriteHeader(http.StatusConflict)
	})
	c := start(t, envoy("", "{prefix: /policy, cluster: app, retry_policy: {retry_on: 5xx, num_retries: 2}}, {prefix: /, cluster: app}", "", b.address)).client(h1)
	const on = "X-Envoy-Retry-On: retriable-4xx"
	for _, test := range []struct {
		path    string
		headers []string
		tries   int32
	}{
		{"/", []string{internal, on}, 2},
		{"/", []string{internal, on, "X-Envoy-Max-Retries: 3"}, 4},
		{"/", []string{internal, "X-Envoy-Max-Retries: 3"}, 1},
		{"/", []string{internal, "X-Envoy-Retry-On: 5xx"}, 1},
		{"/", []string{internal, "X-Envoy-Retry-Grpc-On: resource-exhausted"}, 2},
		{"/", []string{internal, "X-Envoy-Retry-On: retriable-status-codes", "X-Envoy-Retriable-Status-Codes: 418, 409"}, 2},
		{"/policy", []string{internal, on, "X-Envoy-Max-Retries: 1"}, 3},
		{"/", []string{on}, 1},
		{"/", []string{"X-Forwarded-For: 192.0.2.1", on}, 1},
		{"/", []string{"X-Forwarded-For: 10.0.0.1, 10.0.0.2", on}, 1},
	} {
		c.get(test.path, test.headers...).is(t, 409, "")
		equal(t, fmt.Sprint("the count of tries for ", test.headers), b.requests.Swap(0), test.tries)
	}
}

func TestEnvoyTimeoutHeaders(t *testing.T) {
	t.Parallel()
	w := start(t, envoy("", "{prefix: /, cluster: app, timeout_ms: 600000}", "", serve(t, newGate().handle).address))
	c := w.client(h1)
	const short = "X-Envoy-Upstream-Rq-Timeout-Ms: 20"
	c.get("/hold", internal, "X-Envoy-Upstream-Rq-Per-Try-Timeout-Ms: 20").is(t, 504, "upstream request timeout")
	equal(t, "the reason", w.record("/hold").Reason, "try_timeout")
	c.get("/hold", internal, short).is(t, 504, "upstream request timeout")
	c.get("/hold", internal, short, "X-Envoy-Upstream-Rq-Timeout-Alt-Response: 1").is(t, 204, "")
	for want, headers := range map[string][]string{
		"600000 ":    {short, "X-Envoy-Internal: true"},
		"70000 true": {internal, "X-Envoy-Upstream-Rq-Timeout-Ms: 70000"},
		" true":      {internal, "X-Envoy-Upstream-Rq-Timeout-Ms: 0"},
	} {
		h := c.get("/", headers...).header
		equal(t, "what the backend is told", h.Get("Got-X-Envoy-Expected-Rq-Timeout-Ms")+" "+h.Get("Got-X-Envoy-Internal"), want)
	}
}

func TestRateLimits(t *testing.T) {
	t.Parallel()
	b := serve(t, echo)
	w := start(t, envoy("{name: rate_limit, config: {domain: app}}, ",
		"{prefix: /, cluster: app, rate_limits: [{actions: [{type: request_headers, header_name: user, descriptor_key: user}]}]}", "", b.address)+
		"\fdomain: app\ndescriptors: [{key: user, rate_limit: {unit: day, requests_per_unit: 2}}]")
	c := w.client(h1)
	// A second user is for the day that ends during the first one's requests.
	var statuses string
	var last answer
	for user := 0; user < 2 && statuses != "200 200 429 "; user++ {
		statuses = ""
		for range 3 {
			last = c.get("/", fmt.Sprint("User: ", user))
			statuses += fmt.Sprint(last.status, " ")
		}
	}
	equal(t, "the statuses", statuses, "200 200 429 ")
	equal(t, "x-envoy-ratelimited", last.header.Get("X-Envoy-Ratelimited"), "true")
	c.get("/", "User: other").is(t, 200, "")
	for range 3 {
		c.get("/").is(t, 200, "")
	}
}

func TestTracing(t *testing.T) {
	t.Parallel()
	exported := new(lines)
	collector := serve(t, func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(exported, r.Body) })
	tracer, err := tracing.New(tracing.Options{Endpoint: "http://" + collector.address})
	must(t, err)
	w := start(t, envoy("", "{prefix: /, cluster: app, decorator: {operation: checkout}}", "", serve(t, echo).address), func(w *world) { w.options.Tracer = tracer })

	const trace, parent = "30313233343536373839616263646566", "0102030405060708"
	h := w.client(h1).get("/traced?secret", "Traceparent: 00-"+trace+"-"+parent+"-01").header
	if sent := h.Get("Got-Traceparent"); !strings.HasPrefix(sent, "00-"+trace) || strings.Contains(sent, parent) {
		t.Errorf("the backend got the traceparent %q", sent)
	}
	equal(t, "the B3 trace", h.Get("Got-X-B3-Traceid"), trace)
	equal(t, "the operation", h.Get("Got-X-Envoy-Decorator-Operation"), "checkout")
	w.client(h2).get("/unsampled").is(t, 200, "")
	w.settle(2)
	tracer.Close(t.Context())
	all := strings.Join(exported.all(), "")
	for text, want := range map[string]bool{"0123456789abcdef": true, "checkout": true, "/traced": true, "secret": false, "/unsampled": false} {
		equal(t, "whether the export has "+text, strings.Contains(all, text), want)
	}
}
