package tenure

import (
	"strings"
	"time"
)

// These are the few fields that are read. The types of k8s.io/api would cost every daemon megabytes.

const (
	coreAPI = "/api/v1"
	appsAPI = "/apis/apps/v1"
)

type metadata struct {
	Name, UID                  string
	Labels, Annotations        map[string]string
	DeletionTimestamp          *time.Time
	DeletionGracePeriodSeconds *int64
	OwnerReferences            []owner
}

// controller returns nil if the object has none.
func (m *metadata) controller() *owner {
	for _, o := range m.OwnerReferences {
		if o.Controller {
			return &o
		}
	}
	return nil
}

type owner struct {
	APIVersion, Kind, Name, UID string
	Controller                  bool
}

func isDaemonSet(o *owner) bool {
	return o != nil && o.Kind == "DaemonSet" && strings.HasPrefix(o.APIVersion, "apps/")
}

type namespace struct{ Metadata metadata }

type node struct {
	Metadata metadata
	Spec     struct{ Taints []taint }
}

type daemonSet struct {
	Metadata metadata
	Spec     struct{ Template pod }
}

type pod struct {
	Metadata metadata
	Spec     podSpec
}

type podSpec struct {
	ServiceAccountName            string
	TerminationGracePeriodSeconds *int64

	NodeName     string
	NodeSelector map[string]string
	Affinity     struct {
		NodeAffinity struct {
			Required *struct{ NodeSelectorTerms []term } `json:"requiredDuringSchedulingIgnoredDuringExecution"`
		}
	}
	Tolerations []toleration
	HostNetwork bool
}
