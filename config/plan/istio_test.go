package plan_test

import (
	"fmt"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
)

// clusterFor returns where the kernel sends a caller's connection to web.test.
func clusterFor(t *testing.T, p *plan.Plan, caller model.Caller) *plan.Cluster {
	t.Helper()
	return p.Clusters[plan.FirstMatch(configtest.Frontend(t, p, "10.0.0.1:80").Rules, &plan.Connection{Caller: caller}).Targets[0].Cluster]
}

func TestTargetPortUnderResolutionNone(t *testing.T) {
	p := build(t, resource("ServiceEntry", "web", "{hosts: [web.test], addresses: [10.0.0.1], ports: [{number: 80, protocol: TCP, targetPort: 9000}]}"))
	c := clusterFor(t, p, stranger)
	configtest.Equal(t, "cluster", fmt.Sprint(c.KernelAlgorithm, c.TargetPort), "passthrough 9000")
}

func TestStreamRulesOfSeveralSetsAddUp(t *testing.T) {
	set := func(name, host, match, subset string) string {
		return resource("VirtualService", name, fmt.Sprintf("{hosts: [%q], tcp: [{match: [%s], %s}]}", host, match, to(subset)))
	}
	p, diags := configtest.Load(config.Options{}, web("TCP"), subsets, set("first", "web.test", "{sourceNamespace: x}", "a"),
		set("second", "web.test", "{sourceNamespace: x}, {sourceNamespace: y}", "b"), set("any", "*.test", "{sourceNamespace: y}, {sourceNamespace: z}", "a"))
	for namespace, want := range map[string]string{"x": "a", "y": "b", "z": "a", "other": ""} {
		configtest.Equal(t, namespace, clusterFor(t, p, model.Caller{Namespace: namespace}).Subset, want)
	}
	if strings.Contains(fmt.Sprint(diags), "both claim") {
		t.Errorf("sets that both apply are reported as rivals: %v", diags)
	}
}

func TestAnUndeclaredPortIsSniffedForAPolicyOnRequests(t *testing.T) {
	for texts, want := range map[string]bool{
		policy("loadBalancer: {consistentHash: {httpHeaderName: x}}"):             true,
		policy("loadBalancer: {consistentHash: {httpCookie: {name: x}}}"):         true,
		policy("outlierDetection: {}"):                                            true,
		policy("connectionPool: {http: {h2UpgradePolicy: UPGRADE}}"):              true,
		policy("portLevelSettings: [{port: {number: 80}, outlierDetection: {}}]"): true,
		policy("portLevelSettings: [{port: {number: 81}, outlierDetection: {}}]"): false,
		policy("loadBalancer: {consistentHash: {useSourceIp: true}}"):             false,
		policy("connectionPool: {tcp: {maxConnections: 1}}"):                      false,
		policy("outlierDetection: {}") + rules("tcp: [{"+toWeb+"}]"):              false,
	} {
		server := configtest.Frontend(t, build(t, web(""), texts), "10.0.0.1:80").Server
		configtest.Equal(t, texts, server != nil && server.Sniff, want)
	}
}

func TestSubsetsSelectByPlace(t *testing.T) {
	objects := `{apiVersion: v1, kind: Service, metadata: {name: web}, spec: {clusterIP: 10.0.0.1, ports: [{name: tcp, port: 80}], selector: {app: web}}}`
	for i := 1; i <= 2; i++ {
		objects += fmt.Sprintf(`
---
{apiVersion: v1, kind: Pod, metadata: {name: p%d, labels: {app: web}}, spec: {nodeName: n%[1]d}, status: {podIP: 10.1.0.%[1]d}}
---
{apiVersion: v1, kind: Node, metadata: {name: n%[1]d, labels: {topology.kubernetes.io/region: r%[1]d, topology.kubernetes.io/zone: z%[1]d, topology.istio.io/subzone: s%[1]d}}}`, i)
	}
	for _, label := range []string{"topology.kubernetes.io/region: r2", "topology.kubernetes.io/zone: z2", "topology.istio.io/subzone: s2", "kubernetes.io/hostname: n2"} {
		p, diags := configtest.Load(config.Options{}, objects, resource("DestinationRule", "web", "{host: web, subsets: [{name: near, labels: {app: web, "+label+"}}]}"),
			resource("VirtualService", "web", "{hosts: [web], tcp: [{route: [{destination: {host: web, subset: near}}]}]}"))
		configtest.Equal(t, label, configtest.Endpoints(clusterFor(t, p, stranger)), "10.1.0.2:80")
		configtest.Equal(t, "diagnostics", len(diags), 0)
	}
}

var byLabels = policy("outlierDetection: {}, loadBalancer: {localityLbSetting: {failoverPriority: [tier, v]}}")

func TestFailoverPriorityRanksByTheCallersLabels(t *testing.T) {
	service := resource("ServiceEntry", "web", `{hosts: [web.test], addresses: [10.0.0.1], ports: [{number: 80, protocol: TCP}], resolution: STATIC, endpoints: [
  {address: 10.1.0.1, labels: {tier: gold, v: a}}, {address: 10.1.0.2, labels: {tier: gold, v: b}}, {address: 10.1.0.3, labels: {tier: tin, v: a}}]}`)
	plain := resource("DestinationRule", "plain, namespace: plain", "{host: web.test}")
	chosen := resource("DestinationRule", "chosen", "{host: web.test, workloadSelector: {matchLabels: {app: x}}}")
	p := build(t, service, byLabels, plain, chosen)
	const level = "10.1.0.1:80 10.1.0.2:80 10.1.0.3:80"
	for _, c := range []struct {
		namespace string
		labels    model.Labels
		want      string
	}{
		{"shop", model.Labels{"tier": "gold", "v": "b", "app": "x"}, "10.1.0.2:80 10.1.0.1:80@1 10.1.0.3:80@2"},
		{"default", model.Labels{"tier": "gold", "v": "c"}, "10.1.0.1:80 10.1.0.2:80 10.1.0.3:80@1"},
		{"shop", model.Labels{"tier": "tin"}, "10.1.0.3:80 10.1.0.1:80@1 10.1.0.2:80@1"},
		{"shop", model.Labels{"tier": "lead", "v": "a"}, level},
		{"plain", model.Labels{"tier": "gold", "v": "b"}, level},
		{"default", model.Labels{"tier": "gold", "v": "b", "app": "x"}, level},
	} {
		configtest.Equal(t, fmt.Sprint(c.namespace, c.labels), configtest.Endpoints(clusterFor(t, p, model.Caller{Namespace: c.namespace, Labels: c.labels})), c.want)
	}
}

func TestAnEndpointWithNewLabelsIsPreferredByItsCallers(t *testing.T) {
	service := resource("ServiceEntry", "web", "{hosts: [web.test], addresses: [10.0.0.1], ports: [{number: 80, protocol: TCP}], resolution: STATIC, %s}")
	pod := "{apiVersion: v1, kind: Pod, metadata: {name: p%d, labels: {app: web, tier: %s}}, status: {podIP: 10.1.0.%[1]d}}"
	listed := "endpoints: [{address: 10.1.0.1, labels: {tier: gold}}, {address: 10.1.0.2, labels: {tier: %s}}]"
	for name, inputs := range map[string]func(tier string) []string{
		"listed": func(tier string) []string { return []string{fmt.Sprintf(service, fmt.Sprintf(listed, tier)), byLabels} },
		"selected": func(tier string) []string {
			return []string{fmt.Sprintf(pod, 2, tier), fmt.Sprintf(pod, 1, "gold"), fmt.Sprintf(service, "workloadSelector: {labels: {app: web}}"), byLabels}
		},
	} {
		store := config.NewStore(config.Options{})
		for i, text := range inputs("gold") {
			store.Put(config.Input{Name: fmt.Sprint(i, ".yaml"), Data: []byte(text)})
		}
		store.Update()
		store.Put(config.Input{Name: "0.yaml", Data: []byte(inputs("tin")[0])})
		p := store.Update().Plan
		if p == nil {
			t.Fatalf("%s: no new plan was made", name)
		}
		configtest.Equal(t, name, configtest.Endpoints(clusterFor(t, p, model.Caller{Labels: model.Labels{"tier": "tin"}})), "10.1.0.2:80 10.1.0.1:80@1")
	}
}

func TestADestinationsOnlyPortIsNotItsOtherPorts(t *testing.T) {
	p, _ := config.Load(withDNS, config.Input{Name: "db.hcl", Data: []byte(`service { name = "db", address = "10.1.0.9", port = 80 }`)},
		config.Input{Name: "web.yaml", Data: []byte(entry("a", "TCP", "addresses: [10.0.0.2]") +
			resource("VirtualService", "a", "{hosts: [a.test], tcp: [{route: [{destination: {host: db.service.consul}}]}]}"))})
	configtest.Equal(t, "endpoints", configtest.Endpoints(p.Clusters[configtest.Frontend(t, p, "10.0.0.2:99").Rules[0].Targets[0].Cluster]), "10.1.0.9:80")
}
