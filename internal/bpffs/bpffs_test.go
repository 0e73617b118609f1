package bpffs

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/internal/sandbox/sandboxtest"
)

func TestMain(m *testing.M) { sandboxtest.Main(m) }

// newNode is a process with mounts of its own, none of which propagate.
func newNode(t *testing.T) Node {
	sandboxtest.RequireRoot(t)
	dir, first := t.TempDir(), exec.Command("sleep", "300")
	first.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS}
	if err := first.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = first.Process.Kill(), first.Wait() })
	return Node{PID: first.Process.Pid, Dir: dir}
}

// newContainer returns its folder of pins, and a function that drops what it has mounted.
func newContainer(t *testing.T) (pins string, end func()) {
	at := t.TempDir()
	end = func() { _ = unix.Unmount(at, unix.MNT_DETACH) }
	t.Cleanup(end)
	return filepath.Join(at, "shunt"), end
}

func TestPinsOutlastTheContainer(t *testing.T) {
	node := newNode(t)
	pins, end := newContainer(t)
	if node.Reach(pins); Is(filepath.Dir(pins)) || Is(fmt.Sprintf("/proc/%d/root%s", node.PID, node.Dir)) {
		t.Fatal("Reach has mounted a bpffs")
	}
	if why, err := node.Provide(pins); why != nil || err != nil || !Is(filepath.Dir(pins)) || Temporary(pins) {
		t.Fatalf("temporary: %v; error: %v", why, err)
	}
	if err := os.Mkdir(pins, 0o700); err != nil {
		t.Fatal(err)
	}
	end()
	for name, start := range map[string]func(string){"Provide": func(pins string) { _, _ = node.Provide(pins) }, "Reach": node.Reach} {
		pins, _ := newContainer(t)
		if start(pins); !Is(pins) {
			t.Errorf("after %s, the next container has no pins", name)
		}
	}
	if Is(node.Dir) {
		t.Error("this process has been left with the node's mounts")
	}
}

func TestANodeOutOfReach(t *testing.T) {
	for why, spoil := range map[string]func(*Node){
		"does not share the node's processes": func(n *Node) { n.PID = os.Getpid() },
		"no such file":                        func(n *Node) { n.Dir += "/missing" },
	} {
		node := newNode(t)
		spoil(&node)
		pins, _ := newContainer(t)
		got, err := node.Provide(pins)
		if err != nil || got == nil || !strings.Contains(got.Error(), why) || !Is(filepath.Dir(pins)) || !Temporary(pins) {
			t.Errorf("want a temporary bpffs, as %q; got %v, and the error %v", why, got, err)
		}
		if _, err := node.Provide(pins + "/missing/shunt"); err == nil || !strings.Contains(err.Error(), "mount one at "+node.Dir) {
			t.Errorf("with nowhere to mount one: %v", err)
		}
	}
}

func TestAFolderInUseIsNeverHidden(t *testing.T) {
	fill := func(dir string) {
		if err := os.WriteFile(filepath.Join(dir, "kept"), nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	node := newNode(t)
	fill(node.Dir)
	pins, _ := newContainer(t)
	if why, err := node.Provide(pins); why == nil || err != nil || Is(fmt.Sprintf("/proc/%d/root%s", node.PID, node.Dir)) {
		t.Errorf("the node's folder: temporary: %v; error: %v", why, err)
	}
	pins, _ = newContainer(t)
	fill(filepath.Dir(pins))
	if why, err := newNode(t).Provide(pins); err != nil || !strings.Contains(fmt.Sprint(why), "would hide kept") || Is(filepath.Dir(pins)) {
		t.Errorf("the container's folder: temporary: %v; error: %v", why, err)
	}
}
