// Package gatewayapi reads gateway.networking.k8s.io: routes whose parent is a Service or a Gateway of shunt's
// class, and the Gateways, classes, grants and policies that they rest on.
//
// One resolver decides what attaches where. Link takes the model from it and Statuses the conditions, so the two agree.
package gatewayapi

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

const (
	// Group is the API's.
	Group = "gateway.networking.k8s.io"
	// Controller is the controllerName of shunt's GatewayClasses.
	Controller = "shunt.dev/gateway-controller"
	// defaultClass is shunt's with no GatewayClass of that name.
	defaultClass = "shunt"
)

// The kinds that are read.
const (
	classKind, gatewayKind, grantKind, policyKind = "GatewayClass", "Gateway", "ReferenceGrant", "BackendTLSPolicy"
	httpKind, grpcKind, tlsKind, tcpKind, udpKind = "HTTPRoute", "GRPCRoute", "TLSRoute", "TCPRoute", "UDPRoute"

	serviceKind, secretKind, configMapKind, namespaceKind = "Service", "Secret", "ConfigMap", "Namespace"
)

var kinds = [...]string{classKind, gatewayKind, grantKind, policyKind, httpKind, grpcKind, tlsKind, tcpKind, udpKind}

// resource is what every object has.
type resource struct {
	id      dialect.ID
	origin  model.Origin
	created time.Time
	fromAPI bool
	// problem is the first error in it. Such an object is linked only for its status, or as a stand-in.
	problem string
	// remarks are the warnings about one from an API, which are reported only if it turns out to concern shunt.
	remarks model.Diagnostics
}

func (r *resource) ID() dialect.ID { return r.id }

func (r *resource) String() string { return r.id.Namespace + "/" + r.id.Name }

// compare puts first the one that wins a conflict.
func (r *resource) compare(other *resource) int {
	return cmp.Or(r.created.Compare(other.created), cmp.Compare(r.String(), other.String()), cmp.Compare(r.id.Kind, other.id.Kind))
}

// Claims reports whether a document is of the API or is meant to be, or is a Namespace or a ConfigMap with roots of trust.
func Claims(d *doc.Document) bool {
	switch group := d.Group(); {
	case group == Group:
		return d.Kind != "" && d.Kind != "ListenerSet"
	case !slices.Contains(kinds[:], d.Kind):
		return isCore(d)
	case group == "":
		return d.Kind != gatewayKind // That may be Istio's.
	default:
		return doc.Suggest(group, []string{Group}) != ""
	}
}

func isCore(d *doc.Document) bool {
	return d.APIVersion == "v1" && (d.Kind == namespaceKind || d.Kind == configMapKind && d.Root.Lookup("data").Lookup(rootsKey) != nil)
}

// reader reads one resource.
type reader struct {
	*doc.Document
	opts dialect.Options
}

// Read checks one document.
func Read(d *doc.Document, opts dialect.Options, diags *model.Diagnostics) []dialect.Object {
	r := reader{d, opts}
	own := &resource{id: dialect.ID{Kind: d.Kind, Namespace: d.Namespace, Name: d.Name}, origin: d.Origin(), created: d.Created, fromAPI: opts.FromAPI}
	if d.Kind == classKind || d.Kind == namespaceKind {
		own.id.Namespace = ""
	}
	if isCore(d) {
		return []dialect.Object{r.coreObject(own)}
	}
	before := len(*diags)
	object := r.object(own, d.Body(diags))
	if i := slices.IndexFunc((*diags)[before:], func(d model.Diagnostic) bool { return d.Severity == model.Error }); i >= 0 {
		own.problem = (*diags)[before+i].Field + ": " + (*diags)[before+i].Message
	}
	if object == nil {
		return nil
	}
	if opts.FromAPI && own.problem == "" {
		own.remarks, *diags = slices.Clone((*diags)[before:]), (*diags)[:before]
	}
	return []dialect.Object{object}
}

func (r reader) object(own *resource, body *doc.Object) dialect.Object {
	if !slices.Contains(kinds[:], r.Kind) {
		if hint := doc.Suggest(r.Kind, kinds[:]); hint != "" {
			body.Get("kind").Errorf("%s has no kind %s%s", Group, doc.Quote(r.Kind), hint)
		} else if kindName.read(body.Get("kind")) != "" {
			body.Get("kind").Warnf("shunt does not read %s of %s, so it has no effect here", doc.Quote(r.Kind), Group)
		}
		return nil
	}
	defer body.Done()
	if served := versionsOf(r.Kind); r.Group() != Group || !slices.Contains(served, r.Version()) {
		body.Get("apiVersion").Invalid("%s/%s", Group, strings.Join(served, " or "))
	}
	spec := body.Require("spec").Object()
	defer spec.Done()
	switch r.Kind {
	case classKind:
		return r.class(own, spec)
	case gatewayKind:
		return r.gateway(own, spec)
	case grantKind:
		return r.grant(own, spec)
	case policyKind:
		return r.policy(own, spec)
	}
	return r.route(own, spec)
}

// versionsOf returns those that are served, and the older ones that had the same fields.
func versionsOf(kind string) []string {
	switch kind {
	case policyKind:
		return []string{"v1", "v1alpha3"}
	case tlsKind:
		return []string{"v1", "v1alpha3", "v1alpha2"}
	case grpcKind, tcpKind, udpKind:
		return []string{"v1", "v1alpha2"}
	}
	return []string{"v1", "v1beta1", "v1alpha2"}
}
