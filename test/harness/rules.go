package harness

import (
	"fmt"
	"strings"
)

// Service returns the ServiceEntry NAME.test, on port 80 of an address. Its endpoints are on port 8080.
func Service(name, address, protocol string, endpoints ...string) string {
	var list []string
	for _, endpoint := range endpoints {
		list = append(list, fmt.Sprintf("{address: %q, labels: {at: %[1]q}}", endpoint))
	}
	return Istio("ServiceEntry", name, fmt.Sprintf(
		"{hosts: [%s.test], addresses: [%q], ports: [{number: 80, name: main, protocol: %s, targetPort: 8080}], resolution: STATIC, endpoints: [%s]}",
		name, address, protocol, strings.Join(list, ", ")))
}

// Istio returns a document with a spec.
func Istio(kind, name, spec string) string {
	return fmt.Sprintf("---\napiVersion: networking.istio.io/v1\nkind: %s\nmetadata: {name: %s}\nspec: %s\n", kind, name, spec)
}

// Gateway returns an Envoy configuration that opens an address, and sends its HTTP requests to a backend.
func Gateway(address, backend string) string {
	return fmt.Sprintf(`listeners:
  - address: tcp://%s
    filters:
      - name: http_connection_manager
        config:
          codec_type: auto
          stat_prefix: front
          route_config: {virtual_hosts: [{name: all, domains: ["*"], routes: [{prefix: /, cluster: backend, timeout_ms: 0}]}]}
          filters: [{name: router, config: {}}]
cluster_manager:
  clusters: [{name: backend, type: static, lb_type: round_robin, connect_timeout_ms: 60000, hosts: [{url: "tcp://%s"}]}]
`, address, backend)
}

// The URLs of Shop.
const (
	Web   = "http://10.96.0.1"
	WebH2 = "h2c://10.96.0.1"
	DB    = "tcp://10.96.0.2"
)

// StartShop starts the backends of Shop, named v1, v2 and v3.
func (n *Network) StartShop() {
	for version := 1; version <= 3; version++ {
		n.HTTP(fmt.Sprint("v", version), fmt.Sprintf("10.1.0.%d:8080", version))
		n.TCP(fmt.Sprint("v", version), fmt.Sprintf("10.2.0.%d:8080", version))
	}
}

// Shop returns an HTTP service and a TCP service that lead to version 1 or 2.
// The routes of either version, with the subsets of the other, would lead to v3.
func Shop(version int) (text string) {
	for i, s := range []struct{ name, protocol, section string }{{"web", "HTTP", "http"}, {"db", "TCP", "tcp"}} {
		at := func(version int) string { return fmt.Sprintf("10.%d.0.%d", i+1, version) }
		text += Service(s.name, fmt.Sprint("10.96.0.", i+1), s.protocol, at(1), at(2), at(3)) +
			Istio("DestinationRule", s.name, fmt.Sprintf("{host: %s.test, subsets: [{name: s%d, labels: {at: %s}}, {name: s%d, labels: {at: %s}}]}",
				s.name, version, at(version), 3-version, at(3))) +
			Istio("VirtualService", s.name, fmt.Sprintf("{hosts: [%s.test], %s: [{route: [{destination: {host: %[1]s.test, subset: s%[3]d}}]}]}",
				s.name, s.section, version))
	}
	return text
}
