package kube

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

func TestLabels(t *testing.T) {
	t.Parallel()
	s := newShop(t, "labels")
	s.pin(t, "v1")
	rules := "[{match: [{sourceLabels: {role: tester}}], " + to("v2") + "}, {" + to("v1") + "}]"
	s.route(t, "http: "+rules+", tcp: "+rules)
	for _, step := range []struct{ namespace, pod, want string }{
		{steered, "role: tester", "v2"},
		{"", "role: tester", unsteered},
		{"", steered, "v1"},
		{steered, "shunt/steer: disabled", unsteered},
		{"", "", unsteered},
		{steered, "", "v1"},
	} {
		labelNamespace(t, s.ns, step.namespace)
		for _, client := range s.clients {
			podSpec{node: client.Node, name: client.Name, labels: step.pod}.create(t, s.ns)
		}
		eventually(t, s.allReach(step.want))
	}
}

func TestSkippedPods(t *testing.T) {
	t.Parallel()
	s := newShop(t, "skipped")
	s.pin(t, "v1")
	const sidecar = `{name: istio-proxy, image: "` + cluster.AppImage + `", command: [sleep, inf]}`
	for _, n := range cluster.Nodes {
		reasons := []string{"opts out", "sidecar istio-proxy", "ambient", "host's network"}
		pods := start(t, s.ns,
			podSpec{node: n, name: "out-" + n.Name, labels: "shunt/steer: disabled"},
			podSpec{node: n, name: "sidecar-" + n.Name, spec: "containers: [{" + cluster.AppContainer + "}, " + sidecar + "]"},
			podSpec{node: n, name: "ambient-" + n.Name, labels: "istio.io/dataplane-mode: ambient"},
			podSpec{node: n, name: "host-" + n.Name, spec: "hostNetwork: true, " + appContainers})
		for i, p := range pods {
			awaitState(t, p, reasons[i])
			if strings.HasPrefix(p.Name, "host-") { // Masquerading leaves it an address of its own, but only kube-proxy leads to v2.
				must(t, p.Reaches(s.http, "v1", "v2"))
			} else {
				must(t, p.Reaches(s.http, unsteered))
			}
		}
		table := kubectl(t, "-n", releaseNamespace, "exec", shuntPod(t, n).Name, "--", "/shunt", "get", "workloads", "-o", "wide")
		for _, reason := range reasons {
			must(t, unless(strings.Contains(table, reason), "%q is not in:\n%s", reason, table))
		}
	}
}

// scrapeCost is what reading the metrics may itself hold, and less than one for each pod.
var scrapeCost = map[string]float64{"go_goroutines": 5, "process_open_fds": 3}

// holdings returns what a node's daemon could leak.
func holdings(t *testing.T, n *cluster.Node) map[string]float64 {
	held := map[string]float64{"pins": float64(len(files(n, "/sys/fs/bpf"))), "files": float64(len(files(n, "/run/shunt")))}
	for name, value := range metrics(t, n) {
		if base, _, _ := strings.Cut(name, "{"); base == "process_open_fds" || base == "go_goroutines" || base == "shunt_map_entries" || base == "shunt_workloads" {
			held[name] = value
		}
	}
	return held
}

// The pods that come and go also show what happens to a first connection.
func TestChurn(t *testing.T) {
	begin(t)
	// A daemon starts its watches on new CRDs in its own time, but has them all by when it has first synced.
	needIstioCRDs(t)
	for _, p := range shuntPods(t) {
		kubectl(t, "-n", releaseNamespace, "delete", "pod", p.Name)
	}
	awaitShunt(t)
	s := openShop(t, "churn")
	s.pin(t, "v1")
	eventually(t, func() error { // The pods of earlier tests would spoil the count.
		ending := slices.DeleteFunc(get[corev1.PodList](t, "/api/v1/pods").Items, func(p corev1.Pod) bool { return p.DeletionTimestamp == nil })
		return unless(len(ending) == 0, "%d pods are still being deleted", len(ending))
	})
	awaitNRI(t, cluster.A, 1)
	const each = 10
	before := map[*cluster.Node]map[string]float64{}
	var specs []podSpec
	for _, n := range cluster.Nodes {
		before[n] = holdings(t, n)
		for i := range each {
			specs = append(specs, podSpec{node: n, name: fmt.Sprint("churn-", n.Name, i), labels: fmt.Sprint("churn: n", i), first: []string{s.http, s.tcp}[i%2]})
		}
	}
	steeredWithoutNRI := 0
	for _, p := range start(t, s.ns, specs...) {
		info, err := p.Info()
		must(t, err)
		if p.Node.Usual.NoNRI {
			steeredWithoutNRI += info.First["v1"]
			must(t, unless(info.First.Failures() == 0, "the first request of %s: %v", p, info.First))
		} else if info.First["v1"] != 1 {
			t.Errorf("the first request of %s was not steered: %v", p, info.First)
		}
		await(t, p, s.http, "v1")
		must(t, p.Reaches(s.tcp, "v1"))
		p.Send(app.Order{URL: s.http, Count: 1, KeepAlive: true})
	}
	t.Logf("without NRI, %d of %d first connections were steered", steeredWithoutNRI, each)

	for _, n := range cluster.Nodes {
		during := holdings(t, n)
		for _, name := range []string{"pins", "files", "process_open_fds", "go_goroutines"} {
			must(t, unless(during[name] > before[n][name]+scrapeCost[name], "node %s: %s does not show the pods: from %v to %v", n.Name, name, before[n], during))
		}
	}
	kubectl(t, "-n", s.ns, "delete", "pods", "-l", "churn", "--wait=false")
	for _, n := range cluster.Nodes {
		eventually(t, func() (err error) {
			for name, now := range holdings(t, n) {
				err = errors.Join(err, unless(now <= before[n][name]+scrapeCost[name], "node %s: %s went from %v to %v", n.Name, name, before[n][name], now))
			}
			return err
		})
	}
}
