package pods

import (
	"cmp"
	"encoding/hex"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"shunt/internal/cgroup"
)

var (
	errNoAddress = errors.New("it has no address yet")
	errStrayed   = errors.New("its processes are not in its cgroup; check that the runtime and the kubelet use cgroup v2, with the same driver")
	errNoProcess = errors.New("none of its processes is in a network namespace that has its address; if it is running, check that the daemon shares the node's PID namespace")
)

// site is where a pod runs.
type site struct {
	cgroup string
	network
	// netnsID names the network namespace that process was in, if there was one.
	netnsID string
}

// isInhabited reports whether the process that the site was found by is still there.
func (s *site) isInhabited() bool {
	return s.netnsID != "" && netnsID(s.process) == s.netnsID && cgroup.Populated(s.cgroup)
}

// network is a path to a pod's network namespace, with its addresses if they are known.
type network struct {
	netns     string
	addresses []netip.Addr
	// sandbox is the runtime's id for it, and process the /proc folder of the pod's oldest one in it. Either may be empty.
	sandbox, process string
}

// findNetwork returns the network namespace that a pod lives in, given its processes, oldest first,
// the sandboxes that still have a namespace, and its addresses by the API. Those may be an earlier sandbox's.
func (n node) findNetwork(processes []string, sandboxes []*podSandbox, addresses []netip.Addr) (network, error) {
	// A stopped sandbox keeps its namespace until the CNI lets go of it. The live one has the youngest first process.
	var inhabited, empty network
	youngest := -1
	for _, s := range sandboxes {
		at := network{netns: n.netnsOf(s, processes), addresses: s.addresses, sandbox: s.id}
		first := slices.IndexFunc(processes, func(process string) bool { return sameFile(netnsPath(process), at.netns) })
		if first >= 0 {
			at.process = processes[first]
		}
		if len(at.addresses) == 0 && n.isAtHome(at.process, addresses) {
			at.addresses = addresses
		}
		switch {
		case at.netns == "":
		case s.isNew():
			return at, nil
		case first > youngest:
			inhabited, youngest = at, first
		case empty.netns == "" || len(addresses) > 0 && slices.Contains(s.addresses, addresses[0]):
			empty = at
		}
	}
	switch {
	case youngest >= 0:
		return inhabited, nil
	case len(processes) == 0 && empty.netns != "":
		return empty, nil
	case len(addresses) == 0:
		return network{}, errNoAddress
	}
	// Some may be in a nested namespace, or visiting another's.
	for _, process := range processes {
		if n.isAtHome(process, addresses) {
			return network{netns: netnsPath(process), addresses: addresses, process: process}, nil
		}
	}
	return network{}, errNoProcess
}

// isAtHome reports whether a process is in a pod's network namespace, that with these addresses.
func (n node) isAtHome(process string, addresses []netip.Addr) bool {
	return process != "" && len(addresses) > 0 && n.isPodNetns(netnsPath(process)) && hasAddress(process, addresses[0])
}

// hasStrayed reports whether a process that is known to be the pod's still runs. It is for a pod whose cgroup has none.
func (n node) hasStrayed(pod *podState) bool {
	return n.isAtHome(pod.site.process, pod.site.addresses) ||
		slices.ContainsFunc(pod.sandboxes, func(s *podSandbox) bool { return n.isAtHome(n.process(s.pid), s.addresses) })
}

func (n node) process(pid int) string { return filepath.Join(n.proc, strconv.Itoa(pid)) }

// netnsOf returns a path to a sandbox's network namespace, or "" if it has none of its own, or none any more.
func (n node) netnsOf(s *podSandbox, processes []string) string {
	var paths []string
	// The runtime's number for a process that has ended may be another's by now.
	if process := n.process(s.pid); slices.Contains(processes, process) {
		paths = append(paths, netnsPath(process))
	}
	if s.netns != "" {
		paths = append(paths, s.netns)
	}
	// With no mount propagation, only the runtime's own view has the namespaces that it has mounted since this container started.
	if s.netns != "" && s.runtimePID != 0 {
		root := filepath.Join(n.process(s.runtimePID), "root")
		// The link /var/run would lead back into this container.
		paths = append(paths, filepath.Join(root, s.netns), filepath.Join(root, strings.Replace(s.netns, "/var/run/", "/run/", 1)))
	}
	if i := slices.IndexFunc(paths, n.isPodNetns); i >= 0 {
		return paths[i]
	}
	return ""
}

func netnsPath(process string) string { return filepath.Join(process, "ns", "net") }

// netnsID returns the kernel's name for a process's network namespace, or "". No other has it while that is held open.
func netnsID(process string) string {
	if process == "" {
		return ""
	}
	id, _ := os.Readlink(netnsPath(process))
	return id
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}

// isPodNetns reports whether a path opens a network namespace other than the node's, which is ours.
// Where a namespace is not mounted, or no longer, its path is that of an empty file.
func (n node) isPodNetns(path string) bool {
	var stat unix.Statfs_t
	// Unlike the process's first thread, the one that asks is never visiting a pod's.
	return unix.Statfs(path, &stat) == nil && stat.Type == unix.NSFS_MAGIC && !sameFile(path, netnsPath(filepath.Join(n.proc, "thread-self")))
}

// inhabitants is processes without those on the node's network, such as CRI-O's monitors.
// populated is also true of a cgroup whose processes cannot be seen.
func (n node) inhabitants(dir string) (processes []string, populated bool) {
	all, ours := n.processes(dir), netnsID(filepath.Join(n.proc, "thread-self"))
	processes = slices.DeleteFunc(all, func(process string) bool { return netnsID(process) == ours })
	return processes, len(processes) > 0 || len(all) == 0 && cgroup.Populated(dir)
}

// processes returns the /proc folders of all the processes in and below a cgroup, oldest first.
func (n node) processes(dir string) []string {
	var all []string
	started := map[string]uint64{}
	for _, pid := range cgroup.Processes(dir) {
		process := n.process(pid)
		all, started[process] = append(all, process), startTime(process)
	}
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
