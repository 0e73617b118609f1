package config_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"shunt/config"
	"shunt/config/internal/configtest"
)

// world is a few inputs of every dialect, whose objects refer to each other and collide, and that change at random.
type world struct {
	*rand.Rand
	// documents are those of the files that have several.
	documents map[string][]string
	inputs    map[string]config.Input
	// kinds are those of objects that it makes. Each world has only some, so that they meet often.
	kinds []func(*world) string
}

const inCluster = ".default.svc.cluster.local"

func newWorld(seed uint64) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 1)), documents: map[string][]string{}, inputs: map[string]config.Input{}}
	families := [][]func(*world) string{
		{(*world).service, (*world).service, (*world).slice, (*world).pod, (*world).node},
		{(*world).serviceEntry, (*world).serviceEntry, (*world).workloadEntry},
		{(*world).virtualService, (*world).virtualService, (*world).destinationRule},
		{(*world).istioGateway, (*world).virtualService, (*world).secret},
		{(*world).security, (*world).security, (*world).pod, (*world).service},
		{(*world).security, (*world).istioGateway, (*world).virtualService, (*world).serviceEntry, (*world).workloadEntry, (*world).slice},
		{(*world).route, (*world).route, (*world).gatewayAPI, (*world).service},
		{(*world).registration, (*world).registration, (*world).consulEntry, (*world).consulEntry},
		{(*world).envoy, (*world).routeRule, (*world).native},
	}
	for _, i := range w.Perm(len(families))[:2+w.IntN(3)] {
		w.kinds = append(w.kinds, families[i]...)
	}
	for i := range 40 { // Enough that an edit above them leaves their lines out of date.
		w.documents["long.yaml"] = append(w.documents["long.yaml"], fmt.Sprintf("{apiVersion: v1, kind: ServiceAccount, metadata: {name: f%d}}", i))
	}
	return w
}

func (w *world) pick(choices ...string) string { return choices[w.IntN(len(choices))] }
func (w *world) name() string                  { return w.pick("a", "b", "c") }
func (w *world) meta() string                  { return w.name() + w.pick("", "", "", ", namespace: other") }

func (w *world) host() string {
	return w.pick("a", "b", "c", "a", "b", "e.test", "e.test", "f.test", "'*.test'", "'*.local'", "a.service.consul")
}

func (w *world) destination() string {
	return "{host: " + w.pick("a", "b", "c", "e.test", "f.test") + w.pick("", "", ", subset: one", ", port: {number: 80}") + "}"
}

// change alters one input, and returns it. One with no data is gone.
func (w *world) change() config.Input {
	text := strings.TrimPrefix(w.kinds[w.IntN(len(w.kinds))](w), "---\n")
	// An object of an API has an input of its own.
	_, kind, _ := strings.Cut(text, "kind: ")
	_, name, _ := strings.Cut(text, "name: ")
	input := config.Input{Name: fmt.Sprintf("%.9s %.1s", kind, name), FromAPI: w.IntN(3) > 0}
	switch {
	case strings.Contains(text, "static_resources"), strings.Contains(text, "virtual_hosts"):
		input = config.Input{Name: w.pick("one/envoy.yaml", "two/envoy.yaml")}
	case strings.Contains(text, `"Node"`):
		input.Name = "catalog " + w.name()
	case w.IntN(3) == 0:
		input = config.Input{Name: w.pick("short.yaml", "long.yaml")}
		documents := w.documents[input.Name]
		// Most edits are at either end, where the objects that matter are.
		at := min(w.IntN(5), len(documents))
		if w.IntN(2) == 0 {
			at = len(documents) - at
		}
		if documents = slices.Delete(documents, at, min(at+w.IntN(2), len(documents))); w.IntN(5) > 0 {
			documents = slices.Insert(documents, at, text+w.pick("", "\n# more"))
		}
		w.documents[input.Name], text = documents, strings.Join(documents, "\n---\n")
	}
	switch w.IntN(12) {
	case 0, 1:
		delete(w.inputs, input.Name)
		return input
	case 2:
		text = w.pick(text+"\n  [", strings.Replace(text, "spec:", "spek:", 1))
	}
	input.Data = []byte(text + "\n")
	w.inputs[input.Name] = input
	return input
}

func (w *world) service() string {
	name := w.name()
	spec := w.pick(fmt.Sprint("clusterIP: 10.0.0.", name[0]), fmt.Sprintf("selector: {app: %s}, clusterIP: 10.0.0.%d", w.pick("x", "y"), name[0]),
		fmt.Sprint("selector: {app: x}, clusterIP: 10.0.1.", name[0]), "clusterIP: None", "clusterIP: None, selector: {app: x}",
		fmt.Sprintf("clusterIPs: [10.0.0.%d, 'fd00::%[1]d']", w.name()[0]), "clusterIP: 10.2.0.1", "clusterIP: 240.0.0.1",
		"type: ExternalName, externalName: "+w.name()+inCluster, "type: ExternalName, externalName: e.test")
	return fmt.Sprintf("{apiVersion: v1, kind: Service, metadata: {name: %s%s}, spec: {ports: [%s], %s}}", name, w.pick("", "", "", "", ", namespace: other"),
		w.pick("{name: http, port: 80}", "{name: http, port: 80}", "{name: p, port: 80}", "{name: http, port: 80}, {name: dns, port: 53, protocol: UDP}"), spec)
}

func (w *world) slice() string {
	pod := w.IntN(3)
	return fmt.Sprintf("{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, addressType: IPv4, metadata: {name: %s, labels: {kubernetes.io/service-name: %s}}, "+
		"endpoints: [{addresses: [10.1.0.%d], hostname: h, nodeName: %s%s}, {addresses: [10.1.0.9], nodeName: here}]}",
		w.name(), w.name(), pod+1, w.pick("here", "far"), w.pick("", fmt.Sprintf(", targetRef: {name: '%d'}", pod)))
}

func (w *world) pod() string {
	pod := w.IntN(3)
	return fmt.Sprintf("{apiVersion: v1, kind: Pod, metadata: {name: '%d', labels: {app: %s, v: '%s'}}, spec: {nodeName: %s, serviceAccountName: s}, "+
		"status: {podIP: 10.1.0.%d, conditions: [{type: Ready, status: '%s'}]}}", pod, w.pick("x", "x", "y"), w.pick("1", "2"), w.pick("here", "far"), pod+1, w.pick("True", "True", "False"))
}

func (w *world) node() string {
	return fmt.Sprintf("{apiVersion: v1, kind: Node, metadata: {name: %s, labels: {topology.kubernetes.io/region: %s, v: '%s'}}}",
		w.pick("here", "far"), w.pick("r", "r", "s"), w.pick("1", "2"))
}

func (w *world) secret() string {
	return "{apiVersion: v1, kind: Secret, metadata: {name: s}, stringData: {" + w.pick("ca.crt: x", "tls.crt: x, tls.key: y", "tls.crt: z, tls.key: y") + "}}"
}

func (w *world) serviceEntry() string {
	static := ", resolution: STATIC, "
	return configtest.Istio("ServiceEntry", w.meta(), "{hosts: ["+w.pick("e.test", "e.test", "f.test", "e.test, f.test", "'*.test'", "a"+inCluster, "b.default")+"]"+
		w.pick("", "", ", addresses: [10.2.0.1]", ", addresses: [10.2.0.1]", ", addresses: [10.0.0.0/24]", ", addresses: [10.0.0.0/8]", ", addresses: [240.240.0.1]")+
		", ports: [{number: "+w.pick("80", "80", "443")+", name: p"+w.pick(", protocol: HTTP", ", protocol: HTTP", ", protocol: TLS", ", protocol: TCP", "")+"}]"+
		w.pick("", static+"endpoints: [{address: 10.3.0."+w.pick("1", "2")+", labels: {v: '1', app: x}, serviceAccount: s}]", static+"workloadSelector: {labels: {app: x}}")+
		w.pick("", "", "", ", exportTo: [.]")+"}")
}

func (w *world) workloadEntry() string {
	name := w.name()
	return configtest.Istio("WorkloadEntry", name, fmt.Sprintf("{address: 10.4.%s.%d, labels: {app: %s, v: '%s'}, serviceAccount: s}", w.pick("0", "1"), name[0], w.pick("x", "y"), w.pick("1", "2")))
}

func (w *world) virtualService() string {
	to := "route: [{destination: " + w.destination() + "}]"
	if w.IntN(8) == 0 {
		return configtest.Istio("VirtualService", w.name(), "{http: [{"+to+"}]}")
	}
	host := w.host()
	return configtest.Istio("VirtualService", w.meta(), "{hosts: ["+host+w.pick("", "", ", g.test")+"]"+w.pick("", "", ", gateways: [default/a]", ", gateways: [default/a, default/b, mesh]")+
		w.pick("", "", "", ", exportTo: [.]")+", "+w.pick("http: [{"+to+"}]", "http: [{match: [{sourceLabels: {v: '1'}}], "+to+"}]", "http: [{match: [{uri: {prefix: /a}}], "+to+"}]",
		"http: [{delegate: {name: "+w.name()+"}}]", "http: [{directResponse: {status: 403}}]", "tcp: [{"+to+"}]", "tls: [{match: [{sniHosts: ["+host+"]}], "+to+"}]")+"}")
}

func (w *world) destinationRule() string {
	return configtest.Istio("DestinationRule", w.meta(), "{host: "+w.host()+w.pick("", ", subsets: [{name: one, labels: {v: '1'}}]")+w.pick("", ", "+ejecting,
		", trafficPolicy: {outlierDetection: {}, loadBalancer: {localityLbSetting: {failoverPriority: [v]}}}", ", trafficPolicy: {tls: {mode: SIMPLE}}",
		", trafficPolicy: {tls: {mode: ISTIO_MUTUAL}}", ", trafficPolicy: {tls: {mode: MUTUAL, credentialName: s}}")+"}")
}

func (w *world) istioGateway() string {
	hosts := "hosts: [" + w.pick("'*'", "'*'", "'*.test'", "e.test") + "]"
	return configtest.Istio("Gateway", w.pick("a", "a", "b"), "{servers: [{port: {number: "+w.pick("8080", "8443")+", name: p, protocol: "+w.pick("HTTP}, "+hosts, "HTTP}, "+hosts,
		"HTTP}, tls: {httpsRedirect: true}, "+hosts, "HTTPS}, tls: {mode: SIMPLE, credentialName: s}, "+hosts, "TLS}, tls: {mode: PASSTHROUGH}, "+hosts, "TCP}, "+hosts)+"}]}")
}

func (w *world) security() string {
	meta, selector := w.name()+w.pick("", "", "", "", ", namespace: istio-system", ", namespace: other"), w.pick("", "selector: {matchLabels: {app: x}}, ", "selector: {matchLabels: {v: '1'}}, ")
	if w.IntN(2) == 0 {
		return configtest.Security("PeerAuthentication", meta, "{"+selector+"mtls: {mode: "+w.pick("STRICT", "PERMISSIVE", "DISABLE")+"}}")
	}
	if w.IntN(4) == 0 {
		return configtest.Security("RequestAuthentication", meta, "{"+selector+"jwtRules: [{issuer: "+w.name()+", jwksUri: 'https://keys.test/'}]}")
	}
	return configtest.Security("AuthorizationPolicy", meta, "{"+w.pick(selector, selector, "targetRefs: [{group: '', kind: Service, name: "+w.name()+"}], ",
		"targetRefs: [{group: networking.istio.io, kind: ServiceEntry, name: a}], ", "targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: a}], ")+
		"rules: [{"+w.pick("from: [{source: {namespaces: [a]}}]", "to: [{operation: {methods: [GET]}}]", "from: [{source: {ipBlocks: [10.0.0.0/8]}}]")+"}]}")
}

func gatewayKind(kind, meta, spec string) string {
	return fmt.Sprintf("{apiVersion: gateway.networking.k8s.io/v1, kind: %s, metadata: {name: %s}, spec: %s}", kind, meta, spec)
}

func (w *world) route() string {
	parent := "{group: '', kind: Service, namespace: default, name: " + w.name() + "}"
	return gatewayKind(w.pick("HTTPRoute", "HTTPRoute", "GRPCRoute"), w.meta(), "{parentRefs: ["+w.pick(parent, parent, "{name: a, namespace: default}")+"], "+
		"rules: [{backendRefs: [{name: "+w.name()+w.pick("", ", namespace: default")+", port: 80}]}]}")
}

func (w *world) gatewayAPI() string {
	return w.pick(
		gatewayKind("Gateway", "a", "{gatewayClassName: shunt, listeners: [{name: l, protocol: HTTP, allowedRoutes: {namespaces: {from: All}}, port: "+w.pick("8080", "8081")+"}]}"),
		gatewayKind("ReferenceGrant", "g", "{from: [{group: gateway.networking.k8s.io, kind: HTTPRoute, namespace: other}], to: [{group: '', kind: Service}]}"),
		gatewayKind("BackendTLSPolicy", "p", "{targetRefs: [{group: '', kind: Service, name: "+w.name()+"}], validation: {hostname: a.test, wellKnownCACertificates: System}}"))
}

func (w *world) registration() string {
	name := w.name()
	return fmt.Sprintf(`[{"Node": {"Node": "n%s", "Address": "10.5.0.%s", "Datacenter": "%s"}, "Checks": [], "Service": {"ID": "%s", "Service": "%[4]s", "Port": 80, "Meta": {"v": "%s"}%s}}]`,
		w.name(), w.pick("1", "2"), w.pick("dc1", "dc1", "dc2"), name, w.pick("1", "2"),
		w.pick("", `, "TaggedAddresses": {"consul-virtual": {"Address": "240.0.0.`+w.pick("1", "2")+`", "Port": 80}}`))
}

func (w *world) consulEntry() string {
	entry := func(kind, name, spec string) string {
		return fmt.Sprintf("{apiVersion: consul.hashicorp.com/v1alpha1, kind: %s, metadata: {name: %s}, spec: {%s}}", kind, name, spec)
	}
	return w.pick(
		entry("ServiceDefaults", w.name(), "protocol: "+w.pick("http", "http", "tcp")), entry("ProxyDefaults", "global", "config: {protocol: http}"),
		entry("ServiceResolver", w.meta(), w.pick(`defaultSubset: one, subsets: {one: {filter: "Service.Meta.v == 1"}}`, "redirect: {service: "+w.name()+"}",
			"failover: {'*': {service: "+w.name()+"}}", "failover: {'*': {datacenters: [dc2]}}")),
		entry("ServiceRouter", w.name(), "routes: [{match: {http: {pathPrefix: /a}}, destination: {service: "+w.name()+"}}]"),
		entry("ServiceSplitter", w.name(), "splits: [{weight: 50}, {weight: 50, service: "+w.name()+"}]"),
		fmt.Sprintf(`{service: {name: %s, port: 80, address: 10.5.0.9, connect: {sidecar_service: {proxy: {upstreams: [{destination_name: %s, local_bind_port: 9191}]}}}}}`, w.name(), w.name()))
}

func (w *world) envoy() string {
	if w.IntN(3) == 0 {
		return `{"virtual_hosts": [{"name": "h", "domains": ["` + w.pick("a", "e.test") + `"], "routes": [{"prefix": "/", "cluster": "` + w.name() + `"}]}]}`
	}
	return `static_resources:
  listeners:
  - address: {socket_address: {address: ` + w.pick("0.0.0.0", "10.2.0.1") + `, port_value: ` + w.pick("80", "8080") + `}}
    bind_to_port: ` + w.pick("true", "false") + `
    filter_chains:
    - filters: [{name: t, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy, stat_prefix: t, cluster: c}}]
  clusters:
  - {name: c, load_assignment: {cluster_name: c, endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 10.6.0.` + w.pick("1", "2") + `, port_value: 80}}}}]}]}}`
}

func (w *world) routeRule() string {
	return "{apiVersion: config.istio.io/v1alpha2, kind: RouteRule, metadata: {name: " + w.name() + "}, spec: {destination: {name: " + w.name() + "}, " +
		"match: {source: {name: " + w.name() + "}}, httpReqTimeout: {simpleTimeout: {timeout: 1s}}}}"
}

func (w *world) native() string {
	return "{apiVersion: shunt/v1, kind: Workload, metadata: {name: " + w.name() + "}, spec: {unit: " + w.name() + ".service}}"
}
