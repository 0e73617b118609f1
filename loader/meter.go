package loader

import (
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"
)

// meterMaps are those of bpf/c/meter.h. They are state only with Options.Meter.
var meterMaps = []string{"metered", "tallies", "tallies_taken", "tallies_held"}

// shrinkMeter leaves its maps, which the programs name even so, no room to speak of.
func shrinkMeter(spec *ebpf.CollectionSpec) {
	for _, name := range meterMaps {
		spec.Maps[name].MaxEntries = min(spec.Maps[name].MaxEntries, 1)
	}
}

// unpinMeter frees the maps of an earlier daemon that had a meter.
func (p *Programs) unpinMeter() {
	for _, name := range meterMaps {
		_ = os.Remove(filepath.Join(p.pins, layout, name))
	}
}
