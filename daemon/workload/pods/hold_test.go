package pods

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"shunt/internal/sandbox/sandboxtest"
)

func TestWithIdentityNoContainerStartsUnguarded(t *testing.T) {
	r := newRig(t)
	create := func(b *box, want string) {
		t.Helper()
		_, _, err := guardingPlugin{r.plugin}.CreateContainer(t.Context(), b.account(), nil)
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
	}
	r.kernel.refusal = errors.New("the table is full")
	b := r.newBox(uid).start().announce()
	create(b, "the table is full")
	r.kernel.refusal = nil
	create(b, "")
	r.wantOnly("once the kernel takes it", b)

	// A daemon that comes after the sandbox cannot tell whether it is to be steered, until it has read the namespace.
	r.reset()
	r.list(b.account())
	create(b, unreadNamespace)
	r.SetNamespace("shop", enabled)
	create(b, "")
	r.wantOnly("once the namespace is known", b)

	r.reset()
	r.list(b.account())
	r.SetNamespace("shop", map[string]string{})
	create(b, "")
}

func TestOnlyTheNodesOwnKubeletIsFound(t *testing.T) {
	top := sandboxtest.Cgroup(t)
	sleep, err := exec.LookPath("sleep")
	must(t, err)
	kubelet := filepath.Join(t.TempDir(), "kubelet")
	must(t, os.Symlink(sleep, kubelet))
	run := func(name string) {
		group, err := top.Child(name)
		must(t, err)
		cmd := &exec.Cmd{Path: kubelet, Args: []string{"sleep", "600"}}
		must(t, group.Start(cmd))
		t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	}
	run("kubepods.slice/pod1/app")
	run("user.slice/session")
	if found := FindKubelet(top.Path); found != "" {
		t.Errorf("found %s", found)
	}
	run("system.slice/kubelet.service")
	found := FindKubelet(top.Path)
	if found != top.Path+"/system.slice/kubelet.service" || AreBelow(found) || !AreBelow(top.Path) || !AreBelow(top.Path+"/kubepods.slice/pod1") {
		t.Errorf("found %s, or pods are taken to be where they are not", found)
	}
}
