package pods

import (
	"cmp"
	"encoding/hex"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

var (
	errNoAddress = errors.New("it has no address yet")
	errNoProcess = errors.New("none of its processes is in a network namespace that has its address; if it is running, check that the daemon shares the node's PID namespace")
)

// findNetns returns the namespace of the pod's oldest process that has the
// pod's address. Others may be in a nested namespace, or visiting another's.
func (n node) findNetns(cgroup string, addresses []netip.Addr) (string, error) {
	if len(addresses) == 0 {
		return "", errNoAddress
	}
	for _, process := range n.processes(cgroup) {
		if netns := filepath.Join(process, "ns", "net"); n.isPodNetns(netns) && hasAddress(process, addresses[0]) {
			return netns, nil
		}
	}
	return "", errNoProcess
}

// isPodNetns reports whether a path opens a network namespace other than the node's, which is ours.
func (n node) isPodNetns(path string) bool {
	theirs, err := os.Stat(path)
	if err != nil {
		return false
	}
	ours, err := os.Stat(filepath.Join(n.proc, "self", "ns", "net"))
	return err == nil && !os.SameFile(theirs, ours)
}

// processes returns the /proc folders of all the processes in and below a cgroup, oldest first.
func (n node) processes(cgroup string) []string {
	var all []string
	started := map[string]uint64{}
	_ = filepath.WalkDir(cgroup, func(path string, entry fs.DirEntry, err error) error { // Cgroups come and go; what is gone has no process.
		if err == nil && entry.Name() == "cgroup.procs" {
			pids, _ := os.ReadFile(path)
			for _, pid := range strings.Fields(string(pids)) {
				process := filepath.Join(n.proc, pid)
				all, started[process] = append(all, process), startTime(process)
			}
		}
		return nil
	})
	slices.SortStableFunc(all, func(a, b string) int { return cmp.Compare(started[a], started[b]) })
	return all
}

// startTime reads field 22 of a process's stat, counting from after its name, which may hold anything.
func startTime(process string) uint64 {
	const fieldAfterName = 19
	stat, _ := os.ReadFile(filepath.Join(process, "stat"))
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	if len(fields) <= fieldAfterName {
		return 0
	}
	ticks, _ := strconv.ParseUint(fields[fieldAfterName], 10, 64)
	return ticks
}

// hasAddress reports whether an interface in the process's network namespace has the address.
func hasAddress(process string, addr netip.Addr) bool {
	if addr.Is6() {
		table, _ := os.ReadFile(filepath.Join(process, "net", "if_inet6"))
		return strings.Contains("\n"+string(table), "\n"+hex.EncodeToString(addr.AsSlice())+" ")
	}
	// The trie lists each address on a line, and its routes on the lines below.
	trie, _ := os.ReadFile(filepath.Join(process, "net", "fib_trie"))
	current := ""
	for line := range strings.Lines(string(trie)) {
		line = strings.TrimSpace(line)
		if leaf, isLeaf := strings.CutPrefix(line, "|-- "); isLeaf {
			current = leaf
		} else if line == "/32 host LOCAL" && current == addr.String() {
			return true
		}
	}
	return false
}
