package kubernetes

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"

	"shunt/daemon/workload/pods"
)

// object is what an informer keeps.
type object struct {
	metav1.ObjectMeta
	// data is the input for the store, or nil if the object is of no use to it.
	data []byte
	// pod is set for the pods of this node.
	pod *pods.Pod
}

// document is an object cut down to the fields that shunt reads.
type document struct {
	APIVersion string   `json:"apiVersion"`
	Kind       string   `json:"kind"`
	Metadata   metadata `json:"metadata"`
}

type metadata struct {
	Name              string            `json:"name"`
	Namespace         string            `json:"namespace,omitempty"`
	Labels            map[string]string `json:"labels,omitempty"`
	Annotations       map[string]string `json:"annotations,omitempty"`
	CreationTimestamp string            `json:"creationTimestamp,omitempty"`
	DeletionTimestamp string            `json:"deletionTimestamp,omitempty"`
}

type sliceDocument struct {
	document    `json:",inline"`
	AddressType string `json:"addressType"`
	Ports       []struct {
		Name string `json:"name,omitempty"`
		Port *int32 `json:"port,omitempty"`
	} `json:"ports,omitempty"`
	Endpoints []struct {
		Addresses  []string        `json:"addresses"`
		Conditions map[string]bool `json:"conditions,omitempty"`
		Hostname   string          `json:"hostname,omitempty"`
		NodeName   string          `json:"nodeName,omitempty"`
		Zone       string          `json:"zone,omitempty"`
		TargetRef  *struct {
			Kind string `json:"kind,omitempty"`
			Name string `json:"name,omitempty"`
		} `json:"targetRef,omitempty"`
	} `json:"endpoints,omitempty"`
}

type container struct {
	Name  string `json:"name,omitempty"`
	Ports []struct {
		Name          string `json:"name,omitempty"`
		ContainerPort int32  `json:"containerPort"`
	} `json:"ports,omitempty"`
}

type condition struct {
	Type   string `json:"type"`
	Status string `json:"status"`
}

type podDocument struct {
	document `json:",inline"`
	Spec     struct {
		NodeName         string      `json:"nodeName,omitempty"`
		HostNetwork      bool        `json:"hostNetwork,omitempty"`
		RuntimeClassName string      `json:"runtimeClassName,omitempty"`
		InitContainers   []container `json:"initContainers,omitempty"`
		Containers       []container `json:"containers,omitempty"`
	} `json:"spec"`
	Status struct {
		Phase  string `json:"phase,omitempty"`
		PodIPs []struct {
			IP string `json:"ip"`
		} `json:"podIPs,omitempty"`
		Conditions []condition `json:"conditions,omitempty"`
	} `json:"status"`
}

type secretDocument struct {
	document `json:",inline"`
	Data     map[string]string `json:"data"`
}

// specDocument is a Service or a custom resource.
type specDocument struct {
	document
	Spec json.RawMessage `json:"spec,omitempty"`
	// Status is kept only for a WorkloadEntry that is checked.
	Status health `json:"status,omitzero"`
}

type health struct {
	Conditions []condition `json:"conditions"`
}

func labelsOf(whole *unstructured.Unstructured) map[string]string {
	if labels := whole.GetLabels(); labels != nil {
		return labels
	}
	return map[string]string{}
}

// trim cuts an object down, so that it costs little to keep and its noise causes no update.
func trim(whole *unstructured.Unstructured, nodeName string) (*object, error) {
	o := &object{ObjectMeta: metav1.ObjectMeta{
		Name: whole.GetName(), Namespace: whole.GetNamespace(), UID: whole.GetUID(),
		ResourceVersion: whole.GetResourceVersion(), Generation: whole.GetGeneration(),
	}}
	var err error
	switch whole.GetAPIVersion() + " " + whole.GetKind() {
	case "v1 Namespace":
		o.Labels = labelsOf(whole)
	case "v1 Node":
		o.data, err = cut(whole, func(d *document) bool {
			d.Metadata = metadata{Name: o.Name, Labels: d.Metadata.Labels}
			if o.Name != nodeName {
				keep(d.Metadata.Labels, func(key string) bool {
					return strings.HasPrefix(key, "topology.") || strings.HasPrefix(key, "failure-domain.")
				})
			}
			return true
		})
	case "discovery.k8s.io/v1 EndpointSlice":
		o.data, err = cut(whole, func(d *sliceDocument) bool {
			d.Metadata = metadata{Name: o.Name, Namespace: o.Namespace, Labels: d.Metadata.Labels}
			keep(d.Metadata.Labels, func(key string) bool { return key == "kubernetes.io/service-name" })
			return true
		})
	case "v1 Pod":
		o.data, err = cut(whole, func(d *podDocument) bool {
			if d.Spec.NodeName == nodeName {
				o.pod = d.enrolment(string(o.UID))
			}
			return d.trim()
		})
	case "v1 Secret":
		o.data, err = cut(whole, func(d *secretDocument) bool {
			d.Metadata = metadata{Name: o.Name, Namespace: o.Namespace}
			keep(d.Data, func(key string) bool { return slices.Contains(tlsKeys, key) })
			return cmp.Or(d.Data["tls.crt"], d.Data["cert"], d.Data["ca.crt"], d.Data["cacert"]) != ""
		})
	default:
		o.data, err = cutToSpec(whole)
	}
	return o, err
}

var tlsKeys = []string{"tls.crt", "tls.key", "ca.crt", "ca.crl", "cert", "key", "cacert", "crl"}

// cut returns the JSON of the fields that D has, after adjust, or nil if that reports false.
func cut[D any](whole *unstructured.Unstructured, adjust func(*D) bool) ([]byte, error) {
	var d D
	if err := runtime.DefaultUnstructuredConverter.FromUnstructured(whole.Object, &d); err != nil || !adjust(&d) {
		return nil, err
	}
	return json.Marshal(&d)
}

func cutToSpec(whole *unstructured.Unstructured) ([]byte, error) {
	var d specDocument
	if err := runtime.DefaultUnstructuredConverter.FromUnstructured(whole.Object, &d.document); err != nil {
		return nil, err
	}
	checked := d.Kind == "WorkloadEntry" && d.Metadata.Annotations[healthAnnotation] != ""
	keep(d.Metadata.Annotations, func(key string) bool { return isMeshAnnotation(key) || checked && key == healthAnnotation })
	if checked {
		d.Status = healthOf(whole)
	}
	var err error
	if d.Spec, err = json.Marshal(whole.Object["spec"]); err != nil {
		return nil, err
	}
	return json.Marshal(&d)
}

const healthAnnotation = "proxy.istio.io/health-checks-enabled"

// healthOf drops the times and the message, which change with every probe. A status of another shape
// gives no condition and no error, which would stop the whole watch.
func healthOf(whole *unstructured.Unstructured) (h health) {
	status, _, _ := unstructured.NestedMap(whole.Object, "status")
	if runtime.DefaultUnstructuredConverter.FromUnstructured(status, &h) != nil {
		return health{}
	}
	h.Conditions = slices.DeleteFunc(h.Conditions, func(c condition) bool { return c.Type != "Healthy" })
	return h
}

func isMeshAnnotation(key string) bool {
	prefix, _, _ := strings.Cut(key, "/")
	return prefix == "shunt" || prefix == "networking.istio.io" || prefix == "consul.hashicorp.com"
}

func keep(entries map[string]string, wanted func(key string) bool) {
	maps.DeleteFunc(entries, func(key, _ string) bool { return !wanted(key) })
}

func (d *podDocument) enrolment(uid string) *pods.Pod {
	pod := &pods.Pod{
		UID: uid, Namespace: d.Metadata.Namespace, Name: d.Metadata.Name, Labels: d.Metadata.Labels,
		Annotations: maps.Clone(d.Metadata.Annotations), HostNetwork: d.Spec.HostNetwork, Runtime: d.Spec.RuntimeClassName,
	}
	delete(pod.Annotations, "kubectl.kubernetes.io/last-applied-configuration")
	for _, c := range slices.Concat(d.Spec.InitContainers, d.Spec.Containers) {
		pod.Containers = append(pod.Containers, c.Name)
	}
	for _, entry := range d.Status.PodIPs {
		if addr, err := netip.ParseAddr(entry.IP); err == nil {
			pod.Addresses = append(pod.Addresses, addr)
		}
	}
	return pod
}

// trim leaves what makes a pod an endpoint, and reports whether it can be one.
func (d *podDocument) trim() bool {
	keep(d.Metadata.Annotations, isMeshAnnotation)
	d.Metadata.CreationTimestamp = ""
	portless := func(c container) bool { return len(c.Ports) == 0 }
	d.Spec.InitContainers = slices.DeleteFunc(d.Spec.InitContainers, portless)
	d.Spec.Containers = slices.DeleteFunc(d.Spec.Containers, portless)
	d.Status.Conditions = slices.DeleteFunc(d.Status.Conditions, func(c condition) bool { return c.Type != "Ready" })
	return len(d.Status.PodIPs) > 0
}
