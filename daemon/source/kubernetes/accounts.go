package kubernetes

import (
	"encoding/json"
	"slices"

	"shunt/config/model"
	"shunt/daemon/workload/pods"
)

// A pod is delivered with its service account only while it is steered. Any other has
// no certificate and takes no tunnel, so its callers must not think that it has an identity.

// takeAccount moves the service account out of a pod's document, and keeps it if the pod itself allows steering.
func takeAccount(d *podDocument, o *object) {
	pod := pods.Pod{Labels: d.Metadata.Labels, Annotations: d.Metadata.Annotations, HostNetwork: d.Spec.HostNetwork, Runtime: d.Spec.RuntimeClassName}
	for _, c := range slices.Concat(d.Spec.InitContainers, d.Spec.Containers) {
		pod.Containers = append(pod.Containers, c.Name)
	}
	if pods.IsSteerable(&pod) {
		o.account = d.Spec.ServiceAccountName
	}
	d.Spec.ServiceAccountName = ""
}

// whole returns the input of a pod that has one.
func (t *podTable) whole(o *object) []byte {
	if !t.source.opts.Identity || o.account == "" || !pods.IsSteered(&pods.Pod{Labels: o.labels}, t.namespaces[o.Namespace]) {
		return o.data
	}
	var d podDocument
	_ = json.Unmarshal(o.data, &d) // It was made from one.
	d.Spec.ServiceAccountName = o.account
	data, _ := json.Marshal(&d)
	return data
}

// namespaceChanged has the pods of a namespace looked at again, as its labels say whether they are steered.
func (t *podTable) namespaceChanged(old, next *object) {
	if !t.source.opts.Identity {
		return
	}
	t.step(func() {
		name := nameOf(old, next).Name
		if t.namespaces == nil {
			t.namespaces = map[string]model.Labels{}
		}
		if delete(t.namespaces, name); next != nil {
			t.namespaces[name] = next.labels
		}
		for pod := range t.sent {
			if pod.Namespace == name {
				t.dirty[pod] = true
			}
		}
	})
}
