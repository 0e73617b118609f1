//go:build identity

package identity

import (
	"net/http"
	"syscall"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/yaml"

	"shunt/internal/kubetest"
	"shunt/internal/sandbox"
	"shunt/test/harness"
)

// The API server is simulated, since it must be away from a node that has never read it.
func TestNothingIsAdmittedBeforeThePoliciesAreRead(t *testing.T) {
	w := newWorld(t)
	var api *kubetest.Server
	w.b.Do(func() (err error) {
		api, err = kubetest.Start(t)
		return err
	})
	fromAPI := new(unstructured.Unstructured)
	harness.Must(t, yaml.Unmarshal([]byte(denyFrom(w.thief, "")), fromAPI))
	api.Define(fromAPI.GroupVersionKind())
	api.Put(fromAPI)
	api.Refuse(http.StatusServiceUnavailable)
	// As systemd does, each start gives the kubelet a new cgroup.
	var kubelet *sandbox.Cgroup
	startKubelet := func() *harness.Client {
		home := w.b.Home
		defer func() { w.b.Home = home }()
		kubelet = w.b.Cgroup("kubelet")
		w.b.Home = kubelet
		return w.b.Bystander()
	}
	probe := startKubelet()
	start := func() *harness.Process {
		daemon := w.b.Spawn(w.b.Daemon(append(w.b.flags, "--kubernetes", "--kubeconfig", api.Kubeconfig, "--node-name", kubetest.Node, "--nri-socket=", "--kubelet-cgroup=kubelet")...))
		harness.Eventually(t, func() error {
			_, err := w.b.TryStatus()
			return err
		})
		return daemon
	}
	daemon := start()
	w.web.serve(secret)

	web, stranger := url("http", w.web.ip4, httpPort), w.stranger.Bystander()
	thief := w.thief.Bystander().Load(harness.Request{URL: web})
	stranger.Expect(web, failed)
	contains(t, w.stranger.connect(issue(t, w.ca, "cart", harness.Patience), w.web.ip4, w.web.ip4+":"+greeterPort), "refused: ")
	probe.Expect(web, secret)
	w.b.AwaitMetric("shunt_inbound_shut", harness.Is(1))
	w.b.awaitRecord("the policies have not been read yet")

	api.Refuse(0)
	stranger.Await(web, secret)
	w.b.AwaitMetric("shunt_inbound_shut", harness.Is(0))

	t.Log("The next daemon goes by the policies that this one has saved.")
	daemon.End(syscall.SIGTERM)
	api.Refuse(http.StatusServiceUnavailable)
	daemon = start()
	stranger.Expect(web, secret)
	thief.Stop(failed)

	t.Log("Probes pass STRICT on an open connection, after the kubelet's restart, and with no daemon. The node's other processes do not.")
	once(t, probe, web, secret)
	w.b.Apply(policyFile, strict)
	once(t, probe, web, secret)
	w.b.Bystander().Expect(web, failed)
	harness.Must(t, kubelet.Close())
	w.b.AwaitMetric("shunt_probes_barred", harness.Is(1))
	probe = startKubelet()
	probe.Await(web, secret)
	daemon.End(syscall.SIGKILL)
	probe.Expect(web, secret)
}
