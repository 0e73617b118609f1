package cluster

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// host is the enclosure or a node: namespaces whose first process keeps services running.
type host struct{ Name string }

var controlPlane = host{"control-plane"}

// Dir holds the host's settings and logs. It outlasts a reboot.
func (h host) Dir() string { return Dir + "/" + h.Name }

// firstProcess returns its number in the enclosure, or 0 for a node that is off.
func (h host) firstProcess() int {
	if h == controlPlane {
		return 1
	}
	text, _ := os.ReadFile(h.Dir() + "/pids/init")
	pid, _ := strconv.Atoi(string(text))
	return pid
}

// Run runs one of the machine's programs on the host, and returns its standard output.
func (h host) Run(args ...string) (string, error) {
	return output("", "nsenter", append(enter(h.firstProcess(), "/", []string{"--unset=TMPDIR"}), args...)...)
}

// Path returns the path by which the enclosure reaches one of the host's files.
// It must not lead through an absolute link, such as /var/run.
func (h host) Path(path string) string { return fmt.Sprint("/proc/", h.firstProcess(), "/root", path) }

// Service is a program that is started again whenever it ends, as systemd would do it.
type Service struct {
	host host
	name string
}

// Service returns one by name. A node has containerd, kubelet and kube-proxy.
func (h host) Service(name string) Service { return Service{h, name} }

func (s Service) script() string  { return s.host.Dir() + "/services/" + s.name }
func (s Service) stopped() string { return s.host.Dir() + "/services/." + s.name + ".stopped" }
func (s Service) pidFile() string { return s.host.Dir() + "/pids/" + s.name }

// Log returns the path of the file that has its output.
func (s Service) Log() string { return s.host.Dir() + "/log/" + s.name + ".log" }

func (s Service) openLog() (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(s.Log()), 0o755); err != nil {
		return nil, err
	}
	return os.OpenFile(s.Log(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
}

// Define gives the service its command, as words for the shell, and so starts it.
func (s Service) Define(command ...string) error {
	return writeFile(s.script(), "exec "+strings.Join(command, " ")+"\n", 0o644)
}

// Signal sends one to the service's main process.
func (s Service) Signal(signal syscall.Signal) error {
	pid, isRunning := s.pid()
	if !isRunning {
		return fmt.Errorf("%s is not running on %s", s.name, s.host.Name)
	}
	_, err := s.host.Run("sh", "-c", fmt.Sprintf("kill -%d %s", signal, pid))
	return err
}

// Stop ends the service with a signal. It stays down until Start.
func (s Service) Stop(signal syscall.Signal) error {
	if err := os.Rename(s.script(), s.stopped()); err != nil {
		return err
	}
	signalled := ""
	return Await(func() error {
		pid, isRunning := s.pid()
		if isRunning && pid != signalled && s.Signal(signal) == nil {
			signalled = pid
		}
		return Unless(!isRunning, "%s is still running on %s", s.name, s.host.Name)
	})
}

// Start undoes Stop, if that was called. It returns once the process exists.
func (s Service) Start() error {
	if err := os.Rename(s.stopped(), s.script()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return Await(func() error {
		_, isRunning := s.pid()
		return Unless(isRunning, "%s has not started on %s", s.name, s.host.Name)
	})
}
