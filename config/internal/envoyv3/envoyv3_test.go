package envoyv3_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/internal/envoyv3"
	rt "shunt/config/internal/readkit/readertest"
	"shunt/config/model"
)

var reader = rt.Reader{Claims: envoyv3.Claims, Read: envoyv3.Read, Link: envoyv3.Link}

func readFile(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

const (
	types      = "type.googleapis.com/envoy."
	extensions = types + "extensions."
	router     = "{name: envoy.filters.http.router}"
)

func typed(name, fields string) string {
	return fmt.Sprintf(`{"@type": %s%s, %s}`, extensions, name, fields)
}

func endpoint(address string, port int) string {
	return fmt.Sprintf("endpoint: {address: {socket_address: {address: %s, port_value: %d}}}", address, port)
}

// cluster is named "a", and has more fields.
func cluster(fields string) string {
	return "{name: a, load_assignment: {endpoints: [{lb_endpoints: [{" + endpoint("10.0.0.1", 80) + "}]}]}, " + fields + "}"
}

func listener(fields string) string {
	return "{address: {socket_address: {address: 127.0.0.1, port_value: 80}}, " + fields + "}"
}

func bootstrap(listeners, clusters string) string {
	return "static_resources: {listeners: [" + listeners + "], clusters: [" + clusters + "]}\n"
}

func chain(filter, fields string) string {
	return "filter_chains: [{filters: [{name: f, typed_config: " + typed("filters.network."+filter, fields) + "}]}]"
}

func manager(fields string) string {
	return listener(chain("http_connection_manager.v3.HttpConnectionManager", fields))
}

func hosts(routes string) string {
	return `virtual_hosts: [{name: all, domains: ["*"], routes: [` + routes + "]}]"
}

// routed has the filters before the router, and a route with the fields.
func routed(filters, route string) string {
	return bootstrap(manager("http_filters: ["+filters+router+"], route_config: {"+hosts("{"+route+"}")+"}"), cluster(""))
}

const plain = "match: {prefix: /}, route: {cluster: a}"

func mustLoad(t *testing.T, text string) *model.Config {
	t.Helper()
	cfg, _ := reader.MustLoad(t, rt.Files{"envoy.yaml": text})
	return cfg
}

func TestDefaultsAreEnvoys(t *testing.T) {
	cfg, diags := reader.MustLoad(t, rt.Files{"envoy.yaml": routed("", plain)})
	rt.Equal(t, "messages", diags, nil)
	rt.Equal(t, "the route", cfg.Listeners[0].VirtualHosts[0].Routes[0], &model.HTTPRoute{
		Name: "all[0]", Matches: []model.HTTPMatch{{Path: model.StringMatch{Kind: model.MatchPrefix, Value: "/"}}},
		Destinations:   []model.WeightedDestination{{Destination: model.Destination{Host: "envoy/envoy/a"}, Weight: 1}},
		RequestHeaders: []model.HeaderOp{{Action: model.RemoveHeader, Name: "x-forwarded-client-cert"}},
		Timeout:        15 * time.Second, IdleTimeout: 5 * time.Minute, Retry: model.Retry{SteepBackoff: true}, Upgrade: model.UpgradeForbidden,
	})
	rt.Equal(t, "the options", cfg.Listeners[0].HTTP, &model.HTTPOptions{PortInHost: true, InternalOnlyHeaders: []string{"x-forwarded-client-cert"}})
	limits := model.Limits{MaxConnections: 1024, MaxPending: 1024, MaxRequests: 1024, MaxRetries: 3}
	rt.Equal(t, "the policy", cfg.Services[0].Policy, model.TrafficPolicy{
		Balancer: &model.Balancer{Algorithm: model.RoundRobin, Locality: &model.LocalityPolicy{Disabled: true}},
		Pool:     &model.Pool{Limits: limits, High: limits, ConnectTimeout: 5 * time.Second, IdleTimeout: time.Hour, Upstream: model.Version1},
		Health:   &model.Health{Overprovisioning: 140, PanicPercent: 50},
	})

	policy := mustLoad(t, bootstrap("", cluster("outlier_detection: {}, health_checks: [{timeout: 1s, interval: 2s, "+
		"http_health_check: {path: /ok, expected_statuses: [{start: 200, end: 300}]}}]"))).Services[0].Policy
	rt.Equal(t, "outlier detection", policy.Outlier, &model.Outlier{
		Consecutive5xx: 5, Interval: 10 * time.Second, BaseEjection: 30 * time.Second, MaxEjectionPercent: 10, CheckEnds: true,
		SuccessRate: &model.RateTest{Threshold: 1.9, MinEndpoints: 5, MinRequests: 100, Enforced: 100, EnforcedLocal: 100},
	})
	rt.Equal(t, "the check", policy.Health.Checks, []model.HealthCheck{{
		Kind: model.CheckHTTP, Reuse: true, Timeout: time.Second, Interval: 2 * time.Second, IdleInterval: time.Minute,
		Host: "a", Path: "/ok", ReceiveLimit: 1024, Expected: []model.StatusRange{{First: 200, Last: 299}},
	}})
}

func TestStreamDurationReplacesTheTimeout(t *testing.T) {
	for fields, want := range map[string]string{
		"max_grpc_timeout: 0s":                                                         "[0s 15s]",
		"max_stream_duration: {max_stream_duration: 0s}":                               "[0s]",
		"max_stream_duration: {grpc_timeout_header_max: 0s}":                           "[0s]",
		"timeout: 1s, max_stream_duration: {max_stream_duration: 60s}":                 "[1m0s]",
		"max_stream_duration: {max_stream_duration: 5s, grpc_timeout_header_max: 60s}": "[1m0s 5s]",
	} {
		var timeouts []time.Duration
		for _, r := range mustLoad(t, routed("", "match: {prefix: /}, route: {cluster: a, "+fields+"}")).Listeners[0].VirtualHosts[0].Routes {
			timeouts = append(timeouts, r.Timeout)
		}
		rt.Equal(t, fields, fmt.Sprint(timeouts), want)
	}
}

func TestSpellingsOfProtoJSON(t *testing.T) {
	clean := strings.Replace(routed("", "match: {prefix: /}, route: {cluster: a, timeout: 0.25s, priority: HIGH, retry_policy: {num_retries: 3}}"),
		"{name: a,", "{name: a, lb_policy: MAGLEV,", 1)
	want := mustLoad(t, clean)
	var document any
	if err := yaml.Unmarshal([]byte(clean), &document); err != nil {
		t.Fatal(err)
	}
	inJSON, _ := json.Marshal(document)
	camel := regexp.MustCompile(`"\w+":`).ReplaceAllStringFunc(string(inJSON), func(key string) string {
		return regexp.MustCompile(`_.`).ReplaceAllStringFunc(key, func(s string) string { return strings.ToUpper(s[1:]) })
	})
	swap := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	for name, text := range map[string]string{
		"JSON":                string(inJSON),
		"camelCase":           camel,
		"enums by number":     swap("HIGH", "1", "MAGLEV", "5"),
		"enums in lower case": swap("HIGH", "high", "MAGLEV", "maglev"),
		"quoted numbers":      swap("port_value: 80", `port_value: "80"`, "retries: 3", `retries: "3"`),
		"a wrapper":           swap("retries: 3", "retries: {value: 3}"),
		"a duration's fields": swap("0.25s", "{nanos: 250000000}"),
		"one for a list":      swap(`["*"]`, `"*"`, "["+router+"]", router),
		"null":                swap("priority:", "hedge_policy: null, priority:"),
		"anchors":             "!ignore shared: [&policy {num_retries: 3}]\n" + swap("{num_retries: 3}", "{<<: *policy}"),
		"an empty Any":        swap(router, "{name: envoy.filters.http.router, typed_config: {}}"),
		"a type for a name":   swap(router, "{name: last, typed_config: "+typed("filters.http.router.v3.Router", "")+"}"),
		"TypedStruct": swap(router, `{name: last, typed_config: {"@type": type.googleapis.com/xds.type.v3.TypedStruct, type_url: `+
			extensions+"filters.http.router.v3.Router, value: {}}}"),
	} {
		if text == clean {
			t.Errorf("%s changes nothing", name)
		}
		rt.Equal(t, name, mustLoad(t, text), want)
	}
}

func TestMessages(t *testing.T) {
	filter := func(name string) string {
		return routed("{name: x, typed_config: "+typed("filters.http."+name, "")+"},", plain)
	}
	withManager := func(fields string) string {
		return bootstrap(manager(fields+", route_config: {}"), "")
	}
	tls := func(side, context string) string {
		return "transport_socket: {name: tls, typed_config: " + typed("transport_sockets.tls.v3."+side, "common_tls_context: {"+context+"}") + "}"
	}
	const files = "tls_certificates: [{certificate_chain: {filename: a}, private_key: {filename: b}}]"
	const optional = `"@type": type.googleapis.com/acme.Filter`
	errors := [][2]string{
		{`unknown field "prefx"; did you mean "prefix"?`, routed("", "match: {prefx: /}, route: {cluster: a}")},
		{`there is no cluster "b"`, routed("", "match: {prefix: /}, route: {cluster: b}")},
		{"a duration with a unit", routed("", "match: {prefix: /}, route: {cluster: a, timeout: 5}")},
		{"not one of DEFAULT, HIGH", routed("", "match: {prefix: /}, route: {cluster: a, priority: 2}")},
		{"cannot both be set", routed("", "match: {prefix: /, path: /}, route: {cluster: a}")},
		{"not a valid RE2 regex", routed("", "match: {safe_regex: {regex: '(?=a)'}}, route: {cluster: a}")},
		{"tls_context is not supported", routed("", "match: {prefix: /, tls_context: {validated: true}}, route: {cluster: a}")},
		{"cannot be changed here", routed("", plain+", request_headers_to_add: [{header: {key: Host, value: a}}]")},
		{`the filter "x" ("rbac")`, routed("", plain+", typed_per_filter_config: {x: "+typed("filters.http.rbac.v3.R", "")+"}")},
		{`the filter "envoy.filters.http.lua"`, routed("{name: envoy.filters.http.lua, is_optional: true},", plain)},
		{"acme.Filter", routed("{name: x, typed_config: {"+optional+"}},", plain)},
		{`did you mean "cors"?`, routed("{name: envoy.filters.http.cros},", plain)},
		{"comes after the router", routed(router+",", plain)},
		{"could admit callers", filter("ext_authz.v3.ExtAuthz")},
		{"change what is sent", filter("compressor.v3.Compressor")},
		{"takes a Cors", filter("cors.v3.CorsPolicy")},
		{"does not serve HTTP/3", withManager("codec_type: HTTP3")},
		{"v2 API", withManager("http_filters: [{name: envoy.router, config: {}}]")},
		{"envoy.lua", withManager("http_filters: [{typed_config: " + typed("filters.http.router.v3.Router", "upstream_http_filters: [{name: envoy.lua}]") + "}]")},
		{`"rbac"`, bootstrap(listener(chain("rbac.v3.RBAC", "")), "")},
		{"matches the same connections", bootstrap(listener("filter_chains: [{}, {}]"), "")},
		{"also has the address", bootstrap(listener("filter_chains: [{}]")+","+listener("filter_chains: [{}]"), "")},
		{"whole first label", bootstrap(listener("filter_chains: [{filter_chain_match: {server_names: ['a*']}}]"), "")},
		{"HTTP/3", bootstrap(listener("udp_listener_config: {quic_options: {}}"), "")},
		{"needs a certificate", bootstrap(listener("filter_chains: [{"+tls("DownstreamTlsContext", "")+"}]"), "")},
		{"cannot be verified", bootstrap(listener("filter_chains: [{"+tls("DownstreamTlsContext, require_client_certificate: true", files)+"}]"), "")},
		{"prove nothing", bootstrap("", cluster(tls("UpstreamTlsContext", "validation_context: {match_subject_alt_names: [{exact: a}]}")))},
		{"OTHER_NAME is not supported", bootstrap("", cluster(tls("UpstreamTlsContext", "validation_context: {match_typed_subject_alt_names: [{san_type: 5}]}")))},
		{"would drop encryption", bootstrap("", cluster("transport_socket: {name: envoy.transport_sockets.alts}"))},
		{"also defined", bootstrap("", cluster("")+","+cluster(""))},
		{"use the type STRICT_DNS", bootstrap("", "{name: a, load_assignment: {endpoints: {lb_endpoints: {"+endpoint("web", 80)+"}}}}")},
		{"an xDS server is out of scope", bootstrap("", "{name: a, type: EDS, eds_cluster_config: {eds_config: {ads: {}}}}")},
		{"an xDS server is out of scope", "dynamic_resources: {lds_config: {api_config_source: {api_type: GRPC}}}"},
		{"v2 API", "dynamic_resources: {lds_config: {path: a, resource_api_version: V2}}"},
		{"v2 API", `resources: [{"@type": ` + types + "api.v2.Cluster}]"},
		{"belong under static_resources", "listeners: [{filter_chains: []}]"},
	}
	for _, test := range errors {
		want, text := test[0], test[1]
		_, diags := reader.Load(t, rt.Files{"envoy.yaml": text})
		rt.Says(t, diags, model.Error, want)
	}
	warnings := [][2]string{
		{`the filter "x" ("grpc_stats"), and traffic passes without it`, filter("grpc_stats.v3.FilterConfig")},
		{"traffic passes without it", routed("{name: x, is_optional: true, typed_config: {"+optional+"}},", plain)},
		{"traffic passes without it", routed("", plain+`, typed_per_filter_config: {x: {"@type": `+types+"config.route.v3.FilterConfig, is_optional: true, config: {"+optional+"}}}")},
		{`no such filter named "x"`, routed("", plain+", typed_per_filter_config: {x: "+typed("filters.http.cors.v3.CorsPolicy", "")+"}")},
		{"propagate has no effect", routed("", plain+", decorator: {operation: a, propagate: false}")},
		{`did you mean "5xx"?`, routed("", "match: {prefix: /}, route: {cluster: a, retry_policy: {retry_on: 5xxx}}")},
		{"unless retry_on has", routed("", "match: {prefix: /}, route: {cluster: a, retry_policy: {retriable_status_codes: [418]}}")},
		{"counts as 1", routed("", "match: {prefix: /}, route: {cluster: a, retry_policy: {retry_priority: {typed_config: "+typed("retry.priority.previous_priorities.v3.P", "update_frequency: 2")+"}}}")},
		{"never matches", routed("", "match: {prefix: '/a?b'}, route: {cluster: a}")},
		{" b ", strings.Replace(routed("", "match: {prefix: /}, route: {cluster: b}"), "route_config: {", "route_config: {validate_clusters: false, ", 1)},
		{"without the router filter", withManager("http_filters: []")},
		{"cluster_not_found_response_code has no effect", routed("", "match: {prefix: /}, route: {cluster: a, cluster_not_found_response_code: NOT_FOUND}")},
		{"beside max_stream_duration", routed("", "match: {prefix: /}, route: {cluster: a, timeout: 1s, max_stream_duration: {}}")},
		{"serves both", withManager("codec_type: HTTP1, http_filters: [" + router + "]")},
		{"no iptables rule", bootstrap(listener("use_original_dst: true, filter_chains: [{}]"), "")},
		{"is not verified", bootstrap("", cluster(tls("UpstreamTlsContext", "")))},
		{"/etc/envoy/cds.yaml is not loaded", "dynamic_resources: {cds_config: {path: /etc/envoy/cds.yaml}}"},
	}
	for _, test := range warnings {
		want, text := test[0], test[1]
		_, diags := configtest.Load(config.Options{}, text)
		rt.Says(t, diags, model.Warning, want)
		rt.Equal(t, "an error beside "+want, diags.HasErrors(), false)
	}
}

func TestNoMessageQuotesAPrivateKey(t *testing.T) {
	const secret = "MC4CAQAwBQYDK2Vw"
	key := `"-----BEGIN PRIVATE KEY-----\n` + secret + `\n-----END PRIVATE KEY-----"`
	for _, source := range []string{key, "{filename: " + key + "}", "{inline_bytes: " + key + "}", "{inline_string: " + key + "}", "[" + key + "]"} {
		_, diags := reader.Load(t, rt.Files{"envoy.yaml": "static_resources: {secrets: [{name: a, tls_certificate: " +
			"{certificate_chain: {inline_string: a}, private_key: " + source + "}}]}"})
		if !diags.HasErrors() || strings.Contains(fmt.Sprint(diags), secret) {
			t.Errorf("private_key: %s gives %v", source, diags)
		}
	}
}

func resources(kind string, items ...string) string {
	text := "version_info: '1'\nresources:\n"
	for _, item := range items {
		text += `- {"@type": ` + types + "config." + kind + ", " + item[1:] + "\n"
	}
	return text
}

func TestFilesNamedByPath(t *testing.T) {
	envoy := func(folder string, port int) rt.Files {
		return rt.Files{
			folder + "/envoy.yaml": "dynamic_resources: {lds_config: {path: lds.yaml}, cds_config: {path_config_source: {path: /in/container/cds.yaml}}}",
			folder + "/lds.yaml": strings.Replace(resources("listener.v3.Listener",
				manager("http_filters: ["+router+"], rds: {route_config_name: main, config_source: {path: ../"+folder+"/more/rds.yaml}}")), "80", fmt.Sprint(port), 1),
			folder + "/more/rds.yaml": resources("route.v3.RouteConfiguration", "{name: other, "+hosts("")+"}", "{name: main, "+hosts("{"+plain+"}")+"}"),
			folder + "/cds.yaml":      resources("cluster.v3.Cluster", "{name: a, type: EDS, eds_cluster_config: {service_name: s, eds_config: {path: eds.yaml}}}"),
			folder + "/eds.yaml":      resources("endpoint.v3.ClusterLoadAssignment", "{cluster_name: s, endpoints: [{lb_endpoints: [{"+endpoint("10.0.0.1", port)+"}]}]}"),
		}
	}
	var inputs []config.Input
	for _, files := range []rt.Files{envoy("east", 81), envoy("west", 82)} {
		for name, text := range files {
			inputs = append(inputs, config.Input{Name: name, Data: []byte(text)})
		}
	}
	p, diags := config.Load(config.Options{}, inputs...)
	if len(diags) > 0 || len(p.Listeners) != 2 {
		t.Fatalf("%d listeners, and %v", len(p.Listeners), diags)
	}
	for _, l := range p.Listeners {
		to := p.Clusters[l.Server.HTTP.Fallback[0].Routes[0].Targets[0].Cluster]
		rt.Equal(t, "the endpoints of "+l.Name, configtest.Endpoints(to), fmt.Sprint("10.0.0.1:", l.Address.Port()))
	}

	for _, gone := range []string{"west/eds.yaml", "west/cds.yaml"} {
		p, diags = config.Load(config.Options{}, slices.DeleteFunc(slices.Clone(inputs), func(in config.Input) bool { return in.Name == gone })...)
		if to := p.Clusters[p.Listeners[1].Server.HTTP.Fallback[0].Routes[0].Targets[0].Cluster]; len(diags) == 0 || to != nil && len(to.Endpoints) > 0 {
			t.Errorf("with no %s, its Envoy has %s, and the messages %v", gone, configtest.Endpoints(to), diags)
		}
	}

	files := envoy("east", 81)
	delete(files, "east/envoy.yaml")
	cfg, diags := reader.MustLoad(t, files)
	if len(diags) > 0 || len(cfg.Listeners) != 1 || len(cfg.Services[0].Endpoints) != 1 {
		t.Errorf("with no bootstrap: %d listeners, and %v", len(cfg.Listeners), diags)
	}
	files["east/eds.yaml"] = "resources: []"
	_, diags = reader.MustLoad(t, files)
	rt.Says(t, diags, model.Warning, `no ClusterLoadAssignment "s" is loaded from east/eds.yaml`)
}

func TestBareTableGivesRulesToServices(t *testing.T) {
	web := &model.Service{Name: "web.default.svc.cluster.local", Ports: []model.Port{{Number: 80, Protocol: model.HTTP1}}}
	cors := "typed_per_filter_config: {c: " + typed("filters.http.cors.v3.CorsPolicy", "allow_methods: GET") + "}"
	cfg, diags := reader.MustLoad(t, rt.Files{"routes.yaml": "name: web\n" + hosts("{match: {prefix: /}, route: {cluster: web}, "+cors+"}")}, web)
	rt.Equal(t, "messages", diags, nil)
	set := cfg.RouteSets[0]
	rt.Equal(t, "the rule", []string{set.Hosts[0], set.HTTP[0].Destinations[0].Host, set.HTTP[0].CORS.Methods}, []string{web.Name, web.Name, "GET"})
}

func TestSubsetsFallBackAsInEnvoy(t *testing.T) {
	const selectors = "subset_selectors: [{keys: [v]}, {keys: [v, zone], fallback_policy: KEYS_SUBSET, fallback_keys_subset: [v]}]"
	member := func(address, labels string) string {
		return "{" + endpoint(address, 80) + ", metadata: {filter_metadata: {envoy.lb: {" + labels + "}}}}"
	}
	const both = "10.0.0.1:80 10.0.0.2:80"
	for _, test := range []struct{ config, match, want string }{
		{"", "v: 1", both},
		{selectors, "v: 1", "10.0.0.1:80"},
		{selectors, "v: 2, zone: west", "10.0.0.2:80"},
		{selectors, "zone: east", ""},
		{selectors, "", ""},
		{selectors + ", fallback_policy: ANY_ENDPOINT", "v: 3", both},
		{selectors + ", fallback_policy: DEFAULT_SUBSET, default_subset: {v: 2}", "v: 3", "10.0.0.2:80"},
	} {
		p := configtest.Plan(t, config.Options{}, bootstrap(
			listener(chain("tcp_proxy.v3.TcpProxy", "cluster: a, metadata_match: {filter_metadata: {envoy.lb: {"+test.match+"}}}")),
			"{name: a, lb_subset_config: {"+test.config+"}, load_assignment: {endpoints: [{lb_endpoints: ["+
				member("10.0.0.1", "v: 1, zone: east")+", "+member("10.0.0.2", "v: 2")+"]}]}}"))
		rt.Equal(t, fmt.Sprint(test), configtest.Endpoints(p.Clusters[p.Listeners[0].Server.Streams[0].Targets[0].Cluster]), test.want)
	}
}

func TestLocalitiesAndPriorities(t *testing.T) {
	service := mustLoad(t, bootstrap("", "{name: a, common_lb_config: {locality_weighted_lb_config: {}}, load_assignment: {endpoints: ["+
		"{locality: {zone: a}, load_balancing_weight: 3, lb_endpoints: [{load_balancing_weight: 2, "+endpoint("10.0.0.1", 80)+"}]}, "+
		"{priority: 1, lb_endpoints: [{health_status: DRAINING, "+endpoint("10.0.0.2", 81)+"}]}]}}")).Services[0]
	rt.Equal(t, "endpoints", service.Endpoints, []model.Endpoint{
		{Address: netip.MustParseAddr("10.0.0.1"), Port: 80, Weight: 2, Locality: model.Locality{Zone: "a"}},
		{Address: netip.MustParseAddr("10.0.0.2"), Port: 81, Weight: 1, Priority: 1},
	})
	rt.Equal(t, "traits", service.Policy.Health.Traits, map[string]model.EndpointTraits{
		"10.0.0.1:80": {Group: "/a/", GroupWeight: 3}, "10.0.0.2:81": {Group: "//", Declared: model.Unhealthy},
	})
}

func TestEndpointsPickTheirSocket(t *testing.T) {
	labelled := func(value string) string {
		return "metadata: {filter_metadata: {envoy.transport_socket_match: {tls: " + value + "}}}, "
	}
	text := func(group, first, second string) string {
		return bootstrap("", "{name: a, transport_socket_matches: [{name: m, match: {tls: true}, transport_socket: {typed_config: "+
			typed("transport_sockets.tls.v3.UpstreamTlsContext", "sni: a.test")+"}}], load_assignment: {endpoints: [{"+group+
			"lb_endpoints: [{"+first+endpoint("10.0.0.1", 80)+"}, {"+second+endpoint("10.0.0.2", 80)+"}]}]}}")
	}
	yes, no := labelled("true"), labelled("false")
	for rules, want := range map[string]bool{text("", yes, yes): true, text(yes, "", no): true, text("", no, ""): false} {
		rt.Equal(t, "TLS in "+rules, mustLoad(t, rules).Services[0].Policy.TLS != nil, want)
	}
	_, diags := reader.Load(t, rt.Files{"envoy.yaml": text("", no, yes)})
	rt.Says(t, diags, model.Error, "a cluster of its own")
}

func TestOtherCookiesAndAbsentParametersShadowNothing(t *testing.T) {
	var routes []string
	for _, match := range []string{
		"cookies: [{name: a, string_match: {exact: x}}]", "cookies: [{name: b, string_match: {exact: x}}]",
		"query_parameters: [{name: a, present_match: false}]", "query_parameters: [{name: a}]",
	} {
		routes = append(routes, "match: {prefix: /, "+match+"}, route: {cluster: a}")
	}
	_, diags := configtest.Load(config.Options{}, routed("", strings.Join(routes, "},\n {")))
	rt.Equal(t, "messages", diags, nil)
}

func TestMissingSecretRefusesTraffic(t *testing.T) {
	for _, context := range []string{"tls_certificate_sds_secret_configs: [{name: gone}]", "validation_context_sds_secret_config: {name: gone}"} {
		socket := "transport_socket: {typed_config: " + typed("transport_sockets.tls.v3.UpstreamTlsContext", "common_tls_context: {"+context+"}") + "}"
		p, diags := configtest.Load(config.Options{}, bootstrap(listener(chain("tcp_proxy.v3.TcpProxy", "cluster: a")), cluster(socket)))
		rt.Says(t, diags, model.Warning, "gone is loaded, so the destination refuses traffic")
		rt.Equal(t, "endpoints", configtest.Endpoints(p.Clusters["envoy/0/a:80"]), "")
	}
}

func TestTheManualsExample(t *testing.T) {
	_, diags := reader.MustLoad(t, rt.Files{"front.yaml": rt.Example(t, "../../../docs/envoy-v3.md")})
	rt.Equal(t, "messages", diags, nil)
}

func FuzzRead(f *testing.F) {
	for text := range strings.SplitSeq(readFile(f, "testdata/every-message.yaml"), "\n---\n") {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, diags := configtest.Load(config.Options{}, text)
		for _, d := range diags {
			if d.File == "" || d.Message == "" {
				t.Errorf("a message lacks its file or its text: %+v", d)
			}
		}
	})
}
