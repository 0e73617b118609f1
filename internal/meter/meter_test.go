package meter_test

import (
	"bytes"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/meter"
	"shunt/internal/meter/metertest"
)

var ok = meter.Outcome{Code: 200}

func at(n int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 1, byte(n >> 8), byte(n)}), 80)
}

// web returns a cluster whose nth endpoint, at(n), has the version vN.
func web(numbers ...int) *plan.Cluster {
	c := &plan.Cluster{ID: "web", Service: "web.shop.svc.cluster.local", Namespace: "shop"}
	for _, n := range numbers {
		c.Endpoints = append(c.Endpoints, plan.Endpoint{Address: at(n), Labels: model.Labels{"app": "web", "version": fmt.Sprint("v", n)}})
	}
	return c
}

type rules struct {
	cluster   *plan.Cluster
	listeners []*plan.Listener
}

func (r *rules) Cluster(plan.ClusterID) *plan.Cluster { return r.cluster }
func (r *rules) Clusters(string) iter.Seq[*plan.Cluster] {
	return slices.Values([]*plan.Cluster{r.cluster})
}
func (r *rules) Listeners() iter.Seq[*plan.Listener] { return slices.Values(r.listeners) }

func newMeter(limit int) *meter.Meter { return meter.New(meter.Options{Cluster: "east", Limit: limit}) }

func enrol(m *meter.Meter, id uint64, name string) *meter.Tap {
	m.Enrol(id, model.Caller{Namespace: "shop"}, name)
	return m.Account(id)
}

func call(tap *meter.Tap, c *plan.Cluster, n int, o meter.Outcome) {
	tap.Request(tap.To(c, at(n)), o, 0, 0, 0)
}

func want(t *testing.T, m *meter.Meter, name, labels string, n float64) {
	t.Helper()
	if page := metertest.Of(m); page.Sum(name, labels) != n {
		t.Errorf("%s{%s} is %v, want %v, in\n%.5000s", name, labels, page.Sum(name, labels), n, page.Counters())
	}
}

func TestPartiesAreNamedAsInIstio(t *testing.T) {
	for _, c := range []struct {
		labels     model.Labels
		name, want string
	}{
		{nil, "", "{unknown shop unknown latest unknown unknown}"},
		{nil, "cart", "{cart shop cart latest unknown unknown}"},
		{model.Labels{"app": "a", "version": "1"}, "", "{a shop a 1 a 1}"},
		{model.Labels{"app": "a", "version": "1", "app.kubernetes.io/name": "b", "app.kubernetes.io/version": "2"}, "cart", "{cart shop b 2 a 1}"},
		{model.Labels{
			"app.kubernetes.io/name": "b", "app.kubernetes.io/version": "2", meter.WorkloadLabel: "own",
			"service.istio.io/canonical-name": "c", "service.istio.io/canonical-revision": "3",
		}, "cart", "{own shop c 3 unknown unknown}"},
	} {
		if got := fmt.Sprint(meter.PartyOf("shop", c.labels, c.name)); got != c.want {
			t.Errorf("%v and %q give %s, want %s", c.labels, c.name, got, c.want)
		}
	}
}

func TestASeriesIsWrittenWithEveryLabel(t *testing.T) {
	m := newMeter(100)
	tap := enrol(m, 1, "a\"b\\c\nd\xff")
	tap.Request(tap.To(web(1), at(1)), meter.GRPCOutcome(200, 99, meter.Delayed|meter.TimedOut), 1500*time.Microsecond, 100, 4e6)
	const source = `a\"b\\c\nd` + "\uFFFD"
	const line = `istio_requests_total{reporter="source",source_workload="` + source + `",source_workload_namespace="shop",source_canonical_service="` + source +
		`",source_canonical_revision="latest",source_app="unknown",source_version="unknown",source_principal="unknown",source_cluster="east",` +
		`destination_workload="web",destination_workload_namespace="shop",destination_canonical_service="web",destination_canonical_revision="v1",` +
		`destination_app="web",destination_version="v1",destination_principal="unknown",destination_cluster="east",` +
		`destination_service="web.shop.svc.cluster.local",destination_service_name="web",destination_service_namespace="shop",request_protocol="grpc",` +
		`response_code="200",grpc_response_status="2",response_flags="UT,DI",connection_security_policy="unknown"} 1` + "\n"
	if got := metertest.Of(m).Counters(); got != line {
		t.Errorf("got  %swant %s", got, line)
	}
	for series, n := range map[string]float64{
		"request_duration_milliseconds_bucket le=1": 0, "request_duration_milliseconds_bucket le=5": 1, "request_duration_milliseconds_sum ": 1.5,
		"request_bytes_bucket le=50": 0, "request_bytes_bucket le=100": 1, "request_bytes_sum ": 100, "request_bytes_count ": 1,
		"response_bytes_bucket le=3600000": 0, "response_bytes_bucket le=+Inf": 1, "response_bytes_sum ": 4e6,
	} {
		name, labels, _ := strings.Cut(series, " ")
		want(t, m, name, labels, n)
	}
}

func TestADestinationReportsWhoCalledAndHow(t *testing.T) {
	m, r := newMeter(100), &rules{cluster: web(1)}
	tap, cart := enrol(m, 1, "front"), model.Caller{Namespace: "till", Labels: model.Labels{"app": "cart"}}
	call(tap.From(cart, at(1), "spiffe://front", "spiffe://cart", r), web(2), 2, ok)
	call(tap.From(model.Caller{}, at(3), "", "", r), web(2), 2, ok)
	const here = "reporter=destination destination_workload=front destination_cluster=east destination_service_namespace=shop "
	want(t, m, "requests_total", here+"source_workload=cart source_workload_namespace=till destination_service=web.shop.svc.cluster.local "+
		"source_principal=spiffe://cart destination_principal=spiffe://front connection_security_policy=mutual_tls", 1)
	want(t, m, "requests_total", here+"source_workload=unknown source_cluster=unknown destination_service=front "+
		"source_principal=unknown destination_principal=unknown connection_security_policy=none", 1)

	tap.Request(tap.To(web(2), at(2)).Proved("spiffe://front", "spiffe://web"), ok, 0, 0, 0)
	tap.Request(tap.To(web(2), at(2)).Proved("spiffe://front", ""), ok, 0, 0, 0)
	want(t, m, "requests_total", "reporter=source source_principal=spiffe://front destination_principal=spiffe://web connection_security_policy=mutual_tls", 1)
	want(t, m, "requests_total", "reporter=source source_principal=unknown destination_principal=unknown connection_security_policy=unknown", 1)
}

func TestAnOpenConnectionFollowsItsWorkloadsName(t *testing.T) {
	m := newMeter(100)
	tap := enrol(m, 1, "")
	enrol(m, 1, "cart")
	call(tap, web(1), 1, ok)
	want(t, m, "requests_total", "source_workload=cart", 1)
}

func TestAWorkloadPastItsShareLosesDetailAndNoCount(t *testing.T) {
	m, all := newMeter(40), make([]int, 200)
	for n := range all {
		all[n] = n
	}
	c, greedy := web(all...), enrol(m, 1, "greedy")
	for n := range all {
		call(greedy, c, n, meter.Outcome{Code: uint16(200 + 303*(n%2))})
	}
	want(t, m, "requests_total", "destination_workload=web", 30)
	want(t, m, "requests_total", "destination_service=unknown response_code=200", 85)
	want(t, m, "requests_total", "destination_service=unknown response_code=500", 85)
	if used, limit, overflows := m.Usage(); used != 30 || limit != 40 || overflows != 170 {
		t.Errorf("the usage is %d of %d, with %d overflows", used, limit, overflows)
	}
	for id := range uint64(5) {
		name := fmt.Sprint("modest", id)
		for n := range 16 {
			call(enrol(m, 2+id, name), c, n, ok)
		}
		want(t, m, "requests_total", "destination_workload=web source_workload="+name, 16)
	}
}

func TestSeriesExpireWithTheirWorkloads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, edge := newMeter(100), model.Caller{Namespace: "edge"}
		r := &rules{web(1, 2), []*plan.Listener{{Caller: edge}}}
		pass := func(d time.Duration) {
			m.Sweep(r)
			time.Sleep(d)
			m.Sweep(r)
		}
		first, second := enrol(m, 1, "cart"), enrol(m, 2, "cart")
		call(first, r.cluster, 1, ok)
		call(second, r.cluster, 1, ok)
		call(m.Tap(9, edge), r.cluster, 1, ok)
		m.Dismiss(1)

		r.cluster = web(1)
		call(second, r.cluster, 2, ok) // It ends after its endpoint has left.
		pass(time.Minute)
		want(t, m, "requests_total", "destination_version=v2", 1)
		pass(2 * time.Hour)
		want(t, m, "requests_total", "destination_version=v2", 0)
		want(t, m, "requests_total", "source_workload=cart", 2)
		want(t, m, "requests_total", "source_workload=shunt-gateway source_workload_namespace=edge", 1)

		call(second, r.cluster, 1, ok)
		m.Dismiss(2)
		r.listeners = nil
		pass(time.Minute)
		want(t, m, "requests_total", "source_workload=cart", 3)
		pass(time.Minute)
		if used, _, _ := m.Usage(); metertest.Of(m) != "" || used != 0 || m.Account(2) != nil {
			t.Errorf("%d series are left:\n%s", used, metertest.Of(m).Counters())
		}
		call(second, r.cluster, 1, ok) // Its connection is still open.
		want(t, m, "requests_total", "source_workload=cart", 1)
	})
}

func TestCountsPassToASuccessorWithNoneLostOrDoubled(t *testing.T) {
	old, next, c := newMeter(100), newMeter(100), web(1, 2)
	tap, moved := enrol(old, 1, "cart"), int64(5)
	progress := func() (int64, int64) { return moved, 2 * moved }
	call(tap, c, 1, ok)
	stream := tap.Open(tap.To(c, at(1)), false, progress)

	var file bytes.Buffer
	bequest, err := old.Bequeath(&file)
	if err != nil {
		t.Fatal(err)
	}
	var offset int64
	inherit := func(text []byte) {
		if offset, err = next.Inherit(bytes.NewReader(text), offset); err != nil {
			t.Fatal(err)
		}
	}
	shown := metertest.Of(old)
	if inherit(file.Bytes()); metertest.Of(next) != shown {
		t.Errorf("the successor has\n%swant\n%s", metertest.Of(next).Counters(), shown.Counters())
	}

	var draining sync.WaitGroup
	for n := range 2 {
		draining.Go(func() { call(tap, c, 1+n, ok) })
	}
	draining.Wait()
	moved = 7
	stream.Close(true)
	heir := enrol(next, 1, "cart")
	stream = heir.Open(heir.To(c, at(1)), true, progress)
	moved = 10
	stream.Close(false)
	if err := bequest.Update(); err != nil || metertest.Of(old) != shown {
		t.Errorf("the old one shows more than it first gave, or fails: %v", err)
	}
	inherit(file.Bytes()[:file.Len()-9]) // A line may be half written.
	inherit(file.Bytes())
	for name, n := range map[string]float64{
		"requests_total": 3, "tcp_connections_opened_total": 1, "tcp_connections_closed_total": 1, "tcp_received_bytes_total": 10, "tcp_sent_bytes_total": 20,
	} {
		want(t, next, name, "source_workload=cart", n)
	}
	bequest.Revoke()
	want(t, old, "requests_total", "", 3)

	if _, err := next.Inherit(strings.NewReader(`{"Counts": [1]}`+"\n"), 0); err == nil {
		t.Error("a row of another shape was taken")
	}
}
