package e2e

import (
	"net/http"
	"sync/atomic"
	"testing"

	"shunt/test/harness"
)

// checkedEnvoy leads UDP, and HTTP under a limit, to an endpoint that DNS gives, with another to fail over to.
const checkedEnvoy = `static_resources:
  listeners:
  - name: datagrams
    address: {socket_address: {protocol: UDP, address: 0.0.0.0, port_value: 5300}}
    listener_filters:
    - name: envoy.filters.udp_listener.udp_proxy
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.filters.udp.udp_proxy.v3.UdpProxyConfig
        stat_prefix: udp
        cluster: app
  - name: web
    address: {socket_address: {address: 10.5.0.1, port_value: 8000}}
    filter_chains:
    - filters:
      - name: envoy.filters.network.http_connection_manager
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
          stat_prefix: web
          route_config:
            virtual_hosts:
            - name: all
              domains: ["*"]
              routes:
              - match: {prefix: /limited}
                direct_response: {status: 204}
                typed_per_filter_config:
                  envoy.filters.http.local_ratelimit:
                    "@type": type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit
                    stat_prefix: limit
                    token_bucket: {max_tokens: 2, fill_interval: 3600s}
                    filter_enabled: {default_value: {numerator: 100}}
                    filter_enforced: {default_value: {numerator: 100}}
              - {match: {prefix: /}, route: {cluster: app, timeout: 0s}}
          http_filters:
          - name: envoy.filters.http.local_ratelimit
            typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit, stat_prefix: limit}
          - name: envoy.filters.http.router
            typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router}
  clusters:
  - name: app
    type: STRICT_DNS
    dns_lookup_family: V4_ONLY
    connect_timeout: 60s
    health_checks:
    - {timeout: 60s, interval: 0.05s, healthy_threshold: 1, unhealthy_threshold: 1, http_health_check: {path: /}}
    load_assignment:
      cluster_name: app
      endpoints:
      - lb_endpoints:
        - endpoint: {address: {socket_address: {address: localhost, port_value: 8080}}, health_check_config: {port_value: 9000}}
      - priority: 1
        lb_endpoints:
        - endpoint: {address: {socket_address: {address: 10.1.0.2, port_value: 8080}}}
`

func TestEnvoysChecksLimitsAndUDPListener(t *testing.T) {
	const web, datagrams = "http://10.5.0.1:8000", "udp://10.5.0.1:5300"
	n := harness.New(t)
	for name, address := range map[string]string{"first": "127.0.0.1:8080", "second": "10.1.0.2:8080"} {
		n.HTTP(name, address)
		n.UDP(name, address)
	}
	var sick atomic.Bool
	n.Serve("127.0.0.1:9000", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if sick.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	n.Write("envoy.yaml", checkedEnvoy)
	daemon := n.Start()
	c := n.Bystander()
	c.Await(web, "first")
	c.Await(datagrams, "first")
	contains(t, n.Shunt("explain", "--gateway", datagrams), "127.0.0.1:8080")
	contains(t, n.Shunt("explain", "--gateway", web+"/limited"), "admits 2 at once")

	first := c.Send(harness.Request{URL: web + "/limited", Times: 3})
	n.Apply("other.yaml", harness.Service("other", "10.96.0.9", "TCP", "10.1.0.2"))
	if second := c.Send(harness.Request{URL: web + "/limited"}); first.Answers["204"] != 2 || !second.Only("429") {
		t.Errorf("two tokens gave %v, and after a change of rules %v", first.Answers, second.Answers)
	}

	sick.Store(true)
	c.Await(web, "second")
	c.Await(datagrams, "second")
	n.AwaitMetric(`shunt_udp_datagrams_total{address="0.0.0.0:5300",result="answered"}`, harness.Positive)

	load := n.Bystander().Load(harness.Request{URL: datagrams, Reuse: true})
	n.Start()
	daemon.Succeeds()
	load.Stop("second")
}
