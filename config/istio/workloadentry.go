package istio

import (
	"maps"
	"strconv"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

// healthAnnotation marks a WorkloadEntry whose Healthy condition decides whether it gets traffic.
const healthAnnotation = "proxy.istio.io/health-checks-enabled"

type workloadEntry struct {
	resource
	// instance is nil if it is not healthy, or has no address that shunt can reach.
	instance *model.Instance
}

func (r *reader) instance(spec *doc.Object, status doc.Value) *model.Instance {
	e, usable := r.endpoint(spec)
	if !usable || !r.isHealthy(status) {
		return nil
	}
	if len(r.Labels) > 0 {
		labels := model.Labels{}
		maps.Copy(labels, e.Labels)
		maps.Copy(labels, r.Labels)
		e.Labels = labels
	}
	return &model.Instance{Origin: r.Origin(), Namespace: r.Namespace, Endpoint: e}
}

// isHealthy follows Istio: an entry that is checked is unhealthy until a check has passed, and any other is healthy.
// A status is a controller's to write, so nothing in it is an error.
func (r *reader) isHealthy(status doc.Value) bool {
	if checked, _ := strconv.ParseBool(r.Annotations[healthAnnotation]); !checked {
		return true
	}
	if conditions := status.Node().Lookup("conditions"); conditions != nil {
		for _, condition := range conditions.Children {
			if condition.Lookup("type").Scalar() == "Healthy" {
				return strings.EqualFold(condition.Lookup("status").Scalar(), "True")
			}
		}
	}
	status.Warnf("this entry gets no traffic until it has the condition Healthy, which shunt does not set; "+
		"have a controller set it, or remove the annotation %s and give the ServiceEntry %s", healthAnnotation, checkAnnotation)
	return false
}
