package daemon

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"shunt/daemon/internal/keeper"
	"shunt/internal/bpffs"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
	"shunt/loader"
)

// pinsFolder is where shunt mounts a bpffs of its own, in the run folder.
const pinsFolder = "bpf"

const hostBPFFS = "/sys/fs/bpf"

// chooseSteered settles which cgroup is steered, and makes it if need be.
func (d *daemon) chooseSteered() (err error) {
	last, _ := d.dir.Cgroup()
	run, err := filepath.Abs(d.RunDir)
	if err != nil {
		return err
	}
	d.steered = rundir.Cgroup{Path: d.Cgroup, Pins: d.Pins, Daemon: last.Daemon}
	sum := sha256.Sum256([]byte(run))
	name := fmt.Sprintf("shunt-%x", sum[:4])
	switch kept := keeper.Kept() != nil; {
	case d.Pins != "":
	case kept && last.Pins != "" && loader.InUse(last.Pins):
		d.steered.Pins = last.Pins
	case kept && bpffs.Is(hostBPFFS):
		// Each start of the service has mounts of its own, so the next would not see a bpffs in the run folder.
		d.steered.Pins = filepath.Join(hostBPFFS, name)
	default:
		d.steered.Pins = filepath.Join(run, pinsFolder)
	}
	if d.steered.Pins, err = filepath.Abs(d.steered.Pins); err != nil {
		return err
	}
	if d.Cgroup == "" {
		d.steered.Path = filepath.Join(d.CgroupRoot, name)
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
