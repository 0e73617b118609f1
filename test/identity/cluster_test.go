//go:build identity

package identity

import (
	"net/http"
	"testing"

	"shunt/internal/kubetest"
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
	api.Refuse(http.StatusServiceUnavailable)
	kubelet := w.b.Cgroup("kubelet")
	w.b.Spawn(w.b.Daemon(append(w.b.flags, "--kubernetes", "--kubeconfig", api.Kubeconfig, "--node-name", kubetest.Node, "--nri-socket=", "--kubelet-cgroup=kubelet")...))
	harness.Eventually(t, func() error {
		_, err := w.b.TryStatus()
		return err
	})
	w.web.serve(secret)
	home := w.b.Home
	w.b.Home = kubelet
	probe := w.b.Bystander()
	w.b.Home = home

	web, stranger := url("http", w.web.ip4, httpPort), w.stranger.Bystander()
	stranger.Expect(web, failed)
	contains(t, w.stranger.connect(issue(t, w.ca, "cart", harness.Patience), w.web.ip4, w.web.ip4+":"+greeterPort), "refused: ")
	probe.Expect(web, secret)
	w.b.AwaitMetric("shunt_inbound_shut", harness.Is(1))
	w.b.awaitRecord("the policies have not been read yet")

	api.Refuse(0)
	stranger.Await(web, secret)
	w.b.AwaitMetric("shunt_inbound_shut", harness.Is(0))
}
