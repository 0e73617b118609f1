package kubernetes

import (
	"cmp"
	"slices"
	"strings"

	"shunt/internal/meter"
)

type owner struct {
	Kind       string `json:"kind" pb:"1"`
	Name       string `json:"name" pb:"3"`
	Controller bool   `json:"controller,omitempty" pb:"6"`
}

// workloadName is Istio's name for what has made a pod: its Deployment, Rollout, CronJob or other controller, or else the pod's own.
func (m *metadata) workloadName() string {
	at := slices.IndexFunc(m.OwnerReferences, func(o owner) bool { return o.Controller && o.Kind != "Node" })
	if at < 0 {
		return m.Name
	}
	switch o := m.OwnerReferences[at]; o.Kind {
	case "ReplicaSet":
		return strings.TrimSuffix(o.Name, "-"+cmp.Or(m.Labels["pod-template-hash"], m.Labels["rollouts-pod-template-hash"]))
	case "ReplicationController":
		return cmp.Or(m.Labels["deploymentconfig"], o.Name)
	case "Job":
		// A CronJob adds the time of each run.
		rest := strings.TrimRight(o.Name, "0123456789")
		if name, cut := strings.CutSuffix(rest, "-"); cut && len(o.Name)-len(rest) >= 8 && len(o.Name)-len(rest) <= 10 {
			return name
		}
		return o.Name
	default:
		return o.Name
	}
}

// labelWorkload puts that name among a pod's labels, which are what its endpoints keep of it.
func (m *metadata) labelWorkload() {
	if m.Labels == nil {
		m.Labels = map[string]string{}
	}
	m.Labels[meter.WorkloadLabel] = cmp.Or(m.Labels[meter.WorkloadLabel], m.workloadName())
}

var trimNamedPod = trimming(func(d *podDocument, o *object) bool {
	d.Metadata.labelWorkload()
	return cutPod(d, o)
})

var trimNamedPodToLabels = trimming(func(d *document, o *object) bool {
	d.Metadata.labelWorkload()
	return cutPodToLabels(d, o)
})

// podTrimmers returns those for whole pods and for their labels.
func (s *Source) podTrimmers() (whole, labels trimmer) {
	if s.opts.WorkloadNames {
		return trimNamedPod, trimNamedPodToLabels
	}
	return trimPod, trimPodToLabels
}

// watchesPods reports whether the pods of a Service are watched for their labels.
func (c *cluster) watchesPods(s *service) bool {
	labels, used := c.needs.Endpoints[s.ObjectName]
	return labels || used && c.source.opts.WorkloadNames
}
