package config

import (
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/kube"
	"shunt/config/model"
)

// version is one reading of an input. One with no input name stands for its deletion.
type version struct {
	input   Input
	objects []object
	diags   model.Diagnostics
}

// object is a resource with the reader that made it.
type object struct {
	dialect.Object
	reader readerID
	origin model.Origin
}

func (o object) key() objectKey { return objectKey{o.reader, o.ID()} }

// read hands each document of an input to the first reader that claims it.
func read(input Input, opts Options) *version {
	v := &version{input: input}
	for _, d := range parse(input, &v.diags) {
		id, claimed := readerOf(d)
		if !claimed {
			reportUnclaimed(d, &v.diags)
			continue
		}
		for _, o := range readers[id].read(d, opts.forReaders(input.FromAPI), &v.diags) {
			v.objects = append(v.objects, object{o, id, d.Origin()})
		}
	}
	return v
}

func readerOf(d *doc.Document) (readerID, bool) {
	for id := range readerCount {
		if readers[id].claims(d) {
			return id, true
		}
	}
	return 0, false
}

// reportUnclaimed lets unrelated Kubernetes kinds pass, as they share files
// with rules. Anything else is more likely a rule that went wrong.
func reportUnclaimed(d *doc.Document, diags *model.Diagnostics) {
	switch {
	case d.Kind == "":
		diags.Errorf(d.Origin(), "kind", "missing, and this is no Consul or Envoy file either; add apiVersion and kind, or move the file out of the rules")
	case d.APIVersion == "":
		diags.Errorf(d.Origin(), "apiVersion", "missing, so there is no telling what a %s is; add it", doc.Quote(d.Kind))
	case d.Group() == "gateway.networking.k8s.io" && strings.HasSuffix(d.Kind, "Route"):
		diags.Warnf(d.Origin(), "kind", "shunt does not read the Gateway API, so this %s does nothing; write a VirtualService", d.Kind)
	default:
		kube.ReportMisspelling(d, diags)
	}
}
