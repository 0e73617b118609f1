package harness

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

// Footprint counts what a daemon holds: descriptors, goroutines, cgroups, files and each kernel table's entries.
type Footprint map[string]int

// Footprint measures the daemon in charge.
func (n *Node) Footprint() Footprint {
	n.t.Helper()
	series := n.Metrics()
	cgroups, _ := filepath.Glob(n.Status().Cgroup + "/shunt-exec-*")
	records, _ := filepath.Glob(n.RunDir + "/workloads/*")
	f := Footprint{"descriptors": int(series["process_open_fds"]), "goroutines": int(series["go_goroutines"]), "cgroups": len(cgroups), "records": len(records)}
	for name, value := range series {
		if table, ok := strings.CutPrefix(name, `shunt_map_entries{map="`); ok {
			f["map "+strings.TrimSuffix(table, `"}`)] = int(value)
		}
	}
	if f["descriptors"] == 0 || f["goroutines"] == 0 || f["map workloads"] == 0 {
		n.t.Fatalf("the metrics lack part of %v", f)
	}
	return f
}

// Exceeds returns an error that names what has grown.
func (f Footprint) Exceeds(baseline Footprint) error {
	// A scrape has goroutines of its own, and it is chance how many are counted.
	slack := Footprint{"goroutines": 4}
	var errs []error
	for _, name := range slices.Sorted(maps.Keys(f)) {
		if f[name] > baseline[name]+slack[name] {
			errs = append(errs, fmt.Errorf("%s: %d, up from %d", name, f[name], baseline[name]))
		}
	}
	return errors.Join(errs...)
}
