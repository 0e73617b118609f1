package registry

import (
	"os"

	"shunt/internal/rundir"
)

// Saved returns the run folder's records of the workloads whose cgroups exist. It needs no daemon.
func Saved(dir rundir.Dir) (records []Record) {
	files, _ := os.ReadDir(dir.Path(rundir.Workloads))
	for _, file := range files {
		if record, err := readRecord(dir.Path(rundir.Workloads, file.Name())); err == nil && record.exists() {
			records = append(records, record)
		}
	}
	return records
}
