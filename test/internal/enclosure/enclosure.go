// Package enclosure has what it takes to run a whole system, such as a kubelet or systemd,
// in namespaces and a cgroup of its own, where it can change nothing of the machine.
package enclosure

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"shunt/internal/cgroup"
)

// Namespaces are the clone flags of a system's first process, but for the network's.
const Namespaces = syscall.CLONE_NEWNS | syscall.CLONE_NEWPID | syscall.CLONE_NEWUTS | syscall.CLONE_NEWIPC | syscall.CLONE_NEWCGROUP

// Sweep removes the empty cgroups whose owners were killed. Their paths are a prefix and the owner's process number.
func Sweep(prefix string) {
	left, _ := filepath.Glob(prefix + "*")
	for _, path := range left {
		if _, err := os.Stat("/proc/" + strings.TrimPrefix(path, prefix)); err != nil && !cgroup.Populated(path) {
			_ = cgroup.Remove(path) // The next run tries again.
		}
	}
}
