package meter

import (
	"cmp"
	"strings"

	"shunt/config/model"
)

// WorkloadLabel names a pod's or an endpoint's workload, as it does in Istio.
const WorkloadLabel = "service.istio.io/workload-name"

const unknown = "unknown"

// Party is a workload as the labels of a series describe it. Replicas are one Party.
type Party struct {
	Workload, Namespace string
	// Service and Revision are the canonical ones.
	Service, Revision string
	App, Version      string
}

var nobody = Party{unknown, unknown, unknown, "latest", unknown, unknown}

// PartyOf follows Istio's rules. A workload with no name, by its label or as given, takes that of its canonical service.
func PartyOf(namespace string, labels model.Labels, name string) Party {
	name = cmp.Or(labels[WorkloadLabel], name)
	service := cmp.Or(labels["service.istio.io/canonical-name"], labels["app.kubernetes.io/name"], labels["app"], name)
	return Party{
		Workload: word(cmp.Or(name, service)), Namespace: word(namespace), Service: word(service),
		Revision: word(cmp.Or(labels["service.istio.io/canonical-revision"], labels["app.kubernetes.io/version"], labels["version"], nobody.Revision)),
		App:      word(labels["app"]), Version: word(labels["version"]),
	}
}

// gatewayOf is for a listener, which may serve several Gateways. It needs a name, since Kiali draws no caller that has only a namespace.
func gatewayOf(c model.Caller) Party { return PartyOf(c.Namespace, c.Labels, "shunt-gateway") }

// word makes a label's value. It comes before any comparison, so that no two series are written alike.
func word(text string) string { return cmp.Or(strings.ToValidUTF8(text, "\uFFFD"), unknown) }

// Service is the one that was called.
type Service struct{ Host, Name, Namespace string }

var (
	noService   = Service{unknown, unknown, unknown}
	passthrough = Service{unknown, "PassthroughCluster", unknown}
)

// serviceOf gives a Kubernetes Service its short name, and any other its host. The namespace may be empty.
func serviceOf(host, namespace string) Service {
	name, rest, _ := strings.Cut(host, ".")
	if within, rest, _ := strings.Cut(rest, "."); strings.HasPrefix(rest, "svc.") {
		return Service{word(host), word(name), word(within)}
	}
	return Service{word(host), word(host), word(namespace)}
}
