package cluster

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"

	"shunt/internal/cgroup"
	"shunt/internal/sandbox"
	"shunt/test/internal/enclosure"
)

// Enclosure is a cluster's namespaces and cgroup, seen from outside. The cgroup is its only trace on the machine.
type Enclosure struct {
	cgroup *sandbox.Cgroup
	// PID is that of its first process, or 0 if that has ended.
	PID int
	// lifeline ends a temporary enclosure when it is closed.
	lifeline io.Closer
}

const (
	cgroupPrefix = "shunt-cluster-"
	// temporary and a process's number name an enclosure that ends with that process.
	temporary = "of-"
)

// Find returns the enclosure of that name, whether or not it exists.
func Find(name string) (*Enclosure, error) {
	if !regexp.MustCompile(`^[a-z0-9-]+$`).MatchString(name) {
		return nil, fmt.Errorf("%q is no name for a cluster: use small letters, digits and hyphens", name)
	}
	root, err := cgroup.Mount()
	if err != nil {
		return nil, err
	}
	e := &Enclosure{cgroup: &sandbox.Cgroup{Path: filepath.Join(root, cgroupPrefix+name)}}
	isFirst := regexp.MustCompile(`(?m)^NSpid:.*\t1$`)
	for _, pid := range cgroup.Processes(e.cgroup.Path) { // The enclosure's own come before the nodes'.
		if status, _ := os.ReadFile(fmt.Sprint("/proc/", pid, "/status")); isFirst.Match(status) {
			e.PID = pid
			break
		}
	}
	return e, nil
}

// Create makes an empty enclosure, with the tools that lie beside this program.
// One with a name stays until it is destroyed. One without ends with this process, however that ends.
func Create(name string) (*Enclosure, error) {
	lasting := name != ""
	if !lasting {
		name = fmt.Sprint(temporary, os.Getpid())
	}
	e, err := Find(name)
	if err != nil {
		return nil, err
	}
	if e.PID != 0 {
		return nil, fmt.Errorf("the cluster %s is already up", name)
	}
	enclosure.Sweep(filepath.Join(filepath.Dir(e.cgroup.Path), cgroupPrefix+temporary))
	if err := errors.Join(e.cgroup.Close(), os.Mkdir(e.cgroup.Path, 0o755)); err != nil {
		return nil, err
	}
	if err := e.start(lasting); err != nil {
		return nil, errors.Join(err, e.Destroy())
	}
	return e, nil
}

func (e *Enclosure) start(lasting bool) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.Command(program, "init-enclosure", strconv.FormatBool(lasting))
	if e.lifeline, err = cmd.StdinPipe(); err != nil {
		return err
	}
	e.PID, err = startInit(cmd, e.cgroup, enclosure.Namespaces|syscall.CLONE_NEWNET)
	return err
}

// Run runs a program inside, in the same folder and with the same streams.
func (e *Enclosure) Run(args ...string) error {
	dir, err := os.Getwd()
	if err != nil {
		return err
	}
	cmd := exec.Command("nsenter", enter(e.PID, dir, args)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	// TMPDIR keeps a test that is killed from leaving files on the machine.
	cmd.Env = append(append(os.Environ(), environment...), "TMPDIR="+Dir+"/tmp", "NO_PROXY=*", "no_proxy=*")
	if err := e.cgroup.Start(cmd); err != nil {
		return err
	}
	return cmd.Wait()
}

// enter returns nsenter's arguments.
func enter(pid int, dir string, args []string) []string {
	return append([]string{"--target", strconv.Itoa(pid), "--mount", "--uts", "--ipc", "--net", "--pid", "--cgroup", "env", "--chdir", dir}, args...)
}

// Destroy ends all that runs inside. The mounts, devices and kernel programs go with the processes.
func (e *Enclosure) Destroy() error {
	if e.lifeline != nil {
		e.lifeline.Close()
	}
	return Await(e.cgroup.Close)
}
