package kube_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
)

// hinted is an endpoint at 10.1.0.n, with hints unless they are empty.
func hinted(n int, node, zone, more string) string {
	list := func(name string) string {
		if name == "" {
			return "[]"
		}
		return "[{name: " + name + "}]"
	}
	return fmt.Sprintf("{addresses: [10.1.0.%d], hints: {forNodes: %s, forZones: %s}, %s}, ", n, list(node), list(zone), more)
}

func TestHints(t *testing.T) {
	const (
		draining   = "conditions: {ready: false, serving: true, terminating: true}"
		controller = "web, endpointslice.kubernetes.io/managed-by: endpointslice-controller.k8s.io}"
		inZones    = "{addresses: [10.1.0.1], zone: a}, {addresses: [10.1.0.2], zone: b}"
	)
	// The hints send this zone's traffic to an endpoint in the other.
	crossed := endpoints(hinted(1, "", "b", "zone: a") + hinted(2, "", "a", "zone: b"))
	policy := func(text string) string {
		return configtest.Istio("DestinationRule", "web", "{host: web, trafficPolicy: {"+text+"}}")
	}
	for name, c := range map[string]struct {
		spec  string
		texts []string
		want  string
	}{
		"zones":                    {"", []string{crossed}, "2 1@1"},
		"over trafficDistribution": {"trafficDistribution: PreferSameZone", []string{crossed}, "2 1@1"},
		"one has no hint":          {"trafficDistribution: PreferSameZone", []string{endpoints(hinted(1, "", "a", "zone: a") + hinted(2, "", "", "zone: b"))}, "1 2"},
		"none is for this zone":    {"", []string{endpoints(hinted(1, "", "b", "") + hinted(2, "", "c", ""))}, "1 2"},
		"only ready ones count": {"", []string{endpoints(hinted(1, "", "a", "") + hinted(2, "", "b", "") + hinted(3, "", "", draining) +
			hinted(4, "", "", "conditions: {ready: false}"))}, "1 2@1 3@2"},
		"the one for here drains": {"", []string{endpoints(hinted(1, "", "a", draining) + hinted(2, "", "b", "") + hinted(3, "", "b", draining))}, "2 1@1 3@1"},
		"nodes":                   {"", []string{endpoints(hinted(1, "far", "b", "") + hinted(2, "near", "a", "") + hinted(3, "here", "b", ""))}, "3 2@1 1@2"},
		"none is for this node":   {"", []string{endpoints(hinted(1, "far", "b", "") + hinted(2, "near", "a", ""))}, "2 1@1"},
		"one has no node hint":    {"", []string{endpoints(hinted(1, "here", "a", "") + hinted(2, "", "a", "") + hinted(3, "far", "b", ""))}, "1 2 3@1"},
		"the controller gave none": {"trafficDistribution: PreferSameZone",
			[]string{strings.Replace(endpoints(inZones), "web}", controller, 1)}, "1 2"},
		"internalTrafficPolicy": {"internalTrafficPolicy: Local",
			[]string{endpoints(hinted(1, "", "b", "nodeName: here") + hinted(2, "", "a", "nodeName: here") + hinted(3, "", "a", "nodeName: near"))}, "1 2"},
		"another family has none": {"", []string{crossed, slice("b", "IPv6", "{name: main, port: 8080}", "{addresses: ['fd01::1']}")}, "2 [fd01::1] 1@1"},
		"another port has none": {"", []string{slice("a", "IPv4", "{name: main, port: 8080}, {name: other, port: 1}", hinted(1, "", "b", "")+hinted(2, "", "a", "")),
			slice("b", "IPv4", "{name: other, port: 1}", hinted(3, "", "", ""))}, "2 1@1"},
		"outlier detection alone": {"", []string{crossed, policy("outlierDetection: {}")}, "2 1@1"},
		"a rule's failover":       {"", []string{crossed, policy("outlierDetection: {}, loadBalancer: {localityLbSetting: {enabled: true}}")}, "1 2@1"},
		"a rule's distribution": {"", []string{crossed,
			policy("loadBalancer: {localityLbSetting: {distribute: [{from: '*', to: {'*/a': 50, '*/b': 50}}]}}")}, "1 2"},
	} {
		p := configtest.Plan(t, config.Options{NodeName: "here"}, append(c.texts, service(plain+", "+c.spec), node("here", "a"))...)
		got := strings.NewReplacer("10.1.0.", "", ":8080", "").Replace(configtest.Endpoints(p.Clusters[web+":80"]))
		configtest.Equal(t, name, got, c.want)
	}
}

func TestHintsNeverEmptyASubset(t *testing.T) {
	p := configtest.Plan(t, config.Options{NodeName: "here"}, service(plain), node("here", "a"), pod("name: p", "", ""),
		endpoints(hinted(1, "", "a", "")+hinted(2, "", "b", "targetRef: {name: p}")),
		configtest.Istio("DestinationRule", "web", "{host: web, subsets: [{name: one, labels: {app: web}}]}"),
		configtest.Istio("VirtualService", "web", "{hosts: [web], tcp: [{route: [{destination: {host: web, subset: one}}]}]}"))
	configtest.Equal(t, "the subset", configtest.Endpoints(p.Clusters[web+":80/one"]), "10.1.0.2:8080")
}

func TestServicesThatAreLeftToOthers(t *testing.T) {
	const label = "labels: {service.kubernetes.io/service-proxy-name: "
	for name, c := range map[string]struct {
		metadata, host string
		all, steered   bool
		warning        string
	}{
		"another proxy's":                  {metadata: label + "other}", all: true},
		"an unnamed proxy's":               {metadata: label + "''}", all: true},
		"another proxy's, named":           {metadata: label + "other}", host: "dns", warning: "leaves it to another proxy"},
		"another proxy's, covered":         {metadata: label + "other}", host: "'*.local'"},
		"another proxy's, to be encrypted": {metadata: label + "other}", host: "'*.local', trafficPolicy: {tls: {mode: SIMPLE}}", warning: "leaves it to another proxy"},
		"shunt's":                          {metadata: label + "shunt}", steered: true},
		"cluster DNS":                      {metadata: "namespace: kube-system", all: true},
		"cluster DNS, covered":             {metadata: "namespace: kube-system", host: "'*.local'"},
		"cluster DNS, named":               {metadata: "namespace: kube-system", host: "dns.kube-system.svc.cluster.local", steered: true},
		"another DNS server":               {all: true, steered: true},
	} {
		inputs := []config.Input{{Name: "service", FromAPI: true, Data: []byte("{apiVersion: v1, kind: Service, metadata: {name: dns, " + c.metadata +
			"}, spec: {clusterIP: 10.0.0.10, ports: [{name: u, port: 53, protocol: UDP}, {name: t, port: 53}]}}")}}
		if c.host != "" {
			inputs = append(inputs, config.Input{Name: "rule", Data: []byte(configtest.Istio("DestinationRule", "r", "{host: "+c.host+"}"))})
		}
		p, diags := config.Load(config.Options{AllServices: c.all, AssignAddresses: true}, inputs...)
		for _, transport := range []model.Transport{model.TCP, model.UDP} {
			configtest.Equal(t, name, p.Frontend(transport, netip.MustParseAddrPort("10.0.0.10:53")) != nil, c.steered)
		}
		if c.warning != "" {
			configtest.Says(t, diags, model.Warning, c.warning)
		} else {
			configtest.Equal(t, name, diags, nil)
		}
	}
}
