//go:build systemd

package systemd

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"shunt/test/harness"
)

// command returns one that start runs in the machine, as root, in /root.
func (m *machine) command(args ...string) *exec.Cmd {
	cmd := exec.Command("nsenter", append([]string{
		"--target", strconv.Itoa(m.systemd.Pid), "--mount", "--uts", "--ipc", "--net", "--cgroup", "env", "--chdir=/root",
	}, args...)...)
	cmd.Env = environment
	return cmd
}

// start starts a command in the machine's cgroup "login", which is no unit's. The channel is closed when it has ended.
func (m *machine) start(cmd *exec.Cmd) <-chan struct{} {
	m.t.Helper()
	login, err := m.cgroup.Child("login")
	harness.Must(m.t, err)
	processes, err := os.Open(fmt.Sprintf("/proc/%d/ns/pid", m.systemd.Pid))
	harness.Must(m.t, err)
	defer processes.Close()
	started, ended := make(chan error), make(chan struct{})
	// If nsenter forked and was killed, nothing would reap its child, and the machine could not end.
	go func() {
		defer close(ended)
		runtime.LockOSThread() // The thread ends with the goroutine.
		err := dropCapabilities()
		if err == nil {
			err = unix.Setns(int(processes.Fd()), unix.CLONE_NEWPID)
		}
		if err == nil {
			err = login.Start(cmd)
		}
		if started <- err; err == nil {
			_ = cmd.Wait() // ProcessState has the exit code.
		}
	}()
	harness.Must(m.t, <-started)
	return ended
}

// try runs a bash script, and returns what it wrote to both streams. What it starts in the background goes on.
func (m *machine) try(script string) (output string, code int) {
	m.t.Helper()
	file, err := os.CreateTemp(m.disk, "output")
	harness.Must(m.t, err)
	defer os.Remove(file.Name())
	defer file.Close()
	cmd := m.command("bash", "-ec", script)
	cmd.Stdout, cmd.Stderr = file, file
	select {
	case <-m.start(cmd):
	case <-time.After(2 * harness.Patience):
		m.t.Fatalf("%s: it does not end", script)
	}
	text, err := os.ReadFile(file.Name())
	harness.Must(m.t, err)
	return strings.TrimSpace(string(text)), cmd.ProcessState.ExitCode()
}

// run is try for a script that must succeed.
func (m *machine) run(script string) string {
	m.t.Helper()
	output, code := m.try(script)
	if code != 0 {
		m.t.Fatalf("%s: exit code %d:\n%s", script, code, output)
	}
	return output
}

// await runs a script until it succeeds.
func (m *machine) await(script string) (output string) {
	m.t.Helper()
	harness.Eventually(m.t, func() error {
		var code int
		output, code = m.try(script)
		return harness.Unless(code == 0, "%s: exit code %d:\n%s", script, code, output)
	})
	return output
}

// path returns where the test reaches one of the machine's files or sockets. It must not lead through an absolute link.
func (m *machine) path(name string) string { return fmt.Sprint("/proc/", m.systemd.Pid, "/root", name) }

// write replaces a file in one step, and makes its folder.
func (m *machine) write(name, text string) {
	m.t.Helper()
	dir := filepath.Dir(m.path(name))
	harness.Must(m.t, os.MkdirAll(dir, 0o755))
	harness.Must(m.t, os.WriteFile(dir+"/.draft", []byte(text), 0o644))
	harness.Must(m.t, os.Rename(dir+"/.draft", m.path(name)))
}

// writeUnit adds a unit, or a drop-in such as "a.service.d/b.conf", and has systemd read it.
func (m *machine) writeUnit(name, text string) {
	m.t.Helper()
	m.write("/etc/systemd/system/"+name, text)
	m.run("systemctl daemon-reload")
}

// property returns one of a unit's, such as MainPID.
func (m *machine) property(unit, name string) string {
	m.t.Helper()
	return m.run(fmt.Sprintf("systemctl show --value --property=%s '%s'", name, unit))
}

// journal returns the entries of all boots that journalctl's arguments select.
func (m *machine) journal(arguments string) string {
	m.t.Helper()
	output, _ := m.try("journalctl --sync || true; journalctl --quiet --no-hostname --output=short-precise " + arguments)
	return output
}

// build is one of shunt's packages.
type build int

const (
	// current is what "make dist" builds.
	current build = iota
	// next is the same code, with the version 9999.0.0.
	next
	// released is the last release, whose version is the lowest.
	released
)

// file returns its path in a machine.
func (b build) file() string {
	return packageFolder + "/" + [...]string{"current", "next", "released-" + *releasedCommit}[b] + ".deb"
}

// install installs a package or upgrades to it, keeping changed settings. It returns what dpkg and the package's scripts said.
func (m *machine) install(b build) string {
	m.t.Helper()
	return m.run("dpkg --force-confold --install " + b.file())
}
