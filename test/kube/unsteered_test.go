package kube

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"shunt/test/kube/internal/cluster"
)

// inShuntPod runs a command of shunt in a node's pod, as the docs do, and returns what it printed even if it fails.
func inShuntPod(t *testing.T, n *cluster.Node, args ...string) (string, error) {
	t.Helper()
	out, err := cluster.Kubectl(append([]string{"-n", releaseNamespace, "exec", shuntPod(t, n).Name, "--", "/shunt"}, args...)...)
	if err != nil {
		out += err.Error()
	}
	return out, err
}

func wantMatch(t *testing.T, text, pattern string) {
	t.Helper()
	if !regexp.MustCompile(pattern).MatchString(text) {
		t.Errorf("%q is not in:\n%s", pattern, text)
	}
}

func TestAnUnsteeredPodShowsUntilItIsMended(t *testing.T) {
	s := newShop(t, "unsteered")
	s.pin(t, "v2")
	const gauge, reason = `shunt_workloads{state="unsteered"}`, "its processes are not in its cgroup"
	awaitEvent := func(p *cluster.Pod, want, message string) {
		t.Helper()
		eventually(t, func() error {
			all := get[corev1.EventList](t, "/api/v1/namespaces/"+s.ns+"/events?fieldSelector=source=shunt,involvedObject.uid="+p.UID).Items
			return unless(slices.ContainsFunc(all, func(e corev1.Event) bool { return e.Reason == want && strings.Contains(e.Message, message) }), "%s has the Events %v", p, all)
		})
	}
	// Neither of these may count: one never gets past its image, and one has finished.
	podSpec{node: cluster.B, name: "pulling", spec: `containers: [{name: app, image: "` + cluster.Registry + `/missing"}]`}.create(t, s.ns)
	podSpec{node: cluster.B, name: "done", spec: `restartPolicy: Never, containers: [{name: app, image: "` + cluster.AppImage + `", command: ["true"]}]`}.create(t, s.ns)

	var repairs []func()
	for _, p := range s.clients {
		// The script moves each of the pod's processes out of its cgroup, and prints the commands that move them back.
		back, err := p.Node.Run("sh", "-ec", fmt.Sprintf(`for list in $(find /sys/fs/cgroup/kubepods -path '*/pod%s/*' -name cgroup.procs); do
 for pid in $(cat $list); do echo $pid > /sys/fs/cgroup/system/cgroup.procs; echo "echo $pid > $list"; done; done`, p.UID))
		must(t, err)
		repairs = append(repairs, sync.OnceFunc(func() {
			_, err := p.Node.Run("sh", "-ec", back)
			must(t, err)
		}))
		defer repairs[len(repairs)-1]()
		must(t, p.Reaches(s.tcp, unsteered))
	}
	for _, p := range s.clients {
		awaitEvent(p, "NotSteered", reason)
		text, err := inShuntPod(t, p.Node, "status")
		must(t, err) // It is the readiness probe.
		wantMatch(t, text, `(?s)state +degraded: 1 workload .*unsteered +`+p.String()+`, for \w+: `+reason)
		text, _ = inShuntPod(t, p.Node, "get", "workloads", p.String(), "-o", "wide")
		wantMatch(t, text, "unsteered: "+reason)
		must(t, unless(metrics(t, p.Node)[gauge] == 1, "%s is not 1", gauge))
	}
	text, err := inShuntPod(t, cluster.A, "doctor")
	wantMatch(t, text, `failed +workloads +1 .*client-a: `+reason)
	must(t, unless(err != nil, "doctor has passed"))

	for _, repair := range repairs {
		repair()
	}
	for _, p := range s.clients {
		awaitEvent(p, "Steered", "")
		value, exported := metrics(t, p.Node)[gauge]
		must(t, errors.Join(unless(exported && value == 0, "%s is %v", gauge, value), unless(len(status(t, p.Node).Unsteered) == 0, "status still has a fault")))
	}
	must(t, s.allReach("v2")())
	for _, e := range get[corev1.EventList](t, "/api/v1/namespaces/"+s.ns+"/events?fieldSelector=reason=NotSteered").Items {
		must(t, unless(strings.HasPrefix(e.InvolvedObject.Name, "client-"), "%s: %s", e.InvolvedObject.Name, e.Message))
	}
}
