package pods

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"shunt/internal/cgroup"
)

// node finds pods among the machine's cgroups and processes.
type node struct{ cgroupRoot, proc string }

var errNoCgroup = errors.New("its cgroup has not been found on the node; if it is running, check that the node's cgroup2 tree is mounted")

// findCgroup returns the pod-level cgroup, which outlives the pod's containers, or "".
// If an earlier one has been left behind, it is the one with processes.
func (n node) findCgroup(uid string, sandboxes []*podSandbox) (found string) {
	inUse := func(dir string) bool {
		if dir != "" && cgroup.Populated(dir) {
			found = dir
			return true
		}
		found = cmp.Or(found, dir)
		return false
	}
	if !slices.ContainsFunc(sandboxes, func(s *podSandbox) bool { return inUse(n.fromParent(s.cgroupParent)) }) {
		n.search(n.cgroupRoot, uid, 0, inUse)
	}
	return found
}

// fromParent returns the folder that a runtime means by a cgroup parent, or "" if there is none.
// With the systemd driver that may be a bare slice, whose name spells its ancestors.
func (n node) fromParent(parent string) string {
	parent, _, _ = strings.Cut(parent, ":")
	parent = filepath.Clean("/" + parent) // Drops the "/../" that a cgroup namespace shows.
	if parent == "/" {
		return ""
	}
	candidates := []string{parent}
	if name, isSlice := strings.CutSuffix(filepath.Base(parent), ".slice"); isSlice {
		parts, expanded := strings.Split(name, "-"), ""
		for i := range parts {
			expanded += "/" + strings.Join(parts[:i+1], "-") + ".slice"
		}
		candidates = append(candidates, expanded)
	}
	for _, candidate := range candidates {
		if info, err := os.Stat(filepath.Join(n.cgroupRoot, candidate)); err == nil && info.IsDir() {
			return filepath.Join(n.cgroupRoot, candidate)
		}
	}
	return ""
}

// searchDepth is how far below the root the kubelet's own tree may start: kind and --cgroup-root nest it.
const searchDepth = 3

// search offers the cgroups that have a pod's UID, until one is taken. It never looks
// inside another pod, whose processes could have made a cgroup of that name.
func (n node) search(dir, uid string, depth int, take func(dir string) bool) bool {
	entries, _ := os.ReadDir(dir)
	inKubepods := strings.Contains(strings.TrimPrefix(dir, n.cgroupRoot), "kubepods")
	var below []fs.DirEntry
	for _, entry := range entries {
		if !entry.IsDir() {
			continue
		}
		switch found, isPod := podUID(entry.Name()); {
		case isPod && inKubepods && found == uid && take(filepath.Join(dir, entry.Name())):
			return true
		case isPod:
		case strings.Contains(entry.Name(), "kube"):
			below = append([]fs.DirEntry{entry}, below...)
		case inKubepods || depth+1 < searchDepth && entry.Name() != "user.slice":
			below = append(below, entry)
		}
	}
	return slices.ContainsFunc(below, func(entry fs.DirEntry) bool { return n.search(filepath.Join(dir, entry.Name()), uid, depth+1, take) })
}

// podUID reads "pod<uid>" and "kubepods-burstable-pod<uid with underscores>.slice".
func podUID(name string) (uid string, isPod bool) {
	if slice, isSlice := strings.CutSuffix(name, ".slice"); isSlice {
		uid, isPod = strings.CutPrefix(slice[strings.LastIndexByte(slice, '-')+1:], "pod")
		return strings.ReplaceAll(uid, "_", "-"), isPod
	}
	return strings.CutPrefix(name, "pod")
}
