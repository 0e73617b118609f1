package kube

import (
	"fmt"
	"path/filepath"
	"syscall"
	"testing"

	"shunt/daemon/admin"
)

func testRollout(t *testing.T, c *cluster) {
	s := newShop(t, c, "rollout")
	s.name(t, "web")
	eventually(t, s.allReach("v1", "v2"))
	s.underLoad(t, func() {
		old, kept := s.v1, s.v2
		for i := 3; i <= 8; i++ {
			next := old.node.start(t, s.ns, fmt.Sprint("v", i), "app: web")
			s.endpoints(t, "web", old.endpoint(0, terminating), kept.endpoint(0, ready), next.endpoint(0, ready))
			eventually(t, s.allReach(kept.name, next.name)) // Stands for the pod's grace period.
			old.remove()
			s.endpoints(t, "web", kept.endpoint(0, ready), next.endpoint(0, ready))
			old, kept = kept, next
		}
	})
}

func (c *container) terminate(t *testing.T) {
	t.Helper()
	must(t, unless(c.running(), "the container ended by itself, and a kubelet would restart it"))
	code := c.stop(syscall.SIGTERM)
	must(t, unless(code == 0, "the container's exit code is %d", code))
}

func testSurge(t *testing.T, c *cluster) {
	s := newShop(t, c, "surge")
	s.pin(t, "v1")
	unnamed := "http://" + s.service(t, "unnamed", "")[0]
	s.endpoints(t, "unnamed", s.v2.endpoint(0, ready))
	c.helm(t, "upgrade", chart, "--reuse-values", "--set=services=all")
	must(t, s.clients[0].reaches(unnamed, unsteered))
	s.underLoad(t, func() {
		for _, n := range c.nodes {
			old := n.daemon
			defer old.stop(syscall.SIGTERM)
			n.startDaemon(t, c.daemonSet(t))
			must(t, unless(old.ready() != nil, "the old pod is still ready"))
			old.terminate(t)
		}
		s.pin(t, "v2")
	})
	s.clients[0].await(t, unnamed, "v2")
	c.a.awaitPlugin(t)
	p := (&pod{node: c.a, namespace: s.ns, name: "after", first: s.http}).start(t)
	must(t, unless(p.firstAnswers[0].Pod == "v2", "a new pod's first answer was %v", p.firstAnswers))
}

func testAPIServerAway(t *testing.T, c *cluster) {
	s := newShop(t, c, "away")
	s.pin(t, "v1")
	pod := c.daemonSet(t)
	func() {
		c.stop()
		defer c.start(t)
		eventually(t, c.sourcesAre(t, "unreachable", "connection refused"))
		must(t, s.allReach("v1")())
		for i, n := range c.nodes {
			n.daemon.terminate(t)
			must(t, s.clients[i].reaches(s.tcp, "v1"))
			n.startDaemon(t, pod)
			source := ask[admin.Status](t, n, admin.StatusPath).Rules.Sources[0]
			must(t, unless(source.Restored && !source.Synced && source.Stale, "the source is %+v", source))
		}
		must(t, s.allReach("v1")())
	}()
	s.pin(t, "v2")

	// This time the daemons stay, and their watches must recover.
	s.underLoad(t, func() {
		c.stop()
		c.start(t)
		s.pin(t, "v1")
	})
	eventually(t, c.sourcesAre(t, "", ""))
}

func testUninstall(t *testing.T, c *cluster) {
	s := newShop(t, c, "uninstall")
	s.pin(t, "v1")
	c.helm(t, "upgrade", chart, "--reuse-values", "--set=uninstall=true")
	pod := c.daemonSet(t)
	for i, n := range c.nodes {
		n.daemon.terminate(t)
		must(t, s.clients[i].reaches(s.tcp, "v1"))
		for range 2 { // A pod may be started again.
			cleanup := n.run(t, pod, pod.InitContainers[0])
			<-cleanup.done
			must(t, unless(cleanup.cmd.ProcessState.Success(), "the clean-up of node %s: %v", n.name, cleanup.cmd.ProcessState))
		}
		cgroups, _ := filepath.Glob(n.cgroups.Path + "/shunt*")
		if pins, files := n.files(t, "/sys/fs/bpf"), n.files(t, "/run/shunt"); pins+files > 0 || len(cgroups) > 0 {
			t.Errorf("node %s still has %v pins, %v files and the cgroups %v", n.name, pins, files, cgroups)
		}
		n.daemon = n.run(t, pod, pod.Containers[0])
	}
	eventually(t, s.allReach(unsteered))
	c.helm(t, "uninstall")
	for _, n := range c.nodes {
		must(t, unless(n.daemon.running(), "the uninstalling pod of node %s has ended, so its rollout would never finish", n.name))
	}
}
