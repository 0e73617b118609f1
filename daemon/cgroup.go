package daemon

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"shunt/daemon/workload/command"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
	"shunt/loader"
)

// pinsFolder is where shunt mounts a bpffs of its own, in the run folder.
const pinsFolder = "bpf"

// chooseSteered settles which cgroup is steered, and makes it if need be.
func (d *daemon) chooseSteered() (err error) {
	last, _ := d.dir.Cgroup()
	run, err := filepath.Abs(d.RunDir)
	if err != nil {
		return err
	}
	d.steered = rundir.Cgroup{Path: d.Cgroup, Pins: d.Pins, Daemon: last.Daemon}
	if d.Pins == "" {
		d.steered.Pins = filepath.Join(run, pinsFolder)
	}
	if d.steered.Pins, err = filepath.Abs(d.steered.Pins); err != nil {
		return err
	}
	if d.Cgroup == "" {
		sum := sha256.Sum256([]byte(run))
		d.steered.Path = filepath.Join(d.CgroupRoot, fmt.Sprintf("shunt-%x", sum[:4]))
	}
	if _, err := os.Stat(d.steered.Path); errors.Is(err, fs.ErrNotExist) && cgroup.Is(filepath.Dir(d.steered.Path)) {
		if err := os.Mkdir(d.steered.Path, 0o755); err != nil {
			return fmt.Errorf("create the cgroup to steer: %w", err)
		}
		d.steered.Own = true
	}
	if d.steered.Path, err = cgroup.Clean(d.steered.Path); err != nil {
		return fmt.Errorf("--cgroup: %w", err)
	}
	d.steered.Own = d.steered.Own || d.Cgroup == "" || last.Own && last.Path == d.steered.Path
	if last.Path == "" {
		// From here on there is something for cleanup to find, even if the start fails.
		return d.dir.SetCgroup(d.steered)
	}
	if last.Pins != d.steered.Pins && loader.InUse(last.Pins) {
		return fmt.Errorf(`this run folder's programs are pinned in %s: keep that --bpffs, or run "shunt cleanup" first`, last.Pins)
	}
	return nil
}

func (d *daemon) recordSteered() error {
	if last, err := d.dir.Cgroup(); err == nil && last.Own && last.Path != d.steered.Path {
		_ = cgroup.Remove(last.Path) // It stays while commands run in it.
	}
	return d.dir.SetCgroup(d.steered)
}

// noteOwnCgroup records the cgroup that the daemon has made for itself.
func (d *daemon) noteOwnCgroup(path string) {
	d.steered.Daemon = path
	if err := d.dir.SetCgroup(d.steered); err != nil {
		d.Log.Warn("cannot record the daemon's own cgroup, so cleanup will leave it", "cgroup", path, "error", err)
	}
}

// Cleanup removes all of a run folder's kernel state, and the folder. Commands
// that are still running carry on, unsteered. pins is used if the folder does not say where they are.
func Cleanup(runDir, pins string) error {
	dir := rundir.Dir(runDir)
	steered, err := dir.Cgroup()
	switch {
	case errors.Is(err, fs.ErrPermission):
		return errors.New("only root can clean up: use sudo")
	case errors.Is(err, fs.ErrNotExist) && pins == "":
		steered.Pins = dir.Path(pinsFolder)
	case errors.Is(err, fs.ErrNotExist):
		steered.Pins = pins
	case err != nil:
		return err
	}
	if lock, err := dir.Lock(); errors.Is(err, rundir.ErrLocked) {
		return fmt.Errorf("a daemon is running in %s: stop it first", dir)
	} else if err == nil {
		defer lock.Close()
	}
	errs := []error{loader.Remove(steered.Pins, filepath.Base(steered.Pins) == pinsFolder && sameFolder(filepath.Dir(steered.Pins), runDir))}
	if steered.Daemon != "" {
		_ = cgroup.Remove(steered.Daemon) // A daemon that is draining, or another run folder's, may be in it.
	}
	for _, name := range command.Cgroups(steered.Path) {
		errs = append(errs, cgroup.Dissolve(filepath.Join(steered.Path, name)))
	}
	if steered.Own {
		errs = append(errs, cgroup.Dissolve(steered.Path))
	}
	if err := errors.Join(errs...); err != nil {
		return err
	}
	return dir.Remove()
}

func sameFolder(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}
