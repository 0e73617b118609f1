package e2e

import (
	"net/http"
	"os"
	"syscall"
	"testing"

	"shunt/internal/kubetest"
	"shunt/test/harness"
)

const handingBack = "handing the traffic back"

func TestRemovalHandsTheTrafficBack(t *testing.T) {
	for name, remove := range map[string]func(*kubetest.Server){
		"an uninstall": (*kubetest.Server).Uninstall,
		"a label":      func(api *kubetest.Server) { api.Put(kubetest.Object("Node", kubetest.Node, "", "")) },
	} {
		t.Run(name, func(t *testing.T) {
			n := newKubeNode(t)
			daemon, c := n.start("a"), n.steeredClient()
			loads, idle, datagrams := n.loads(), n.client(), n.client()
			n.expectKept(idle, harness.Web, "v1")
			n.expectKept(datagrams, echo, "v1")

			remove(n.api)
			n.terminate(daemon)
			c.Await(harness.DB, kubeProxy)
			c.Expect(harness.Web, kubeProxy)
			daemon.AwaitOutput("connected UDP sockets")
			n.expectKept(datagrams, echo, kubeProxy)
			if output, ready := n.isReady("a"); ready {
				t.Errorf("it is still ready: %s", output)
			}

			// An idle connection gets one more answer, by the rules as they are now.
			n.Apply("shop.yaml", harness.Shop(2))
			n.expectKept(idle, harness.Web, "v2")
			n.expectKept(idle, harness.Web, kubeProxy)
			daemon.Succeeds()
			n.expectClean()
			stopLoads(t, loads, "v1", "v2", kubeProxy)
		})
	}
}

func TestRemovalEndsWithinTheGracePeriod(t *testing.T) {
	n := newKubeNode(t)
	daemon, idle := n.start("a"), n.steeredClient()
	n.expectKept(idle, harness.Web, "v1")
	n.api.Remove("DaemonSet", kubetest.Release)
	n.api.Put(kubetest.DaemonPod("a", n.set, kubetest.Deleting+", deletionGracePeriodSeconds: 1"))
	n.terminate(daemon)
	daemon.Succeeds()
	n.expectClean()
}

func TestRestartIsNoRemoval(t *testing.T) {
	for name, status := range map[string]int{"as usual": 0, "with no permissions": http.StatusForbidden, "with the API server away": http.StatusServiceUnavailable} {
		t.Run(name, func(t *testing.T) {
			n := newKubeNode(t)
			daemon, c := n.start("a"), n.steeredClient()
			n.api.Put(kubetest.DaemonPod("a", n.set, kubetest.Deleting))
			n.api.Refuse(status)
			n.terminate(daemon)
			daemon.Succeeds()
			c.Expect(harness.DB, "v1")
			c.Expect(harness.Web, "error")
		})
	}
}

func TestReinstallTakesOverFromAPodThatStillDrains(t *testing.T) {
	n := newKubeNode(t)
	old, idle := n.start("a"), n.steeredClient()
	loads := n.loads()
	n.expectKept(idle, harness.Web, "v1")
	n.api.Uninstall()
	n.terminate(old)
	old.AwaitOutput(handingBack)

	// A successor that fails must not bring the steering back.
	n.install("second")
	if code := n.spawn("b", n.api, "--max-ports=1").Wait(); code != 1 {
		t.Fatalf("the exit code is %d", code)
	}
	old.AwaitOutput("this one carries on")
	idle.Await(harness.DB, kubeProxy)

	n.Await(n.spawn("c", n.api))
	old.Succeeds()
	n.expectKept(idle, harness.Web, "v1")
	expectShop(t, idle, "v1")
	stopLoads(t, loads, "v1", kubeProxy)
}

func TestReinstallAsTheNodeIsCleaned(t *testing.T) {
	n := newKubeNode(t)
	daemon, c := n.start("a"), n.steeredClient()
	load := n.client().Load(harness.Request{URL: harness.DB})
	for i, stage := range []string{handingBack, "draining", "the node is clean"} {
		pod := string(rune('b' + i))
		n.api.Remove("DaemonSet", kubetest.Release)
		n.terminate(daemon)
		daemon.AwaitOutput(stage)
		n.install(pod)
		next := n.Await(n.spawn(pod, n.api))
		daemon.Succeeds()
		daemon = next
		c.Await(harness.DB, "v1")
		expectShop(t, c, "v1")
	}
	load.Stop("v1", kubeProxy)
}

func TestRemovalDuringAnUpgrade(t *testing.T) {
	t.Run("the new pod waits", func(t *testing.T) {
		n := newKubeNode(t)
		old, c := n.start("a"), n.steeredClient()
		loads, next := n.loads(), n.spawn("b", n.blind)
		next.AwaitOutput("stays in charge")
		n.api.Uninstall()
		n.terminate(old)
		old.Succeeds()
		c.Expect(harness.DB, kubeProxy)
		n.terminate(next)
		next.Succeeds()
		n.expectClean()
		stopLoads(t, loads, "v1", kubeProxy)
	})
	t.Run("the new pod has taken over", func(t *testing.T) {
		n := newKubeNode(t)
		old, _ := n.start("a"), n.steeredClient()
		loads, next := n.loads(), n.start("b")
		n.api.Uninstall()
		n.terminate(old, next)
		old.Succeeds()
		next.Succeeds()
		n.expectClean()
		stopLoads(t, loads, "v1", kubeProxy)
	})
	t.Run("the new pod has crashed", func(t *testing.T) {
		n := newKubeNode(t)
		old, datagrams := n.start("a"), n.steeredClient()
		n.expectKept(datagrams, echo, "v1")
		n.start("b").End(syscall.SIGKILL)
		n.api.Remove("DaemonSet", kubetest.Release)
		n.terminate(old)
		old.Succeeds()
		n.expectClean()
		n.expectKept(datagrams, echo, kubeProxy)
	})
	t.Run("the old pod drains", func(t *testing.T) {
		n := newKubeNode(t)
		open := startStreams(t, n.Node)
		old, c := n.start("a"), n.steeredClient()
		s := open()
		n.terminate(old)
		old.AwaitOutput("draining")
		n.api.Remove("DaemonSet", kubetest.Release)
		close(s.lines)
		old.Succeeds()
		n.expectClean()
		c.Expect(harness.DB, kubeProxy)
	})
}

func TestAPodThatNeverSteeredLeavesNothing(t *testing.T) {
	n := newKubeNode(t)
	n.Rules = n.Dir + "/none"
	harness.Must(t, os.Mkdir(n.Rules, 0o755))
	daemon := n.spawn("a", n.blind)
	daemon.AwaitOutput("msg=steering")
	n.terminate(daemon)
	daemon.Succeeds()
	n.expectClean()
}

func TestCleanupReconnectsPodsSockets(t *testing.T) {
	n := newKubeNode(t)
	daemon, datagrams := n.start("a"), n.steeredClient()
	n.expectKept(datagrams, echo, "v1")
	daemon.End(syscall.SIGKILL)
	n.Shunt("cleanup")
	n.expectKept(datagrams, echo, kubeProxy)
}
