package cgroup

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Of returns the cgroup that a process is in, as a path from the top of this process's cgroup namespace.
func Of(pid int) (string, error) {
	list, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", pid))
	if err != nil {
		return "", err
	}
	for line := range strings.Lines(string(list)) {
		if path, ok := strings.CutPrefix(line, "0::"); ok {
			return strings.TrimSuffix(path, "\n"), nil
		}
	}
	return "", fmt.Errorf("the process %d is in no cgroup2 tree", pid)
}

// UnitOf returns the name of the system's systemd unit that a cgroup is, or lies in. With none, it is the cgroup's own name.
func UnitOf(path string) string {
	for name := range strings.SplitSeq(path, "/") {
		if slices.Contains([]string{".service", ".scope", ".socket", ".mount", ".swap"}, filepath.Ext(name)) {
			return strings.TrimPrefix(name, "_") // systemd escapes a name that a controller's file could have.
		}
	}
	return filepath.Base(path)
}
