package kubernetes

import (
	"path"
	"slices"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"shunt/config/model"
	"shunt/daemon/source/kubernetes/internal/wire"
)

// resource is something to list and watch.
type resource struct {
	schema.GroupVersionResource
	kind string
	// namespace, fields and labels narrow the watch.
	namespace, fields, labels string
	// name is set if they narrow it to one object.
	name string
	// custom is one that is read in JSON.
	metadataOnly, custom bool
}

func core(plural, kind string) resource {
	return resource{GroupVersionResource: schema.GroupVersionResource{Version: "v1", Resource: plural}, kind: kind}
}

func (r resource) in(group string) resource {
	r.Group = group
	return r
}

func (r resource) metadata() resource {
	r.metadataOnly = true
	return r
}

func (r resource) where(field, value string) resource {
	if r.fields != "" {
		r.fields += ","
	}
	r.fields += fields.OneTermEqualSelector(field, value).String()
	return r
}

func otherThan(field, value string) string {
	return fields.OneTermNotEqualSelector(field, value).String()
}

var (
	namespaces     = core("namespaces", "Namespace").metadata()
	nodes          = core("nodes", "Node").metadata()
	services       = core("services", "Service")
	secrets        = core("secrets", "Secret")
	configMaps     = core("configmaps", "ConfigMap")
	leases         = resource{GroupVersionResource: schema.GroupVersionResource{Group: "coordination.k8s.io", Version: "v1", Resource: "leases"}, kind: "Lease", custom: true}
	endpointSlices = core("endpointslices", "EndpointSlice").in("discovery.k8s.io")
	definitions    = core("customresourcedefinitions", "CustomResourceDefinition").in("apiextensions.k8s.io").metadata()
)

func livePods() resource {
	r := core("pods", "Pod")
	r.fields = "status.phase!=Succeeded,status.phase!=Failed"
	return r
}

func secretsIn(namespaces []string) (all []resource) {
	if slices.Contains(namespaces, "*") {
		namespaces = []string{metav1.NamespaceAll}
	}
	for _, namespace := range slices.Compact(slices.Sorted(slices.Values(namespaces))) {
		r := secrets
		r.namespace, r.fields = namespace, "type!=kubernetes.io/service-account-token,type!=helm.sh/release.v1"
		all = append(all, r)
	}
	return all
}

func (r resource) path() string {
	parts := []string{"/apis", r.Group, r.Version}
	if r.Group == "" {
		parts[0] = "/api"
	}
	if r.namespace != "" {
		parts = append(parts, "namespaces", r.namespace)
	}
	return path.Join(append(parts, r.Resource)...)
}

// accept returns the media types to ask for, in a list or else in a watch.
func (r resource) accept(list bool) string {
	const plain = "application/json"
	as := ";as=PartialObjectMetadata"
	if list {
		as += "List"
	}
	switch as += ";g=meta.k8s.io;v=v1,"; {
	case r.custom:
		return plain
	case r.metadataOnly:
		return wire.Protobuf + as + plain + as + plain
	}
	return wire.Protobuf + "," + plain
}

// inputName is the File of an object's diagnostics, such as "kubernetes:VirtualService/shop/web".
func inputName(kind string, name model.ObjectName) string {
	if name.Namespace == "" {
		return "kubernetes:" + kind + "/" + name.Name
	}
	return "kubernetes:" + kind + "/" + name.Namespace + "/" + name.Name
}
