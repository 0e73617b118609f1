package upstream

import (
	"log/slog"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"shunt/config/plan"
)

func TestFailuresAreForgottenWithTimeAndKeptAcrossPlans(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		specs := map[plan.ClusterID]*plan.Cluster{"web": {ID: "web", Endpoints: []plan.Endpoint{{Address: netip.MustParseAddrPort("10.0.0.1:80"), Weight: 1}}}}
		set := NewSet(specs, nil, slog.Default())
		e, _ := set.Get("web").Pick(&Choice{})
		expect := func(want uint64) {
			t.Helper()
			var got uint64
			for _, f := range set.Failures() {
				got += f.Count
			}
			if got != want {
				t.Errorf("%d failures, want %d", got, want)
			}
		}
		expect(0)
		for range 20 {
			time.Sleep(time.Minute)
			e.Fail(FailedConnect, "refused")
		}
		expect(5)
		set = NewSet(specs, set, slog.Default())
		time.Sleep(FailureWindow - time.Second)
		expect(1)
		time.Sleep(time.Second)
		expect(0)
	})
}
