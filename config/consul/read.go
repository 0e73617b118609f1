// Package consul reads Consul's configuration entries and service catalog,
// and compiles each service's discovery chain into the model.
//
// Read turns one document into entries and registrations. Link resolves them
// as Consul does: the dialled service's router, then splitters, then resolvers.
// Each resolved target becomes a model.Service whose endpoints are the
// instances that its filter selects, with failover targets as later priorities.
package consul

import (
	"cmp"
	"slices"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

const apiGroup = "consul.hashicorp.com"

// resourceKinds maps the kinds in Kubernetes to Consul's own.
var resourceKinds = map[string]string{
	"ServiceRouter": kindRouter, "ServiceSplitter": kindSplitter, "ServiceResolver": kindResolver,
	"ServiceDefaults": kindServiceDefaults, "ProxyDefaults": kindProxyDefaults,
}

var entryKinds = []string{kindRouter, kindSplitter, kindResolver, kindServiceDefaults, kindProxyDefaults}

// otherKinds are the entries that are valid in Consul and that shunt does not run.
var otherKinds = []string{
	"service-intentions", "mesh", "exported-services", "sameness-group", "jwt-provider",
	"ingress-gateway", "terminating-gateway", "api-gateway", "bound-api-gateway", "http-route", "tcp-route",
	"inline-certificate", "file-system-certificate", "control-plane-request-limit", "rate-limit",
}

// Claims reports whether a document is Consul's.
func Claims(d *doc.Document) bool { return shapeOf(d) != foreign }

// Read checks one document: a configuration entry, service definitions, or an instance from the health API.
func Read(d *doc.Document, opts dialect.Options, diags *model.Diagnostics) []dialect.Object {
	root := value{d.Value(diags), &provenance{fromAPI: opts.FromAPI}}
	switch shapeOf(d) {
	case resource:
		return readResource(d, root, diags)
	case configEntry:
		root.accepted = opts.FromAPI
		return readEntry(root.block())
	case agentConfig:
		return readAgent(root.block())
	case definition:
		return []dialect.Object{readDefinition(root.block(), nodeFacts{Datacenter: defaultDatacenter})}
	case healthResult:
		root.accepted = true
		return []dialect.Object{readHealth(root.block())}
	default:
		return nil
	}
}

// readName reads a service's name, and the namespace and partition beside it.
func readName(b *block, name value) serviceName {
	return serviceName{
		name:      name.identifier(),
		namespace: cmp.Or(b.get("Namespace").identifier(), defaultScope),
		partition: cmp.Or(b.get("Partition").identifier(), defaultScope),
	}
}

func readEntry(b *block) []dialect.Object {
	kind := b.required("Kind")
	if !kind.isSet() {
		return nil
	}
	if kind.Key() != "Kind" && kind.Key() != "kind" {
		kind.Errorf("Consul reads this field only as Kind or kind")
	}
	if slices.Contains(otherKinds, kind.Node().Scalar()) {
		warnOfKind(kind)
		return nil
	}
	e := entry{place: place{origin: kind.Origin()}, kind: kind.Enum(entryKinds...)}
	if e.kind == "" {
		return nil
	}
	if e.kind == kindProxyDefaults {
		e.service = readName(b, b.get("Name"))
		e.service.name = cmp.Or(e.service.name, globalName)
	} else {
		e.service = readName(b, b.required("Name"))
	}
	checkMeta(b.get("Meta"))
	b.skip("CreateIndex", "ModifyIndex", "Hash")
	return readBody(e, b)
}

// checkMeta holds an entry's Meta, which says nothing about traffic, to Consul's limits.
func checkMeta(v value) {
	const maxPairs, maxKey, maxValue = 64, 128, 512
	pairs := v.members()
	if len(pairs) > maxPairs {
		v.refusedByConsul("keep to %d pairs", maxPairs)
	}
	for _, pair := range pairs {
		if len(pair.Text()) > maxValue || len(pair.Key()) > maxKey {
			pair.refusedByConsul("keep a key to %d bytes and a value to %d", maxKey, maxValue)
		}
	}
}

func readResource(d *doc.Document, root value, diags *model.Diagnostics) []dialect.Object {
	e := entry{
		place: place{origin: d.Origin()}, kind: resourceKinds[d.Kind], created: d.Created, resource: true,
		service: serviceName{defaultScope, strings.ToLower(d.Namespace), strings.ToLower(d.Name)},
	}
	if e.kind == "" {
		kind := root.block().required("kind")
		if hint := doc.Suggest(d.Kind, sortedKeys(resourceKinds)); hint != "" {
			kind.Errorf("unknown kind %s%s", doc.Quote(d.Kind), hint)
		} else if d.Kind != "" {
			warnOfKind(kind)
		}
		return nil
	}
	body := d.Body(diags)
	defer body.Done()
	if d.APIVersion != apiGroup+"/v1alpha1" {
		body.Get("apiVersion").Invalid("%s/v1alpha1", apiGroup)
	}
	return readBody(e, root.with(body.Get("spec")).block())
}

func warnOfKind(kind value) {
	if strings.Contains(strings.ToLower(kind.Text()), "intentions") {
		kind.Warnf("shunt does not enforce intentions, so this admits and denies no one")
	} else {
		kind.Warnf("shunt does not implement %s, so this has no effect", kind.Text())
	}
}

func readBody(e entry, b *block) []dialect.Object {
	defer b.close()
	switch e.kind {
	case kindRouter:
		return []dialect.Object{readRouter(e, b)}
	case kindSplitter:
		return []dialect.Object{readSplitter(e, b)}
	case kindResolver:
		return []dialect.Object{readResolver(e, b)}
	case kindServiceDefaults:
		return []dialect.Object{readServiceDefaults(e, b)}
	}
	return []dialect.Object{readProxyDefaults(e, b)}
}

// readReference reads the fields by which routes, splits and resolvers name a destination.
func readReference(b *block) reference {
	service, subset := b.get("Service"), b.get("ServiceSubset")
	r := reference{place: b.place()}
	r.name, r.subset = service.identifier(), subset.Text()
	r.namespace, r.partition = b.get("Namespace").identifier(), b.get("Partition").identifier()
	if r.subset != "" {
		r.place = subset.place()
	} else if r.name != "" {
		r.place = service.place()
	}
	return r
}
