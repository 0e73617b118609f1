// Package envoyv3 reads Envoy's v3 configuration: a bootstrap, a discovery response that was saved
// as a file, or one bare resource.
//
// Read leaves the names of clusters, tables, secrets and filters as they are written, and Link follows them.
package envoyv3

import (
	"maps"
	"slices"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

// file is what one document defines.
type file struct {
	origin      model.Origin
	listeners   []*listener
	clusters    []*cluster
	tables      []*table
	assignments []*assignment
	secrets     []*secret
	// paths are those of all the files that it names.
	paths []string

	// The rest is a bootstrap's.
	isBootstrap  bool
	lds, cds     reference
	localCluster string
	runtime      map[string]int64
	runtimeTrees []model.RuntimeTree
}

// ID has no name: any number of configurations can be loaded together.
func (*file) ID() dialect.ID { return dialect.ID{Kind: "Envoy v3 configuration"} }

// Includes implements dialect.Includer.
func (f *file) Includes() []string { return f.paths }

// reader is the state of reading one document.
type reader struct {
	*file
	// named are the mentions of clusters that a bootstrap must define, unless it names a file of them.
	named []doc.Value
}

// Claims reports whether a document is of Envoy's v3 API, or of v2, so that Read can say what is wrong with it.
func Claims(d *doc.Document) bool {
	if d.APIVersion != "" || d.Root.LookupAnyCase("kind") != nil {
		return false
	}
	return isBootstrap(d.Root) || isResource(d.Root) || isResponse(d.Root) || isTable(d.Root)
}

func has(n *doc.Node, key string) bool { return n.LookupAnyCase(key) != nil }

func anyItem(list *doc.Node, test func(*doc.Node) bool) bool {
	return list != nil && slices.ContainsFunc(list.Children, test)
}

func isBootstrap(root *doc.Node) bool {
	return has(root, "static_resources") || has(root, "dynamic_resources") || has(root, "layered_runtime") ||
		has(root.Lookup("admin").Lookup("address"), "socket_address") ||
		anyItem(root.Lookup("listeners"), func(listener *doc.Node) bool { return has(listener, "filter_chains") })
}

func isResource(n *doc.Node) bool {
	return strings.HasPrefix(typeName(n.Lookup("@type").Scalar()), "envoy.")
}

// isResponse also knows one with no resources, which is how a file is emptied.
func isResponse(root *doc.Node) bool {
	resources := root.Lookup("resources")
	if resources == nil || resources.Kind == doc.Map || len(resources.Children) > 0 {
		return anyItem(resources, isResource)
	}
	return len(root.Children) == 1 && resources.Kind == doc.List || has(root, "version_info") || has(root, "type_url")
}

// isTable tells a RouteConfiguration from a table of v1, which has no name and whose routes have no match.
func isTable(root *doc.Node) bool {
	hasMatch := func(host *doc.Node) bool {
		return anyItem(host.Lookup("routes"), func(route *doc.Node) bool { return has(route, "match") })
	}
	hosts := root.Lookup("virtual_hosts")
	return root.Lookup("virtualHosts") != nil || hosts != nil && (has(root, "name") || anyItem(hosts, hasMatch))
}

// Read checks one document.
func Read(d *doc.Document, opts dialect.Options, diags *model.Diagnostics) []dialect.Object {
	root := d.Value(diags).AnyCase()
	r := &reader{file: &file{origin: d.Origin()}}
	switch {
	case opts.FromAPI:
		root.Errorf("an Envoy configuration opens ports and names files of the node, so it is read only from a file")
		return nil
	case isResource(d.Root):
		r.readResource(root)
	case isBootstrap(d.Root):
		r.readBootstrap(root.Object())
	case isResponse(d.Root):
		r.readResponse(root.Object())
	default:
		r.tables = append(r.tables, r.readTable(root.Object(), false))
	}
	r.checkNames()
	return []dialect.Object{r.file}
}

func (r *reader) readResponse(o *doc.Object) {
	defer o.Done()
	o.Ignore("version_info", "type_url", "nonce", "control_plane", "canary", "resource_errors")
	for _, item := range o.Get("resources").Items() {
		r.readResource(item)
	}
}

const (
	bootstrapType  = "envoy.config.bootstrap.v3.Bootstrap"
	listenerType   = "envoy.config.listener.v3.Listener"
	tableType      = "envoy.config.route.v3.RouteConfiguration"
	clusterType    = "envoy.config.cluster.v3.Cluster"
	assignmentType = "envoy.config.endpoint.v3.ClusterLoadAssignment"
	secretType     = "envoy.extensions.transport_sockets.tls.v3.Secret"
	wrapperType    = "envoy.service.discovery.v3.Resource"
	responseType   = "envoy.service.discovery.v3.DiscoveryResponse"
)

func (r *reader) readResource(v doc.Value) {
	switch name, o := readAny(v); name {
	case "":
	case bootstrapType:
		r.readBootstrap(o)
	case responseType:
		r.readResponse(o)
	case listenerType:
		r.readListener(o)
	case tableType:
		r.tables = append(r.tables, r.readTable(o, false))
	case clusterType:
		r.clusters = append(r.clusters, r.readCluster(o))
	case assignmentType:
		o.Require("cluster_name")
		r.assignments = append(r.assignments, readAssignment(o, false))
	case secretType:
		r.secrets = append(r.secrets, readSecret(o))
	case wrapperType:
		o.Ignore("name", "resource_name", "aliases", "version", "cache_control", "metadata")
		inert(o, "a resource stays for as long as its file has it", "ttl")
		r.readResource(o.Require("resource"))
		o.Done()
	default:
		v.Errorf("shunt reads listeners, routes, clusters, endpoints and secrets, and not %s%s",
			doc.Quote(name), doc.Suggest(name, []string{listenerType, tableType, clusterType, assignmentType, secretType}))
	}
}

// checkNames reports the clusters that are defined twice, and those that a bootstrap names and can never have.
func (r *reader) checkNames() {
	defined := map[string]*cluster{}
	for _, c := range r.clusters {
		if earlier := defined[c.name]; earlier != nil && c.name != "" {
			c.written.Errorf("the cluster %s is also defined at %s; rename one", doc.Quote(c.name), earlier.service.Origin)
		}
		defined[c.name], c.written = c, doc.Value{}
	}
	if !r.isBootstrap || r.cds.path != "" {
		return
	}
	for _, v := range r.named {
		if name := v.Node().Scalar(); name != "" && defined[name] == nil {
			v.Errorf("there is no cluster %s%s; define it in static_resources.clusters or correct the name",
				doc.Quote(name), doc.Suggest(name, slices.Sorted(maps.Keys(defined))))
		}
	}
}
