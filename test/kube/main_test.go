// Package kube tests the chart and the image against a real API server. Run it with "make test-kube".
//
// Each node is a network namespace with a cgroup tree. The tests play the
// kubelet and the controllers: they run the DaemonSet's containers under runc,
// start pods as processes, and write pods' statuses and EndpointSlices.
package kube

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"shunt/internal/sandbox/sandboxtest"
)

const (
	tools = "../../.cache/kube/"
	// patience is long, as the machine may be busy and informers back off.
	patience = 90 * time.Second
)

func TestMain(m *testing.M) {
	if name := os.Getenv(podVariable); name != "" {
		runPod(name)
		return
	}
	sandboxtest.Main(m)
}

// TestCluster runs the scenarios in one cluster, each in Kubernetes namespaces of its own.
func TestCluster(t *testing.T) {
	c := newCluster(t)
	for _, scenario := range []struct {
		name string
		run  func(*testing.T, *cluster)
	}{
		{"CRDsInstalledLater", testLateCRDs},
		{"LeastPrivilege", testLeastPrivilege},
		{"Routing", testRouting},
		{"ServiceSemantics", testServiceSemantics},
		{"ConsulResources", testConsulResources},
		{"BadObject", testBadObject},
		{"Labels", testLabels},
		{"SkippedPods", testSkippedPods},
		{"FirstConnection", testFirstConnection},
		{"Churn", testChurn},
		{"ExportTo", testExportTo},
		{"Gateways", testGateways},
		{"Rollout", testRollout},
		{"Surge", testSurge},
		{"Stale", testStale},
		{"APIServerAway", testAPIServerAway},
		{"Uninstall", testUninstall},
	} {
		t.Run(scenario.name, func(t *testing.T) { scenario.run(t, c) })
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// eventually waits for a check to pass, and returns how long that took.
func eventually(t *testing.T, check func() error) time.Duration {
	t.Helper()
	for start := time.Now(); ; time.Sleep(10*time.Millisecond + time.Since(start)/20) {
		if err := check(); err == nil {
			return time.Since(start).Round(time.Millisecond)
		} else if time.Since(start) > patience {
			t.Fatal(err)
		}
	}
}

func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func output(t *testing.T, name string, args ...string) string {
	t.Helper()
	var problems strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Stderr = &problems
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &problems)
	}
	return string(out)
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

func write(t *testing.T, path, text string) {
	t.Helper()
	must(t, os.WriteFile(path, []byte(text), 0o600))
}

// process is a server that runs in the background.
type process struct {
	cmd  *exec.Cmd
	done chan struct{}
}

// spawn appends the output to a log. The process gets SIGTERM if the tests die.
func spawn(t *testing.T, log, name string, args ...string) *process {
	t.Helper()
	file, err := os.OpenFile(log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(t, err)
	defer file.Close()
	p := &process{exec.Command(name, args...), make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.SysProcAttr = file, file, &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	must(t, p.cmd.Start())
	go func() {
		_ = p.cmd.Wait() // The result is in ProcessState.
		close(p.done)
	}()
	return p
}

func (p *process) running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// stop returns the exit code.
func (p *process) stop(signal syscall.Signal) int {
	_ = p.cmd.Process.Signal(signal) // It may have ended.
	<-p.done
	return p.cmd.ProcessState.ExitCode()
}

func showOnFailure(t *testing.T, log string, lines int) {
	t.Cleanup(func() {
		if text, _ := os.ReadFile(log); t.Failed() {
			all := strings.SplitAfter(string(text), "\n")
			t.Logf("the end of %s:\n%s", log, strings.Join(all[max(0, len(all)-lines):], ""))
		}
	})
}
