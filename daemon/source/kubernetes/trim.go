package kubernetes

import (
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unique"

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
	// labels are a Namespace's or a whole Pod's.
	labels   model.Labels
	headless bool
	// account is that of a whole Pod that can be steered.
	account string
	// pod is set for the pods of this node.
	pod *pods.Pod
	// shared holds, as JSON, the labels of any other pod, or a Service's selector. That is a tenth of a map, and replicas share it.
	shared unique.Handle[string]
	slice  *sliceFacts
	// stored is set by the watchers of the elected writer.
	stored *stored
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
			m.OwnerReferences = nil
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
	spec := &d.Spec
	o.shared, o.headless = share(spec.Selector), spec.ClusterIP == "None"
	// What the server fills in by default need not be kept.
	omit := func(field *string, usual string) {
		if *field == usual {
			*field = ""
		}
	}
	omit(&spec.Type, "ClusterIP")
	omit(&spec.SessionAffinity, "None")
	omit(&spec.InternalTrafficPolicy, "Cluster")
	spec.ClusterIPs = slices.DeleteFunc(spec.ClusterIPs, func(ip string) bool { return len(spec.ClusterIPs) == 1 && ip == spec.ClusterIP })
	return true
})

var trimSecret = trimming(func(d *secretDocument, o *object) bool {
	d.Metadata = metadata{Name: o.Name, Namespace: o.Namespace}
	certificates := []string{"tls.crt", "cert", "ca.crt", "cacert"}
	keep(d.Data, func(key string) bool {
		return slices.Contains(certificates, key) || slices.Contains([]string{"tls.key", "key", "ca.crl", "crl"}, key)
	})
	return slices.ContainsFunc(certificates, func(key string) bool { return len(d.Data[key]) > 0 })
})

var trimCustom = trimming(keepSpec)

func keepSpec(d *customDocument, _ *object) bool {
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
}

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
	return prefix == "shunt" || prefix == "networking.istio.io" || prefix == "consul.hashicorp.com" || key == "istio.io/dry-run"
}

var trimOwnPod = trimming(func(d *podDocument, o *object) bool {
	o.pod = &pods.Pod{
		UID: o.uid, Namespace: o.Namespace, Name: o.Name, Labels: d.Metadata.Labels,
		Annotations: d.Metadata.Annotations, HostNetwork: d.Spec.HostNetwork, Runtime: d.Spec.RuntimeClassName,
		ServiceAccount: d.Spec.ServiceAccountName, Owner: d.Metadata.workloadName(), Addresses: d.addresses(),
	}
	delete(o.pod.Annotations, "kubectl.kubernetes.io/last-applied-configuration")
	for _, c := range slices.Concat(d.Spec.InitContainers, d.Spec.Containers) {
		o.pod.Containers = append(o.pod.Containers, c.Name)
		for _, port := range c.Ports {
			if port.Name == "" {
				continue
			}
			if o.pod.Ports == nil {
				o.pod.Ports = map[string]uint16{}
			}
			o.pod.Ports[port.Name] = uint16(port.ContainerPort)
		}
	}
	return false
})

func (d *podDocument) addresses() (all []netip.Addr) {
	for _, entry := range d.Status.PodIPs {
		if addr, err := netip.ParseAddr(entry.IP); err == nil {
			all = append(all, addr)
		}
	}
	return all
}

func share(labels model.Labels) unique.Handle[string] {
	text, _ := json.Marshal(labels) // Plain text.
	return unique.Make(string(text))
}

// brief returns an input that has only a pod's labels.
func (o *object) brief() []byte {
	return []byte(`{"apiVersion":"v1","kind":"Pod","metadata":{"name":` + strconv.Quote(o.Name) +
		`,"namespace":` + strconv.Quote(o.Namespace) + `,"labels":` + o.shared.Value() + "}}")
}

var trimPod, trimPodToLabels = trimming(cutPod), trimming(cutPodToLabels)

func cutPodToLabels(d *document, o *object) bool {
	o.shared = share(d.Metadata.Labels)
	return false
}

// cutPod leaves what makes a pod an endpoint, if it can be one.
func cutPod(d *podDocument, o *object) bool {
	takeAccount(d, o)
	o.shared, o.labels = share(d.Metadata.Labels), d.Metadata.Labels
	d.Metadata = metadata{Name: o.Name, Namespace: o.Namespace, Labels: o.labels, DeletionTimestamp: d.Metadata.DeletionTimestamp}
	portless := func(c container) bool { return len(c.Ports) == 0 }
	d.Spec.InitContainers = slices.DeleteFunc(d.Spec.InitContainers, portless)
	d.Spec.Containers = slices.DeleteFunc(d.Spec.Containers, portless)
	d.Status.Conditions = slices.DeleteFunc(d.Status.Conditions, func(c condition) bool { return c.Type != "Ready" })
	return len(d.Status.PodIPs) > 0
}
