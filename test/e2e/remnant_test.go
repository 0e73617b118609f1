package e2e

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"shunt/internal/apisim"
	"shunt/internal/kubetest"
	"shunt/internal/rundir"
	"shunt/test/harness"
)

// expectRemnant checks a node that shunt has left, but for the refusal of the Service with TLS origination.
func (n *leasedNode) expectRemnant() {
	n.t.Helper()
	n.c.Expect(serviceTLS, "error")
	for _, url := range []string{serviceTCP, serviceHTTP, serviceUDP, harness.DB} {
		n.c.Expect(url, kubeProxy)
	}
	n.Bystander().Expect(serviceTLS, kubeProxy)
	if _, err := os.Stat(filepath.Join(n.RunDir, rundir.Inputs)); !errors.Is(err, fs.ErrNotExist) {
		n.t.Errorf("the saved rules stay: %v", err)
	}
	if made, _ := filepath.Glob(n.Root.Path + "/shunt*"); len(made) > 0 {
		n.t.Errorf("the cgroups %v stay", made)
	}
}

func TestRemovalKeepsRefusingWhatHadToBeEncrypted(t *testing.T) {
	n := newLeasedNode(t)
	daemon := n.start("a")
	n.await("v1")
	loads, secret := n.loads(), n.client().Load(harness.Request{URL: serviceTLS})
	idle := n.client()
	n.expectKept(idle, harness.Web, "v1")
	n.api.Uninstall()
	n.terminate(daemon)
	daemon.AwaitOutput("tcp-secret.default.svc.cluster.local (tcp 10.97.0.4:80)")

	// A successor that fails while the idle connection holds the drain open changes nothing.
	n.install("second")
	if code := n.spawn("failing", n.api, "--max-ports=1").Wait(); code != 1 {
		t.Fatalf("the exit code is %d", code)
	}
	daemon.AwaitOutput("this one carries on")
	n.c.Await(serviceTCP, kubeProxy)
	idle.Close()
	daemon.Succeeds()
	n.expectRemnant()
	stopLoads(t, loads, "v1", kubeProxy)

	// A reinstall that cannot read the cluster lifts nothing, and neither does its removal.
	blind := n.spawn("b", n.blind)
	blind.AwaitOutput("stays in charge")
	n.terminate(blind)
	blind.Succeeds()
	n.expectRemnant()

	// One that can goes on from the refusals with no gap.
	daemon = n.start("c")
	n.await("v1")
	secret.Stop("error")

	n.api.Put(kubetest.Object("DaemonSet", kubetest.Release, "uid: second, annotations: {shunt/uninstall: 'true'}", ""))
	n.terminate(daemon)
	daemon.Succeeds()
	n.expectClean()
	n.c.Expect(serviceTLS, kubeProxy)
}

func TestRemovalByAPodThatIsNoLongerInChargeKeepsRefusing(t *testing.T) {
	n := newLeasedNode(t)
	// The Services lie within this range, and must stay out of its refusal.
	const outside = "http://10.97.0.9"
	n.HTTP(kubeProxy, "10.97.0.9:80")
	n.Write("outside.yaml", harness.Istio("ServiceEntry", "outside", "{hosts: [outside.test], addresses: [10.97.0.0/24], ports: [{number: 80, name: http, protocol: HTTP}]}"))
	n.Write("outside-tls.yaml", harness.Istio("DestinationRule", "outside", "{host: outside.test, trafficPolicy: {tls: {mode: SIMPLE}}}"))
	old := n.start("a")
	n.await("v1")
	n.start("b").End(syscall.SIGKILL)
	n.api.Put(kubetest.Object("Node", kubetest.Node, "", ""))
	n.terminate(old)
	old.Succeeds()
	n.expectRemnant()
	n.c.Expect(outside, "error")

	n.Shunt("cleanup")
	n.expectClean()
	n.c.Expect(outside, kubeProxy)
	n.c.Expect(serviceTLS, kubeProxy)
}

func TestRemovalKeepsServicesAndTheirPodsOutOfAWholePortsRefusal(t *testing.T) {
	n := newLeasedNode(t)
	const plain, pod, unselected, outside = "10.97.0.5", "10.97.0.6", "10.97.0.7", "10.97.0.8"
	for _, address := range []string{plain, pod, unselected, outside} {
		n.HTTP(kubeProxy, address+":80")
	}
	slice := apisim.Slice("default", "plain", apisim.Pod("default", "plain", "other", pod, nil))
	byHand := apisim.Slice("default", "by-hand", apisim.Pod("default", "by-hand", "other", unselected, nil))
	*slice.Ports[0].Port, *byHand.Ports[0].Port = 80, 80
	delete(byHand.Labels, "endpointslice.kubernetes.io/managed-by")
	n.api.Put(apisim.Service("default", "plain", plain), slice, byHand)
	n.Write("outside.yaml", harness.Istio("ServiceEntry", "outside",
		"{hosts: [outside.test], ports: [{number: 80, name: http, protocol: HTTP}], resolution: STATIC, endpoints: [{address: "+outside+"}]}"))
	n.Write("outside-tls.yaml", harness.Istio("DestinationRule", "outside", "{host: outside.test, trafficPolicy: {tls: {mode: SIMPLE}}}"))
	daemon := n.start("a")
	n.await("v1")
	n.api.Uninstall()
	n.terminate(daemon)
	daemon.AwaitOutput("the whole of tcp 80, for other outside hosts")
	daemon.Succeeds()
	n.expectRemnant()
	for address, want := range map[string]string{plain: kubeProxy, pod: kubeProxy, unselected: "error", outside: "error"} {
		n.c.Expect("http://"+address, want)
	}
}

func TestRemovalLeavesNothingForOtherCallersRefusals(t *testing.T) {
	n := newLeasedNode(t)
	n.Write("tcp-secret.yaml", harness.Istio("DestinationRule", "tcp-secret",
		"{host: tcp-secret.default.svc.cluster.local, workloadSelector: {matchLabels: {app: till}}, trafficPolicy: {tls: {mode: SIMPLE}}}"))
	daemon := n.start("a")
	n.await("v1")
	n.api.Uninstall()
	n.terminate(daemon)
	daemon.Succeeds()
	n.expectClean()
}
