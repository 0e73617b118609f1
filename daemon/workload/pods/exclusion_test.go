package pods

import (
	"strings"
	"testing"
)

type labels = map[string]string

var enabled = labels{steerLabel: "enabled"}

func TestExclusion(t *testing.T) {
	ambient := labels{steerLabel: "enabled", dataplaneLabel: "ambient"}
	for name, c := range map[string]struct {
		pod       Pod
		namespace labels
		want      string
	}{
		"by its namespace":   {Pod{}, enabled, ""},
		"by its own label":   {Pod{Labels: enabled}, labels{steerLabel: "disabled"}, ""},
		"with no label":      {Pod{}, nil, "neither"},
		"opted out":          {Pod{Labels: labels{steerLabel: "disabled"}}, enabled, "opts out"},
		"on the host":        {Pod{HostNetwork: true}, enabled, "host's network"},
		"with a sidecar":     {Pod{Containers: []string{"app", "linkerd-proxy"}}, enabled, "linkerd-proxy"},
		"injected":           {Pod{Annotations: labels{"sidecar.istio.io/status": "{}"}}, enabled, "sidecar"},
		"ambient":            {Pod{}, ambient, "ambient"},
		"out of ambient":     {Pod{Labels: labels{dataplaneLabel: "none"}}, ambient, ""},
		"in a guest":         {Pod{Runtime: "kata-qemu"}, enabled, "guest"},
		"in a plain runtime": {Pod{Runtime: "crun"}, enabled, ""},
	} {
		if got := exclusion(&c.pod, c.namespace); !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
