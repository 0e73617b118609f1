package config

import (
	"cmp"
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/kube"
	"shunt/config/model"
)

// trafficGroups are the API groups, with those below them, whose kinds route, admit or encrypt traffic and have no reader.
var trafficGroups = []string{
	"networking.k8s.io", "networking.x-k8s.io", "multicluster.x-k8s.io", "istio.io", "sailoperator.io", "maistra.io",
	"envoyproxy.io", "kgateway.dev", "solo.io", "projectcontour.io", "getambassador.io", "linkerd.io", "smi-spec.io", "kuma.io",
	"cilium.io", "projectcalico.org", "traefik.io", "traefik.containo.us", "konghq.com", "nginx.org", "apisix.apache.org",
	"route.openshift.io", "appmesh.k8s.aws", "networking.gke.io",
}

// meshSettings pairs fields of Istio's mesh configuration with the settings that do their work.
var meshSettings = [][2]string{
	{"defaultHttpRetryPolicy", "--default-retry"}, {"numTrustedProxies", "--trusted-proxies"}, {"proxyProtocol", "--proxy-protocol"},
	{"rootNamespace", "--root-namespace"}, {"accessLogFile", "--access-log"}, {"ISTIO_META_DNS_CAPTURE", "--dns"},
}

// reportUnclaimed lets unrelated Kubernetes kinds pass, as they share files with rules, and warns
// of those that are about traffic. Anything else is more likely a rule that went wrong.
func reportUnclaimed(d *doc.Document, diags *model.Diagnostics) {
	switch {
	case d.Kind == "":
		diags.Errorf(d.Origin(), "kind", "missing, and this is no Consul or Envoy file either; add apiVersion and kind, or move the file out of the rules")
	case d.Kind == "Kustomization": // It needs no apiVersion.
	case d.APIVersion == "":
		diags.Errorf(d.Origin(), "apiVersion", "missing, so there is no telling what a %s is; add it", doc.Quote(d.Kind))
	case d.Kind == "ConfigMap" && d.Group() == "":
		reportMeshConfigMap(d, diags)
	case isAboutTraffic(d):
		diags.Warnf(d.Origin(), "kind", "shunt does not read %s of %s, so %s", doc.Quote(d.Kind), doc.Quote(d.Group()), consequence(d))
	default:
		kube.ReportMisspelling(d, diags)
	}
}

func isAboutTraffic(d *doc.Document) bool {
	switch {
	case strings.HasSuffix(d.Kind, "NetworkPolicy"): // The network plugin enforces it, with shunt as without.
		return false
	case d.Group() == "extensions": // The first home of Ingress, and of Deployment.
		return d.Kind == "Ingress"
	}
	return slices.ContainsFunc(trafficGroups, func(group string) bool { return strings.HasSuffix("."+d.Group(), "."+group) })
}

// consequence says what comes of passing a kind over, and what does its work.
func consequence(d *doc.Document) string {
	has := func(words ...string) bool {
		return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(d.Kind, word) })
	}
	switch {
	case d.Kind == "IstioOperator" || d.Kind == "Istio":
		return "its mesh configuration has no effect" + meshAdvice(d.Root)
	case has("Security", "Authoriz", "Authentic", "Permission", "TrafficTarget"):
		return "requests that it would refuse are let through"
	case d.Kind == "Gateway" || d.Kind == "Ingress" || has("ListenerSet"):
		return "it opens no port here; write the listeners in a Gateway of shunt's class"
	case strings.HasSuffix(d.Kind, "Route"):
		return "it does nothing; write an HTTPRoute or a VirtualService"
	}
	return "it has no effect here"
}

// reportMeshConfigMap knows Istio's by its name, or by a field that only a mesh configuration has.
func reportMeshConfigMap(d *doc.Document, diags *model.Diagnostics) {
	data := d.Root.Lookup("data")
	text := cmp.Or(data.Lookup("mesh"), data.Lookup("meshNetworks"))
	if text == nil {
		return
	}
	var mesh *doc.Node
	if documents := doc.Parse("", []byte(text.Scalar()), new(model.Diagnostics)); len(documents) > 0 {
		mesh = documents[0].Root
	}
	fields := []string{"defaultConfig", "defaultHttpRetryPolicy", "outboundTrafficPolicy", "rootNamespace", "trustDomain", "accessLogFile", "extensionProviders"}
	if strings.Contains(d.Name, "istio") || slices.ContainsFunc(fields, func(field string) bool { return mesh.LookupAnyCase(field) != nil }) {
		diags.Warnf(text.Origin(), text.Path(), "shunt does not read Istio's mesh configuration, so this ConfigMap has no effect%s", meshAdvice(mesh))
	}
}

func meshAdvice(mesh *doc.Node) (advice string) {
	if strings.EqualFold(findField(mesh, "outboundTrafficPolicy").LookupAnyCase("mode").Scalar(), "REGISTRY_ONLY") {
		advice = ", and hosts outside the registry stay reachable in spite of REGISTRY_ONLY"
	}
	for _, pair := range meshSettings {
		if findField(mesh, pair[0]) != nil {
			advice += "; for " + pair[0] + ", set " + pair[1]
		}
	}
	return cmp.Or(advice, "; shunt has settings of its own")
}

// findField returns the first field of that name, at any depth.
func findField(n *doc.Node, name string) *doc.Node {
	if found := n.LookupAnyCase(name); found != nil || n == nil {
		return found
	}
	for _, child := range n.Children {
		if found := findField(child, name); found != nil {
			return found
		}
	}
	return nil
}
