package tenure

import (
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"shunt/test/harness"
)

func TestPlacement(t *testing.T) {
	longName := strings.Repeat("worker.", 12) + "example"
	affinity := func(terms string) string {
		return "affinity: {nodeAffinity: {requiredDuringSchedulingIgnoredDuringExecution: {nodeSelectorTerms: [" + terms + "]}}}"
	}
	expression := func(key, operator, values string) string {
		return "{matchExpressions: [{key: " + key + ", operator: " + operator + ", values: [" + values + "]}]}"
	}
	field := func(operator string) string {
		return "{matchFields: [{key: metadata.name, operator: " + operator + ", values: [" + longName + "]}]}"
	}
	const dedicated = `{key: dedicated, value: "5", effect: NoExecute}`
	for _, c := range []struct {
		spec, taints string
		fits         bool
	}{
		{"", "", true},
		{"nodeName: other", "", false},
		{"nodeSelector: {pool: a}", "", true},
		{"nodeSelector: {pool: a, disk: ssd}", "", false},
		{`nodeSelector: {disk: ""}`, "", false},
		{affinity(expression("pool", "In", "a, b")), "", true},
		{affinity(expression("pool", "NotIn", "a")), "", false},
		{affinity(expression("disk", "NotIn", "ssd")), "", true},
		{affinity(expression("disk", "Exists", "")), "", false},
		{affinity(expression("disk", "DoesNotExist", "")), "", true},
		{affinity(expression("cores", "Gt", `"7"`)), "", true},
		{affinity(expression("cores", "Lt", `"8"`)), "", false},
		{affinity(expression("pool", "Like", "a")), "", false},
		{affinity(expression("pool", "In", "b") + ", " + expression("cores", "Exists", "")), "", true},
		{affinity("{}"), "", false},
		{affinity(field("In")), "", true},
		{affinity(field("NotIn")), "", false},
		{"affinity: {nodeAffinity: {preferredDuringSchedulingIgnoredDuringExecution: [{weight: 1, preference: " + expression("pool", "In", "b") + "}]}}", "", true},

		{"", dedicated, false},
		{"", "{key: k, effect: PreferNoSchedule}", true},
		{"tolerations: [{operator: Exists}]", dedicated, true},
		{"tolerations: [{operator: Exists, effect: NoSchedule}]", dedicated, false},
		{"tolerations: [{key: other, operator: Exists}]", dedicated, false},
		{`tolerations: [{key: dedicated, value: "5", tolerationSeconds: 1}]`, dedicated, true},
		{`tolerations: [{key: dedicated, operator: Equal, value: "6"}]`, dedicated, false},
		{`tolerations: [{key: dedicated, operator: Lt, value: "6"}]`, dedicated, true},
		{`tolerations: [{key: dedicated, operator: Gt, value: "5"}]`, dedicated, false},
		{"", "{key: node.kubernetes.io/unschedulable, effect: NoSchedule}, {key: node.kubernetes.io/unreachable, effect: NoExecute}", true},
		{"hostNetwork: true", "{key: node.kubernetes.io/network-unavailable, effect: NoSchedule}", true},
		{"", "{key: node.kubernetes.io/network-unavailable, effect: NoSchedule}", false},
	} {
		var spec podSpec
		var n node
		harness.Must(t, yaml.Unmarshal([]byte("{"+c.spec+"}"), &spec))
		harness.Must(t, yaml.Unmarshal([]byte(`{metadata: {name: `+longName+`, labels: {pool: a, cores: "8"}}, spec: {taints: [`+c.taints+`]}}`), &n))
		if obstacle := spec.obstacle(&n, true); (obstacle == "") != c.fits {
			t.Errorf("%s, with the taints [%s]: the obstacle is %q", c.spec, c.taints, obstacle)
		}
	}
}
