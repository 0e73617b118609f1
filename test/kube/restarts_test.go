package kube

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"shunt/daemon/admin"
	"shunt/test/kube/internal/cluster"
)

// upgradeShunt replaces the daemons by a rolling update. Each new one has the runtime's whole list of sandboxes to make sense of.
func upgradeShunt(t *testing.T) {
	t.Helper()
	helm(t, "upgrade", chart, "--reuse-values", fmt.Sprint("--set-string=podAnnotations.round=", time.Now().UnixNano()))
	awaitShunt(t)
	awaitNRI(t, cluster.A, 1)
}

// awaitReplaced waits until a pod of the same name answers from a new sandbox. Unlike awaitApp, it never
// waits for an answer from the old address, and takes a static pod, which does not know its mirror's UID.
func awaitReplaced(t *testing.T, old *cluster.Pod) (p *cluster.Pod) {
	t.Helper()
	eventually(t, func() error {
		all, err := cluster.ReadyPods(old.Namespace, "")
		i := slices.IndexFunc(all, func(p *cluster.Pod) bool { return p.Name == old.Name && !slices.Equal(p.Addresses, old.Addresses) })
		if i < 0 {
			return errors.Join(err, fmt.Errorf("%s is not ready at a new address", old))
		}
		p = all[i]
		_, err = p.Info()
		return err
	})
	return p
}

// awaitEnrolled waits until each pod is listed once, with its present address, and is steered to v2 by both planes.
func (s *shop) awaitEnrolled(t *testing.T, pods []*cluster.Pod) {
	t.Helper()
	for _, p := range pods {
		eventually(t, func() error {
			all, err := ask[[]admin.Workload](t, p.Node, admin.WorkloadsPath)
			all = slices.DeleteFunc(all, func(w admin.Workload) bool { return w.Name != p.String() })
			if len(all) != 1 || all[0].Skipped != "" || fmt.Sprint(all[0].Addresses) != fmt.Sprint(p.Addresses) {
				return errors.Join(err, fmt.Errorf("%s, at %v, is listed as %+v", p, p.Addresses, all))
			}
			return errors.Join(p.Reaches(s.http, "v2"), p.Reaches(s.tcp, "v2"))
		})
	}
}

// wantFirstSteered checks the request that a pod made as it started.
func wantFirstSteered(t *testing.T, p *cluster.Pod) {
	t.Helper()
	info, err := p.Info()
	must(t, errors.Join(err, unless(info.First["v2"] == 1, "the first request of %s: %v", p, info.First)))
}

func TestEnrolmentThroughRestarts(t *testing.T) {
	s := newShop(t, "restarts")
	s.pin(t, "v2")
	// A probe that is sent as a sandbox dies holds up the next until it times out.
	containers := strings.Replace(appContainers, "timeoutSeconds: 30", "timeoutSeconds: 2", 1)
	for n, replicas := range map[*cluster.Node]int{cluster.A: 2, cluster.B: 1} {
		apply(t, `{apiVersion: apps/v1, kind: StatefulSet, metadata: {name: %[1]s, namespace: %[2]s}, spec: {replicas: %[3]d, podManagementPolicy: Parallel,
 selector: {matchLabels: {set: %[1]s}}, template: {metadata: {labels: {set: %[1]s}, annotations: {first: %[4]q}},
 spec: {nodeName: %[1]s, terminationGracePeriodSeconds: 1, %[5]s}}}}`, n.Name, s.ns, replicas, s.http, containers)
	}
	const manifest = "/var/lib/kubelet/manifests/static.yaml"
	must(t, os.WriteFile(cluster.A.Path(manifest), fmt.Appendf(nil,
		"---\n{apiVersion: v1, kind: Pod, metadata: {name: static, namespace: %s}, spec: {terminationGracePeriodSeconds: 1, %s}}", s.ns, appContainers), 0o644))
	t.Cleanup(func() { must(t, os.Remove(cluster.A.Path(manifest))) })

	pods := []*cluster.Pod{awaitApp(t, s.ns, "a-0"), awaitApp(t, s.ns, "a-1"), awaitApp(t, s.ns, "b-0")}
	s.awaitEnrolled(t, pods)
	static := awaitReplaced(t, &cluster.Pod{Namespace: s.ns, Name: "static-a"})
	replaceAll := func(t *testing.T) {
		for i := range pods {
			if pods[i] = awaitReplaced(t, pods[i]); pods[i].Node == cluster.A {
				wantFirstSteered(t, pods[i])
			}
		}
	}
	recreate := func(t *testing.T) {
		kubectl(t, "-n", s.ns, "delete", "pod", "a-0", "b-0", "--wait=false")
		kubectl(t, "-n", s.ns, "delete", "pod", "a-1", "--force")
		replaceAll(t)
	}

	// The steps build on each other: each leaves stopped sandboxes for the next.
	for _, step := range []struct {
		name string
		do   func(*testing.T)
	}{
		{"node", func(t *testing.T) {
			s.rebootBare(t)
			pods[0], pods[1], static = awaitReplaced(t, pods[0]), awaitReplaced(t, pods[1]), awaitReplaced(t, static)
		}},
		{"StatefulSet", recreate},
		{"sandbox", func(t *testing.T) {
			for _, p := range pods {
				must(t, p.KillSandbox())
			}
			replaceAll(t)
		}},
		// From here on, containerd does not tell of the end of the sandboxes that it had.
		{"containerd", func(t *testing.T) {
			for _, n := range cluster.Nodes {
				must(t, n.RestartContainerd())
			}
			awaitNRI(t, cluster.A, 2)
			recreate(t)
		}},
	} {
		if !t.Run(step.name, func(t *testing.T) {
			step.do(t)
			all := append(slices.Clone(pods), static, s.clients[0])
			s.awaitEnrolled(t, all)
			s.steeredUnderLoad(t, func() { upgradeShunt(t) })
			s.awaitEnrolled(t, all)
			for _, n := range cluster.Nodes {
				eventually(t, func() error {
					return unless(len(status(t, n).Unsteered) == 0, "node %s: %v", n.Name, status(t, n).Unsteered)
				})
			}
		}) {
			return
		}
	}
}

// awaitNRI waits until a node's daemon has registered with the runtime so many times.
func awaitNRI(t *testing.T, n *cluster.Node, times int) {
	t.Helper()
	eventually(t, func() error {
		log, err := cluster.Kubectl("-n", releaseNamespace, "logs", shuntPod(t, n).Name)
		return errors.Join(err, unless(strings.Count(log, "by NRI") >= times, "the daemon's log:\n%s", log))
	})
}
