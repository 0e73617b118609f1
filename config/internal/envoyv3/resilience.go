package envoyv3

import (
	"math"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

func readBreakers(o *doc.Object, pool *model.Pool) {
	defer o.Done()
	seen := map[string]bool{}
	for item := range objects(o.Get("thresholds")) {
		inert(item, ownMetrics, "track_remaining")
		inert(item, notBuilt, "max_connection_pools")
		priority, limits := enum(item.Get("priority"), priorities), readkit.Limits()
		limits = model.Limits{
			MaxConnections: readBreaker(item.Get("max_connections"), limits.MaxConnections), MaxPending: readBreaker(item.Get("max_pending_requests"), limits.MaxPending),
			MaxRequests: readBreaker(item.Get("max_requests"), limits.MaxRequests), MaxRetries: readBreaker(item.Get("max_retries"), limits.MaxRetries),
		}
		switch budget := readBudget(item.Get("retry_budget").Object()); {
		case seen[priority]:
			item.Warnf("as in Envoy, only the first thresholds of the priority %s have an effect; merge them", priority)
		case priority == "HIGH":
			pool.High, pool.HighRetryBudget = limits, budget
		default:
			pool.Limits, pool.RetryBudget = limits, budget
		}
		seen[priority] = true
	}
	for item := range objects(o.Get("per_host_thresholds")) {
		inert(item, "as in Envoy, only max_connections holds for each endpoint", "max_pending_requests max_requests max_retries retry_budget track_remaining max_connection_pools")
		if limit := readBreaker(item.Get("max_connections"), 0); enum(item.Get("priority"), priorities) == "HIGH" {
			item.Get("priority").Warnf("this has no effect: the DEFAULT priority's limit for each endpoint holds for both")
		} else if pool.MaxEndpointConnections == 0 {
			pool.MaxEndpointConnections = limit
		}
	}
}

func readBreaker(v doc.Value, absent uint32) uint32 {
	if unwrap(v).Node().Scalar() == "0" {
		v.Warnf("the lowest limit that shunt enforces is 1, which is used in place of 0")
		return 1
	}
	return countOr(v, absent)
}

func readBudget(o *doc.Object) *model.RetryBudget {
	defer o.Done()
	if !o.Exists() {
		return nil
	}
	inert(o, "the budget is a share of the requests in flight", "budget_interval")
	return &model.RetryBudget{Percent: plainPercent(o.Get("budget_percent"), 20), Minimum: countOr(o.Get("min_retry_concurrency"), 3)}
}

func readOutlier(o *doc.Object) *model.Outlier {
	defer o.Done()
	if !o.Exists() {
		return nil
	}
	inert(o, notBuilt, "monitors detect_degraded_hosts")
	share := func(name string, absent uint32) uint32 { return count(o.Get(name), absent, 0, 100) }
	run := func(name string, enforcedByDefault uint32) (length, spared uint32) {
		length, enforced := countOr(o.Get(name), readkit.ConsecutiveFailures), share("enforcing_"+name, enforcedByDefault)
		if enforced == 0 {
			return 0, 0
		}
		return length, 100 - enforced
	}
	out := readkit.Outlier()
	out.MinHealthPercent = 0 // The cluster's Health has the panic threshold.
	out.Consecutive5xx, out.Spare5xx = run("consecutive_5xx", 100)
	out.ConsecutiveGateway, out.SpareGateway = run("consecutive_gateway_failure", 0)
	out.ConsecutiveLocal, out.SpareLocal = run("consecutive_local_origin_failure", 100)
	if out.SplitLocal = flag(o.Get("split_external_local_origin_errors")); !out.SplitLocal {
		out.ConsecutiveLocal, out.SpareLocal = 0, 0
	}
	out.Interval, out.BaseEjection = positive(o.Get("interval"), out.Interval), positive(o.Get("base_ejection_time"), out.BaseEjection)
	out.MaxEjection, out.EjectionJitter = positive(o.Get("max_ejection_time"), 0), o.Get("max_ejection_time_jitter").Duration()
	out.MaxEjectionPercent, out.AlwaysOne = share("max_ejection_percent", out.MaxEjectionPercent), flag(o.Get("always_eject_one_host"))
	out.CheckEnds = flagOr(o.Get("successful_active_health_check_uneject_host"), true)
	out.SuccessRate = ifEnforced(model.RateTest{
		Threshold:    float64(count(o.Get("success_rate_stdev_factor"), 1900, 0, math.MaxUint32)) / 1000,
		MinEndpoints: countOr(o.Get("success_rate_minimum_hosts"), 5), MinRequests: countOr(o.Get("success_rate_request_volume"), 100),
		Enforced: share("enforcing_success_rate", 100), EnforcedLocal: share("enforcing_local_origin_success_rate", 100),
	}, out.SplitLocal)
	out.FailureRate = ifEnforced(model.RateTest{
		Threshold:    float64(share("failure_percentage_threshold", 85)),
		MinEndpoints: countOr(o.Get("failure_percentage_minimum_hosts"), 5), MinRequests: countOr(o.Get("failure_percentage_request_volume"), 50),
		Enforced: share("enforcing_failure_percentage", 0), EnforcedLocal: share("enforcing_failure_percentage_local_origin", 0),
	}, out.SplitLocal)
	return &out
}

func ifEnforced(test model.RateTest, splitLocal bool) *model.RateTest {
	if test.Enforced == 0 && (!splitLocal || test.EnforcedLocal == 0) {
		return nil
	}
	return &test
}
