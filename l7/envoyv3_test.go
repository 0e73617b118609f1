package l7_test

import (
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"shunt/l7/internal/certs/certtest"
)

func typed(name, fields string) string {
	return fmt.Sprintf(`{"@type": type.googleapis.com/envoy.extensions.%s, %s}`, name, fields)
}

func v3Cluster(name, address, fields string) string {
	host, port, _ := net.SplitHostPort(address)
	return fmt.Sprintf("{name: %s, load_assignment: {endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: %s, port_value: %s}}}}]}]}, %s}",
		name, host, port, fields)
}

func v3Bootstrap(listener string, clusters ...string) string {
	return "static_resources: {listeners: [{address: {socket_address: {address: 127.0.0.1, port_value: 80}}, " + listener + "}], " +
		"clusters: [" + strings.Join(clusters, ", ") + "]}"
}

// v3Manager is the filters of a chain. The HTTP filters end in a comma.
func v3Manager(fields, filters, table string) string {
	return "filters: [{typed_config: " + typed("filters.network.http_connection_manager.v3.HttpConnectionManager",
		"http_filters: ["+filters+"{name: envoy.filters.http.router}], route_config: {"+table+"}, "+fields) + "}]"
}

func v3Routes(routes ...string) string {
	return `virtual_hosts: [{domains: ["*"], routes: [{` + strings.Join(routes, "}, {") + "}]}]"
}

func v3Says(text string) string {
	return v3Manager("", "", v3Routes("match: {prefix: /}, direct_response: {status: 200, body: {inline_string: "+text+"}}"))
}

func v3Relay(fields string) string {
	return "filters: [{typed_config: " + typed("filters.network.tcp_proxy.v3.TcpProxy", fields) + "}]"
}

// v3Front has one chain, and the cluster app, which echoes.
func v3Front(t *testing.T, fields, filters, table string, clusters ...string) *world {
	t.Helper()
	return start(t, v3Bootstrap("filter_chains: [{"+v3Manager(fields, filters, table)+"}]", append(clusters, v3Cluster("app", serve(t, echo).address, ""))...))
}

func v3TLS(side string, own, trusted *certtest.Identity, fields string) string {
	context := fmt.Sprintf("tls_certificates: [{certificate_chain: {inline_string: %q}, private_key: {inline_bytes: %s}}]",
		own.CertPEM, base64.StdEncoding.EncodeToString(own.KeyPEM))
	if trusted != nil {
		context += fmt.Sprintf(", validation_context: {trusted_ca: {inline_string: %q}}", trusted.CertPEM)
	}
	return "transport_socket: {typed_config: " + typed("transport_sockets.tls.v3."+side+"TlsContext", "common_tls_context: {"+context+"}, "+fields) + "}"
}

const (
	v3ToApp   = "match: {prefix: /}, route: {cluster: app}"
	inspector = "listener_filters: [{name: envoy.filters.listener.tls_inspector}], "
)

func TestV3FilterChains(t *testing.T) {
	t.Parallel()
	ca := certtest.NewCA(t, "ca")
	id := ca.Issue(t, "a.test", "*.a.test", "pass.test", "other.test")
	secure := v3TLS("Downstream", id, nil, "") + ", "
	rules := v3Bootstrap(inspector+"filter_chains: ["+
		"{filter_chain_match: {server_names: ['*.test']}, "+secure+v3Says("wide")+"}, "+
		"{filter_chain_match: {server_names: ['*.a.test']}, "+secure+v3Says("narrow")+"}, "+
		"{filter_chain_match: {server_names: ['*.a.test'], application_protocols: [h2]}, "+secure+v3Says("narrow-h2")+"}, "+
		"{filter_chain_match: {server_names: [a.test], source_type: EXTERNAL}, "+secure+v3Says("external")+"}, "+
		"{filter_chain_match: {server_names: [pass.test]}, "+v3Relay("cluster: secure")+"}, "+
		"{filter_chain_match: {destination_port: 1}, "+v3Says("port")+"}, "+
		"{filter_chain_match: {transport_protocol: raw_buffer, source_prefix_ranges: [{address_prefix: 127.0.0.0, prefix_len: 8}]}, "+v3Says("plain")+"}]",
		v3Cluster("secure", serve(t, says("passed"), withTLS(&tls.Config{Certificates: id.TLS(t)})).address, ""))
	w := start(t, rules)
	call := func(v version, host string) *client { return w.client(v).secure(host, &tls.Config{RootCAs: ca.Pool()}) }
	kept := call(h2, "b.a.test")
	kept.get("/").is(t, 200, "narrow-h2")
	call(h1, "b.a.test").get("/").is(t, 200, "narrow")
	call(h1, "other.test").get("/").is(t, 200, "wide")
	call(h1, "pass.test").get("/").is(t, 200, "passed")
	w.client(h1).get("/").is(t, 200, "plain")
	// The exact name has put the wildcard out of the running.
	equal(t, "the status with no chain", call(h1, "a.test").get("/").status, 0)

	w.apply(strings.NewReplacer("narrow-h2", "renewed", "filter_chains:", "default_filter_chain: {"+secure+v3Says("default")+"}, filter_chains:").Replace(rules))
	kept.get("/").is(t, 200, "renewed")
	call(h1, "a.test").get("/").is(t, 200, "default")

	w.apply(strings.Replace(rules, "destination_port: 1", fmt.Sprint("destination_port: ", serviceAddress.Port()), 1))
	w.client(h1).get("/").is(t, 200, "port")
}

func TestV3ChainsAfterAProxyHeaderAndSilence(t *testing.T) {
	t.Parallel()
	greets := func(name string) string { return v3Cluster(name, script(t, func(s *socket) { s.send(name) }), "") }
	w := start(t, v3Bootstrap("listener_filters: [{name: envoy.filters.listener.proxy_protocol}, {name: envoy.filters.listener.tls_inspector}], "+
		"listener_filters_timeout: 0.01s, continue_on_listener_filters_timeout: true, filter_chains: ["+
		"{filter_chain_match: {transport_protocol: tls}}, {"+v3Relay("cluster: rest")+"}, "+
		"{filter_chain_match: {source_prefix_ranges: [{address_prefix: 192.0.2.0, prefix_len: 24}]}, "+v3Relay("weighted_clusters: {clusters: [{name: known, weight: 1}]}")+"}]",
		greets("known"), greets("rest")))
	equal(t, "the greeting", w.dial().send("PROXY TCP4 192.0.2.1 192.0.2.9 1 2\r\n").rest(), "known")
	equal(t, "the greeting", w.dial().send("PROXY TCP4 198.51.100.1 192.0.2.9 1 2\r\n").rest(), "rest")
}

func TestV3MutualTLSOnBothSides(t *testing.T) {
	t.Parallel()
	ca, stranger := certtest.NewCA(t, "ca"), certtest.NewCA(t, "stranger")
	id := ca.Issue(t, "app.test")
	b := serve(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.TLS.ServerName, r.ProtoMajor, r.Header.Get("X-Forwarded-Client-Cert"))
	},
		withTLS(&tls.Config{Certificates: id.TLS(t), ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: ca.Pool()}))
	w := start(t, v3Bootstrap("filter_chains: [{"+v3TLS("Downstream", id, ca, "require_client_certificate: true")+", "+
		v3Manager("", "", v3Routes("match: {path: /doubt}, route: {cluster: doubted}", v3ToApp))+"}]",
		v3Cluster("app", b.address, "http2_protocol_options: {}, "+v3TLS("Upstream", id, ca, "sni: app.test")),
		v3Cluster("doubted", b.address, v3TLS("Upstream", id, stranger, ""))))
	c := w.client(h1).secure("app.test", &tls.Config{RootCAs: ca.Pool(), Certificates: id.TLS(t)})
	c.get("/", "X-Forwarded-Client-Cert: forged").is(t, 200, "app.test2")
	equal(t, "the status of a doubted server", c.get("/doubt").status, 503)
	equal(t, "the status with no certificate", w.client(h1).secure("app.test", &tls.Config{RootCAs: ca.Pool()}).get("/").status, 0)
}

func TestV3PatternsForNamesInCertificates(t *testing.T) {
	t.Parallel()
	ca := certtest.NewCA(t, "ca")
	id := ca.Issue(t, "app.test")
	b := serve(t, says("in"), withTLS(&tls.Config{Certificates: id.TLS(t)}))
	for matcher, want := range map[string]string{
		"DNS, matcher: {suffix: .test}": "200 200", "DNS, matcher: {safe_regex: {regex: 'b.*'}}": "0 503", "URI, matcher: {suffix: .test}": "0 503",
	} {
		named := func(side string) string {
			return strings.Replace(v3TLS(side, id, ca, ""), "trusted_ca:", "match_typed_subject_alt_names: [{san_type: "+matcher+"}], trusted_ca:", 1)
		}
		server := start(t, v3Bootstrap("filter_chains: [{"+named("Downstream")+", "+v3Says("in")+"}]"))
		client := start(t, v3Bootstrap("filter_chains: [{"+v3Manager("", "", v3Routes(v3ToApp))+"}]", v3Cluster("app", b.address, named("Upstream"))))
		admitted := server.client(h1).secure("app.test", &tls.Config{RootCAs: ca.Pool(), Certificates: id.TLS(t)}).get("/")
		equal(t, matcher, fmt.Sprint(admitted.status, client.client(h1).get("/").status), want)
	}
}

func TestV3MatchesAndRewrites(t *testing.T) {
	t.Parallel()
	const groups = `{pattern: {regex: '^/\w+/(\w+)(.*)'}, substitution: `
	c := v3Front(t, "", "", v3Routes(
		"match: {path_separated_prefix: /api, case_sensitive: false}, route: {cluster: app, prefix_rewrite: /v2}",
		"match: {safe_regex: {regex: '/re/.*'}}, route: {cluster: app, regex_rewrite: "+groups+`'/\1.html'}, host_rewrite_literal: new.test}`,
		"match: {prefix: /to/}, route: {cluster: app, host_rewrite_path_regex: "+groups+`'\1.test'}}`,
		"match: {path_match_policy: {typed_config: "+typed("path.match.uri_template.v3.UriTemplateMatchConfig", "path_template: '/u/{id}/*/{rest=**}'")+"}}, "+
			"route: {cluster: app, path_rewrite_policy: {typed_config: "+typed("path.rewrite.uri_template.v3.UriTemplateRewriteConfig", "path_template_rewrite: '/{rest}/{id}'")+"}}",
		"match: {path: /h, headers: [{name: x-a, string_match: {contains: B., ignore_case: true}}, {name: x-no, present_match: false}]}, "+
			"route: {cluster: app, host_rewrite_header: x-a, append_x_forwarded_host: true}",
		"match: {path: /q, query_parameters: [{name: a, string_match: {prefix: b}}]}, route: {cluster_header: x-to}",
		"match: {path: /g, grpc: {}}, route: {cluster: app}",
		"match: {prefix: /never, runtime_fraction: {default_value: {numerator: 0}}}, route: {cluster: app}",
		"match: {prefix: /old/}, redirect: {regex_rewrite: "+groups+`'/\1'}, response_code: SEE_OTHER, https_redirect: true, port_redirect: 8443}`,
	)).client(h1)
	for _, test := range []struct {
		path, want string
		headers    []string
	}{
		{"/API/a?b", "app.test/v2/a?b", nil},
		{"/apiary", "", nil},
		{"/re/page/x?b", "new.test/page.html?b", nil},
		{"/to/shop/x", "shop.test/to/shop/x", nil},
		{"/u/7/any/a/b?c", "app.test/a/b/7?c", nil},
		{"/u/7", "", nil},
		{"/h", "ab.test/h", []string{"X-A: ab.test"}},
		{"/h", "", []string{"X-A: abc"}},
		{"/h", "", []string{"X-A: ab.test", "X-No: 1"}},
		{"/q?a=bc", "app.test/q?a=bc", []string{"X-To: app"}},
		{"/q?a=c", "", []string{"X-To: app"}},
		{"/g", "app.test/g", []string{"Content-Type: application/grpc+proto"}},
		{"/g", "", []string{"Content-Type: application/grpc-web"}},
		{"/never", "", nil},
	} {
		line := c.get(test.path, test.headers...).header.Get("Got-Line")
		equal(t, fmt.Sprint(test.path, test.headers), strings.TrimSuffix(strings.TrimPrefix(line, "GET "), " 1"), test.want)
	}
	equal(t, "the first host", c.get("/h", "X-A: ab.test").header.Get("Got-X-Forwarded-Host"), "app.test")
	moved := c.get("/old/page/x?q")
	equal(t, "the redirect", fmt.Sprint(moved.status, moved.header["Location"]), "303 [https://app.test:8443/page?q]")
}

func TestV3HeaderChangesRunInOrder(t *testing.T) {
	t.Parallel()
	adds := func(level string) string {
		return "request_headers_to_add: [{header: {key: x-all, value: " + level + "}}, {header: {key: x-first, value: " + level + "}, append_action: ADD_IF_ABSENT}, " +
			"{header: {key: x-last, value: " + level + "}, append: false}, {header: {key: x-none, value: a}, append_action: OVERWRITE_IF_EXISTS}], "
	}
	for order, want := range map[string]string{"false": "[share route host table] [share] [table] []", "true": "[table host route share] [table] [share] []"} {
		h := v3Front(t, "server_name: edge", "", adds("table")+"most_specific_header_mutations_wins: "+order+", virtual_hosts: [{"+adds("host")+
			`domains: ["*"], routes: [{`+adds("route")+"match: {prefix: /}, route: {weighted_clusters: {clusters: [{"+adds("share")+"name: app, weight: 1}]}}}]}]",
		).client(h1).get("/").header
		equal(t, "the headers", fmt.Sprint(h["Got-X-All"], h["Got-X-First"], h["Got-X-Last"], h["Got-X-None"]), want)
		equal(t, "the server", h.Get("Server"), "edge")
	}
}

func TestV3ConnectionManager(t *testing.T) {
	t.Parallel()
	host := func(domain string) string {
		return "{domains: ['" + domain + "'], routes: [{" + v3ToApp + ", response_headers_to_add: [{header: {key: x-host, value: '" + domain + "'}}]}]}, "
	}
	table := "virtual_hosts: [" + host("app.test") + host("app.*") + host("app.t*") + host("*.example") + "]"
	send := func(w *world, authority, path string, lines ...string) answer {
		return w.dial().send(strings.Replace(head("GET", path, lines...), "app.test", authority, 1)).answer()
	}
	w := v3Front(t, "", "", table)
	for authority, want := range map[string]string{"app.test": "app.test", "app.test:80": "app.t*", "app.x": "app.*", "app.example": "*.example", "app.": ""} {
		equal(t, "the virtual host of "+authority, send(w, authority, "/").header.Get("X-Host"), want)
	}
	h := send(w, "app.test", "/a//../b%2F", "X_a: 1", "X-Forwarded-For: 10.0.0.1").header
	equal(t, "by default", fmt.Sprint(h["Got-Line"], h["Got-X_a"], h["Got-X-Envoy-Internal"]), "[GET app.test/a//../b%2F 1] [1] []")
	equal(t, "an upgrade", send(w, "app.test", "/", "Connection: upgrade", "Upgrade: websocket").status, 403)

	w = v3Front(t, "normalize_path: true, merge_slashes: true, path_with_escaped_slashes_action: UNESCAPE_AND_FORWARD, strip_any_host_port: true, "+
		"strip_trailing_host_dot: true, common_http_protocol_options: {headers_with_underscores_action: DROP_HEADER}, upgrade_configs: [{upgrade_type: websocket}], "+
		"internal_address_config: {cidr_ranges: [{address_prefix: 192.0.2.0, prefix_len: 24}]}", "", table)
	h = send(w, "app.test.:81", "/x%2F../a//b?c//", "X_a: 1", "X-Forwarded-For: 192.0.2.1").header
	equal(t, "tidied", fmt.Sprint(h["X-Host"], h["Got-Line"], h["Got-X_a"], h["Got-X-Envoy-Internal"]), "[app.test] [GET app.test/a/b?c// 1] [] [true]")
	equal(t, "a private address", send(w, "app.test", "/", "X-Forwarded-For: 10.0.0.1").header.Get("Got-X-Envoy-Internal"), "")
	equal(t, "a listed upgrade", send(w, "app.test", "/", "Connection: upgrade", "Upgrade: WebSocket").status, 200)
	equal(t, "another upgrade", send(w, "app.test", "/", "Connection: upgrade", "Upgrade: other").status, 403)

	w = v3Front(t, "path_with_escaped_slashes_action: REJECT_REQUEST, common_http_protocol_options: {headers_with_underscores_action: REJECT_REQUEST}, "+
		"use_remote_address: true, skip_xff_append: true, preserve_external_request_id: true, always_set_request_id_in_response: true", "", table)
	equal(t, "an escaped slash", send(w, "app.test", "/a%5cb").status, 400)
	equal(t, "an underscore", send(w, "app.test", "/", "X_a: 1").status, 400)
	h = send(w, "app.test", "/?%2F", "X-Request-Id: mine").header
	equal(t, "at an edge", fmt.Sprint(h["Got-X-Forwarded-For"], h["X-Request-Id"]), "[] [mine]")
}

func TestV3RetriesAndMirrors(t *testing.T) {
	t.Parallel()
	teapot := serve(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTeapot) })
	copies := make(chan string, 4)
	shadow := serve(t, func(_ http.ResponseWriter, r *http.Request) { copies <- r.Host + r.URL.Path })
	c := v3Front(t, "", "", v3Routes(
		"match: {path: /retry}, route: {cluster: teapot, retry_policy: {retry_on: retriable-status-codes, retriable_status_codes: [418], num_retries: 2, "+
			"retry_back_off: {base_interval: 0.001s, max_interval: 0.001s}, retriable_request_headers: [{name: x-safe}]}}",
		"match: {path: /fixed}, route: {cluster: app, request_mirror_policies: [{cluster: shadow, host_rewrite_literal: copy.test}]}",
		"match: {prefix: /}, route: {cluster: app, request_mirror_policies: [{cluster_header: x-copy}]}",
	), v3Cluster("teapot", teapot.address, ""), v3Cluster("shadow", shadow.address, "")).client(h1)
	c.get("/retry", "X-Safe: 1").is(t, 418, "")
	equal(t, "the tries", teapot.requests.Swap(0), 3)
	c.get("/retry").is(t, 418, "")
	equal(t, "the tries of another request", teapot.requests.Load(), 1)

	c.get("/unasked").is(t, 200, "")
	c.get("/asked", "X-Copy: shadow").is(t, 200, "")
	equal(t, "the copy", await(t, "a copy", copies), "app.test-shadow/asked")
	c.get("/fixed").is(t, 200, "")
	equal(t, "the copy", await(t, "a copy", copies), "copy.test/fixed")
}

func httpFilter(name, message, fields string) string {
	return "{name: " + name + ", typed_config: " + typed("filters.http."+name+".v3."+message, fields) + "}, "
}

func override(name, message, fields string) string {
	return "typed_per_filter_config: {" + name + ": " + typed("filters.http."+name+".v3."+message, fields) + "}"
}

func turnedOff(name string) string {
	return "match: {path: /off}, route: {cluster: app}, typed_per_filter_config: {" + name +
		`: {"@type": type.googleapis.com/envoy.config.route.v3.FilterConfig, disabled: true}}`
}

func TestV3CORSAndFaults(t *testing.T) {
	t.Parallel()
	c := v3Front(t, "", httpFilter("cors", "Cors", ""),
		override("cors", "CorsPolicy", "allow_origin_string_match: [{suffix: .test}], allow_methods: GET, expose_headers: x-a")+", "+
			v3Routes(turnedOff("cors"), v3ToApp+", "+override("cors", "CorsPolicy", "allow_methods: PUT"))).client(h1)
	h := c.do(c.request("OPTIONS", "/", nil, "Origin: https://a.test", "Access-Control-Request-Method: PUT")).header
	equal(t, "the preflight", fmt.Sprint(h["Access-Control-Allow-Origin"], h["Access-Control-Allow-Methods"], h["Got-Line"]), "[https://a.test] [PUT] []")
	equal(t, "the exposed", c.get("/", "Origin: https://a.test").header.Get("Access-Control-Expose-Headers"), "x-a")
	equal(t, "another origin", c.get("/", "Origin: https://a.example").header.Get("Access-Control-Allow-Origin"), "")
	equal(t, "turned off", c.get("/off", "Origin: https://a.test").header.Get("Access-Control-Allow-Origin"), "")

	abort := func(status int) string {
		return fmt.Sprintf("abort: {http_status: %d, percentage: {numerator: 10000, denominator: TEN_THOUSAND}}", status)
	}
	c = v3Front(t, "", httpFilter("fault", "HTTPFault", "headers: [{name: x-fail}], "+abort(418)),
		v3Routes(turnedOff("fault"), "match: {path: /own}, route: {cluster: app}, "+override("fault", "HTTPFault", abort(451)), v3ToApp)).client(h1)
	equal(t, "the statuses", fmt.Sprint(c.get("/").status, c.get("/", "X-Fail: 1").status, c.get("/own").status, c.get("/off", "X-Fail: 1").status), "200 418 451 200")
}

func TestV3RateLimits(t *testing.T) {
	t.Parallel()
	statuses := func(c *client, paths string, headers ...string) string {
		var all []int
		for path := range strings.FieldsSeq(paths) {
			all = append(all, c.get(path, headers...).status)
		}
		return fmt.Sprint(all)
	}
	bucket := func(tokens int) string {
		return fmt.Sprintf("token_bucket: {max_tokens: %d, fill_interval: 86400s}, "+
			"filter_enabled: {default_value: {numerator: 100}}, filter_enforced: {default_value: {numerator: 100}}", tokens)
	}
	c := v3Front(t, "", httpFilter("local_ratelimit", "LocalRateLimit", bucket(2)), v3Routes(
		turnedOff("local_ratelimit"), "match: {path: /direct}, direct_response: {status: 200}",
		"match: {path: /own}, route: {cluster: app}, "+override("local_ratelimit", "LocalRateLimit", "status: {code: ServiceUnavailable}, "+bucket(1)), v3ToApp,
	)).client(h1)
	equal(t, "local limits", statuses(c, "/ /direct / /direct /off /own /own"), "[200 200 429 429 200 200 503]")

	byUser := "rate_limits: [{actions: [{request_headers: {header_name: x-user, descriptor_key: user}}]}]"
	table := v3Routes(turnedOff("ratelimit"), "match: {path: /own}, route: {cluster: app}, "+override("ratelimit", "RateLimitPerRoute", byUser),
		"match: {path: /ignores}, route: {cluster: app}, "+override("ratelimit", "RateLimitPerRoute", "vh_rate_limits: IGNORE"), v3ToApp)
	table = strings.Replace(table, "routes:", "rate_limits: [{actions: [{generic_key: {descriptor_value: all}}]}], routes:", 1)
	rules := func(fields string) string {
		return v3Bootstrap("filter_chains: [{"+v3Manager("", httpFilter("ratelimit", "RateLimit", "domain: edge, "+fields), table)+"}]",
			v3Cluster("app", serve(t, echo).address, ""), v3Cluster("limiter", deadAddress(t), ""))
	}
	c = start(t, rules("")+"\f{domain: edge, descriptors: [{key: generic_key, value: all, rate_limit: {unit: day, requests_per_unit: 0}}, "+
		"{key: user, value: eve, rate_limit: {unit: day, requests_per_unit: 0}}]}").client(h1)
	equal(t, "asked limits", statuses(c, "/ /off /ignores /own", "X-User: ann")+statuses(c, "/own", "X-User: eve"), "[429 200 200 200][429]")
	c = start(t, rules("failure_mode_deny: true, rate_limit_service: {grpc_service: {envoy_grpc: {cluster_name: limiter}}}")).client(h1)
	equal(t, "with the service away", statuses(c, "/ /off"), "[500 200]")
}

func TestV3CookiesAndAbsentParameters(t *testing.T) {
	t.Parallel()
	answers := func(match, text string) string {
		return "match: {prefix: /, " + match + "}, direct_response: {status: 200, body: {inline_string: " + text + "}}"
	}
	c := v3Front(t, "", "", v3Routes(
		answers("cookies: [{name: group, string_match: {exact: beta}}, {name: out, string_match: {prefix: ye}, invert_match: true}]", "beta"),
		answers("query_parameters: [{name: v, present_match: false}]", "bare"), answers("", "rest"))).client(h1)
	c.get("/", `Cookie: a=1; group="beta"`).is(t, 200, "beta")
	c.get("/", "Cookie: group=beta; out=no").is(t, 200, "beta")
	c.get("/", "Cookie: group=beta; out=yes").is(t, 200, "bare")
	c.get("/?vv", "Cookie: subgroup=beta; group=a; group=beta").is(t, 200, "bare")
	c.get("/?v").is(t, 200, "rest")
}

func TestV3BodyFromAFile(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "page")
	c := v3Front(t, "", "", v3Routes("match: {prefix: /}, direct_response: {status: 503, body: {filename: "+file+"}}")).client(h1)
	c.get("/").is(t, 500, "")
	for _, text := range []string{"back soon", "back later"} {
		if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		c.get("/").is(t, 503, text)
	}
}

func TestV3RedirectsEscapedSlashesAndSetsTheScheme(t *testing.T) {
	t.Parallel()
	w := v3Front(t, "path_with_escaped_slashes_action: UNESCAPE_AND_REDIRECT, scheme_header_transformation: {scheme_to_overwrite: https}", "",
		strings.Replace(v3Routes(v3ToApp), "routes:", "require_tls: ALL, routes:", 1))
	for path, want := range map[string]string{
		"/a%2Fb?c%2F": "307 /a/b?c%2F", "/%2fother.test": "307 /.//other.test", "/%5Cother.test": `307 /./\other.test`, "/a%20b?%2F": "200 https",
	} {
		got := w.dial().send(head("GET", path, "X-Forwarded-Proto: http")).answer()
		equal(t, path, fmt.Sprint(got.status, " ", got.header.Get("Location"), got.header.Get("Got-X-Forwarded-Proto")), want)
	}
}

const v3Enforced = "filter_enabled: {default_value: {numerator: 100}}, filter_enforced: {default_value: {numerator: 100}}, "

func TestV3FiltersOfAWeightedCluster(t *testing.T) {
	t.Parallel()
	split := func(path, first, second string) string {
		return "match: {path: " + path + "}, route: {prefix_rewrite: /new, weighted_clusters: {clusters: [{name: app, " + first + "}, {name: app, " + second + "}]}}"
	}
	aborts := override("fault", "HTTPFault", "abort: {http_status: 418, percentage: {numerator: 100}}")
	limits := override("local_ratelimit", "LocalRateLimit", v3Enforced+"token_bucket: {max_tokens: 1, fill_interval: 86400s}")
	rules := v3Bootstrap("filter_chains: [{"+v3Manager("", httpFilter("fault", "HTTPFault", "")+httpFilter("local_ratelimit", "LocalRateLimit", ""), v3Routes(
		split("/hit", "weight: 0", "weight: 1, "+aborts), split("/spared", "weight: 1", "weight: 0, "+aborts), split("/once", "weight: 0", "weight: 1, "+limits),
	))+"}]", v3Cluster("app", serve(t, echo).address, ""))
	w := start(t, rules)
	c := w.client(h1)
	equal(t, "the statuses", fmt.Sprint(c.get("/hit").status, c.get("/spared").status), "418 200")
	equal(t, "the request", c.get("/once").header.Get("Got-Line"), "GET app.test/new 1")
	w.apply(strings.Replace(rules, "/hit", "/other", 1))
	equal(t, "the status after a change of rules", c.get("/once").status, 429)
}

func TestV3DescriptorsOfQueriesAndSubnets(t *testing.T) {
	t.Parallel()
	for _, test := range []struct{ action, entry, refused, admitted string }{
		{"query_parameters: {query_parameter_name: u, descriptor_key: user}", "user, value: eve", "/?u=eve 192.0.2.1", "/?u=ann 192.0.2.1"},
		{"query_parameter_value_match: {descriptor_value: a, query_parameters: [{name: u}]}", "query_match, value: a", "/?u 192.0.2.1", "/ 192.0.2.1"},
		{"masked_remote_address: {v4_prefix_mask_len: 24}", "masked_remote_address, value: 192.0.2.0/24", "/ 192.0.2.9", "/ 198.51.100.1"},
		{"masked_remote_address: {v6_prefix_mask_len: 48}", "masked_remote_address, value: '2001:db8:1::/48'", "/ 2001:db8:1::9", "/ 2001:db8:2::9"},
		{
			"remote_address_match: {descriptor_value: a, address_matcher: {invert_match: true, ranges: [{address_prefix: 192.0.2.0, prefix_len: 24}]}}",
			"remote_address_match, value: a", "/ 198.51.100.1", "/ 192.0.2.1",
		},
	} {
		c := v3Front(t, "", httpFilter("local_ratelimit", "LocalRateLimit", v3Enforced+"rate_limits: [{actions: [{"+test.action+"}]}], "+
			"descriptors: [{entries: [{key: "+test.entry+"}], token_bucket: {max_tokens: 0, fill_interval: 86400s}}]"), v3Routes(v3ToApp)).client(h1)
		for request, want := range map[string]int{test.refused: 429, test.admitted: 200} {
			path, client, _ := strings.Cut(request, " ")
			equal(t, test.action+" for "+request, c.get(path, "X-Forwarded-For: "+client).status, want)
		}
	}
}

func TestV3ConnectionRate(t *testing.T) {
	t.Parallel()
	limit := "filters: [{typed_config: " + typed("filters.network.local_ratelimit.v3.LocalRateLimit", "token_bucket: {max_tokens: 1, fill_interval: 86400s}") + "}, "
	w := start(t, v3Bootstrap("filter_chains: [{filter_chain_match: {source_type: SAME_IP_OR_LOOPBACK}, "+strings.Replace(v3Says("in"), "filters: [", limit, 1)+"}]"))
	w.client(h1).get("/").is(t, 200, "in")
	equal(t, "the status of a second connection", w.client(h1).get("/").status, 0)
}
