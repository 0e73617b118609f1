package gate

import (
	"context"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"shunt/daemon/internal/registry"
	"shunt/daemon/internal/systemd"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
)

// stopPatience ends before the TimeoutStopSec of shunt's service, which would cost the daemon its drain.
const stopPatience = 80 * time.Second

// Outlast returns once systemd has stopped the steered units that it is stopping along with shunt's service.
// It does not wait for those that are ordered to stop after that.
func Outlast(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, stopPatience)
	defer cancel()
	manager, err := systemd.Dial(ctx)
	if err != nil {
		return err
	}
	defer manager.Close()
	jobs, err := manager.Jobs()
	if err != nil || jobs[service].Type != "stop" {
		return err
	}
	steered := steeredUnits()
	var later map[string]bool
	for newest := uint32(0); ; time.Sleep(pause) {
		// A stop that was asked for meanwhile, such as a shutdown's, may be ordered after shunt's too.
		seen := newest
		for _, job := range jobs {
			newest = max(newest, job.ID)
		}
		if newest != seen {
			later = manager.HeldUpBy(jobs[service])
		}
		var stopping []string
		for unit, job := range jobs {
			if job.Type == "stop" && steered[unit] && !later[unit] && unit != service {
				stopping = append(stopping, unit)
			}
		}
		if len(stopping) == 0 {
			return nil
		}
		if jobs, err = manager.Jobs(); err != nil {
			slices.Sort(stopping)
			return fmt.Errorf("no longer waiting for %s to stop: %w", strings.Join(stopping, ", "), err)
		}
	}
}

// steeredUnits returns the units whose cgroups are enrolled, lie in one that is, or hold one.
func steeredUnits() map[string]bool {
	units := map[string]bool{}
	for _, record := range registry.Saved(rundir.Dir(runDir())) {
		enrolled := record.Cgroup
		units[cgroup.UnitOf(enrolled)] = true
		_ = filepath.WalkDir(enrolled, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.IsDir() || path == enrolled || strings.HasSuffix(path, ".slice") {
				return nil
			}
			units[cgroup.UnitOf(path)] = true
			return fs.SkipDir
		})
	}
	return units
}
