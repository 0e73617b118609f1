package envoy

import (
	"fmt"
	"testing"
	"time"

	rt "shunt/config/internal/readkit/readertest"
	"shunt/config/model"
)

var reader = rt.Reader{Claims: Claims, Read: Read, Link: Link}

const twoClusters = `
cluster_manager:
  clusters:
  - {name: Blue, type: static, lb_type: round_robin, connect_timeout_ms: 100, hosts: [{url: "tcp://10.0.0.1:81"}]}
  - {name: green, type: static, lb_type: ring_hash, connect_timeout_ms: 100, hosts: [{url: "tcp://10.0.0.2:82"}]}
`

const (
	router = `{name: router, config: {}}`
	blue   = "envoy/edge/blue"
	green  = "envoy/edge/green"
)

// withManager returns a configuration whose connection manager has these further fields.
func withManager(fields string) string {
	return fmt.Sprintf(`listeners:
- address: tcp://0.0.0.0:8000
  filters: [{name: http_connection_manager, config: {codec_type: auto, stat_prefix: in, %s}}]`, fields) + twoClusters
}

func withHost(host, filters string) string {
	return withManager(fmt.Sprintf(`forward_client_cert: always_forward_only, filters: [%s],
    route_config: {virtual_hosts: [{name: site, domains: ["*"], %s}]}`, filters, host))
}

func withRoute(fields string) string { return withHost("routes: [{"+fields+"}]", router) }

func routesOf(t *testing.T, text string) ([]*model.HTTPRoute, model.Diagnostics) {
	t.Helper()
	cfg, diags := reader.MustLoad(t, rt.Files{"edge.yaml": text})
	return cfg.Listeners[0].VirtualHosts[0].Routes, diags
}

func to(host string, weight uint32) model.WeightedDestination {
	return model.WeightedDestination{Destination: model.Destination{Host: host}, Weight: weight}
}

func exact(value string) model.StringMatch {
	return model.StringMatch{Kind: model.MatchExact, Value: value}
}

func regex(t *testing.T, source string) model.StringMatch {
	pattern, err := model.CompileECMAScript(source)
	if err != nil {
		t.Fatal(err)
	}
	return model.StringMatch{Kind: model.MatchRegex, Pattern: pattern}
}

func add(name, value string) model.HeaderOp {
	return model.HeaderOp{Action: model.AddHeader, Name: name, Value: model.LiteralTemplate(value)}
}

func TestRouteFields(t *testing.T) {
	const base = "prefix: /, cluster: Blue, "
	type route = model.HTTPRoute
	for fields, change := range map[string]func(*route){
		base:                                                    func(*route) {},
		base + "timeout_ms: 0":                                  func(r *route) { r.Timeout = 0 },
		base + "timeout_ms: 250.0":                              func(r *route) { r.Timeout = 250 * time.Millisecond },
		base + "priority: high":                                 func(r *route) { r.HighPriority = true },
		base + "use_websocket: true":                            func(r *route) { r.Upgrade = model.UpgradeUnguarded },
		base + "auto_host_rewrite: true":                        func(r *route) { r.Rewrite.AutoAuthority = true },
		base + "decorator: {operation: buy}":                    func(r *route) { r.SpanName = "buy" },
		base + "opaque_config: {a: b}":                          func(r *route) { r.Opaque = map[string]string{"a": "b"} },
		base + "opaque_config: [{a: b}, {c: 1}]":                func(r *route) { r.Opaque = map[string]string{"a": "b", "c": "1"} },
		base + "prefix_rewrite: /v2/, host_rewrite: in.example": func(r *route) { r.Rewrite = model.Rewrite{Path: "/v2/", Authority: "in.example"} },
		base + "hash_policy: {header_name: X-Cart}":             func(r *route) { r.Hash = []model.HashKey{{Source: model.HashHeader, Name: "x-cart"}} },
		base + "runtime: {key: k, default: 30}":                 func(r *route) { r.Matches[0].Chance = &model.Chance{Percent: 30, RuntimeKey: "k", RuntimeScale: 100} },
		base + "shadow: {cluster: green}": func(r *route) {
			r.Mirrors = []model.Mirror{{Destination: model.Destination{Host: green}, Chance: model.Chance{Percent: 100}, HostSuffix: "-shadow"}}
		},
		base + "shadow: {cluster: green, runtime_key: k}": func(r *route) {
			chance := model.Chance{RuntimeKey: "k", RuntimeScale: 10000}
			r.Mirrors = []model.Mirror{{Destination: model.Destination{Host: green}, Chance: chance, HostSuffix: "-shadow"}}
		},
		base + "retry_policy: {retry_on: '5xx,reset', num_retries: 0}": func(r *route) { r.Retry.Attempts, r.Retry.On = 1, model.Retry5xx },
		base + "retry_policy: {retry_on: 'retriable-4xx, cancelled', num_retries: 4, per_try_timeout_ms: 50}": func(r *route) {
			r.Retry.Attempts, r.Retry.On, r.Retry.PerTryTimeout = 4, model.Retry409|model.RetryCancelled, 50*time.Millisecond
		},
		base + `request_headers_to_add: [{key: X-Ip, value: "%CLIENT_IP%"}]`: func(r *route) {
			r.RequestHeaders = []model.HeaderOp{{Action: model.AddHeader, Name: "x-ip", Value: model.Template{{Variable: model.RemoteIP}}}}
		},
		base + `query_parameters: [{name: q}], headers: [{name: A, value: ""}, {name: ":method", value: PUT},
      {name: b, value: "(?!x).", regex: true}, {name: c, range_match: {start: -1, end: 9}}]`: func(r *route) {
			r.Matches[0].Query = []model.QueryMatch{{Name: "q"}}
			r.Matches[0].Headers = []model.HeaderMatch{
				{Name: "a"}, {Name: ":method", StringMatch: exact("PUT")}, {Name: "b", StringMatch: regex(t, "(?!x).")},
				{Name: "c", StringMatch: model.StringMatch{Kind: model.MatchRange, Min: -1, Max: 9}},
			}
		},
		"path: /A, case_sensitive: false, cluster: Blue": func(r *route) {
			r.Matches[0] = model.HTTPMatch{Path: model.StringMatch{Kind: model.MatchExact, Value: "/A", IgnoreCase: true}}
		},
		"regex: /a+, case_sensitive: false, cluster: Blue": func(r *route) { r.Matches[0] = model.HTTPMatch{Path: regex(t, "/a+")} },
		"prefix: /, cluster_header: X-To": func(r *route) {
			r.Destinations = nil
			r.ByHeader = &model.HeaderChoice{Header: "x-to", Choices: map[string]model.Destination{"Blue": {Host: blue}, "green": {Host: green}}}
		},
		"prefix: /, weighted_clusters: {runtime_key_prefix: w, clusters: [{name: Blue, weight: 100}, {name: green, weight: 0}]}": func(r *route) {
			r.Destinations = []model.WeightedDestination{to(blue, 100), to(green, 0)}
			r.Destinations[0].WeightKey, r.Destinations[1].WeightKey = "w.Blue", "w.green"
		},
		"prefix: /, host_redirect: b.example": func(r *route) {
			r.Destinations, r.Timeout, r.Retry, r.Redirect = nil, 0, model.Retry{}, &model.Redirect{Status: 301, Authority: "b.example"}
		},
		"prefix: /, path_redirect: /b": func(r *route) {
			r.Destinations, r.Timeout, r.Retry, r.Redirect = nil, 0, model.Retry{}, &model.Redirect{Status: 301, Path: "/b", DropQuery: true}
		},
	} {
		want := &route{
			Name: "site[0]", Destinations: []model.WeightedDestination{to(blue, 100)},
			Matches: []model.HTTPMatch{{Path: model.StringMatch{Kind: model.MatchPrefix, Value: "/"}, PathSeesQuery: true}},
			Timeout: 15 * time.Second, Retry: model.Retry{SteepBackoff: true}, Upgrade: model.UpgradeForbidden,
		}
		change(want)
		routes, _ := routesOf(t, withRoute(fields))
		rt.Equal(t, fields, routes[0], want)
	}
}

func TestHeadersAreInheritedInOrder(t *testing.T) {
	routes, _ := routesOf(t, withManager(`server_name: gate, filters: [`+router+`], route_config: {
    request_headers_to_add: [{key: x, value: table}], response_headers_to_add: [{key: y, value: z}], response_headers_to_remove: [Y],
    virtual_hosts: [{name: s, domains: ["*"], request_headers_to_add: [{key: x, value: host}],
      routes: [{prefix: /, cluster: green, request_headers_to_add: [{key: x, value: route}]}]}]}`))
	rt.Equal(t, "request", routes[0].RequestHeaders, []model.HeaderOp{
		{Action: model.RemoveHeader, Name: "x-forwarded-client-cert"}, add("x", "route"), add("x", "host"), add("x", "table"),
	})
	rt.Equal(t, "response", routes[0].ResponseHeaders, []model.HeaderOp{
		{Action: model.RemoveHeader, Name: "y"}, add("y", "z"), {Action: model.SetHeader, Name: "server", Value: model.LiteralTemplate("gate")},
	})
}

func TestCORSFallsBackByFieldAndNeedsItsFilter(t *testing.T) {
	const host = `cors: {allow_origin: ["https://a.example"], max_age: "60", allow_credentials: true, enabled: false}, routes: [
    {prefix: /a, cluster: green}, {prefix: /b, cluster: green, cors: {enabled: false}},
    {prefix: /c, cluster: green, cors: {allow_origin: ["*"], allow_methods: PUT, allow_credentials: false}}]`
	routes, _ := routesOf(t, withHost(host, "{name: cors, config: {}}, "+router))
	rt.Equal(t, "policies", []*model.CORS{routes[0].CORS, routes[1].CORS, routes[2].CORS}, []*model.CORS{
		{Origins: []model.StringMatch{exact("https://a.example")}, MaxAge: "60", Credentials: true},
		nil,
		{Origins: []model.StringMatch{{}}, MaxAge: "60", Methods: "PUT"},
	})
	routes, diags := routesOf(t, withHost(host, router))
	rt.Equal(t, "with no filter", routes[0].CORS, nil)
	rt.Says(t, diags, model.Warning, "without the cors filter")
}

func TestFaultFilter(t *testing.T) {
	routes, _ := routesOf(t, withHost("routes: [{prefix: /, cluster: green}]", `{name: fault, config: {upstream_cluster: green,
    downstream_nodes: [a.1, b], abort: {abort_percent: 5, http_status: 502},
    delay: {type: fixed, fixed_delay_percent: 7, fixed_duration_ms: 2000}}}, `+router))
	rt.Equal(t, "faults", routes[0].Faults, []model.Fault{{
		Host: green, Headers: []model.HeaderMatch{{Name: "x-envoy-downstream-service-node", StringMatch: regex(t, `a\.1|b`)}},
		AbortStatus: 502, AbortChance: model.Chance{Percent: 5, RuntimeKey: "fault.http.abort.abort_percent", RuntimeScale: 100},
		Delay: 2 * time.Second, DelayChance: model.Chance{Percent: 7, RuntimeKey: "fault.http.delay.fixed_delay_percent", RuntimeScale: 100},
	}})
}

const limitedHost = `rate_limits: [{actions: [{type: remote_address}]}], routes: [
    {prefix: /a, cluster: Blue},
    {prefix: /b, cluster_header: to, rate_limits: [{actions: [{type: destination_cluster}]}, {stage: 3, actions: [{type: remote_address}]}]},
    {prefix: /c, cluster: Blue, include_vh_rate_limits: true, rate_limits: [{disable_key: c, actions: [
      {type: source_cluster}, {type: destination_cluster}, {type: generic_key, descriptor_value: v},
      {type: request_headers, header_name: X-Key, descriptor_key: key},
      {type: header_value_match, descriptor_value: m, expect_match: false, headers: [{name: h}]}]}]}]`

func TestRateLimits(t *testing.T) {
	cfg, diags := reader.MustLoad(t, rt.Files{"edge.yaml": withHost(limitedHost, "{name: rate_limit, config: {domain: d, request_type: external}}, "+router) +
		"rate_limit_service: {type: grpc_service, config: {cluster_name: green}}"})
	rt.Equal(t, "stages", cfg.Listeners[0].HTTP.RateLimitStages,
		[]model.RateLimitStage{{Domain: "d", External: true, Timeout: 20 * time.Millisecond, Service: "10.0.0.2:82"}})
	rt.Says(t, diags, model.Warning, "stage 3 has no effect")

	always := model.Chance{Percent: 100}
	ofHost := model.RateLimit{Enabled: always, Actions: []model.RateLimitAction{{Key: "remote_address", Source: model.FromRemoteIP}}}
	routes := cfg.Listeners[0].VirtualHosts[0].Routes
	rt.Equal(t, "none of its own", routes[0].RateLimits, []model.RateLimit{ofHost})
	rt.Equal(t, "its own", routes[1].RateLimits, []model.RateLimit{
		{Enabled: always, Actions: []model.RateLimitAction{{Key: "destination_cluster", Source: model.FromDestination, Value: "envoy/edge/"}}},
	})
	rt.Equal(t, "both", routes[2].RateLimits, []model.RateLimit{{
		Enabled: model.Chance{Percent: 100, RuntimeKey: "ratelimit.c.http_filter_enabled", RuntimeScale: 100},
		Actions: []model.RateLimitAction{
			{Key: "source_cluster", Source: model.FromCaller, Value: "edge"},
			{Key: "destination_cluster", Source: model.FromValue, Value: "Blue"},
			{Key: "generic_key", Source: model.FromValue, Value: "v"},
			{Key: "key", Source: model.FromHeader, Value: "x-key"},
			{Key: "header_match", Source: model.FromHeaderMatch, Value: "m", Headers: []model.HeaderMatch{{Name: "h"}}},
		},
	}, ofHost})
}
