// Package istio reads networking.istio.io: VirtualService, DestinationRule,
// ServiceEntry, WorkloadEntry and Gateway, and the ExternalService and other
// spellings of the v1alpha3 draft. With identity on, it also reads security.istio.io.
package istio

import (
	"slices"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

const (
	group             = "networking.istio.io"
	draftVersion      = "v1alpha3"
	dialectAnnotation = "shunt/dialect"
)

var (
	versions = []string{"v1", "v1beta1", draftVersion}
	kinds    = []string{"VirtualService", "DestinationRule", "ServiceEntry", "ExternalService", "WorkloadEntry", "Gateway"}
)

// unenforced says what comes of passing over each of Istio's other kinds.
var unenforced = map[string]string{
	"AuthorizationPolicy":   "requests that it would refuse are let through",
	"PeerAuthentication":    "workloads accept plain connections from anyone",
	"RequestAuthentication": "tokens are not checked",
	"Sidecar":               "its workloads see every service and can reach any address",
	"EnvoyFilter":           "its patches have no effect",
	"WasmPlugin":            "the plugin does not run",
	"Telemetry":             "metrics, logs and traces follow shunt's own settings",
	"ProxyConfig":           "the proxy follows shunt's own settings",
	"WorkloadGroup":         "no workload registers itself; write a WorkloadEntry for each",
}

// resource is what every object has.
type resource struct{ id dialect.ID }

func (r resource) ID() dialect.ID { return r.id }

// Claims reports whether a document is Istio's, apart from the config.istio.io kinds, or is meant to be.
func Claims(d *doc.Document) bool {
	g := d.Group()
	if slices.Contains(kinds, d.Kind) {
		return g == "" || strings.Contains(g, "istio")
	}
	return d.Kind != "" && strings.HasSuffix(g, ".istio.io") && g != "config.istio.io" && g != "install.istio.io"
}

// reader reads one resource.
type reader struct {
	*doc.Document
	opts dialect.Options
	// draft gives unset values the draft's defaults. undecided marks a
	// v1alpha3 resource for which nobody has said which defaults it expects.
	draft, undecided bool
	// draftSpelling records that a spelling only the draft has was read.
	draftSpelling bool
}

// Read checks one document.
func Read(d *doc.Document, opts dialect.Options, diags *model.Diagnostics) []dialect.Object {
	if opts.Identity && isSecurity(d) {
		return (&reader{Document: d, opts: opts}).readSecurity(diags)
	}
	if !slices.Contains(kinds, d.Kind) {
		skip(d, diags)
		return nil
	}
	body := d.Body(diags)
	defer body.Done()
	if field := body.Require("apiVersion"); field.Exists() && (d.Group() != group || !slices.Contains(versions, d.Version())) {
		field.Invalid("%s/v1, v1beta1 or v1alpha3", group)
	}
	r := &reader{Document: d, opts: opts}
	annotations := body.Get("metadata").Object().Get("annotations").Object()
	r.chooseDialect(annotations.Get(dialectAnnotation))
	spec := body.Require("spec").Object()
	if !spec.Exists() {
		return nil
	}
	defer spec.Done()

	if field := annotations.Get(checkAnnotation); field.Exists() && d.Kind != "ServiceEntry" && d.Kind != "ExternalService" {
		field.Warnf("only a ServiceEntry can ask for health checks, so none are sent; move the annotation there")
	}
	id := r.id()
	switch d.Kind {
	case "VirtualService":
		return []dialect.Object{r.virtualService(id, spec)}
	case "DestinationRule":
		return []dialect.Object{&destinationRule{id, r.policy(spec)}}
	case "WorkloadEntry":
		return []dialect.Object{&workloadEntry{id, r.instance(spec, body.Get("status"))}}
	case "Gateway":
		return []dialect.Object{&gateway{id, r.gateway(spec)}}
	}
	return []dialect.Object{&serviceEntry{id, r.services(spec, annotations.Get(checkAnnotation))}}
}

func (r *reader) chooseDialect(annotation doc.Value) {
	if choice := annotation.Enum("draft", "current"); choice != "" {
		r.draft = choice == "draft"
	} else if r.Version() == draftVersion {
		r.draft, r.undecided = r.opts.IstioDraft, !r.opts.IstioDraft
	}
}

// draftDiffers warns that the choice of dialect, which nobody has made, changes a result.
func (r *reader) draftDiffers(v doc.Value, today, draft string) {
	if r.undecided {
		v.Warnf("%s, as in Istio today, but in the v1alpha3 draft %s; annotate the resource with %s: current or draft to choose",
			today, draft, dialectAnnotation)
	}
}

// skip passes over a kind that shunt does not run.
func skip(d *doc.Document, diags *model.Diagnostics) {
	field := d.Value(diags).Object().Get("kind")
	if effect, known := unenforced[d.Kind]; known {
		field.Warnf("shunt does not enforce %s, so %s", d.Kind, effect)
	} else if d.Group() == group {
		field.Errorf("%s has no kind %s%s", group, doc.Quote(d.Kind), doc.Suggest(d.Kind, kinds))
	} else {
		field.Warnf("shunt does not enforce %s, so requests that it would refuse or change are let through", doc.Quote(d.Kind))
	}
}
