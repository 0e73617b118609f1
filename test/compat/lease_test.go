//go:build compat

package compat

import (
	"strings"
	"syscall"
	"testing"

	"shunt/internal/kubetest"
	"shunt/test/harness"
)

func TestALeaseComesAndGoesAcrossTheRelease(t *testing.T) {
	n := harness.New(t)
	n.StartShop()
	n.Write("shop.yaml", harness.Shop(1))
	var api *kubetest.Server
	n.Do(func() (err error) {
		api, err = kubetest.Start(t)
		return err
	})
	api.Install("first")

	n.Program = released(t)
	n.Start()
	load := n.Client().Load(harness.Request{URL: harness.DB})
	n.Program = harness.Binary()
	n.Start("--kubernetes", "--kubeconfig", api.Kubeconfig, "--node-name", kubetest.Node, "--nri-socket=", "--lease=1h")
	if lease := n.Status().Lease; lease == nil || lease.Expired {
		t.Errorf("after the upgrade, the lease is %+v", lease)
	}

	n.Program = released(t)
	n.Start().End(syscall.SIGKILL)
	if output, _ := n.Run(harness.Binary(), "status"); strings.Contains(output, "the lease") {
		t.Errorf("the release's programs have no lease, and status says: %s", output)
	}
	load.Stop("v1")
}
