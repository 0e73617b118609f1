package inspect

import (
	"fmt"
	"testing"

	"shunt/config"
)

const faultyShare = `
static_resources:
  clusters: [{name: a}, {name: b}]
  listeners:
  - address: {socket_address: {address: 0.0.0.0, port_value: 80}}
    filter_chains:
    - filters:
      - typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
          http_filters: [{name: envoy.filters.http.fault}, {name: envoy.filters.http.router}]
          route_config:
            virtual_hosts:
            - domains: ["*"]
              routes:
              - match: {prefix: /}
                route:
                  weighted_clusters:
                    clusters:
                    - {name: a, weight: 1}
                    - name: b
                      weight: 1
                      typed_per_filter_config:
                        envoy.filters.http.fault:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.fault.v3.HTTPFault
                          abort: {http_status: 503, percentage: {numerator: 50}}
`

func TestAShareHasItsOwnFaults(t *testing.T) {
	p, diagnostics := config.Load(config.Options{}, config.Input{Name: "edge.yaml", Data: []byte(faultyShare)})
	q, err := ParseTarget("http://app.test/")
	if q.Gateway = true; err != nil || diagnostics.HasErrors() {
		t.Fatal(err, diagnostics)
	}
	const want = "[abort 50% of requests to envoy/edge/b with 503]"
	if got := fmt.Sprint(View{Plan: p}.Explain(q).Faults); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
