package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Process is one that a test has started. It is killed when the test ends.
type Process struct {
	*os.Process
	t      testing.TB
	cmd    *exec.Cmd
	output string
	exited chan struct{}
}

// Spawn starts a command in the network and in the node's Home. The streams that it has not been given make up its Output.
func (n *Network) Spawn(cmd *exec.Cmd) *Process {
	n.t.Helper()
	output, err := os.CreateTemp(n.node.Dir, "output")
	Must(n.t, err)
	defer output.Close()
	if cmd.Stdout == nil {
		cmd.Stdout = output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = output
	}
	cmd.Env, cmd.Dir = append(cmd.Env, n.node.Env...), n.node.Dir
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	n.Do(func() error { return n.node.Home.Start(cmd) })
	p := &Process{Process: cmd.Process, t: n.t, cmd: cmd, output: output.Name(), exited: make(chan struct{})}
	n.node.processes = append(n.node.processes, p)
	go func() {
		_ = cmd.Wait() // Wait has the exit code.
		close(p.exited)
	}()
	return p
}

// Run runs a command to its end.
func (n *Network) Run(name string, args ...string) (output string, code int) {
	n.t.Helper()
	p := n.Spawn(exec.Command(name, args...))
	code = p.Wait()
	return strings.TrimSpace(p.Output()), code
}

// Shunt runs a command of shunt that must succeed.
func (n *Network) Shunt(args ...string) string {
	n.t.Helper()
	output, code := n.Run(n.node.Program, args...)
	if code != 0 {
		n.t.Fatalf("shunt %s: exit code %d: %s", strings.Join(args, " "), code, output)
	}
	return output
}

// Output is what the process and its children have written so far.
func (p *Process) Output() string {
	text, _ := os.ReadFile(p.output)
	return string(text)
}

// AwaitOutput waits until the Output holds a text.
func (p *Process) AwaitOutput(text string) {
	p.t.Helper()
	Eventually(p.t, func() error { return Unless(strings.Contains(p.Output(), text), "no %q in the output", text) })
}

// Descriptors returns what each open one leads to.
func (p *Process) Descriptors() (targets []string) {
	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", p.Pid))
	for _, link := range links {
		if target, err := os.Readlink(link); err == nil {
			targets = append(targets, target)
		}
	}
	return targets
}

// Running reports whether the process has not exited.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Wait returns the exit code, or -1 after a signal.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(2 * Patience):
		_ = p.Signal(syscall.SIGQUIT) // A Go program then shows where it is stuck.
		time.Sleep(time.Second)
		p.t.Fatalf("%s does not exit", p.cmd)
	}
	return p.cmd.ProcessState.ExitCode()
}

// End sends a signal, and waits.
func (p *Process) End(signal syscall.Signal) int {
	p.t.Helper()
	_ = p.Signal(signal) // It may have exited already.
	return p.Wait()
}

// Succeeds fails the test unless the process exits with 0.
func (p *Process) Succeeds() {
	p.t.Helper()
	if code := p.Wait(); code != 0 {
		p.t.Fatalf("%s: exit code %d", p.cmd, code)
	}
}

// checkOutput fails the test if any process has met a bug, and shows what the last ones wrote if it has failed.
func (n *Node) checkOutput() {
	const shown, tail = 6, 4 << 10
	for _, p := range n.processes {
		for _, sign := range []string{"WARNING: DATA RACE", "panic: ", "fatal error: ", "a bug ended", "http: panic"} {
			if _, report, found := strings.Cut(p.Output(), sign); found {
				n.t.Errorf("%s: %s%s", p.cmd, sign, report[:min(len(report), 2*tail)])
			}
		}
	}
	for i, left := len(n.processes)-1, shown; i >= 0 && left > 0 && n.t.Failed(); i-- {
		if p, output := n.processes[i], n.processes[i].Output(); output != "" {
			n.t.Logf("%s (pid %d):\n%s", p.cmd, p.Pid, output[max(0, len(output)-tail):])
			left--
		}
	}
}
