package daemon

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"shunt/daemon/workload/command"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
	"shunt/loader"
	"shunt/maps"
)

// Cleanup removes all of a run folder's kernel state, and the folder. Commands
// that are still running carry on, unsteered. pins is used if the folder does not say where they are.
func Cleanup(runDir, pins string) error {
	dir := rundir.Dir(runDir)
	switch lock, err := dir.Lock(); {
	case errors.Is(err, rundir.ErrLocked):
		return inTheWay(dir)
	case err == nil:
		defer lock.Close()
	}
	return removeState(dir, pins, slog.Default())
}

// removeState is Cleanup for the holder of the lock.
func removeState(dir rundir.Dir, pins string, log *slog.Logger) error {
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
	if err := sparePins(dir, steered.Pins); err != nil {
		return err
	}
	if pinned, closeAll, err := loader.OpenState(steered.Pins); err == nil {
		unenrol(maps.State{Maps: pinned})
		reconnectPods(context.Background(), dir, maps.State{Maps: pinned}, log)
		closeAll()
	}
	errs := []error{loader.Remove(steered.Pins, filepath.Base(steered.Pins) == pinsFolder && sameFolder(filepath.Dir(steered.Pins), string(dir)))}
	if err := errors.Join(append(errs, removeCgroups(steered))...); err != nil {
		return err
	}
	return dir.Remove()
}

// removeCgroups removes those that shunt has made.
func removeCgroups(steered rundir.Cgroup) error {
	var errs []error
	if steered.Daemon != "" {
		_ = cgroup.Remove(steered.Daemon) // A daemon that is draining, or another run folder's, may be in it.
	}
	for _, name := range command.Cgroups(steered.Path) {
		errs = append(errs, cgroup.Dissolve(filepath.Join(steered.Path, name)))
	}
	if steered.Own {
		errs = append(errs, cgroup.Dissolve(steered.Path))
	}
	return errors.Join(errs...)
}

func sameFolder(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}
