package upstream

import (
	"log/slog"
	"net/http"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
)

// lone returns a cluster with one endpoint.
func lone(policy model.TrafficPolicy) *Cluster {
	spec := &plan.Cluster{ID: "web", Policy: policy, Endpoints: []plan.Endpoint{{Address: netip.MustParseAddrPort("10.0.0.1:80"), Weight: 1}}}
	return NewSet(map[plan.ClusterID]*plan.Cluster{spec.ID: spec}, nil, slog.New(slog.DiscardHandler)).Get(spec.ID)
}

// ejections fails an endpoint as soon as it is back, and returns how long it was gone each time, in whole intervals of a second.
func ejections(t *testing.T, outlier model.Outlier, n int) (lengths []time.Duration) {
	outlier.Consecutive5xx, outlier.MaxEjectionPercent, outlier.Interval = 1, 100, time.Second
	synctest.Test(t, func(*testing.T) {
		c := lone(model.TrafficPolicy{Outlier: &outlier})
		e, _ := c.Pick(&Choice{})
		for range n {
			start := time.Now()
			c.Report(&e, http.StatusInternalServerError, false)
			for back := false; !back && time.Since(start) < time.Hour; _, back = c.Pick(&Choice{}) {
				time.Sleep(time.Second)
				synctest.Wait()
			}
			lengths = append(lengths, time.Since(start))
		}
	})
	return lengths
}

func TestEjectionsGrowUpToTheirMaximum(t *testing.T) {
	for _, c := range []struct {
		base, most time.Duration
		want       [4]time.Duration
	}{
		{10, 25, [...]time.Duration{10, 20, 25, 25}},
		{10, 5, [...]time.Duration{10, 10, 10, 10}},
		{120, 0, [...]time.Duration{120, 240, 300, 300}},
	} {
		for i, got := range ejections(t, model.Outlier{BaseEjection: c.base * time.Second, MaxEjection: c.most * time.Second}, len(c.want)) {
			if want := c.want[i] * time.Second; got != want {
				t.Errorf("from %d s up to %d s: ejection %d lasts %v, want %v", c.base, c.most, i+1, got, want)
			}
		}
	}
}

func TestJitterLengthensEjections(t *testing.T) {
	const base, jitter = 2 * time.Second, 5 * time.Second
	seen := map[time.Duration]bool{}
	for _, got := range ejections(t, model.Outlier{BaseEjection: base, MaxEjection: base, EjectionJitter: jitter}, 40) {
		if seen[got] = true; got < base || got > base+jitter {
			t.Errorf("an ejection lasts %v", got)
		}
	}
	if len(seen) < 2 {
		t.Errorf("all ejections last the same: %v", seen)
	}
}

func TestEachPriorityHasItsOwnRetryBudget(t *testing.T) {
	limits := model.Limits{MaxRetries: 1}
	for _, c := range []struct {
		usual, high *model.RetryBudget
		want        [2]int
	}{
		{&model.RetryBudget{Minimum: 2}, nil, [...]int{2, 1}},
		{nil, &model.RetryBudget{Minimum: 3}, [...]int{1, 3}},
		{&model.RetryBudget{Percent: 50}, &model.RetryBudget{Percent: 50, Minimum: 3}, [...]int{0, 5}},
	} {
		cluster := lone(model.TrafficPolicy{Pool: &model.Pool{Limits: limits, High: limits, RetryBudget: c.usual, HighRetryBudget: c.high}})
		n := NewNetwork(nil, nil)
		for range 10 { // These are requests under way, of high priority.
			n.Inherit(cluster, Inherited{Tunnel: true, HighPriority: true})
		}
		var got [2]int
		for i, high := range []bool{false, true} {
			for range 10 {
				if _, ok := n.TakeRetry(cluster, high); ok {
					got[i]++
				}
			}
		}
		if n.Close(); got != c.want {
			t.Errorf("with %+v and %+v: %v retries, want %v", c.usual, c.high, got, c.want)
		}
	}
}
