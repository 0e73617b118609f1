package envoy

import (
	"crypto/tls"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	rt "shunt/config/internal/readkit/readertest"
	"shunt/config/model"
)

func withCluster(fields string) string {
	return "listeners: []\ncluster_manager: {clusters: [{name: c, connect_timeout_ms: 250, " + fields + "}]}"
}

func withListener(fields string) string {
	return "listeners: [{address: 'tcp://10.9.0.1:5000', " + fields + "}]" + twoClusters
}

const oneHost = "type: static, lb_type: random, hosts: [{url: 'tcp://[fd00::1]:80'}], "

var fullCluster = withCluster(`type: logical_dns, lb_type: ring_hash, hosts: [{url: "tcp://API.example:443"}], features: http2,
  ring_hash_lb_config: {minimum_ring_size: 64}, max_requests_per_connection: 9, dns_lookup_family: auto, dns_refresh_rate_ms: 1000,
  circuit_breakers: {high: {max_requests: 7}}, outlier_detection: {consecutive_5xx: 2, enforcing_consecutive_gateway_failure: 100},
  ssl_context: {sni: api.example, ca_cert_file: /ca, verify_subject_alt_name: [api.example], alpn_protocols: "h2,http/1.1",
    cipher_suites: "[ECDHE-RSA-AES128-GCM-SHA256|MADE-UP]"}`)

func TestCluster(t *testing.T) {
	cfg, diags := reader.MustLoad(t, rt.Files{"edge.yaml": fullCluster})
	rt.Says(t, diags, model.Warning, "MADE-UP")
	rt.Equal(t, "services", cfg.Services, []*model.Service{{
		Name: "envoy/edge/c", Capture: model.CaptureNever, Ports: []model.Port{{Number: 443, Protocol: model.HTTP2}},
		Endpoints: []model.Endpoint{{Hostname: "api.example", Port: 443}},
		DNS:       model.DNSOptions{Family: model.PreferIPv6, FirstOnly: true, Refresh: time.Second},
		Policy: model.TrafficPolicy{
			Balancer: &model.Balancer{Algorithm: model.RingHash, MinRingSize: 64, Locality: &model.LocalityPolicy{Disabled: true}},
			Pool: &model.Pool{
				Limits:         model.Limits{MaxConnections: 1024, MaxPending: 1024, MaxRequests: 1024, MaxRetries: 3},
				High:           model.Limits{MaxConnections: 1024, MaxPending: 1024, MaxRequests: 7, MaxRetries: 3},
				ConnectTimeout: 250 * time.Millisecond, StreamIdleTimeout: -1, MaxRequestsPerConnection: 9, Upstream: model.Version2,
			},
			Outlier: &model.Outlier{
				Consecutive5xx: 2, ConsecutiveGateway: 5, Interval: 10 * time.Second, BaseEjection: 30 * time.Second,
				MaxEjectionPercent: 10, MinHealthPercent: 50,
			},
			TLS: &model.ClientTLS{
				Mode: model.Originate, SNI: "api.example", Credential: model.Credential{CA: model.PEM{File: "/ca"}},
				TLSParameters: model.TLSParameters{
					ALPN: []string{"h2", "http/1.1"}, SubjectAltNames: []string{"api.example"},
					CipherSuites: []uint16{tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256},
				},
			},
		},
	}})
}

func TestClusterNamesNeverCollide(t *testing.T) {
	text := withCluster(oneHost)
	cfg, _ := reader.MustLoad(t, rt.Files{"a/envoy.yaml": text, "b/envoy.yaml": text + "\n---\n" + text, "c.yaml": strings.ReplaceAll(withRoute("prefix: /, cluster: Blue"), "green", "blue")})
	var names []string
	for _, s := range cfg.Services {
		names = append(names, s.Name)
	}
	rt.Equal(t, "names", names, []string{"envoy/envoy/c", "envoy/b.envoy/c", "envoy/b.envoy~2/c", "envoy/c/blue", "envoy/c/blue~2"})
}

var tcpListener = withListener(`bind_to_port: false, filters: [{name: tcp_proxy, config: {stat_prefix: db, route_config: {routes: [
  {cluster: green, source_ip_list: [10.8.1.1/16], destination_ports: "80, 90-99"}]}}}]`)

func TestTCPProxy(t *testing.T) {
	cfg, _ := reader.MustLoad(t, rt.Files{"edge.yaml": tcpListener + "runtime: {symlink_root: /rt, subdirectory: a, override_subdirectory: b}"})
	rt.Equal(t, "runtime", cfg.RuntimeTrees, []model.RuntimeTree{{Root: "/rt", Subdirectory: "a", Override: "b"}})
	rt.Equal(t, "listeners", cfg.Listeners, []*model.Listener{{
		Name: "db", Address: netip.MustParseAddrPort("10.9.0.1:5000"),
		Streams: []*model.StreamRoute{{
			Matches: []model.StreamMatch{{
				SourceSubnets:    []netip.Prefix{netip.MustParsePrefix("10.8.0.0/16")},
				DestinationPorts: []model.PortRange{{First: 80, Last: 80}, {First: 90, Last: 99}},
			}},
			Destinations: []model.WeightedDestination{to(green, 100)},
		}},
	}})
}

func TestClientAuthentication(t *testing.T) {
	for fields, want := range map[string]model.ClientAuth{
		"":                  model.NoClientCertificate,
		"ca_cert_file: /ca": model.OptionalClientCertificate,
		"ca_cert_file: /ca, require_client_certificate: true":                     model.RequiredClientCertificate,
		"ca_cert_file: /ca, verify_subject_alt_name: [a]":                         model.RequiredClientCertificate,
		"ca_cert_file: /ca, verify_certificate_hash: " + strings.Repeat("ab", 32): model.RequiredClientCertificate,
	} {
		cfg, _ := reader.MustLoad(t, rt.Files{"e.yaml": withListener("filters: [], ssl_context: {cert_chain_file: /c, private_key_file: /k, " + fields + "}")})
		rt.Equal(t, fields, cfg.Listeners[0].TLS.ClientAuth, want)
	}
}

func TestOriginalDestinationCannotLoop(t *testing.T) {
	bound := strings.Replace(withRoute("prefix: /, cluster: green"), `type: static, lb_type: ring_hash, connect_timeout_ms: 100, hosts: [{url: "tcp://10.0.0.2:82"}]`,
		"type: original_dst, lb_type: original_dst_lb, connect_timeout_ms: 1", 1)
	for text, want := range map[string]bool{bound: false, strings.Replace(bound, "  filters:", "  bind_to_port: false\n  filters:", 1): true} {
		cfg, _ := reader.MustLoad(t, rt.Files{"edge.yaml": text})
		host := cfg.Listeners[0].VirtualHosts[0].Routes[0].Destinations[0].Host
		i := slices.IndexFunc(cfg.Services, func(s *model.Service) bool { return s.Name == host })
		rt.Equal(t, "passes through", cfg.Services[i].Passthrough, want)
	}
}

const bareTable = `internal_only_headers: [x-staff]
virtual_hosts:
- {name: admin, domains: ["cart:9000"], routes: [{prefix: /, cluster: green, headers: [{name: x-staff}]}]}
- {name: rest, domains: ["*"], routes: [{prefix: /a, cluster: cart}]}
`

var cart = &model.Service{Name: "cart.default.svc.cluster.local", Namespace: "default", Ports: []model.Port{{Number: 80, Protocol: model.HTTP1}}}

func TestTableForAListener(t *testing.T) {
	edge := withManager("use_remote_address: true, generate_request_id: false, idle_timeout_s: 5, rds: {route_config_name: cart}, filters: [" + router + "]")
	cfg, _ := reader.MustLoad(t, rt.Files{"z/edge.yaml": edge, "z/cart.yaml": bareTable}, cart)
	l := cfg.Listeners[0]
	rt.Equal(t, "options", l.HTTP, &model.HTTPOptions{
		PortInHost: true, AllowInternal: true, Edge: true, NoRequestID: true, IdleTimeout: 5 * time.Second, InternalOnlyHeaders: []string{"x-staff"},
	})
	rt.Equal(t, "a cluster", l.VirtualHosts[0].Routes[0].Destinations[0].Host, green)
	rt.Equal(t, "a service", l.VirtualHosts[1].Routes[0].Destinations[0].Host, cart.Name)
	rt.Equal(t, "rules of services", cfg.RouteSets, nil)

	_, diags := reader.MustLoad(t, rt.Files{"edge.yaml": edge})
	rt.Says(t, diags, model.Warning, `no route table "cart"`)
}

func TestTableForServices(t *testing.T) {
	cfg, diags := reader.MustLoad(t, rt.Files{"cart.yaml": bareTable}, cart)
	rt.Says(t, diags, model.Warning, "internal_only_headers")
	rt.Equal(t, "hosts", cfg.RouteSets[0].Hosts, []string{cart.Name})
	type row struct {
		Name string
		Port uint16
	}
	var rows []row
	for _, route := range cfg.RouteSets[0].HTTP {
		rows = append(rows, row{route.Name, route.Matches[0].Port})
	}
	rt.Equal(t, "routes", rows, []row{{"unmatched", 9000}, {"rest[0]", 0}, {"unmatched", 0}})

	cfg, diags = reader.MustLoad(t, rt.Files{"other.yaml": `virtual_hosts: [{name: a, domains: ["*"], routes: []}]`}, cart)
	rt.Equal(t, "a star alone", cfg.RouteSets, nil)
	rt.Says(t, diags, model.Warning, "applies to nothing")
}

func TestDiscoveredClusterUsesALoadedService(t *testing.T) {
	text := strings.Replace(withRoute("prefix: /, cluster: Blue"), `type: static, lb_type: round_robin, connect_timeout_ms: 100, hosts: [{url: "tcp://10.0.0.1:81"}]`,
		"type: sds, lb_type: random, connect_timeout_ms: 1, service_name: 'cart|web|v=2'", 1)
	cfg, _ := reader.MustLoad(t, rt.Files{"edge.yaml": text}, cart)
	d := cfg.Listeners[0].VirtualHosts[0].Routes[0].Destinations[0]
	rt.Equal(t, "destination", []string{d.Host, d.PortName, d.Labels.String(), d.Policy.Balancer.Algorithm.String()}, []string{cart.Name, "web", "v=2", "random"})
}

const descriptors = `domain: d
descriptors:
- {key: a, value: 1, rate_limit: {unlimited: true}}
- {key: a, descriptors: [{key: b, shadow_mode: true, rate_limit: {unit: MINUTE, requests_per_unit: 0}}]}
`

func TestDescriptorFile(t *testing.T) {
	cfg, _ := reader.MustLoad(t, rt.Files{"limits.yaml": descriptors})
	rt.Equal(t, "domains", cfg.RateLimits, []*model.RateLimitDomain{{Name: "d", Descriptors: []*model.RateLimitDescriptor{
		{Key: "a", Value: "1"}, {Key: "a", Children: []*model.RateLimitDescriptor{{Key: "b", Shadow: true, Unit: time.Minute}}},
	}}})
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		withRoute("cluster: green"):                                                                                           `"prefix" "path" "regex"`,
		withRoute("prefix: /, regex: /, cluster: green"):                                                                      "prefix and regex",
		withRoute("prefix: /, cluster: green, cluster_header: x"):                                                             "cluster and cluster_header",
		withRoute("prefix: /, cluster: green, path_redirect: /"):                                                              "cannot also have cluster",
		withRoute("prefix: /, use_websocket: true, path_redirect: /"):                                                         "use_websocket",
		withRoute("prefix: /, cluster: gren"):                                                                                 `did you mean "green"`,
		withRoute("prefix: /, cluster: green, shadow: {cluster: x}"):                                                          `shadow.cluster: there is no cluster "x"`,
		withRoute("regex: '(', cluster: green"):                                                                               "not a valid regex",
		withRoute("prefix: /, cluster: green, timeout: 1"):                                                                    `did you mean "timeout_ms"`,
		withRoute("prefix: /, cluster: green, retry_policy: {}"):                                                              "retry_on",
		withRoute(`prefix: /, cluster: green, host_rewrite: "a\nb"`):                                                          "not a host",
		withRoute(`prefix: /, cluster: green, prefix_rewrite: "/ x"`):                                                         "percent-encode",
		withRoute("prefix: /, cluster: green, host_rewrite: a, auto_host_rewrite: true"):                                      "exclude each other",
		withRoute("prefix: /, cluster: green, request_headers_to_add: [{key: a, value: '%X%'}]"):                              "unknown placeholder",
		withRoute("prefix: /, weighted_clusters: {clusters: [{name: green, weight: 99}]}"):                                    "add up to 99",
		withHost("routes: []", "{name: lua, config: {}}, "+router):                                                            "could admit",
		withHost("routes: []", "{name: cors, config: {}}"):                                                                    "without the router",
		withListener("filters: [{name: client_ssl_auth, config: {}}]"):                                                        "could admit",
		withListener("filters: [], ssl_context: {cert_chain_file: c, private_key_file: k, require_client_certificate: true}"): "ca_cert_file",
		withCluster(oneHost + "ssl_context: {verify_subject_alt_name: [a]}"):                                                  "ca_cert_file",
		withCluster("type: static, lb_type: random, hosts: [{url: 'tcp://a.example:80'}]"):                                    "strict_dns",
		withCluster("type: original_dst, lb_type: random"):                                                                    "original_dst_lb",
		withCluster(oneHost+"ssl_context: {}") + "\nrate_limit_service: {type: grpc_service, config: {cluster_name: c}}":      "without TLS",
		strings.Replace(tcpListener, "90-99", "99-90", 1):                                                                     "99-90",
		"virtual_hosts: [{name: a, domains: [x, X], routes: []}]":                                                             "also listed",
		"{domain: d, descriptors: [{key: a}, {key: a}]}":                                                                      "merge the two",
		"{domain: d, descriptors: [{key: a, rate_limit: {unit: eon, requests_per_unit: 1}}]}":                                 "eon",
	} {
		_, diags := reader.Load(t, rt.Files{"edge.yaml": text})
		rt.Says(t, diags, model.Error, want)
	}
}

func TestLaterAPIsAreLeftToTheirReader(t *testing.T) {
	for _, text := range []string{
		"{static_resources: {listeners: []}, admin: {}}",
		"{name: r, virtual_hosts: [{routes: [{match: {prefix: /}, route: {cluster: a}}]}]}",
		"resources: [{'@type': type.googleapis.com/envoy.config.cluster.v3.Cluster}]",
	} {
		_, diags := reader.Load(t, rt.Files{"envoy.yaml": text})
		rt.Says(t, diags, model.Error, "not claimed")
		rt.Equal(t, "messages", len(diags), 1)
	}
}

func TestIgnoredFieldsAreNamed(t *testing.T) {
	_, diags := reader.MustLoad(t, rt.Files{
		"a.yaml": withHost("routes: [], virtual_clusters: []", "{name: gzip, config: {}}, "+router) + "admin: {}",
		"b.yaml": withCluster(oneHost + "health_check: {}, ssl_context: {}, circuit_breakers: {default: {max_retries: 0}}"),
	})
	rt.Says(t, diags, model.Warning, "virtual_clusters", "gzip", "admin", "health_check", "not verified", "max_retries")
}

func TestManualExample(t *testing.T) {
	cfg, diags := reader.MustLoad(t, rt.Files{"front.yaml": rt.Example(t, "../../docs/envoy.md")})
	rt.Equal(t, "warnings", diags, nil)
	rt.Equal(t, "canary", cfg.Listeners[0].VirtualHosts[0].Routes[1].Destinations[1].Host, "envoy/front/canary")
}

func FuzzRead(f *testing.F) {
	for _, seed := range []string{fullCluster, tcpListener, bareTable, descriptors, withHost(limitedHost, router), rt.Example(f, "../../docs/envoy.md")} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, diags := reader.Load(t, rt.Files{"cart.yaml": text}, cart)
		for _, d := range diags {
			if d.File == "" || d.Message == "" {
				t.Errorf("a diagnostic lacks its file or message: %+v", d)
			}
		}
	})
}
