package consul

import (
	"path"
	"slices"
	"strings"

	"shunt/config/internal/doc"
)

// shape is what a document is.
type shape uint8

const (
	foreign      shape = iota
	resource           // A Kubernetes resource.
	configEntry        // What `consul config write` takes.
	agentConfig        // An agent's configuration, which may define services.
	definition         // One service, as /v1/agent/service/register takes it.
	healthResult       // One instance, as /v1/health/service gives it.
)

// shapeOf tells a document's shape by its keys.
func shapeOf(d *doc.Document) shape {
	root, file := d.Root, d.Origin().File
	kind := root.LookupAnyCase("kind").Scalar()
	switch {
	case d.APIVersion != "":
		if strings.HasSuffix("."+d.Group(), "."+apiGroup) {
			return resource
		}
	case slices.Contains(entryKinds, kind) || slices.Contains(otherKinds, kind):
		return configEntry
	case hasAny(root.Lookup("Node"), "Node", "Address") && hasAny(root.Lookup("Service"), "Service"):
		return healthResult
	case hasExtension(file, ".yaml", ".yml"):
		// Here these keys mostly belong to Compose or Helm.
		if definesService(root.LookupAnyCase("service")) || definesService(root.LookupAnyCase("services")) {
			return agentConfig
		}
	case hasAny(root, "name") && hasAny(root, "port") && (kind == "" || slices.Contains(serviceKinds, kind)):
		return definition
	case hasAny(root, "name") && (strings.Contains(kind, "-") || hasAny(root, "splits", "subsets")):
		return configEntry
	case hasAny(root, "service", "services", "config_entries", "datacenter", "data_dir", "retry_join"):
		return agentConfig
	case hasExtension(file, ".hcl") && hasAny(root, "kind", "name", "routes"):
		return configEntry
	case hasExtension(file, ".hcl"):
		return agentConfig
	}
	return foreign
}

func definesService(n *doc.Node) bool {
	if n != nil && n.Kind == doc.List && len(n.Children) > 0 {
		n = n.Children[0]
	}
	return hasAny(n, "name") && hasAny(n, "port") && hasAny(n, "id", "address", "tagged_addresses", "connect")
}

func hasAny(n *doc.Node, keys ...string) bool {
	return slices.ContainsFunc(keys, func(key string) bool { return n.LookupAnyCase(key) != nil })
}

func hasExtension(file string, extensions ...string) bool {
	return slices.Contains(extensions, strings.ToLower(path.Ext(file)))
}
