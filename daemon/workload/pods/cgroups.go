package pods

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// node finds pods among the machine's cgroups and processes.
type node struct{ cgroupRoot, proc string }

var errNoCgroup = errors.New("its cgroup has not been found on the node; if it is running, check that the node's cgroup2 tree is mounted")

// locate returns the pod-level cgroup, which outlives the pod's containers, and a path to its network namespace.
func (n node) locate(pod *Pod, known *placement) (cgroup, netns string, err error) {
	if known != nil {
		cgroup = n.fromParent(known.cgroupParent)
	}
	if cgroup == "" {
		// A static pod's cgroup has the UID that the kubelet gave it, not that of its mirror in the API.
		cgroup = n.search(n.cgroupRoot, cmp.Or(pod.Annotations[mirrorAnnotation], pod.UID), 0)
	}
	if cgroup == "" {
		return "", "", errNoCgroup
	}
	if known != nil && n.isPodNetns(known.netns) {
		return cgroup, known.netns, nil
	}
	netns, err = n.findNetns(cgroup, pod.Addresses)
	return cgroup, netns, err
}

const mirrorAnnotation = "kubernetes.io/config.mirror"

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

// search finds a pod's cgroup by its UID. It never looks inside another pod,
// whose processes could have made a cgroup of that name.
func (n node) search(dir, uid string, depth int) string {
	entries, _ := os.ReadDir(dir)
	inKubepods := strings.Contains(strings.TrimPrefix(dir, n.cgroupRoot), "kubepods")
	var below []fs.DirEntry
	for _, entry := range entries {
		if !entry.IsDir() {
			continue
		}
		switch found, isPod := podUID(entry.Name()); {
		case isPod && inKubepods && found == uid:
			return filepath.Join(dir, entry.Name())
		case isPod:
		case strings.Contains(entry.Name(), "kube"):
			below = append([]fs.DirEntry{entry}, below...)
		case inKubepods || depth+1 < searchDepth && entry.Name() != "user.slice":
			below = append(below, entry)
		}
	}
	for _, entry := range below {
		if found := n.search(filepath.Join(dir, entry.Name()), uid, depth+1); found != "" {
			return found
		}
	}
	return ""
}

// podUID reads "pod<uid>" and "kubepods-burstable-pod<uid with underscores>.slice".
func podUID(name string) (uid string, isPod bool) {
	if slice, isSlice := strings.CutSuffix(name, ".slice"); isSlice {
		uid, isPod = strings.CutPrefix(slice[strings.LastIndexByte(slice, '-')+1:], "pod")
		return strings.ReplaceAll(uid, "_", "-"), isPod
	}
	return strings.CutPrefix(name, "pod")
}
