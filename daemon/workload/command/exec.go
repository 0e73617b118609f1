// Package command runs commands as workloads: it is both halves of "shunt exec".
//
// The command of a systemd service is steered with its unit, by package units. For any other,
// Exec moves its own process into a new child of the steered cgroup, saves a
// record of it, has the daemon enrol that, and then becomes the command. No
// supervisor stays behind: the daemon's Provider removes the cgroup once it is empty.
package command

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"shunt/config/model"
	"shunt/daemon/admin"
	"shunt/daemon/internal/netns"
	"shunt/daemon/internal/registry"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
	"shunt/loader"
)

const (
	providerName = "exec"
	// cgroupPrefix begins the names of the commands' cgroups, which are the workloads' names too.
	cgroupPrefix = "shunt-exec-"
	enrolPath    = "/v1/exec/"
	// enrolPatience covers a daemon that is starting, or handing over.
	enrolPatience = time.Minute
)

// The ways in which a command cannot start.
var (
	ErrNotFound      = errors.New("command not found")
	ErrNotExecutable = errors.New("cannot be run")
)

// Spec is a command to run.
type Spec struct {
	RunDir string
	Caller model.Caller
	// Ports are the TCP ports that it serves. With some, it does not start while no daemon can guard them.
	Ports []uint16
	// User is USER or USER:GROUP. Empty keeps the present one.
	User string
	Args []string
	// Wait is how long a service's command waits for a daemon. It then starts unsteered, or with Required fails.
	Wait     time.Duration
	Required bool
	// Warn, if set, tells the user something.
	Warn func(text string)
}

// Exec replaces this process with a command, as a workload. It returns only if that fails.
func Exec(ctx context.Context, spec Spec) (err error) {
	var user *account
	if spec.User != "" {
		if user, err = findAccount(spec.User); err != nil {
			return err
		}
	}
	program, err := exec.LookPath(spec.Args[0])
	if err != nil && !errors.Is(err, exec.ErrDot) {
		return startError(spec.Args[0], err)
	}
	if err := spec.steer(ctx); err != nil {
		return err
	}
	if user != nil {
		if err := user.become(); err != nil {
			return err
		}
	}
	if err = syscall.Exec(program, spec.Args, os.Environ()); errors.Is(err, syscall.ENOEXEC) {
		// A script with no #! line, which execvp(3) gives to the shell.
		err = syscall.Exec("/bin/sh", append([]string{"sh", program}, spec.Args[1:]...), os.Environ())
	}
	return startError(spec.Args[0], err)
}

func startError(name string, err error) error {
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s: %w", name, ErrNotFound)
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno
	}
	return fmt.Errorf("%s %w: %w", name, ErrNotExecutable, err)
}

func (s *Spec) becomeWorkload(ctx context.Context, dir rundir.Dir) error {
	steered, err := dir.Cgroup()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf(`nothing is steered from %s: start "shunt run" first, or give its --run-dir`, dir)
	case errors.Is(err, fs.ErrPermission):
		return errors.New("only root can start a workload: use sudo, with --user for the command's own user")
	case err != nil:
		return err
	}
	ns, err := netns.Own()
	if err != nil {
		return err
	}
	name := cgroupPrefix + strings.ToLower(rand.Text()[:12])
	record := registry.Record{Provider: providerName, NetnsCookie: ns.Cookie, Workload: workload.Workload{Name: name, Caller: s.Caller, Ports: s.Ports}}
	if record.Cgroup, err = join(steered, name); err != nil {
		return err
	}
	if record.CgroupID, err = cgroup.ID(record.Cgroup); err != nil {
		return err
	}
	if err := record.Save(dir); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, enrolPatience)
	defer cancel()
	_, err = admin.Call[struct{}](ctx, string(dir), http.MethodPut, enrolPath+name)
	switch down, guards := errors.Is(err, admin.ErrDown), loader.HasInbound(steered.Pins); {
	case !guards && len(s.Ports) > 0:
		s.warn("--port has no effect while identity is off")
	case down && len(s.Ports) > 0:
		return fmt.Errorf("%w, so nothing would guard the command's --port", err)
	case down && guards && s.Caller.ServiceAccount != "":
		s.warn("no daemon is running, so until one does, nothing guards what the command accepts")
	}
	if errors.Is(err, admin.ErrDown) {
		return enrolAlone(steered.Pins, ns, record)
	}
	return err
}

// join moves this process into a new child of the steered cgroup, and returns its path.
func join(steered rundir.Cgroup, name string) (path string, err error) {
	if !cgroup.Is(steered.Path) {
		return "", fmt.Errorf(`the steered cgroup %s is gone, or hidden from here: "ip netns exec" hides it by mounting /sys afresh, and "nsenter --net" does not`, steered.Path)
	}
	path = filepath.Join(steered.Path, name)
	// While the cgroup is empty, a sweep may remove it.
	for range 10 {
		if err = os.Mkdir(path, 0o755); err == nil {
			err = cgroup.Move(os.Getpid(), path)
		}
		if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENODEV) {
			break
		}
	}
	if err != nil {
		return "", errors.Join(fmt.Errorf("join the steered cgroup: %w", err), cgroup.Remove(path))
	}
	return path, nil
}

// Cgroups returns the names of the commands' cgroups below the steered one.
func Cgroups(steered string) (names []string) {
	entries, _ := os.ReadDir(steered)
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), cgroupPrefix) {
			names = append(names, entry.Name())
		}
	}
	return names
}
