package pods

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"shunt/internal/cgroup"
)

// kubelets are the names of the programs that are one, or have one built in.
var kubelets = []string{"kubelet", "k3s", "k3s-server", "k3s-agent", "kubelite", "microshift"}

// FindKubelet returns the cgroup of the node's kubelet, or "". Any process can take the name, so it looks
// only outside the pods and the users' sessions, for one that is root in the daemon's own namespaces.
func FindKubelet(dir string) string {
	if slices.ContainsFunc(cgroup.Members(dir), isKubelet) {
		return dir
	}
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if name := entry.Name(); entry.IsDir() && !strings.Contains(name, "kubepods") && name != "user.slice" {
			if found := FindKubelet(filepath.Join(dir, name)); found != "" {
				return found
			}
		}
	}
	return ""
}

func isKubelet(pid int) bool {
	process := fmt.Sprint("/proc/", pid)
	name, _ := os.ReadFile(process + "/comm")
	if !slices.Contains(kubelets, strings.TrimSpace(string(name))) {
		return false
	}
	// The owner of its folder would not do: that is root for any process that is not dumpable.
	status, _ := os.ReadFile(process + "/status")
	shares := func(kind string) bool {
		var theirs, ours unix.Stat_t
		return unix.Stat(process+"/ns/"+kind, &theirs) == nil && unix.Stat("/proc/self/ns/"+kind, &ours) == nil && theirs.Ino == ours.Ino
	}
	return strings.Contains(string(status), "\nUid:\t0\t0\t") && shares("pid") && shares("user")
}

// AreBelow reports whether a cgroup is among the kubelet's pods, or above them.
func AreBelow(dir string) bool {
	entries, _ := os.ReadDir(dir)
	return strings.Contains(dir, "kubepods") || slices.ContainsFunc(entries, func(entry os.DirEntry) bool {
		return entry.IsDir() && AreBelow(filepath.Join(dir, entry.Name()))
	})
}
