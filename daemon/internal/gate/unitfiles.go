package gate

import (
	"cmp"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const systemSlice = "system.slice"

// unitFolders are where systemd looks for units, the strongest first. What other generators write is not there yet.
var unitFolders = []string{
	"/etc/systemd/system.control", "/run/systemd/system.control", "/run/systemd/transient", "/etc/systemd/system", "/etc/systemd/system.attached",
	"/run/systemd/system", "/run/systemd/system.attached", "/usr/local/lib/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system",
}

// unitFiles are the installed services. A generator may not ask systemd for them.
type unitFiles struct {
	// main has the file of each, which is empty for an instance that only has drop-ins. dropIns has their folders.
	main    map[string]string
	dropIns map[string][]string
}

func readUnitFiles(folders ...string) unitFiles {
	u := unitFiles{main: map[string]string{}, dropIns: map[string][]string{}}
	for _, folder := range folders {
		entries, _ := os.ReadDir(folder)
		for _, entry := range entries {
			name, file := entry.Name(), filepath.Join(folder, entry.Name())
			if unit, ok := strings.CutSuffix(name, ".d"); ok {
				u.dropIns[unit] = append(u.dropIns[unit], file)
				name, file = unit, ""
			} else if target, err := os.Readlink(file); err == nil && !slices.Contains([]string{name, templateOf(name)}, filepath.Base(target)) {
				continue // An alias or a mask.
			}
			if strings.HasSuffix(name, ".service") && (file != "" || templateOf(name) != name) {
				u.main[name] = cmp.Or(u.main[name], file)
			}
		}
	}
	return u
}

func (u unitFiles) services() []string { return slices.Sorted(maps.Keys(u.main)) }

// templateOf returns an instance's template, and any other name as it is.
func templateOf(unit string) string {
	if prefix, _, ok := strings.Cut(unit, "@"); ok {
		return prefix + "@.service"
	}
	return unit
}

// settingsOf returns the last value of each of a service's keys, and all those of its mountKeys.
func (u unitFiles) settingsOf(unit string) map[string]string {
	settings := map[string]string{}
	for _, file := range u.filesOf(unit) {
		text, _ := os.ReadFile(file)
		for line := range strings.Lines(strings.ReplaceAll(string(text), "\\\n", " ")) {
			if key, value, ok := strings.Cut(line, "="); ok {
				key, value = strings.TrimSpace(key), strings.TrimSpace(value)
				if value != "" && slices.Contains(mountKeys, key) {
					value = settings[key] + " " + value
				}
				settings[key] = value
			}
		}
	}
	return settings
}

// sliceOf returns the slice that a service runs in.
func (u unitFiles) sliceOf(unit string) string {
	slice := u.settingsOf(unit)["Slice"]
	stem := strings.TrimSuffix(unit, ".service")
	prefix, instance, isInstance := strings.Cut(stem, "@")
	if slice == "" && isInstance {
		return "system-" + strings.NewReplacer("-", `\x2d`, `\`, `\x5c`).Replace(prefix) + ".slice"
	}
	return strings.NewReplacer("%i", cmp.Or(instance, anyName), "%p", prefix, "%N", stem).Replace(cmp.Or(slice, systemSlice))
}

// dropInNames returns the names whose drop-ins apply to a service, the strongest first.
func dropInNames(unit string) []string {
	names := []string{unit, templateOf(unit)}
	prefix, _, _ := strings.Cut(unit, "@")
	for i := len(prefix) - 1; i > 0; i-- {
		if prefix[i] == '-' {
			names = append(names, prefix[:i+1]+".service")
		}
	}
	return append(names, everyService)
}

// filesOf returns a service's files, in the order in which systemd reads them.
func (u unitFiles) filesOf(unit string) []string {
	byName := map[string]string{}
	for _, name := range dropInNames(unit) {
		for _, folder := range u.dropIns[name] {
			entries, _ := os.ReadDir(folder)
			for _, entry := range entries {
				if file := entry.Name(); strings.HasSuffix(file, ".conf") {
					byName[file] = cmp.Or(byName[file], filepath.Join(folder, file))
				}
			}
		}
	}
	files := []string{cmp.Or(u.main[unit], u.main[templateOf(unit)])}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		files = append(files, byName[name])
	}
	return files
}

// slicePath returns the names on the way to a slice's cgroup: a-b.slice lies in a.slice.
func slicePath(slice string) (names []string) {
	if slice == "-.slice" {
		return nil
	}
	for i, c := range slice {
		if c == '-' {
			names = append(names, slice[:i]+".slice")
		}
	}
	return append(names, slice)
}
