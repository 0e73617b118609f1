package e2e

import (
	"net/http"
	"syscall"
	"testing"

	"shunt/test/harness"
)

func TestAPodThatCannotReadTheAPINeitherTakesOverNorIsReady(t *testing.T) {
	n := newKubeNode(t)
	old, c := n.start("a"), n.steeredClient()
	next := n.spawn("b", n.blind)
	next.AwaitOutput("stays in charge")
	if output, ready := n.isReady("b"); ready || n.Status().PID != old.Pid {
		t.Fatalf("the new pod is ready, or in charge: %s", output)
	}
	n.Apply("shop.yaml", harness.Shop(2))
	expectShop(t, c, "v2")

	// With the old one gone, saved rules are better than none.
	n.terminate(old)
	old.Succeeds()
	c.Await(harness.Web, "v2")
	if output, ready := n.isReady("b"); ready {
		t.Errorf("it is ready: %s", output)
	} else {
		contains(t, output, "has not been able to follow the API server")
	}
}

func TestANewPodTakesOverOnceTheAPIIsBack(t *testing.T) {
	n := newKubeNode(t)
	n.start("a")
	n.api.Refuse(http.StatusServiceUnavailable)
	next := n.spawn("b", n.api)
	next.AwaitOutput("stays in charge")
	n.api.Refuse(0)
	n.Await(next)
}

func TestOnlyAPodThatHasReadTheAPIIsReadyBySavedRules(t *testing.T) {
	n := newKubeNode(t)
	daemon, c := n.start("a"), n.steeredClient()
	// The last of these is the container of the first pod again.
	for _, pod := range []string{"b", "b", "a"} {
		daemon.End(syscall.SIGINT)
		daemon = n.spawn(pod, n.blind, "--own-pod=")
		c.Await(harness.Web, "v1")
		if output, ready := n.isReady(pod); ready != (pod == "a") {
			t.Errorf("the readiness of pod %s is %v: %s", pod, ready, output)
		}
	}
}
