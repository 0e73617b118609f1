package gatewayapi

import (
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

// grant is a ReferenceGrant.
type grant struct {
	*resource
	from, to []Reference
}

// policy is a BackendTLSPolicy.
type policy struct {
	*resource
	targets  []reference
	hostname string
	names    []string
	// roots are none for those of the system.
	roots []reference
	// unsupported is set for well-known roots that shunt does not have.
	unsupported *flaw
}

// bundle is a ConfigMap with roots of trust.
type bundle struct {
	*resource
	roots string
}

type namespace struct {
	*resource
	labels model.Labels
}

const rootsKey = "ca.crt"

var uriText = newFormat(`[^:/?#]+://\S*`, 253, "a URI such as spiffe://cluster.local/ns/shop/sa/cart")

// coreObject checks nothing, since these kinds are in files for others' sake too.
func (r reader) coreObject(own *resource) dialect.Object {
	if r.Kind == namespaceKind {
		return &namespace{own, r.Labels}
	}
	return &bundle{own, strings.Clone(r.Root.Lookup("data").Lookup(rootsKey).Scalar())}
}

func (r reader) grant(own *resource, spec *doc.Object) *grant {
	g := &grant{resource: own}
	kindOf := func(o *doc.Object) Reference {
		return Reference{Group: groupName.read(o.Require("group")), Kind: kindName.read(o.Require("kind"))}
	}
	for o := range objects(spec.Require("from"), 1, 16) {
		from := kindOf(o)
		from.Namespace = namespaceName.read(o.Require("namespace"))
		g.from = append(g.from, from)
	}
	for o := range objects(spec.Require("to"), 1, 16) {
		to := kindOf(o)
		to.Name = o.Get("name").Name()
		g.to = append(g.to, to)
	}
	return g
}

func (r reader) policy(own *resource, spec *doc.Object) *policy {
	p := &policy{resource: own}
	if options := spec.Get("options"); len(options.StringMap()) > 0 {
		options.Warnf("shunt has no TLS options, so these have no effect")
	}
	targets := spec.Require("targetRefs")
	for o := range objects(targets, 1, 16) {
		ref := r.localReference(o)
		ref.SectionName = sectionName.read(o.Get("sectionName"))
		p.targets = append(p.targets, ref)
	}
	distinctSections(targets, p.targets)

	o := spec.Require("validation").Object()
	defer o.Done()
	p.hostname = preciseHost.read(o.Require("hostname"))
	for entry := range objects(o.Get("caCertificateRefs"), 0, 8) {
		p.roots = append(p.roots, r.localReference(entry))
	}
	known := o.Get("wellKnownCACertificates")
	switch name := known.Name(); {
	case o.Exists() && (name != "") == (len(p.roots) > 0):
		o.Errorf("exactly one of caCertificateRefs and wellKnownCACertificates says whom to trust; set one of them")
	case strings.Contains(name, "/"):
		p.unsupported = placeOf(known).flaw(invalid, "the only well-known roots that shunt has are System")
	default:
		known.Enum("System")
	}
	for entry := range objects(o.Get("subjectAltNames"), 0, 5) {
		kind := entry.Require("type").Enum("Hostname", "URI")
		p.names = append(p.names, wildcardHost.read(onlyWith(entry, "hostname", kind, "Hostname"))+uriText.read(onlyWith(entry, "uri", kind, "URI")))
	}
	return p
}
