package kube

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"shunt/daemon/admin"
	"shunt/test/kube/internal/cluster"
)

// agreesWithKubeProxy waits until both nodes' steered clients, and the nodes themselves through kube-proxy, reach these pods.
func (s *shop) agreesWithKubeProxy(t *testing.T, ip string, fromA, fromB []string) {
	t.Helper()
	for i, want := range [][]string{fromA, fromB} {
		await(t, s.clients[i], "http://"+ip, want...)
		await(t, s.clients[i], "http://"+ip+":90", want...)
		awaitKubeProxyOn(t, cluster.Nodes[i], "http://"+ip, want...)
	}
}

func TestTopologyHints(t *testing.T) {
	t.Parallel()
	s := newShop(t, "hints")
	v1, v2, both := []string{"v1"}, []string{"v2"}, []string{"v1", "v2"}
	for _, name := range []string{"web", "node", "manual"} {
		s.name(t, name)
	}
	web := strings.TrimPrefix(s.http, "http://")
	s.agreesWithKubeProxy(t, web, both, both)
	kubectl(t, "-n", s.ns, "annotate", "service", "web", "service.kubernetes.io/topology-mode=Auto")
	s.agreesWithKubeProxy(t, web, v1, v2)
	s.agreesWithKubeProxy(t, s.service(t, "node", "trafficDistribution: PreferSameNode")[0], v1, v2)

	// The controller never crosses zones when it need not, nor leaves one endpoint without a hint.
	apply(t, `{apiVersion: v1, kind: Service, metadata: {name: manual, namespace: %s},
 spec: {ports: [{name: main, port: 80, appProtocol: http}, {name: tcp, port: 90}]}}`, s.ns)
	manual := kubectl(t, "-n", s.ns, "get", "service", "manual", "-o", "jsonpath={.spec.clusterIP}")
	hint := func(forV1, forV2 string) {
		apply(t, `{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: manual, namespace: %s, labels: {kubernetes.io/service-name: manual}},
 addressType: IPv4, ports: [{name: main, port: 8080}, {name: tcp, port: 9090}],
 endpoints: [{addresses: [%s], zone: a, hints: {%s}}, {addresses: [%s], zone: b, hints: {%s}}]}`, s.ns, s.v1.Addresses[0], forV1, s.v2.Addresses[0], forV2)
	}
	hint("forZones: [{name: b}]", "forZones: [{name: a}]")
	s.agreesWithKubeProxy(t, manual, v2, v1)
	hint("forZones: [{name: b}]", "")
	s.agreesWithKubeProxy(t, manual, both, both)
	hint("forZones: [{name: b}]", "forZones: [{name: c}]")
	s.agreesWithKubeProxy(t, manual, both, v1)

	// A subset is served from afar rather than not at all.
	s.pin(t, "v2")
}

// steers checks whether each node steers an address.
func steers(t *testing.T, ip string, want bool) func() error {
	type service struct{ Address string }
	return func() error {
		for _, n := range cluster.Nodes {
			services, err := ask[[]service](t, n, admin.ServicesPath)
			got := slices.ContainsFunc(services, func(s service) bool {
				address, _ := netip.ParseAddrPort(s.Address)
				return address.Addr().String() == ip
			})
			if err != nil || got != want {
				return fmt.Errorf("node %s steers %s: %t, want %t (%w)", n.Name, ip, got, want, err)
			}
		}
		return nil
	}
}

func TestServiceProxyName(t *testing.T) {
	t.Parallel()
	s := newShop(t, "delegated")
	web := strings.TrimPrefix(s.http, "http://")
	delegate := func(proxy string) {
		kubectl(t, "-n", s.ns, "label", "--overwrite", "service", "web", "service.kubernetes.io/service-proxy-name="+proxy)
	}
	delegate("shunt")
	eventually(t, s.allReach("v1", "v2"))

	rule := s.route(t, "http: [{route: [{destination: {host: web}}]}]")
	delegate("other")
	awaitDiagnostic(t, cluster.A, rule, "leaves it to another proxy")
	eventually(t, steers(t, web, false))

	kubectl(t, "-n", s.ns, "label", "service", "web", "service.kubernetes.io/service-proxy-name-")
	eventually(t, steers(t, web, true))
}

// With NodeLocal DNSCache, the cluster's DNS address is answered on each node, so it must be left as it was dialled.
func TestAllServicesButClusterDNS(t *testing.T) {
	s := newShop(t, "all")
	helm(t, "upgrade", chart, "--reuse-values", "--set=services=all,extraArgs={--dns}")
	awaitShunt(t)
	eventually(t, s.allReach("v1", "v2"))
	must(t, steers(t, kubectl(t, "-n", "kube-system", "get", "service", "kube-dns", "-o", "jsonpath={.spec.clusterIP}"), false)())
	// shunt knows no name of a pod's address, so only the resolver can answer this one.
	await(t, s.clients[0], fmt.Sprintf("http://%s.%s.pod.cluster.local.:8080", strings.ReplaceAll(s.v2.Addresses[0], ".", "-"), s.ns), "v2")
}
