package registry

import (
	"os"

	"shunt/internal/rundir"
)

// SavedCgroups returns the cgroups of a provider's workloads, by the run folder's records. It needs no daemon.
func SavedCgroups(dir rundir.Dir, provider string) (cgroups []string) {
	files, _ := os.ReadDir(dir.Path(rundir.Workloads))
	for _, file := range files {
		if record, err := readRecord(dir.Path(rundir.Workloads, file.Name())); err == nil && record.Provider == provider && record.exists() {
			cgroups = append(cgroups, record.Cgroup)
		}
	}
	return cgroups
}
