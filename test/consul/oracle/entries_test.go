package oracle

import (
	"strings"
	"time"

	"github.com/hashicorp/consul/agent/structs"
)

var (
	services    = []string{"a", "b", "c", "d"}
	subsets     = []string{"v1", "v2"}
	datacenters = []string{"dc1", "dc2", "dc3"} // The first is the local one.
)

func (g gen) name(name string) string { return spoil(g, name, "", name, name, "*") }

func (g gen) service() string { return maybe(g, func() string { return pick(g, services...) }) }

func (g gen) subset() string {
	if g.oneIn(150) {
		return "undefined"
	}
	return spoil(g, pick(g, "", "", "", "v1", "v2"), "undefined")
}

func (g gen) duration() time.Duration {
	return spoil(g, pick(g, 0, 0, 250*time.Millisecond, 7*time.Second), -time.Second)
}

func (g gen) meta() map[string]string {
	many := map[string]string{}
	for n := range 65 {
		many[strings.Repeat("k", n+1)] = "v"
	}
	return spoil(g, pick(g, nil, map[string]string{"k": "v"}), many, map[string]string{strings.Repeat("k", 128): strings.Repeat("v", 512)},
		map[string]string{strings.Repeat("k", 129): ""}, map[string]string{"k": strings.Repeat("v", 513)})
}

// headerChanges always adds and sets something, since Consul's compiler cannot merge into an empty map.
func (g gen) headerChanges() *structs.HTTPHeaderModifiers {
	if !g.oneIn(3) {
		return spoil(g, nil, &structs.HTTPHeaderModifiers{})
	}
	name := func() string { return spoil(g, pick(g, "x-a", "x-b"), "x a") }
	value := func() string { return spoil(g, pick(g, "1", "2", "3"), "1\n2") }
	return &structs.HTTPHeaderModifiers{
		Add: map[string]string{name(): value()}, Set: map[string]string{name(): value()}, Remove: several(g, 1, name),
	}
}

func (g gen) match() *structs.ServiceRouteMatch {
	m := &structs.ServiceRouteHTTPMatch{}
	for range spoil(g, 1, 2) {
		*pick(g, &m.PathExact, &m.PathPrefix, &m.PathRegex, new("")) = spoil(g, pick(g, "/a", "/a/b", "/c.*"), "a", "/(")
	}
	m.Methods = spoil(g, pick(g, nil, []string{"GET"}, []string{"put", "TRACE"}), []string{"GET", "get"}, []string{"FETCH"}, []string{""})
	m.Header = several(g, 2, func() structs.ServiceRouteHTTPMatchHeader {
		h := structs.ServiceRouteHTTPMatchHeader{Name: spoil(g, pick(g, "x-a", "X-B"), "", "x a"), Invert: g.oneIn(3), Present: g.oneIn(4)}
		if spoil(g, !h.Present, h.Present) {
			*pick(g, &h.Exact, &h.Prefix, &h.Suffix, &h.Regex) = spoil(g, "v", "(")
		}
		return h
	})
	m.QueryParam = several(g, 1, func() structs.ServiceRouteHTTPMatchQueryParam {
		q := structs.ServiceRouteHTTPMatchQueryParam{Name: spoil(g, pick(g, "q", "Q"), ""), Present: g.oneIn(3)}
		if spoil(g, !q.Present, q.Present) {
			*pick(g, &q.Exact, &q.Regex) = spoil(g, "v", "(")
		}
		return q
	})
	return pick(g, nil, &structs.ServiceRouteMatch{}, &structs.ServiceRouteMatch{HTTP: m}, &structs.ServiceRouteMatch{HTTP: m})
}

func (g gen) router(name string) structs.ConfigEntry {
	condition := func() string {
		return spoil(g, pick(g, "5xx", "gateway-error", "reset", "connect-failure", "envoy-ratelimited", "retriable-4xx",
			"refused-stream", "cancelled", "deadline-exceeded", "internal", "resource-exhausted", "unavailable"), "", "5XX", "reset-before-request")
	}
	route := func() structs.ServiceRoute {
		r := structs.ServiceRoute{Match: g.match()}
		if g.oneIn(6) {
			return r
		}
		r.Destination = &structs.ServiceRouteDestination{
			Service: g.service(), ServiceSubset: g.subset(), RequestTimeout: g.duration(), IdleTimeout: g.duration(),
			NumRetries: pick[uint32](g, 0, 3), RetryOnConnectFailure: g.oneIn(4), RetryOn: several(g, 1, condition),
			RetryOnStatusCodes: several(g, 1, func() uint32 { return spoil[uint32](g, 503, 7) }),
			RequestHeaders:     g.headerChanges(), ResponseHeaders: g.headerChanges(),
		}
		if spoil(g, r.Match != nil && r.Match.HTTP != nil && r.Match.HTTP.PathExact+r.Match.HTTP.PathPrefix != "", true) {
			r.Destination.PrefixRewrite = spoil(g, pick(g, "", "/", "/z"), "z", "/y z")
		}
		return r
	}
	return &structs.ServiceRouterConfigEntry{Kind: structs.ServiceRouter, Name: g.name(name), Meta: g.meta(), Routes: several(g, 3, route)}
}

func (g gen) splitter(name string) structs.ConfigEntry {
	e := &structs.ServiceSplitterConfigEntry{Kind: structs.ServiceSplitter, Name: g.name(name), Meta: g.meta()}
	weights := pick(g, []float32{100}, []float32{50, 50}, []float32{0, 100}, []float32{99.99, 0.01}, []float32{33.33, 33.33, 33.34})
	if g.faulty && g.oneIn(2) { // Halfway between two steps, where rounding decides.
		first := float32(g.IntN(10000)*10+5) / 1000
		weights = []float32{first, float32(10000-int(first*100)-g.IntN(2)) / 100}
	}
	for _, weight := range spoil(g, weights, nil, []float32{50}, []float32{110, -10}) {
		e.Splits = append(e.Splits, structs.ServiceSplit{
			Weight: weight, Service: g.service(), ServiceSubset: g.subset(), Namespace: spoil(g, "", "default"),
			RequestHeaders: g.headerChanges(), ResponseHeaders: g.headerChanges(),
		})
	}
	return e
}

func (g gen) resolver(name string) structs.ConfigEntry {
	e := &structs.ServiceResolverConfigEntry{
		Kind: structs.ServiceResolver, Name: g.name(name), Meta: g.meta(), DefaultSubset: g.subset(),
		ConnectTimeout: g.duration(), RequestTimeout: g.duration(), LoadBalancer: maybe(g, g.balancer),
		Subsets: map[string]structs.ServiceResolverSubset{},
	}
	for _, subset := range append(subsets, spoil(g, "all", "", "A", "a_b", "a-", strings.Repeat("a", 63), strings.Repeat("a", 64))) {
		filter := spoil(g, "Service.Meta.version == "+pick(g, subsets...), "", " ", "a = b", "a == v1.2", "a == b-c", "a is nil", `a matches "("`)
		e.Subsets[subset] = structs.ServiceResolverSubset{Filter: filter, OnlyPassing: g.oneIn(3)}
	}
	datacenter := func() string { return pick(g, append(datacenters, "", "", "")...) }
	peer := func() string { return spoil(g, "", "eu") }
	redirects := g.oneIn(4)
	if redirects {
		e.Redirect = &structs.ServiceResolverRedirect{Service: g.service(), ServiceSubset: g.subset(), Datacenter: datacenter(), Peer: peer()}
	}
	if spoil(g, redirects, false) {
		return e
	}
	e.Failover = map[string]structs.ServiceResolverFailover{}
	for range g.IntN(3) {
		var f structs.ServiceResolverFailover
		byTargets := g.oneIn(3)
		if byTargets {
			f.Targets = several(g, 3, func() structs.ServiceResolverFailoverTarget {
				return structs.ServiceResolverFailoverTarget{Service: g.service(), ServiceSubset: g.subset(), Datacenter: datacenter(), Peer: peer()}
			})
		}
		if spoil(g, !byTargets, true) {
			f.Service, f.ServiceSubset = g.service(), g.subset()
			f.Datacenters = several(g, 2, func() string { return spoil(g, pick(g, datacenters...), "") })
		}
		e.Failover[spoil(g, pick(g, "*", "*", "v1", "v2"), "", "undefined")] = f
	}
	return e
}

func (g gen) balancer() *structs.LoadBalancer {
	lb := &structs.LoadBalancer{Policy: spoil(g, pick(g, "", "random", "round_robin", "least_request", "ring_hash", "maglev"), "Random", "fastest")}
	if spoil(g, lb.Policy == "ring_hash", true) {
		lb.RingHashConfig = spoil(g, pick(g, nil, &structs.RingHashConfig{}, &structs.RingHashConfig{MinimumRingSize: 8, MaximumRingSize: 64}),
			&structs.RingHashConfig{MinimumRingSize: 64, MaximumRingSize: 8}, &structs.RingHashConfig{MaximumRingSize: 1 << 30})
	}
	if spoil(g, lb.Policy == "least_request", true) {
		lb.LeastRequestConfig = pick(g, nil, &structs.LeastRequestConfig{}, &structs.LeastRequestConfig{ChoiceCount: 3})
	}
	if spoil(g, lb.IsHashBased(), true) {
		lb.HashPolicies = several(g, 2, func() structs.HashPolicy {
			p := structs.HashPolicy{SourceIP: g.oneIn(4), Terminal: g.oneIn(3)}
			if spoil(g, !p.SourceIP, p.SourceIP) {
				p.Field, p.FieldValue = spoil(g, pick(g, "header", "cookie", "query_parameter"), "", "Header", "body"), spoil(g, pick(g, "k", "l"), "")
			}
			if spoil(g, p.Field == "cookie", true) {
				p.CookieConfig = spoil(g, pick(g, nil, &structs.CookieConfig{}, &structs.CookieConfig{Session: true}, &structs.CookieConfig{TTL: time.Hour, Path: "/"}),
					&structs.CookieConfig{Session: true, TTL: time.Hour}, &structs.CookieConfig{TTL: -time.Hour}, &structs.CookieConfig{Session: true, Path: "/;"})
			}
			return p
		})
	}
	return lb
}

func (g gen) protocol() string {
	return spoil(g, pick(g, "", "tcp", "http", "HTTP", "http2", "grpc"), "udp")
}

func (g gen) meshGateway() structs.MeshGatewayConfig {
	return structs.MeshGatewayConfig{Mode: spoil(g, pick[structs.MeshGatewayMode](g, "", "none", "local", "remote"), "far")}
}

func (g gen) upstreamConfig(name string) *structs.UpstreamConfig {
	count := func() *int { return new(spoil(g, 5, -1)) }
	percent := func() *uint32 { return new(spoil(g, pick[uint32](g, 0, 100), 101)) }
	return &structs.UpstreamConfig{
		Name: spoil(g, name, "", "b", "*"), Protocol: g.protocol(), ConnectTimeoutMs: spoil(g, 100, -1), MeshGateway: g.meshGateway(),
		BalanceOutboundConnections: spoil(g, "", "exact_balance", "uneven"),
		Limits: maybe(g, func() *structs.UpstreamLimits {
			return &structs.UpstreamLimits{MaxConnections: maybe(g, count), MaxPendingRequests: maybe(g, count), MaxConcurrentRequests: maybe(g, count)}
		}),
		PassiveHealthCheck: maybe(g, func() *structs.PassiveHealthCheck {
			return &structs.PassiveHealthCheck{
				Interval: g.duration(), MaxFailures: 2, BaseEjectionTime: new(g.duration()),
				EnforcingConsecutive5xx: maybe(g, percent), MaxEjectionPercent: maybe(g, percent),
			}
		}),
	}
}

func (g gen) serviceDefaults(name string) structs.ConfigEntry {
	return &structs.ServiceConfigEntry{
		Kind: structs.ServiceDefaults, Name: g.name(name), Meta: g.meta(), Protocol: g.protocol(), MeshGateway: g.meshGateway(),
		Mode: spoil(g, pick[structs.ProxyMode](g, "", "direct", "transparent"), "opaque"), MaxInboundConnections: pick(g, 0, 9),
		BalanceInboundConnections: spoil(g, "", "exact_balance", "uneven"),
		Destination:               spoil(g, nil, &structs.DestinationConfig{Addresses: []string{"example.org"}, Port: pick(g, 0, 443)}),
		UpstreamConfig: maybe(g, func() *structs.UpstreamConfiguration {
			return &structs.UpstreamConfiguration{
				Defaults:  maybe(g, func() *structs.UpstreamConfig { return g.upstreamConfig("") }),
				Overrides: several(g, 2, func() *structs.UpstreamConfig { return g.upstreamConfig("b") }),
			}
		}),
	}
}

func (g gen) proxyDefaults(string) structs.ConfigEntry {
	return &structs.ProxyConfigEntry{
		Kind: structs.ProxyDefaults, Name: spoil(g, "global", "", "all"), Meta: g.meta(), MeshGateway: g.meshGateway(),
		Config: pick(g, nil, map[string]any{"protocol": g.protocol(), "local_connect_timeout_ms": 100}),
	}
}
