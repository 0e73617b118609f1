package loader

import (
	"os"
	"path/filepath"
)

// meterMaps are those of bpf/c/meter.h. They are state only with Options.Meter.
var meterMaps = []string{"metered", "tallies", "tallies_taken", "tallies_held"}

// unpinMeter frees the maps of an earlier daemon that had a meter.
func (p *Programs) unpinMeter() {
	for _, name := range meterMaps {
		_ = os.Remove(filepath.Join(p.pins, layout, name))
	}
}
