package gate

import (
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// needs are the cgroup's limits below which a gate could not run. The Go runtime would print its
// failure to the service's streams, and a kill for lack of memory would fail the service.
var needs = []struct {
	key   string
	least float64
}{
	{"TasksMax", 32}, {"MemoryMax", 16 << 20}, {"MemoryLimit", 16 << 20}, {"MemoryHigh", 16 << 20},
}

// mountKeys list what is mounted for all of a service's commands, as SOURCE:PLACE. An extension has no place, and overlays /usr.
var mountKeys = []string{"BindPaths", "BindReadOnlyPaths", "MountImages", "ExtensionDirectories", "ExtensionImages"}

// fitGates hides the gate from each service that it would harm, and has it run as root where that is known to be safe.
func fitGates(files map[string]string, installed unitFiles) {
	units := installed.services()
	for name := range files { // An instance may be named that has no file.
		if unit := strings.TrimSuffix(filepath.Dir(name), ".d"); strings.HasSuffix(unit, ".service") {
			units = append(units, unit)
		}
	}
	// Whether each has a gate is settled first, as an instance may have its template's.
	for _, unit := range slices.DeleteFunc(units, func(unit string) bool { return !hasGate(files, unit) }) {
		if key := unfitBy(installed.settingsOf(unit)); key != "" {
			files[dropIn(unit)] = header + "# This service has no gate, because of its " + key + "=.\n"
		} else if read := installed.main[unit] != "" || installed.main[templateOf(unit)] != ""; read && strongest(files, unit) != rootGate {
			files[dropIn(unit)] = rootGate
		}
	}
}

// hasGate reports whether the strongest of the drop-ins that apply to a service is one.
func hasGate(files map[string]string, unit string) bool {
	text := strongest(files, unit)
	return text == serviceGate || text == rootGate
}

func strongest(files map[string]string, unit string) string {
	for _, name := range dropInNames(unit) {
		if text, ok := files[dropIn(name)]; ok {
			return text
		}
	}
	return ""
}

// unfitBy returns the key, if any, for which a service must have no gate.
func unfitBy(settings map[string]string) string {
	// systemd would look for shunt in there, and run as root whatever the service has put in its place.
	startOnly := slices.Contains([]string{"1", "yes", "y", "true", "t", "on"}, strings.ToLower(settings["RootDirectoryStartOnly"]))
	for _, key := range []string{"RootDirectory", "RootImage"} {
		if settings[key] != "" && !startOnly {
			return key
		}
	}
	for _, key := range mountKeys {
		for mount := range strings.FieldsSeq(settings[key]) {
			if strings.HasPrefix(key, "Extension") || hidesShunt(mount) {
				return key
			}
		}
	}
	for _, need := range needs {
		if limit(settings[need.key]) < need.least {
			return need.key
		}
	}
	return ""
}

// hidesShunt reports whether a mount puts something else where the gate's command is.
func hidesShunt(mount string) bool {
	parts := strings.Split(strings.Trim(mount, `"'-`), ":")
	if len(parts) < 2 {
		return false
	}
	place := filepath.Clean(parts[1])
	return place != filepath.Clean(parts[0]) && slices.Contains([]string{"/", "/usr", "/usr/bin", "/usr/bin/shunt", "/bin", "/bin/shunt"}, place)
}

// limit reads one such as "8" or "1.5G". A percentage, or none, is no limit here.
func limit(value string) float64 {
	number := strings.TrimRight(value, "BKMGTPE")
	n, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if err != nil {
		return math.Inf(1)
	}
	if suffix := value[len(number):]; suffix != "" {
		n *= math.Pow(1024, float64(strings.IndexByte("BKMGTPE", suffix[0])))
	}
	return n
}
