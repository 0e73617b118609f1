package kube_test

import (
	"fmt"
	"net/netip"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
)

const (
	web   = "web.default.svc.cluster.local"
	plain = "clusterIP: 10.0.0.1, ports: [{name: main, port: 80}]"
)

func service(spec string) string {
	return "{apiVersion: v1, kind: Service, metadata: {name: web}, spec: {" + spec + "}}"
}

func slice(name, family, ports, endpoints string) string {
	return fmt.Sprintf("{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: %s, labels: {kubernetes.io/service-name: web}}, "+
		"addressType: %s, ports: [%s], endpoints: [%s]}", name, family, ports, endpoints)
}

func endpoints(list string) string { return slice("a", "IPv4", "{name: main, port: 8080}", list) }

func pod(metadata, spec, status string) string {
	return "{apiVersion: v1, kind: Pod, metadata: {labels: {app: web}, " + metadata + "}, spec: {" + spec + "}, status: {" + status + "}}"
}

func node(name, zone string) string {
	return "{apiVersion: v1, kind: Node, metadata: {name: " + name + ", labels: {topology.kubernetes.io/zone: " + zone + "}}}"
}

func TestEndpoints(t *testing.T) {
	const (
		selecting = "clusterIP: 10.0.0.1, selector: {app: web}, "
		onNodes   = "{addresses: [10.1.0.1], nodeName: far}, {addresses: [10.1.0.2], nodeName: near}, {addresses: [10.1.0.3], nodeName: here}"
		legacy    = "{apiVersion: v1, kind: Endpoints, metadata: {name: web}, subsets: [{addresses: [{ip: 10.1.0.8}], " +
			"notReadyAddresses: [{ip: 10.1.0.9}], ports: [{name: main, port: 81}]}]}"
	)
	nodes := node("here", "a") + "\n---\n" + node("near", "a") + "\n---\n" + node("far", "b")
	for name, c := range map[string]struct {
		texts []string
		want  string
	}{
		"a slice's port is found by name": {[]string{service(plain),
			slice("a", "IPv4", "{name: other, port: 1}, {name: main, port: 2}", "{addresses: [10.1.0.1]}"),
			slice("b", "IPv4", "{name: other, port: 1}", "{addresses: [10.1.0.2]}")}, "10.1.0.1:2"},
		"a target port by number": {[]string{service(selecting + "ports: [{name: main, port: 80, targetPort: 81}]"),
			pod("name: a", "containers: [{ports: [{name: main, containerPort: 9}]}]", "podIP: 10.1.0.1")}, "10.1.0.1:81"},
		"a target port by name": {[]string{service(selecting + "ports: [{port: 80, targetPort: api}]"),
			pod("name: a", "containers: [{ports: [{name: api, containerPort: 9}]}]", "podIP: 10.1.0.1"), pod("name: b", "", "podIP: 10.1.0.2")}, "10.1.0.1:9"},
		"pods that are not ready": {[]string{service(selecting + "ports: [{port: 80}]"), pod("name: a", "", "podIP: 10.1.0.1"),
			pod("name: b", "", "podIP: 10.1.0.2, conditions: [{type: Ready, status: 'False'}]"), pod("name: c", "", "podIP: 10.1.0.3, phase: Succeeded"),
			pod("name: d, deletionTimestamp: '2024-01-01T00:00:00Z'", "", "podIP: 10.1.0.4"), pod("name: e, namespace: other", "", "podIP: 10.1.0.5")}, "10.1.0.1:80"},
		"terminating endpoints come last": {[]string{service(plain), endpoints(
			"{addresses: [10.1.0.1], conditions: {ready: false, serving: true, terminating: true}}, {addresses: [10.1.0.2], conditions: {ready: false}}, " +
				"{addresses: [10.1.0.3], conditions: {ready: false, serving: false, terminating: true}}, {addresses: [10.1.0.4]}")}, "10.1.0.4:8080 10.1.0.1:8080@1"},
		"an address in two slices": {[]string{service(plain), endpoints("{addresses: [10.1.0.1]}"),
			slice("b", "IPv4", "{name: main, port: 8080}", "{addresses: [10.1.0.1]}")}, "10.1.0.1:8080"},
		"Endpoints alone":          {[]string{service(plain), legacy}, "10.1.0.8:81"},
		"Endpoints beside a slice": {[]string{service(plain), legacy, endpoints("{addresses: [10.1.0.1]}")}, "10.1.0.1:8080"},
		"internalTrafficPolicy":    {[]string{service(plain + ", internalTrafficPolicy: Local"), endpoints(onNodes)}, "10.1.0.3:8080"},
		"PreferSameZone": {[]string{service(plain + ", trafficDistribution: PreferSameZone"), endpoints(onNodes), nodes},
			"10.1.0.2:8080 10.1.0.3:8080 10.1.0.1:8080@1"},
		"PreferSameNode": {[]string{service(plain + ", trafficDistribution: PreferSameNode"), endpoints(onNodes), nodes},
			"10.1.0.3:8080 10.1.0.2:8080@1 10.1.0.1:8080@2"},
	} {
		p := configtest.Plan(t, config.Options{NodeName: "here"}, c.texts...)
		configtest.Equal(t, name, configtest.Endpoints(p.Clusters[web+":80"]), c.want)
	}
}

func TestProtocolOfAPort(t *testing.T) {
	named := configtest.Istio("DestinationRule", "web", "{host: web}")
	for port, want := range map[string]string{
		"name: http-web":                          "HTTP/1",
		"name: GRPC-web":                          "HTTP/2",
		"name: http, appProtocol: tcp":            "kernel",
		"name: a, appProtocol: kubernetes.io/h2c": "HTTP/2",
		"name: httpish":                           "kernel",
	} {
		p := configtest.Plan(t, config.Options{}, service("clusterIP: 10.0.0.1, ports: [{port: 80, "+port+"}]"), named)
		got := "kernel"
		if configtest.Frontend(t, p, "10.0.0.1:80").Server != nil {
			got = map[model.HTTPVersion]string{model.Version1: "HTTP/1", model.Version2: "HTTP/2"}[p.Clusters[web+":80"].Version]
		}
		configtest.Equal(t, port, got, want)
	}
}

func TestDualStack(t *testing.T) {
	p := configtest.Plan(t, config.Options{}, service(plain+", clusterIPs: [10.0.0.1, 'fd00::1']"),
		endpoints("{addresses: [10.1.0.1]}"), slice("b", "IPv6", "{name: main, port: 8080}", "{addresses: ['fd01::1']}"))
	for _, address := range []string{"10.0.0.1:80", "[fd00::1]:80", "[::ffff:10.0.0.1]:80"} {
		cluster := p.Clusters[configtest.Frontend(t, p, address).Rules[0].Targets[0].Cluster]
		configtest.Equal(t, address, configtest.Endpoints(cluster), "10.1.0.1:8080 [fd01::1]:8080")
	}
}

func TestSessionAffinityHashesTheSourceInTheKernel(t *testing.T) {
	p := configtest.Plan(t, config.Options{}, service(plain+", sessionAffinity: ClientIP"))
	configtest.Equal(t, "algorithm", p.Clusters[web+":80"].KernelAlgorithm, model.RingHash)
}

func TestHeadless(t *testing.T) {
	texts := []string{service("clusterIP: None, ports: [{name: main, port: 80}]"), endpoints("{addresses: [10.1.0.1]}")}
	p := configtest.Plan(t, config.Options{}, texts...)
	configtest.Equal(t, "frontends with no rule", len(p.Frontends), 0)
	configtest.Equal(t, "DNS", p.Names[web][0].Addresses, []netip.Addr{netip.MustParseAddr("10.1.0.1")})

	p = configtest.Plan(t, config.Options{}, append(texts, configtest.Istio("DestinationRule", "web", "{host: web}"))...)
	configtest.Equal(t, "a dialled pod", configtest.Frontend(t, p, "10.1.0.1:80").Rules[0].Verdict, plan.Passthrough)
}

func TestExternalName(t *testing.T) {
	texts := []string{
		service("type: ExternalName, externalName: DB.example.com., ports: [{port: 5432}]"),
		configtest.Istio("ServiceEntry", "front", "{hosts: [front.test], addresses: [10.0.0.2], ports: [{number: 1, protocol: TCP}]}"),
		configtest.Istio("VirtualService", "front", "{hosts: [front.test], tcp: [{route: [{destination: {host: web}}]}]}"),
	}
	destination := func(p *plan.Plan) string {
		return configtest.Endpoints(p.Clusters[configtest.Frontend(t, p, "10.0.0.2:1").Rules[0].Targets[0].Cluster])
	}
	configtest.Equal(t, "an unknown name", destination(configtest.Plan(t, config.Options{}, texts...)), "db.example.com:5432")
	known := configtest.Istio("ServiceEntry", "db", "{hosts: [db.example.com], ports: [{number: 5432}], resolution: STATIC, endpoints: [{address: 10.1.0.1}]}")
	configtest.Equal(t, "another service", destination(configtest.Plan(t, config.Options{}, append(texts, known)...)), "10.1.0.1:5432")
}

func TestServiceFromAnAPIIsSteeredOnlyIfAsked(t *testing.T) {
	fromAPI := config.Input{Name: "api", Data: []byte(service(plain + ", newField: 1")), FromAPI: true}
	rule := config.Input{Name: "rule", Data: []byte(configtest.Istio("DestinationRule", "web", "{host: web}"))}
	frontends := func(opts config.Options, inputs ...config.Input) int {
		p, _ := config.Load(opts, inputs...)
		return len(p.Frontends)
	}
	configtest.Equal(t, "alone", frontends(config.Options{}, fromAPI), 0)
	configtest.Equal(t, "named", frontends(config.Options{}, fromAPI, rule), 1)
	configtest.Equal(t, "all services", frontends(config.Options{AllServices: true}, fromAPI), 1)
}

func TestRefused(t *testing.T) {
	for text, want := range map[string]string{
		service("clusterIp: 10.0.0.1"):                             `did you mean "clusterIP"?`,
		service("ports: [{name: a, port: 1}, {name: a, port: 2}]"): "another port has the name",
		service("type: ExternalName"):                              "spec.externalName: this field is required",
		endpoints("{addresses: [10.1.0]}"):                         "endpoints[0].addresses[0]: expected an IP address",

		"{apiVersion: v1, kind: Secret, metadata: {name: a}, data: {tls.crt: '!'}}": "tls.crt is not base64",
	} {
		_, diags := configtest.Load(config.Options{}, text)
		configtest.Says(t, diags, model.Error, want)
	}
}
