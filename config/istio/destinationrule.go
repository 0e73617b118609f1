package istio

import (
	"cmp"
	"math"
	"slices"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

type destinationRule struct {
	resource
	policy *model.Policy
}

func (r *reader) policy(spec *doc.Object) *model.Policy {
	host := spec.Require("host", "name")
	r.draftSpelling = host.Key() == "name"
	p := &model.Policy{
		Origin: r.Origin(), Name: r.Name, Namespace: r.Namespace, Created: r.Created,
		Host: r.ruleHost(host), ExportTo: r.exportTo(spec.Get("exportTo")),
		Traffic: r.traffic(spec.Get("trafficPolicy").Object(), model.TrafficPolicy{}),
	}
	selector := spec.Get("workloadSelector").Object()
	p.Callers = selector.Get("matchLabels").Labels()
	selector.Done()
	for o := range readkit.Objects(blocks(spec.Get("subsets"))) {
		name := o.Require("name")
		subset := model.Subset{
			Origin: o.Origin(), Name: name.Name(), Labels: o.Get("labels").Labels(),
			Traffic: r.traffic(o.Get("trafficPolicy").Object(), p.Traffic.Default),
		}
		if i := slices.IndexFunc(p.Subsets, func(s model.Subset) bool { return s.Name == subset.Name }); i >= 0 && subset.Name != "" {
			name.Warnf("the subset on line %d is also named %s, and wins; rename one of them", p.Subsets[i].Origin.Line, doc.Quote(subset.Name))
		}
		p.Subsets = append(p.Subsets, subset)
	}
	if r.draft {
		p.Traffic.Default = p.Traffic.Default.Over(draftPolicy())
	} else if r.draftSpelling && (p.Traffic.Default.Balancer == nil || p.Traffic.Default.Pool == nil) {
		r.draftDiffers(spec.Value, "the defaults are LEAST_REQUEST and no limits", "they are ROUND_ROBIN, 1024 requests and 3 retries")
	}
	return p
}

// draftPolicy is what the draft gives a destination that sets nothing.
func draftPolicy() model.TrafficPolicy {
	return model.TrafficPolicy{Balancer: &model.Balancer{Algorithm: model.RoundRobin}, Pool: &model.Pool{Limits: draftLimits}}
}

var draftLimits = model.Limits{MaxPending: 1024, MaxRequests: 1024, MaxRetries: 3}

// traffic reads a TrafficPolicy. For a subset's, parent is the rule's own.
func (r *reader) traffic(o *doc.Object, parent model.TrafficPolicy) model.PortPolicies {
	if !o.Exists() {
		return model.PortPolicies{}
	}
	defer o.Done()
	if tunnel := o.Get("tunnel"); tunnel.Exists() {
		tunnel.Warnf("tunnel is not supported and has no effect: connections go straight to the destination's endpoints")
	}
	traffic := model.PortPolicies{Default: r.trafficBlocks(o)}
	traffic.Default.ProxyProtocol = readProxyProtocol(o.Get("proxyProtocol").Object())

	// The model keeps the retry budget in the pool, which is replaced whole.
	budget := readRetryBudget(o.Get("retryBudget").Object())
	if budget != nil && traffic.Default.Pool == nil {
		traffic.Default.Pool = cmp.Or(parent.Pool, &model.Pool{})
	}
	if parent.Pool != nil {
		budget = cmp.Or(budget, parent.Pool.RetryBudget)
	}
	if traffic.Default.Pool != nil {
		traffic.Default.Pool = withBudget(traffic.Default.Pool, budget)
	}

	for entry := range readkit.Objects(blocks(o.Get("portLevelSettings"))) {
		number := readkit.Only(entry.Require("port"), "number")
		port, own := number.Port(), r.trafficBlocks(entry)
		if r.draft {
			own = own.Over(draftPolicy())
		}
		own.Pool, own.ProxyProtocol = withBudget(own.Pool, budget), cmp.Or(traffic.Default.ProxyProtocol, parent.ProxyProtocol)
		if inherited := cmp.Or(traffic.Default.TLS, parent.TLS); own.TLS == nil && inherited != nil && inherited.Mode != model.Plaintext {
			entry.Warnf("settings for a port replace all the others, so port %d does not use TLS; repeat tls here, or set its mode to DISABLE", port)
		}
		if _, taken := traffic.Ports[port]; taken {
			number.Warnf("an earlier entry has port %d, and wins; merge the two", port)
			continue
		}
		if traffic.Ports == nil {
			traffic.Ports = map[uint16]model.TrafficPolicy{}
		}
		traffic.Ports[port] = own
	}
	return traffic
}

func (r *reader) trafficBlocks(o *doc.Object) model.TrafficPolicy {
	return model.TrafficPolicy{
		Balancer: r.balancer(o.Get("loadBalancer").Object()), Pool: r.pool(o.Get("connectionPool").Object()),
		Outlier: r.outlier(o.Get("outlierDetection").Object()), TLS: r.clientTLS(o.Get("tls").Object()),
	}
}

func readProxyProtocol(o *doc.Object) uint8 {
	defer o.Done()
	switch {
	case o.Get("version").Enum("V1", "V2") == "V2":
		return 2
	case o.Exists():
		return 1
	}
	return 0
}

func readRetryBudget(o *doc.Object) *model.RetryBudget {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	o.Unsupported("budgetInterval")
	budget := &model.RetryBudget{Percent: 20, Minimum: cmp.Or(o.Get("minRetryConcurrency").Uint32(), 3)}
	if v := unwrap(o.Get("percent")); v.Exists() {
		budget.Percent = v.Float(0, 100)
	}
	return budget
}

func withBudget(pool *model.Pool, budget *model.RetryBudget) *model.Pool {
	if budget == nil {
		return pool
	}
	budgeted := *cmp.Or(pool, &model.Pool{})
	budgeted.RetryBudget = budget
	return &budgeted
}

func (r *reader) pool(o *doc.Object) *model.Pool {
	if !o.Exists() {
		return nil
	}
	tcp, http := o.Get("tcp").Object(), o.Get("http").Object()
	defer o.Done()
	defer tcp.Done()
	defer http.Done()
	http.Unsupported("http2KeepAlive")
	var unset model.Limits
	if r.draft {
		unset = draftLimits
	}
	pool := &model.Pool{
		Limits: model.Limits{
			MaxConnections: count(tcp.Get("maxConnections")),
			MaxPending:     cmp.Or(count(http.Get("http1MaxPendingRequests")), unset.MaxPending),
			MaxRequests:    cmp.Or(count(http.Get("http2MaxRequests")), unset.MaxRequests),
			MaxRetries:     cmp.Or(count(http.Get("maxRetries")), unset.MaxRetries),
		},
		ConnectTimeout: duration(tcp.Get("connectTimeout")), MaxConnectionAge: duration(tcp.Get("maxConnectionDuration")),
		IdleTimeout:              duration(http.Get("idleTimeout")),
		MaxRequestsPerConnection: count(http.Get("maxRequestsPerConnection")), MaxConcurrentStreams: count(http.Get("maxConcurrentStreams")),
		Upstream: readkit.Choice(http.Get("h2UpgradePolicy"), upgradePolicies, model.VersionOfPort),
	}
	if idle := tcp.Get("idleTimeout"); idle.Exists() {
		pool.StreamIdleTimeout = cmp.Or(idle.Duration(), -1)
	}
	if http.Get("useClientProtocol").Bool() {
		pool.Upstream = model.VersionOfClient
	}
	if keepalive := tcp.Get("tcpKeepalive").Object(); keepalive.Exists() {
		pool.Keepalive = &model.Keepalive{
			Probes: keepalive.Get("probes").Uint32(), Time: duration(keepalive.Get("time")), Interval: duration(keepalive.Get("interval")),
		}
		keepalive.Done()
	}
	return pool
}

// DO_NOT_UPGRADE overrides only a mesh-wide upgrade, so an http2 port stays HTTP/2.
var upgradePolicies = map[string]model.HTTPVersion{"DEFAULT": model.VersionOfPort, "DO_NOT_UPGRADE": model.VersionOfPort, "UPGRADE": model.Version2}

// readFailureRate has Envoy's defaults for all but the threshold. One of 0 turns the test off, as it does the counts.
func readFailureRate(v doc.Value) *model.RateTest {
	if !v.Exists() {
		return nil
	}
	var own model.Diagnostics
	percent := unwrap(v.Node().Value(&own)).Int(0, 100)
	if own.HasErrors() {
		v.Warnf("%s has no effect, as it is not a whole number from 0 to 100", v.Key())
		return nil
	} else if percent == 0 {
		return nil
	}
	return &model.RateTest{Threshold: float64(percent), MinEndpoints: 5, MinRequests: 50, Enforced: 100}
}

func (r *reader) outlier(o *doc.Object) *model.Outlier {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	threshold := func(name string, absent int64) uint32 {
		return uint32(unwrap(o.Get(name)).IntOr(absent, 0, math.MaxUint32))
	}
	outlier := &model.Outlier{
		Consecutive5xx: threshold("consecutive5xxErrors", 5), ConsecutiveGateway: threshold("consecutiveGatewayErrors", 0),
		SplitLocal: o.Get("splitExternalLocalOriginErrors").Bool(), MinHealthPercent: uint32(o.Get("minHealthPercent").Int(0, 100)),
		ErrorCodes: doc.Each(o.Get("outlierDetectionHttpErrorCodes"), func(v doc.Value) int { return int(v.Int(100, 599)) }),
		Interval:   10 * time.Second, BaseEjection: 30 * time.Second, MaxEjectionPercent: 10,
		FailureRate: readFailureRate(o.Get("failurePercentageThreshold")),
	}
	if outlier.SplitLocal {
		outlier.ConsecutiveLocal = threshold("consecutiveLocalOriginFailures", 5)
	} else if v := o.Get("consecutiveLocalOriginFailures"); v.Exists() {
		v.Warnf("%s has no effect without splitExternalLocalOriginErrors: true", v.Key())
	}
	if v := o.Get("consecutiveErrors"); v.Exists() {
		v.Warnf("consecutiveErrors has no effect, as in Istio today; use consecutive5xxErrors or consecutiveGatewayErrors")
	}
	draft := o.Get("http").Object()
	defer draft.Done()
	r.draftSpelling = r.draftSpelling || draft.Exists()
	outlier.Consecutive5xx = cmp.Or(count(draft.Get("consecutiveErrors")), outlier.Consecutive5xx)
	for _, block := range []*doc.Object{draft, o} {
		outlier.Interval = cmp.Or(duration(block.Get("interval")), outlier.Interval)
		outlier.BaseEjection = cmp.Or(duration(block.Get("baseEjectionTime")), outlier.BaseEjection)
		outlier.MaxEjectionPercent = cmp.Or(uint32(block.Get("maxEjectionPercent").Int(0, 100)), outlier.MaxEjectionPercent)
	}
	return outlier
}
