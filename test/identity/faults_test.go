//go:build identity

package identity

import (
	"os"
	"os/exec"
	"testing"

	"shunt/test/harness"
)

// A kernel that cannot close connections is such a fault too.
func TestASentryOutlastsALesserFault(t *testing.T) {
	w := newWorld(t)
	w.write(policyFile, strict)
	w.b.start()
	obstacle := w.b.RunDir + "/bpf/inbound/callers"
	if output, code := w.b.Run("ln", "-s", os.DevNull, obstacle); code != 0 {
		t.Fatal(output)
	}
	self, err := os.Executable()
	harness.Must(t, err)
	home := w.b.Home
	w.b.Home = w.b.Cgroup("web")
	server := w.web.Spawn(exec.Command(self, serveArgument, secret, "8081"))
	w.b.Home = home
	server.AwaitOutput(serving)
	w.b.Write("web.yaml", "{apiVersion: shunt/v1, kind: Workload, metadata: {name: web, labels: {app: web}}, spec: {namespace: shop, serviceAccount: web, cgroup: web}}")
	w.b.AwaitMetric("shunt_unguarded_workloads", harness.Is(1))
	w.stranger.Bystander().Expect(url("http", w.web.ip4, "8081"), failed)

	if output, code := w.b.Run("rm", obstacle); code != 0 {
		t.Fatal(output)
	}
	w.b.AwaitMetric("shunt_guarded_workloads", harness.Is(1))
}
