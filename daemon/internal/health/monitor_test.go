package health

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/sandbox/sandboxtest"
)

const patience = 30 * time.Second

func TestMain(m *testing.M) { sandboxtest.Main(leakless{m}) }

// leakless fails tests that leave a goroutine behind.
type leakless struct{ *testing.M }

func (m leakless) Run() int {
	code := m.M.Run()
	if err := goleak.Find(); code == 0 && err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return code
}

func monitor(t *testing.T, opts Options) *Monitor {
	opts.Log = slog.New(slog.DiscardHandler)
	m := New(opts)
	t.Cleanup(m.Close)
	return m
}

func addressOf(l net.Listener) netip.AddrPort { return l.Addr().(*net.TCPAddr).AddrPort() }

// cluster has a check that is made once, unless it has an interval.
func cluster(id string, check model.HealthCheck, addresses ...netip.AddrPort) *plan.Cluster {
	if check.Interval == 0 {
		check.Interval = time.Hour
	}
	if check.Timeout == 0 {
		check.Timeout = patience
	}
	c := &plan.Cluster{ID: plan.ClusterID(id), Service: id, Policy: model.TrafficPolicy{Health: &model.Health{Checks: []model.HealthCheck{check}}}}
	for _, address := range addresses {
		c.Endpoints = append(c.Endpoints, plan.Endpoint{Address: address, Weight: 1})
	}
	return c
}

// find follows some clusters, and returns the finding of the first one's first endpoint.
func find(m *Monitor, clusters ...*plan.Cluster) plan.Finding {
	return followOnly(m, clusters...)[clusters[0].ID].Findings[clusters[0].Endpoints[0].Address]
}

// followOnly follows some clusters in place of all others.
func followOnly(m *Monitor, clusters ...*plan.Cluster) map[plan.ClusterID]*plan.Cluster {
	changes := map[plan.ClusterID]*plan.Cluster{}
	for id := range m.clusters {
		changes[id] = nil
	}
	for _, c := range clusters {
		changes[c.ID] = c
	}
	m.Follow(changes, plan.Map[plan.FrontendKey, *plan.Frontend]{}, patience)
	return changes
}

func expect(t *testing.T, f plan.Finding, fitness model.Fitness, reason string) {
	t.Helper()
	if f.Fitness != fitness || !strings.Contains(f.Cause+": "+f.Reason, reason) {
		t.Errorf("got %+v, want %s with %q", f, fitness, reason)
	}
}

func await(t *testing.T, m *Monitor, fitness model.Fitness) {
	t.Helper()
	for deadline := time.After(patience); ; {
		select {
		case <-m.Changed():
		case <-deadline:
			t.Fatalf("no endpoint became %s", fitness)
		}
		for _, c := range m.Refreshed() {
			if c.Fitness(&c.Endpoints[0]) == fitness {
				return
			}
		}
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("never: " + what)
		}
	}
}

// backend answers with its status, and counts.
type backend struct {
	address               netip.AddrPort
	status, checks, conns atomic.Int32
}

func serve(t *testing.T, status int32) *backend {
	b := new(backend)
	b.status.Store(status)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(int(b.status.Load()))
		b.checks.Add(1)
	}))
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			b.conns.Add(1)
		}
	}
	server.Start()
	t.Cleanup(server.Close)
	b.address = addressOf(server.Listener)
	return b
}

var get = model.HealthCheck{Kind: model.CheckHTTP}

func TestThresholdsAndIntervals(t *testing.T) {
	results := map[rune]result{'+': {}, '~': {degraded: true}, '-': {cause: causeConnect}, '!': {cause: causeStatus, final: true}}
	check := model.HealthCheck{
		HealthyThreshold: 2, UnhealthyThreshold: 3,
		Interval: time.Second, UnhealthyInterval: 2 * time.Second, UnhealthyEdgeInterval: 3 * time.Second, HealthyEdgeInterval: 4 * time.Second,
	}
	for _, c := range []struct {
		patient                bool
		results, states, waits string
	}{
		{false, "+--+---+-++", "hhhhhhuuuuh", "13313324241"},
		{false, "-++", "uuh", "241"},
		{false, "+!+~+", "huudh", "12411"},
		{true, "+!!!", "hhhu", "1332"},
	} {
		check.Patient = c.patient
		pr := &probe{recipe: &recipe{HealthCheck: check}, finding: plan.Finding{Fitness: model.Pending}}
		var states, waits string
		for _, letter := range c.results {
			pr.judge(results[letter])
			states, waits = states+pr.finding.Fitness.String()[:1], waits+pr.wait(results[letter].cause == "").String()[:1]
		}
		if states != c.states || waits != c.waits {
			t.Errorf("%s: got %s and %s, want %s and %s", c.results, states, waits, c.states, c.waits)
		}
	}
}

func TestAnEndpointLeavesAndReturnsOverOneConnection(t *testing.T) {
	var passes atomic.Int32
	b := serve(t, 200)
	m := monitor(t, Options{Passed: func(plan.ClusterID, netip.AddrPort) { passes.Add(1) }})
	c := cluster("a", model.HealthCheck{Kind: model.CheckHTTP, Interval: time.Millisecond, Reuse: true}, b.address)
	c.Policy.Outlier = &model.Outlier{CheckEnds: true}
	expect(t, find(m, c), model.Healthy, "")
	b.status.Store(503)
	await(t, m, model.Unhealthy)
	if failing := m.Report().Failing; len(failing) != 1 || failing[0].Reason != "status 503" {
		t.Errorf("the report has %+v", failing)
	}
	b.status.Store(200)
	await(t, m, model.Healthy)
	if eventually(t, "a pass is told", func() bool { return passes.Load() > 0 }); b.conns.Load() != 1 {
		t.Errorf("the checks made %d connections", b.conns.Load())
	}
	if followOnly(m); m.Report() != nil || len(m.probes) > 0 {
		t.Error("the checks outlive their rule")
	}
}

func TestClustersShareAProbe(t *testing.T) {
	b, m := serve(t, 500), monitor(t, Options{})
	moved, other := get, get
	moved.Origin.Line, other.Path = 7, "/other"
	expect(t, find(m, cluster("a", get, b.address), cluster("b", moved, b.address)), model.Unhealthy, "500")
	expect(t, find(m, cluster("c", moved, b.address), cluster("d", other, b.address)), model.Unhealthy, "500")
	if n := b.checks.Load(); n != 2 {
		t.Errorf("two different checks were sent %d times", n)
	}
}

func TestFindingsOutliveTheirRuleAndTheirDaemon(t *testing.T) {
	b, m := serve(t, 500), monitor(t, Options{})
	find(m, cluster("a", get, b.address))
	b.status.Store(200)
	strict := get
	strict.HealthyThreshold = 2
	for _, m := range []*Monitor{monitor(t, Options{Known: m.Unsaved()}), m} {
		passed := func() uint64 { return m.Report().Passed }
		expect(t, find(m, cluster("a", strict, b.address)), model.Unhealthy, "500")
		m.Start()
		eventually(t, "a check passes", func() bool { return passed() == 1 })
		expect(t, find(m, cluster("a", strict, b.address)), model.Unhealthy, "500")
	}
}

func TestASuccessorCatchesUpWithALateFailure(t *testing.T) {
	b, old := serve(t, 200), monitor(t, Options{})
	c := cluster("a", model.HealthCheck{Kind: model.CheckHTTP, Interval: time.Millisecond}, b.address)
	find(old, c)
	next := monitor(t, Options{Known: old.Unsaved()})
	expect(t, find(next, c), model.Healthy, "")
	b.status.Store(500)
	await(t, old, model.Unhealthy)
	next.CatchUp(old.Unsaved)
	expect(t, next.Refreshed()[0].Findings[b.address], model.Unhealthy, "500")
}

func TestEndpointsThatAreNotChecked(t *testing.T) {
	b := serve(t, 500)
	for reason, change := range map[string]func(*plan.Cluster){
		"tenants can write": func(c *plan.Cluster) { c.Policy.Health.OffNode = true },
		"may not aim":       func(c *plan.Cluster) { c.Namespace = "shop" },
		"mutual TLS":        func(c *plan.Cluster) { c.Tunnel = &plan.Tunnel{Always: true} },
		"no fixed port":     func(c *plan.Cluster) { c.Endpoints[0].Address = netip.AddrPortFrom(b.address.Addr(), model.OtherPorts) },
		"its rule says": func(c *plan.Cluster) {
			c.Policy.Health.Traits = map[string]model.EndpointTraits{b.address.String(): {Unchecked: true}}
		},
	} {
		c := cluster("a", get, b.address)
		change(c)
		expect(t, find(monitor(t, Options{Tenants: true}), c), model.Healthy, reason)
	}
	if b.conns.Load() > 0 {
		t.Error("a check was sent")
	}
	// Nothing is sent here: aim only decides.
	for _, text := range []string{"169.254.0.9:80", "[::ffff:127.0.0.1]:80", "[fe80::1]:80", "0.0.0.0:80", "[::]:80"} {
		c := cluster("a", get, netip.MustParseAddrPort(text))
		if _, why := new(recipe).aim(c, &c.Endpoints[0], true); why == "" {
			t.Errorf("a tenant can aim a check at %s", text)
		}
	}
	own := get
	own.Port = b.address.Port()
	c := cluster("a", own, netip.AddrPortFrom(b.address.Addr(), 1))
	c.Tunnel = &plan.Tunnel{Always: true}
	expect(t, find(monitor(t, Options{}), c), model.Unhealthy, "500")
}

func TestAnIdleClusterIsCheckedAgainOnceItHasTraffic(t *testing.T) {
	var used atomic.Bool
	var asked atomic.Int32
	b := serve(t, 200)
	m := monitor(t, Options{Unused: func(plan.ClusterID) bool { asked.Add(1); return !used.Load() }})
	find(m, cluster("a", model.HealthCheck{Kind: model.CheckHTTP, Interval: time.Millisecond, IdleInterval: time.Hour}, b.address))
	b.status.Store(500)
	if eventually(t, "some intervals pass", func() bool { return asked.Load() > 5 }); b.checks.Load() != 1 {
		t.Errorf("%d checks with no traffic", b.checks.Load())
	}
	used.Store(true)
	await(t, m, model.Unhealthy)
}

func TestANamespaceHasOnlyItsShareOfTheSlots(t *testing.T) {
	var held atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		held.Add(1)
		<-r.Context().Done()
	}))
	t.Cleanup(server.Close)
	m, hog := monitor(t, Options{}), cluster("hog", get, addressOf(server.Listener))
	for i := range maxChecks {
		check := hog.Policy.Health.Checks[0]
		check.Timeout, check.ReceiveLimit = time.Hour, uint32(i+1)
		hog.Policy.Health.Checks = append(hog.Policy.Health.Checks, check)
	}
	hog.Namespace = "hog"
	m.Clusters([]*plan.Cluster{hog})
	eventually(t, "its share is taken", func() bool { return held.Load() >= maxChecksEach })
	if expect(t, find(m, cluster("a", get, serve(t, 200).address), hog), model.Healthy, ""); held.Load() != maxChecksEach {
		t.Errorf("%d checks at once", held.Load())
	}
}

func TestJitterLengthensWaits(t *testing.T) {
	pass := func(pr *probe) time.Duration { return pr.wait(true) }
	for name, c := range map[string]struct {
		check model.HealthCheck
		wait  func(*probe) time.Duration
	}{
		"fixed":   {model.HealthCheck{Interval: 4 * time.Second, Jitter: time.Second}, pass},
		"percent": {model.HealthCheck{Interval: 4 * time.Second, JitterPercent: 25}, pass},
		"initial": {model.HealthCheck{InitialDelay: 4 * time.Second, InitialJitter: time.Second}, (*probe).firstWait},
	} {
		pr := &probe{recipe: &recipe{HealthCheck: c.check}, finding: plan.Finding{Fitness: model.Pending}}
		least, most := time.Hour, time.Duration(0)
		for range 200 {
			d := c.wait(pr)
			least, most = min(least, d), max(most, d)
		}
		if least < 4*time.Second || most >= 5*time.Second || most-least < time.Second/2 {
			t.Errorf("%s: waits from %v to %v, want them spread from 4s to 5s", name, least, most)
		}
	}
}

// lines is a log that keeps as many as it has room for.
type lines chan string

func (l lines) Write(line []byte) (int, error) {
	select {
	case l <- string(line):
	default:
	}
	return len(line), nil
}

// It lowers a limit of the whole process, and so must not be parallel.
func TestTheDaemonsOwnShortageFailsNoEndpoint(t *testing.T) {
	c, log := cluster("a", model.HealthCheck{Interval: 10 * time.Millisecond}, serve(t, 200).address), make(lines, 1)
	m := New(Options{Log: slog.New(slog.NewTextHandler(log, nil))})
	defer m.Close()
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		t.Fatal(err)
	}
	if err := unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Max: limit.Max}); err != nil {
		t.Fatal(err)
	}
	m.Clusters([]*plan.Cluster{c})
	var line string
	select {
	case line = <-log:
	case <-time.After(patience):
	}
	report := m.Report()
	if err := unix.Setrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(line, "too many open files") || report.Failed > 0 || len(report.Failing) > 0 {
		t.Errorf("logged %q, and reported %+v", line, report)
	}
	await(t, m, model.Healthy)
}
