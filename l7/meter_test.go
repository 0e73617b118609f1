package l7_test

import (
	"io"
	"strings"
	"testing"

	"shunt/config/model"
	"shunt/internal/meter"
	"shunt/internal/meter/metertest"
)

// metered turns Istio's series on, and names the world's usual caller.
func metered(w *world) {
	w.options.Meter = meter.New(meter.Options{Limit: 100})
	w.options.Meter.Enrol(0, model.Caller{Namespace: "shop"}, "cart")
}

func (w *world) awaitSeries(name, labels string, want float64) {
	w.t.Helper()
	defer func() {
		if w.t.Failed() {
			w.t.Log(metertest.Of(w.options.Meter).Counters())
		}
	}()
	eventually(w.t, name+" with "+labels, func() bool { return metertest.Of(w.options.Meter).Sum(name, labels) == want })
}

func TestIstioSeriesTellHowARequestWent(t *testing.T) {
	t.Parallel()
	up := script(t, func(s *socket) {
		for s.takeRequest() {
			s.send("HTTP/1.1 200 OK\r\ncontent-type: text/plain\r\ncontent-length: 0\r\n\r\n")
		}
	}) + " labels: {app: web, version: v1}"
	failing := canned(t, "HTTP/1.1 503 No\r\ncontent-length: 0\r\n\r\n")
	const reached = " destination_service=app.test destination_workload=web destination_canonical_revision=v1"
	const grpc = "content-type: application/grpc"
	for name, c := range map[string]struct{ rules, header, want string }{
		"a success":   {service("HTTP", up), "", "response_code=200 response_flags=- request_protocol=http grpc_response_status=" + reached},
		"a delay":     {service("HTTP", up) + rule("fault: {delay: {fixedDelay: 0.001s, percentage: {value: 100}}}"), "", "response_code=200 response_flags=DI" + reached},
		"an abort":    {service("HTTP", up) + rule("fault: {abort: {httpStatus: 418, percentage: {value: 100}}}"), "", "response_code=418 response_flags=FI destination_service=app.test destination_workload=unknown"},
		"no endpoint": {service("HTTP"), "", "response_code=503 response_flags=UH destination_service=app.test destination_cluster=unknown"},
		"no listener": {service("HTTP", deadAddress(t)+" labels: {app: web, version: v1}") + noRetries, "", "response_code=503 response_flags=UF" + reached},
		"retries":     {service("HTTP", failing) + rule("retries: {attempts: 1, retryOn: 5xx}"), "", "response_code=503 response_flags=URX destination_workload=unknown"},
		"no route":    {service("HTTP", up) + rule("match: [{uri: {exact: /other}}]"), "", "response_code=404 response_flags=NR destination_service=app.test"},
		"gRPC":        {service("HTTP"), grpc, "request_protocol=grpc response_code=200 grpc_response_status=14 response_flags=UH"},
		"no status":   {service("HTTP", up), grpc, "request_protocol=grpc response_code=200 grpc_response_status=2" + reached},
		"malformed":   {service("HTTP", up), "no colon", "response_code=400 response_flags=DPE destination_service=unknown"},
	} {
		parallel(t, name, func(t *testing.T) {
			w := start(t, c.rules, metered)
			lines := []string{"x-secret: sesame"}
			if c.header != "" {
				lines = append(lines, c.header)
			}
			w.dial().send(head("GET", "/sesame", lines...)).answer()
			w.awaitSeries("requests_total", "reporter=source source_workload=cart "+c.want, 1)
			w.awaitSeries("requests_total", "", 1)
		})
	}
}

func TestIstioSeriesFlagALocalLimit(t *testing.T) {
	t.Parallel()
	rules := service("HTTP", serve(t, echo).address) + rule("")
	w := start(t, rules, metered)
	w.limited(rules, model.LocalLimit{Name: "a", Enabled: always, Enforced: always, Bucket: tokens(1)})
	equal(t, "the statuses", w.client(h1).statuses(2), "[200 429]")
	w.awaitSeries("requests_total", "response_code=429 response_flags=RL", 1)
}

func TestIstioSeriesTakeOnlySizesFromARequest(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", serve(t, says(strings.Repeat("x", 1000))).address), metered)
	request := "POST /sesame HTTP/1.1\r\nhost: app.test\r\ncontent-length: 1000\r\n\r\n" + strings.Repeat("x", 1000)
	w.dial().send(request).answer()
	w.awaitSeries("requests_total", "", 1)
	page := metertest.Of(w.options.Meter)
	equal(t, "the request's size", page.Sum("request_bytes_sum", ""), float64(len(request)))
	equal(t, "answers of 1 to 2.5 KB", page.Sum("response_bytes_bucket", "le=2500")-page.Sum("response_bytes_bucket", "le=1000"), 1)

	w.dial().send("GET / HTTP/1.1\r\nhost: sesame.test\r\n\r\n").answer()
	w.awaitSeries("requests_total", "", 2)
	equal(t, "whether a label is a request's", strings.Contains(string(metertest.Of(w.options.Meter)), "sesame"), false)
}

func TestIstioSeriesFollowARelayWhileItIsOpen(t *testing.T) {
	t.Parallel()
	backend := script(t, func(s *socket) {
		_, _ = io.ReadFull(s, make([]byte, 4))
		s.send("hello, you").rest()
	})
	w := start(t, service(`""`, backend+" labels: {app: db}")+noRetries, metered)
	s := w.dial().send("\x00\x01\x02\x03")
	const edge = "source_workload=cart destination_workload=db destination_service=app.test request_protocol=tcp response_flags=-"
	w.awaitSeries("tcp_sent_bytes_total", edge, 10)
	w.awaitSeries("tcp_received_bytes_total", edge, 4)
	w.awaitSeries("tcp_connections_opened_total", "", 1)
	w.awaitSeries("tcp_connections_closed_total", "", 0)
	s.reset()
	w.awaitSeries("tcp_connections_closed_total", edge, 1)

	w.apply(service(`""`, deadAddress(t)) + noRetries)
	w.dial().send("\x00\x01\x02\x03")
	w.awaitSeries("tcp_connections_closed_total", "response_flags=UF", 1)
	w.awaitSeries("tcp_connections_opened_total", "", 2)
}
