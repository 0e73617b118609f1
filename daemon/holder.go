package daemon

import (
	"fmt"
	"strconv"
	"strings"

	"shunt/config/settings"
	"shunt/daemon/internal/process"
	"shunt/daemon/internal/sdnotify"
	"shunt/internal/rundir"
)

// holder is the daemon that has a run folder. It is found through /proc, so one that hangs or is of another release is too.
type holder struct {
	// pid is 0 if the daemon is out of sight, as from a container.
	pid       int
	unit, pod string
}

func findHolder(dir rundir.Dir) holder {
	h := holder{pid: process.Holding(dir.Path(rundir.LockFile), "run")}
	h.pod = process.Variable(h.pid, "SHUNT_OWN_POD")
	// A shell can be in a service too, such as that of sshd or of a terminal.
	if process.Variable(h.pid, sdnotify.Variable) != "" || process.Variable(h.pid, "SYSTEMD_EXEC_PID") == strconv.Itoa(h.pid) {
		h.unit = process.Unit(h.pid)
	}
	return h
}

func (h holder) service() string { return strings.TrimSuffix(h.unit, ".service") }

// inTheWay says how to stop the daemon that has a run folder.
func inTheWay(dir rundir.Dir) error {
	const running = "a daemon is running in %s"
	switch h := findHolder(dir); {
	case h.pod != "":
		return fmt.Errorf(running+` (pid %d, pod %s): remove its DaemonSet first, as with "helm uninstall"`, dir, h.pid, h.pod)
	case h.unit != "":
		return fmt.Errorf(running+` (pid %d, unit %s): stop it first, with "systemctl stop %s"`, dir, h.pid, h.unit, h.service())
	case h.pid != 0:
		return fmt.Errorf(running+` (pid %d): stop it first, with "kill %[2]d"`, dir, h.pid)
	}
	return fmt.Errorf(running+`, out of this process's sight: stop it first; on the host, "shunt status" shows its pid`, dir)
}

// sparePins refuses the pins of the daemon in the default run folder to another folder, which gets them from the same settings file.
func sparePins(dir rundir.Dir, pins string) error {
	const usual = rundir.Dir(settings.DefaultRunDir)
	theirs, _ := usual.Cgroup()
	if !sameFolder(pins, theirs.Pins) || sameFolder(string(dir), string(usual)) {
		return nil
	}
	if h := findHolder(usual); h.pid != 0 {
		return fmt.Errorf("the daemon in %s (pid %d) has its programs pinned in %s: give %s another --bpffs", usual, h.pid, pins, dir)
	}
	return nil
}
