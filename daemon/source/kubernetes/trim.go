package kubernetes

import (
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"shunt/config/model"
	"shunt/daemon/source/kubernetes/internal/wire"
	"shunt/daemon/workload/pods"
)

// object is what a watcher keeps of one. It is cut down so that it costs little and its noise causes no update.
type object struct {
	model.ObjectName
	uid, version string
	generation   int64
	// data is the input for the store, or nil if the object is of no use to it.
	data []byte
	// labels are a Namespace's or a whole Pod's own, and a Service's selector.
	labels   model.Labels
	headless bool
	// pod is set for the pods of this node, and brief for all others: it is an input with only their labels.
	pod   *pods.Pod
	brief []byte
	slice *sliceFacts
}

type sliceFacts struct {
	service string
	// controlled says that Kubernetes' controller writes it, so its endpoints are pods that the Service selects.
	controlled bool
	// uids has the fingerprint of each endpoint's pod, and pods its name, once that has been asked for.
	uids []uint32
	pods []string
}

// fingerprint is 0 for a UID that is not given.
func fingerprint(uid string) uint32 {
	if uid == "" {
		return 0
	}
	return uint32(xxhash.Sum64String(uid)) | 1
}

// A trimmer makes an object of what the API server sent for a resource.
type trimmer func(resource, wire.Object) (*object, error)

// trimming returns a trimmer for the fields that D has. The document becomes the object's data if adjust reports true.
func trimming[D any, P interface {
	*D
	header() *document
}](adjust func(P, *object) bool) trimmer {
	return func(r resource, whole wire.Object) (_ *object, err error) {
		d := P(new(D))
		if err := whole.Decode(d); err != nil {
			return nil, err
		}
		h := d.header()
		m := &h.Metadata
		o := &object{ObjectName: model.ObjectName{Namespace: m.Namespace, Name: m.Name}, uid: m.UID, version: m.ResourceVersion, generation: m.Generation}
		h.APIVersion, h.Kind, m.UID, m.ResourceVersion, m.Generation = r.GroupVersion().String(), r.kind, "", "", 0
		if adjust(d, o) {
			o.data, err = json.Marshal(d)
		}
		return o, err
	}
}

// keepLabels leaves of the metadata only the name and some labels.
func (d *document) keepLabels(wanted func(key string) bool) {
	keep(d.Metadata.Labels, wanted)
	d.Metadata = metadata{Name: d.Metadata.Name, Namespace: d.Metadata.Namespace, Labels: d.Metadata.Labels}
}

func keep[V any](entries map[string]V, wanted func(key string) bool) {
	maps.DeleteFunc(entries, func(key string, _ V) bool { return !wanted(key) })
}

func anyKey(string) bool { return true }

var trimToName = trimming(func(*document, *object) bool { return false })

var trimNamespace = trimming(func(d *document, o *object) bool {
	if o.labels = d.Metadata.Labels; o.labels == nil {
		o.labels = model.Labels{}
	}
	return false
})

var trimOwnNode = trimming(func(d *document, _ *object) bool {
	d.keepLabels(anyKey)
	return true
})

var trimOtherNode = trimming(func(d *document, _ *object) bool {
	d.keepLabels(func(key string) bool {
		return strings.HasPrefix(key, "topology.") || strings.HasPrefix(key, "failure-domain.")
	})
	return len(d.Metadata.Labels) > 0
})

var trimService = trimming(func(d *serviceDocument, o *object) bool {
	keep(d.Metadata.Labels, func(key string) bool { return key == "service.kubernetes.io/service-proxy-name" })
	keep(d.Metadata.Annotations, isMeshAnnotation)
	o.labels, o.headless = d.Spec.Selector, d.Spec.ClusterIP == "None"
	return true
})

var trimSlice = trimming(func(d *sliceDocument, o *object) bool {
	const service, manager = "kubernetes.io/service-name", "endpointslice.kubernetes.io/managed-by"
	d.keepLabels(func(key string) bool { return key == service || key == manager })
	o.slice = &sliceFacts{service: d.Metadata.Labels[service], controlled: d.Metadata.Labels[manager] == "endpointslice-controller.k8s.io"}
	isReady := func(e endpoint) bool { return e.Conditions.Ready == nil || *e.Conditions.Ready }
	d.Endpoints = slices.DeleteFunc(d.Endpoints, func(e endpoint) bool {
		return !isReady(e) && (e.Conditions.Serving == nil || !*e.Conditions.Serving || !e.Conditions.Terminating)
	})
	o.slice.uids = make([]uint32, len(d.Endpoints))
	for i := range d.Endpoints {
		e := &d.Endpoints[i]
		if isReady(*e) {
			e.Conditions = conditions{}
		}
		ref := e.TargetRef
		if e.TargetRef = (reference{}); ref.Kind == "Pod" || ref.Kind == "" {
			e.TargetRef.Name, o.slice.uids[i] = ref.Name, fingerprint(ref.UID)
		}
	}
	return true
})

// decoded returns the document of a slice.
func (o *object) decoded() (d sliceDocument) {
	_ = json.Unmarshal(o.data, &d) // It was made from one.
	return d
}

// podNames returns the pod of each endpoint of a slice, or "" where it names none.
func (o *object) podNames() []string {
	if o.slice.pods == nil && len(o.slice.uids) > 0 {
		for _, e := range o.decoded().Endpoints {
			o.slice.pods = append(o.slice.pods, e.TargetRef.Name)
		}
	}
	return o.slice.pods
}

// without returns the data of a slice, less the endpoints at some ascending indexes.
func (o *object) without(indexes []int) []byte {
	if len(indexes) == 0 {
		return o.data
	}
	d := o.decoded()
	for _, i := range slices.Backward(indexes) {
		d.Endpoints = slices.Delete(d.Endpoints, i, i+1)
	}
	data, _ := json.Marshal(&d) // As it was before.
	return data
}

var trimSecret = trimming(func(d *secretDocument, o *object) bool {
	d.Metadata = metadata{Name: o.Name, Namespace: o.Namespace}
	certificates := []string{"tls.crt", "cert", "ca.crt", "cacert"}
	keep(d.Data, func(key string) bool {
		return slices.Contains(certificates, key) || slices.Contains([]string{"tls.key", "key", "ca.crl", "crl"}, key)
	})
	return slices.ContainsFunc(certificates, func(key string) bool { return len(d.Data[key]) > 0 })
})

var trimCustom = trimming(func(d *customDocument, _ *object) bool {
	const healthAnnotation = "proxy.istio.io/health-checks-enabled"
	checked := d.Kind == "WorkloadEntry" && d.Metadata.Annotations[healthAnnotation] != ""
	keep(d.Metadata.Annotations, func(key string) bool { return isMeshAnnotation(key) || checked && key == healthAnnotation })
	status := d.Status
	if d.Status = nil; checked {
		d.Status = healthOf(status)
	}
	if d.Spec == nil {
		d.Spec = json.RawMessage("null")
	}
	return true
})

// healthOf drops the times and the message, which change with every probe. A status of another shape
// gives no condition and no error, which would stop the whole watch.
func healthOf(status json.RawMessage) json.RawMessage {
	var health struct {
		Conditions []condition `json:"conditions"`
	}
	if json.Unmarshal(status, &health) != nil {
		return nil
	}
	health.Conditions = slices.DeleteFunc(health.Conditions, func(c condition) bool { return c.Type != "Healthy" })
	kept, _ := json.Marshal(health) // Plain text.
	return kept
}

func isMeshAnnotation(key string) bool {
	prefix, _, _ := strings.Cut(key, "/")
	return prefix == "shunt" || prefix == "networking.istio.io" || prefix == "consul.hashicorp.com"
}

var trimOwnPod = trimming(func(d *podDocument, o *object) bool {
	o.pod = &pods.Pod{
		UID: o.uid, Namespace: o.Namespace, Name: o.Name, Labels: d.Metadata.Labels,
		Annotations: d.Metadata.Annotations, HostNetwork: d.Spec.HostNetwork, Runtime: d.Spec.RuntimeClassName,
	}
	delete(o.pod.Annotations, "kubectl.kubernetes.io/last-applied-configuration")
	for _, c := range slices.Concat(d.Spec.InitContainers, d.Spec.Containers) {
		o.pod.Containers = append(o.pod.Containers, c.Name)
	}
	for _, entry := range d.Status.PodIPs {
		if addr, err := netip.ParseAddr(entry.IP); err == nil {
			o.pod.Addresses = append(o.pod.Addresses, addr)
		}
	}
	return false
})

func briefOf(d document) []byte {
	d.keepLabels(anyKey)
	brief, _ := json.Marshal(&d) // Plain text.
	return brief
}

var trimPodToLabels = trimming(func(d *document, o *object) bool {
	o.brief = briefOf(*d)
	return false
})

// trimPod leaves what makes a pod an endpoint, if it can be one.
var trimPod = trimming(func(d *podDocument, o *object) bool {
	o.brief, o.labels = briefOf(d.document), d.Metadata.Labels
	d.Metadata = metadata{Name: o.Name, Namespace: o.Namespace, Labels: o.labels, DeletionTimestamp: d.Metadata.DeletionTimestamp}
	portless := func(c container) bool { return len(c.Ports) == 0 }
	d.Spec.InitContainers = slices.DeleteFunc(d.Spec.InitContainers, portless)
	d.Spec.Containers = slices.DeleteFunc(d.Spec.Containers, portless)
	d.Status.Conditions = slices.DeleteFunc(d.Status.Conditions, func(c condition) bool { return c.Type != "Ready" })
	return len(d.Status.PodIPs) > 0
})
