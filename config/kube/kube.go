// Package kube reads Kubernetes' own kinds: Service, EndpointSlice, Endpoints, Pod, Node and Secret.
//
// Fields that shunt does not use are checked for spelling in a file's Service
// or EndpointSlice. They are not in a Pod, or in what an API server has checked.
package kube

import (
	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

// key names an object of a known kind.
type key struct{ namespace, name string }

func (k key) id(kind string) dialect.ID {
	return dialect.ID{Kind: kind, Namespace: k.namespace, Name: k.name}
}

// reading is one document being read.
type reading struct {
	*doc.Document
	body *doc.Object
	opts dialect.Options
}

func (r reading) key() key { return key{r.Namespace, r.Name} }

// done reports the fields of a file's object that were neither read nor are among the unused ones.
func (r reading) done(o *doc.Object, unused ...string) {
	if !r.opts.FromAPI {
		o.Ignore(unused...)
		o.Done()
	}
}

var kinds = map[[2]string]func(reading) dialect.Object{
	{"", "Service"}:                       readService,
	{"", "Endpoints"}:                     readEndpoints,
	{"discovery.k8s.io", "EndpointSlice"}: readSlice,
	{"", "Pod"}:                           readPod,
	{"", "Node"}:                          readNode,
	{"", "Secret"}:                        readSecret,
}

// Claims reports whether the document is one of the kinds that this package reads.
func Claims(d *doc.Document) bool {
	return d.APIVersion != "" && kinds[[2]string{d.Group(), d.Kind}] != nil
}

// Read checks one document.
func Read(d *doc.Document, opts dialect.Options, diags *model.Diagnostics) []dialect.Object {
	if object := kinds[[2]string{d.Group(), d.Kind}](reading{d, d.Body(diags), opts}); object != nil {
		return []dialect.Object{object}
	}
	return nil
}

// ReportMisspelling reports an unclaimed document that is likely meant to be a Service or its endpoints.
func ReportMisspelling(d *doc.Document, diags *model.Diagnostics) {
	if d.Group() != "" && d.Group() != "discovery.k8s.io" || d.Kind == "ServiceAccount" {
		return
	}
	if doc.Suggest(d.Kind, []string{"Service", "Endpoints", "EndpointSlice"}) != "" {
		d.Value(diags).Object().Get("kind").Errorf("%s has no kind %s; write Service or Endpoints in v1, or EndpointSlice in discovery.k8s.io/v1",
			d.APIVersion, doc.Quote(d.Kind))
	}
}
