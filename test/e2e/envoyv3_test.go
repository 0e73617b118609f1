package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"shunt/test/harness"
)

func TestEnvoyV3FollowsTheFilesThatItNames(t *testing.T) {
	n := harness.New(t)
	n.TCP("one", "127.0.0.1:8081")
	n.TCP("two", "127.0.0.1:8082")
	outside := filepath.Join(n.Dir, "eds.yaml")
	assign := func(port int) {
		text := fmt.Sprintf(`resources: [{"@type": type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment, cluster_name: a,
  endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: %d}}}}]}]}]`, port)
		harness.Must(t, os.WriteFile(outside+".new", []byte(text), 0o644))
		harness.Must(t, os.Rename(outside+".new", outside))
	}
	assign(8081)
	bootstrap := `static_resources:
  listeners:
  - address: {socket_address: {address: 10.96.0.10, port_value: 80}}
    bind_to_port: false
    filter_chains: &relay
    - filters: [{typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy, cluster: a}}]
  - {address: {socket_address: {address: 0.0.0.0, port_value: 9000}}, filter_chains: *relay}
  - {address: {socket_address: {address: "::", port_value: 9000}}, filter_chains: *relay}
  clusters:
  - {name: a, type: EDS, eds_cluster_config: {eds_config: {path_config_source: {path: ` + outside + `}}}}
`
	n.Write("envoy.yaml", bootstrap)
	daemon := n.Start()
	c := n.Client()
	urls := []string{"tcp://10.96.0.10:80", "tcp://127.0.0.1:9000", "tcp://[::1]:9000"}
	for _, url := range urls {
		c.Expect(url, "one")
	}
	assign(8082)
	for _, url := range urls {
		c.Await(url, "two")
	}

	// The next daemon finds the last good versions of files that are broken meanwhile.
	daemon.End(syscall.SIGTERM)
	harness.Must(t, os.WriteFile(outside, []byte("resources: ["), 0o644))
	n.Write("envoy.yaml", bootstrap+"]")
	n.Start()
	for _, url := range urls {
		c.Await(url, "two")
	}
}
