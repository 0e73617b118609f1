package main

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"shunt/daemon"
	"shunt/internal/rundir"
)

func TestCleanupNamesThePodThatIsInTheWay(t *testing.T) {
	dir := rundir.Dir(t.TempDir())
	lock, err := dir.Take()
	if err != nil {
		t.Fatal(err)
	}
	defer lock.Close()
	// It has the lock, a pod's variable and the argument of a daemon, until its input ends.
	pod := exec.Command("sh", "-c", "echo; read line", "run")
	pod.Env, pod.ExtraFiles = []string{"SHUNT_OWN_POD=shunt-system/shunt-x7k2p"}, []*os.File{lock}
	input, _ := pod.StdinPipe()
	output, _ := pod.StdoutPipe()
	if err := pod.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = input.Close(), pod.Wait() }()
	_, _ = output.Read(make([]byte, 1))

	want := fmt.Sprintf(`(pid %d, pod shunt-system/shunt-x7k2p): remove its DaemonSet first, as with "helm uninstall"`, pod.Process.Pid)
	if err := daemon.Cleanup(string(dir), ""); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("want an error with %q, got %v", want, err)
	}
}
