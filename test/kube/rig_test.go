package kube

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"shunt/test/kube/internal/cluster"
)

// The other tests rely on these faults being real. A fault that did nothing would let them pass.
func TestRigFaults(t *testing.T) {
	beginWithNodes(t)
	newNamespace(t, "rig", "")
	n := cluster.B
	p := start(t, "rig", podSpec{node: n, name: "app"})[0]
	awaitNewSandbox := func() {
		t.Helper()
		old := p
		eventually(t, func() error {
			p = awaitApp(t, p.Namespace, p.Name)
			return unless(p.Addresses[0] != old.Addresses[0], "%s has kept its address", p)
		})
		must(t, unless(p.UID == old.UID, "%s is another pod", p))
	}
	onNode := func(line string) string {
		t.Helper()
		out, err := n.Run("sh", "-c", line)
		must(t, err)
		return strings.TrimSpace(out)
	}

	t.Run("CutOffAPI", func(t *testing.T) {
		reached := func() string {
			_, fromPod := p.Exec("timeout", "2", "nc", "10.96.0.1", "443", "-e", "true")
			_, fromNode := n.Run("timeout", "2", "busybox", "nc", "10.0.0.1", "6443", "-e", "true")
			return fmt.Sprint("pod ", fromPod == nil, ", node ", fromNode == nil)
		}
		for cut, want := range map[cluster.Cut]string{cluster.WholeNode: "pod false, node false", cluster.NewPodConnections: "pod false, node true"} {
			eventually(t, func() error { return unless(reached() == "pod true, node true", "the API server is out of reach") })
			restore, err := n.CutOffAPI(cut)
			must(t, err)
			defer restore() //nolint:errcheck // For a test that fails first.
			eventually(t, func() error { return unless(reached() == want, "want %s", want) })
			must(t, restore())
		}
	})

	pid := onNode("cat " + n.Dir() + "/pids/containerd")
	must(t, n.RestartContainerd())
	must(t, unless(onNode("cat "+n.Dir()+"/pids/containerd") != pid, "containerd is the same process"))
	_, err := p.Info()
	must(t, err)

	must(t, p.KillSandbox())
	awaitNewSandbox()

	onNode("touch /run/mark /var/lib/mark")
	must(t, n.Reboot(cluster.Options{NoBPFFS: true, PrivateRun: true}))
	awaitNewSandbox()
	if _, err := os.Stat(n.Path("/run/mark")); err == nil {
		t.Error("/run has outlasted the reboot")
	}
	onNode("rm /var/lib/mark; test -S /run/nri/nri.sock")
	if got := onNode("findmnt -no PROPAGATION /run"); got != "private" {
		t.Errorf("/run is %s", got)
	}
}
