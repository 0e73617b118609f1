// Package routerule reads Istio's config.istio.io/v1alpha2 resources:
// RouteRule, DestinationPolicy and EgressRule.
package routerule

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

const (
	group      = "config.istio.io"
	apiVersion = group + "/v1alpha2"
)

var kinds = []string{"RouteRule", "DestinationPolicy", "EgressRule"}

// telemetryKinds are those of Mixer's kinds that refuse no request. A rule only binds the others together.
var telemetryKinds = []string{
	"adapter", "attributemanifest", "circonus", "cloudwatch", "dogstatsd", "edge", "fluentd", "HTTPAPISpec", "HTTPAPISpecBinding",
	"instance", "kubernetes", "kubernetesenv", "logentry", "metric", "noop", "prometheus", "reportnothing", "rule",
	"servicecontrolreport", "signalfx", "solarwinds", "stackdriver", "statsd", "stdio", "template", "tracespan", "zipkin",
}

// meta is what every resource has.
type meta struct {
	id     dialect.ID
	origin model.Origin
}

func (m meta) ID() dialect.ID { return m.id }

// compare orders resources that nothing else tells apart.
func (m meta) compare(other meta) int {
	return cmp.Or(cmp.Compare(m.id.Namespace, other.id.Namespace), cmp.Compare(m.id.Name, other.id.Name))
}

// Claims reports whether a document is of the config.istio.io group, or has one of its kinds and no group.
func Claims(d *doc.Document) bool {
	return d.Group() == group || d.APIVersion == "" && slices.Contains(kinds, d.Kind)
}

// Read checks one document.
func Read(d *doc.Document, opts dialect.Options, diags *model.Diagnostics) []dialect.Object {
	if !slices.Contains(kinds, d.Kind) {
		skip(d, diags)
		return nil
	}
	body := d.Body(diags)
	defer body.Done()
	// istioctl never looked at the version, and Istio's own samples have others.
	if field := body.Require("apiVersion"); field.Exists() && d.APIVersion != apiVersion {
		field.Warnf("%s is read as %s, the only version of %s", doc.Quote(d.APIVersion), apiVersion, d.Kind)
	}
	r := reader{meta{dialect.ID{Kind: d.Kind, Namespace: d.Namespace, Name: d.Name}, d.Origin()}, opts.ClusterDomain}
	spec := body.Require("spec").Object()
	switch d.Kind {
	case "RouteRule":
		return []dialect.Object{r.rule(spec)}
	case "DestinationPolicy":
		return []dialect.Object{r.policy(spec)}
	}
	return []dialect.Object{r.egress(spec)}
}

// skip passes over a kind that shunt does not run, with a warning unless it only reports.
func skip(d *doc.Document, diags *model.Diagnostics) {
	field, kind, effect := d.Value(diags).Object().Require("kind"), d.Kind, d.Kind
	if kind == "handler" {
		effect = cmp.Or(d.Root.Lookup("spec").Lookup("compiledAdapter").Scalar(), kind)
	}
	switch hint := doc.Suggest(kind, kinds); {
	case kind == "" || slices.Contains(telemetryKinds, effect):
	case hint != "":
		field.Errorf("%s has no kind %q%s", apiVersion, kind, hint)
	default:
		field.Warnf("shunt does not enforce %s, so requests that it would refuse or limit are let through", doc.Quote(effect))
	}
}

// reader reads the spec of one resource.
type reader struct {
	meta
	clusterDomain string
}

// serviceRef is an IstioService.
type serviceRef struct {
	origin model.Origin
	host   string
	// name and namespace identify its workloads when no loaded service says how. The namespace may be empty.
	name, namespace string
	labels          model.Labels
}

func (r reader) service(v *doc.Object) serviceRef {
	defer v.Done()
	ref := serviceRef{origin: v.Origin(), labels: v.Get("labels").Labels()}
	namespace, domain := v.Get("namespace").Text(), v.Get("domain").Text()
	switch which, field := readkit.ExactlyOne(v, "name", "service"); which {
	case "name":
		ref.name, ref.namespace = strings.ToLower(field.Name()), cmp.Or(namespace, r.id.Namespace)
		if strings.ContainsAny(ref.name, ".*/: ") {
			field.Errorf("%q is not a short name; write a full name under service", field.Text())
		}
		ref.host = strings.ToLower(ref.name + "." + ref.namespace + "." + cmp.Or(domain, "svc."+r.clusterDomain))
	case "service":
		if namespace != "" || domain != "" {
			field.Errorf("service is a full name, so namespace and domain cannot go with it; remove them or use name")
		}
		ref.host = strings.ToLower(field.Name())
		base, inCluster := strings.CutSuffix(ref.host, ".svc."+r.clusterDomain)
		if ref.name, ref.namespace, _ = strings.Cut(base, "."); !inCluster {
			ref.namespace = ""
		}
	}
	return ref
}

// optionalService returns nil for a field that is absent.
func (r reader) optionalService(v doc.Value) *serviceRef {
	if !v.Exists() {
		return nil
	}
	ref := r.service(v.Object())
	return &ref
}

// readDuration reads a whole number of milliseconds, at least one.
func readDuration(v doc.Value, otherwise time.Duration) time.Duration {
	d := v.DurationOr(otherwise)
	if v.Exists() && (d < time.Millisecond || d%time.Millisecond != 0) {
		v.Invalid("a whole number of milliseconds, from 1ms up,")
	}
	return d
}
