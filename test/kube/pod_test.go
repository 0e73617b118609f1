package kube

import (
	"cmp"
	"strings"
	"testing"

	"shunt/daemon/admin"
	"shunt/test/kube/internal/cluster"
)

const appContainers = "containers: [{" + cluster.AppContainer + "}]"

// podSpec describes a pod. labels and spec are YAML, and spec is appContainers unless it is set.
type podSpec struct {
	node               *cluster.Node
	name, labels, spec string
	// first is a URL that it asks for as it starts.
	first string
}

// create also relabels a pod that exists.
func (s podSpec) create(t *testing.T, namespace string) {
	t.Helper()
	apply(t, `{apiVersion: v1, kind: Pod, metadata: {name: %s, namespace: %s, labels: {%s}, annotations: {first: %q}}, spec: {nodeName: %s, %s}}`,
		s.name, namespace, s.labels, s.first, s.node.Name, cmp.Or(s.spec, appContainers))
}

// start starts pods side by side, and waits until they are ready.
func start(t *testing.T, namespace string, specs ...podSpec) (pods []*cluster.Pod) {
	t.Helper()
	for _, s := range specs {
		s.create(t, namespace)
	}
	for _, s := range specs {
		pods = append(pods, awaitApp(t, namespace, s.name))
	}
	return pods
}

func awaitApp(t *testing.T, namespace, name string) *cluster.Pod {
	t.Helper()
	p, err := cluster.AwaitApp(namespace, name)
	must(t, err)
	return p
}

// await waits until a pod's new connections to a URL have exactly these outcomes.
func await(t *testing.T, p *cluster.Pod, url string, want ...string) {
	t.Helper()
	eventually(t, func() error { return p.Reaches(url, want...) })
}

// awaitState waits until its node's daemon lists a pod as skipped for a reason or, with none, as steered.
func awaitState(t *testing.T, p *cluster.Pod, reason string) {
	t.Helper()
	eventually(t, func() error {
		all, err := ask[[]admin.Workload](t, p.Node, admin.WorkloadsPath)
		for _, w := range all {
			if w.Name == p.String() {
				return unless(strings.Contains(w.Skipped, reason) && (reason == "") == (w.Skipped == ""), "%s is listed as %+v, want %q", p, w, reason)
			}
		}
		return cmp.Or(err, unless(false, "%s is not listed", p))
	})
}
