package ratelimit

import (
	"log/slog"
	"net/netip"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"shunt/config/model"
	"shunt/l7/route"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type limit = model.RateLimitDescriptor

// rig is a Limiter with one stage, one rule and a clock that stands still.
type rig struct {
	*Limiter
	now     time.Time
	options model.HTTPOptions
	rule    model.HTTPRoute
	router  *route.Router
}

func newRig(t testing.TB, service string, limits ...*limit) *rig {
	r := &rig{
		Limiter: New(Options{Service: service, Log: slog.New(slog.DiscardHandler)}),
		now:     time.Date(2030, 1, 1, 0, 0, 30, 0, time.UTC),
		options: model.HTTPOptions{RateLimitStages: []model.RateLimitStage{{Domain: "edge", Internal: true, External: true, Timeout: 5 * time.Second}}},
		rule:    model.HTTPRoute{RateLimits: []model.RateLimit{always(header("user"))}},
		router:  route.NewRouter(nil),
	}
	t.Cleanup(r.Close)
	r.embedded.now = func() time.Time { return r.now }
	r.load(limits...)
	return r
}

func (r *rig) load(limits ...*limit) {
	r.SetDomains([]*model.RateLimitDomain{{Name: "edge", Descriptors: limits}})
}

func always(actions ...model.RateLimitAction) model.RateLimit {
	return model.RateLimit{Enabled: model.Chance{Percent: 100}, Actions: actions}
}

func header(name string) model.RateLimitAction {
	return model.RateLimitAction{Key: name, Source: model.FromHeader, Value: name}
}

// request takes its headers as "name=value".
func request(headers ...string) *route.Request {
	fields := new(route.Fields)
	for _, h := range headers {
		name, value, _ := strings.Cut(h, "=")
		fields.Add(name, value)
	}
	return &route.Request{Method: "GET", Target: "/", Header: fields, Source: netip.MustParseAddrPort("10.0.0.7:4000")}
}

func (r *rig) over(req *route.Request) bool {
	return r.Over(&r.options, &r.rule, "envoy.reviews", req, false, r.router)
}

// expect sends ten requests and checks how many pass.
func (r *rig) expect(t *testing.T, want int, headers ...string) {
	t.Helper()
	passed := 0
	for range 10 {
		if !r.over(request(headers...)) {
			passed++
		}
	}
	if passed != want {
		t.Errorf("%v: %d of 10 passed, want %d", headers, passed, want)
	}
}

func TestValuesFindTheirLimits(t *testing.T) {
	r := newRig(t, "",
		&limit{Key: "user", Requests: 2, Unit: time.Minute},
		&limit{Key: "user", Value: "bot-*", Requests: 1, Unit: time.Minute},
		&limit{Key: "user", Value: "bot-good", Requests: 5, Unit: time.Minute},
		&limit{Key: "user", Value: "banned", Unit: time.Minute},
		&limit{Key: "user", Value: "unlimited"},
		&limit{Key: "user", Value: "trial", Requests: 1, Unit: time.Minute, Shadow: true},
	)
	for user, want := range map[string]int{"ann": 2, "bob": 2, "bot-1": 1, "bot-2": 1, "bot-good": 5, "banned": 0, "unlimited": 10, "trial": 10} {
		r.expect(t, want, "user="+user)
	}
	r.expect(t, 10)

	r.load(&limit{Key: "user", Value: "trial", Requests: 13, Unit: time.Minute})
	r.expect(t, 3, "user=trial") // Shadow mode has counted.
	r.options.RateLimitStages[0].Domain = "unknown"
	r.expect(t, 10, "user=trial")
}

func TestOnlyTheLastEntrySetsTheLimit(t *testing.T) {
	r := newRig(t, "", &limit{Key: "user", Requests: 1, Unit: time.Minute, Children: []*limit{{Key: "plan", Value: "free", Requests: 3, Unit: time.Minute}}})
	r.rule.RateLimits = []model.RateLimit{always(header("user"), header("plan"))}
	r.expect(t, 3, "user=ann", "plan=free")
	r.expect(t, 3, "user=bob", "plan=free")
	r.expect(t, 10, "user=ann", "plan=paid")
	r.expect(t, 10, "user=ann")
}

func TestWindowsAreFixedAndOutliveReloads(t *testing.T) {
	r := newRig(t, "", &limit{Key: "user", Requests: 3, Unit: time.Minute})
	r.expect(t, 3, "user=ann")
	r.now = r.now.Add(29 * time.Second)
	r.load(&limit{Key: "user", Requests: 3, Unit: time.Minute})
	r.expect(t, 0, "user=ann")
	r.now = r.now.Add(time.Second)
	r.expect(t, 3, "user=ann")
}

func TestEveryDescriptorOfAStageIsCounted(t *testing.T) {
	r := newRig(t, "", &limit{Key: "user", Requests: 1, Unit: time.Minute}, &limit{Key: "team", Requests: 14, Unit: time.Minute})
	r.rule.RateLimits = append(r.rule.RateLimits, always(header("team")))
	r.expect(t, 1, "user=ann", "team=a")
	r.expect(t, 4, "team=a")
}

func TestStagesChooseTheirRequests(t *testing.T) {
	r := newRig(t, "", &limit{Key: "user", Unit: time.Minute})
	r.rule.RateLimits[0].Stage = 2
	r.expect(t, 10, "user=ann")

	r.options.RateLimitStages = append(r.options.RateLimitStages, model.RateLimitStage{Stage: 2, Domain: "edge", Internal: true})
	r.expect(t, 10, "user=ann")
	if !r.Over(&r.options, &r.rule, "", request("user=ann"), true, r.router) {
		t.Error("an internal request passed an internal stage")
	}
	r.options.RateLimitStages[1].External = true
	r.expect(t, 0, "user=ann")

	r.rule.RateLimits[0].Enabled = model.Chance{Percent: 100, RuntimeKey: "on", RuntimeScale: 100}
	r.router = route.NewRouter(map[string]int64{"on": 0})
	r.expect(t, 10, "user=ann")
}

func TestAFloodOfValuesCostsNoMemoryAndFreesNobody(t *testing.T) {
	r := newRig(t, "", &limit{Key: "user", Requests: 3, Unit: time.Hour}, &limit{Key: "user", Value: "named", Requests: 1, Unit: time.Hour})
	r.expect(t, 3, "user=ann")
	r.over(request("user=named"))
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := heap()
	for i := range 4 * sets * ways {
		if r.over(request("user=" + strconv.Itoa(i))) {
			t.Fatalf("the first request of user %d was refused", i)
		}
	}
	if grown := heap() - before; grown > 256<<10 {
		t.Errorf("the heap grew by %d bytes", grown)
	}
	r.expect(t, 0, "user=ann")
	r.expect(t, 0, "user=named")
}

func TestConcurrentRequestsAreCountedExactly(t *testing.T) {
	limits := &limit{Key: "user", Requests: 1000, Unit: time.Hour}
	r := newRig(t, "", limits)
	var passed atomic.Int32
	var clients sync.WaitGroup
	for range 8 {
		clients.Go(func() {
			for range 500 {
				if r.load(limits); !r.over(request("user=ann")) {
					passed.Add(1)
				}
			}
		})
	}
	if clients.Wait(); passed.Load() != 1000 {
		t.Errorf("%d passed, want 1000", passed.Load())
	}
}

func TestEmbeddedAllocatesNothing(t *testing.T) {
	r, req := newRig(t, "", &limit{Key: "user", Requests: 3, Unit: time.Hour}), request("user=ann")
	if allocs := testing.AllocsPerRun(100, func() { r.over(req) }); allocs != 0 {
		t.Errorf("%v allocations for a request", allocs)
	}
}
