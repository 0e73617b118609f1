package host

import (
	"cmp"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// No event says that a process has changed its network namespace, which a container's first one does
// just after it enters its cgroup. So a cgroup that is new, or newly populated, is probed at doubling intervals.
const firstProbe, lastProbe = 5 * time.Millisecond, 3 * time.Second

// netnsID is the inode of a network namespace. It is not used again while the registry holds the namespace.
type netnsID uint64

func netnsAt(path string) (netnsID, error) {
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return 0, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	return netnsID(stat.Ino), nil
}

// netnsOf returns the network namespace of a node, and a path to it, which is empty for the daemon's own.
// If its processes differ, any that shares the inherited one decides: the others are sandboxes.
func (t *tree) netnsOf(n *node, inherited netnsID) (id netnsID, path string) {
	if n.parent == nil {
		return t.ownNetns, ""
	}
	pids, _ := os.ReadFile(filepath.Join(n.path, "cgroup.procs"))
	for pid := range strings.FieldsSeq(string(pids)) {
		candidate := "/proc/" + pid + "/ns/net"
		switch found, err := netnsAt(candidate); {
		case err != nil:
		case found == t.ownNetns:
			return found, ""
		case found == inherited:
			return found, candidate
		case id == 0 || found == n.netns:
			id, path = found, candidate
		}
	}
	if id == 0 && inherited != t.ownNetns {
		return inherited, n.parent.netnsPath
	}
	return cmp.Or(id, inherited), path
}

// probe is the next look at a node.
type probe struct {
	at    time.Time
	after time.Duration
}

func (t *tree) probeSoon(n *node) {
	if n.owner != nil {
		t.probes[n] = probe{time.Now().Add(firstProbe), firstProbe}
	}
}

// probeOnce makes sure of another look, without hastening one that is planned.
func (t *tree) probeOnce(n *node) {
	if _, planned := t.probes[n]; !planned {
		t.probes[n] = probe{time.Now().Add(time.Second), lastProbe}
	}
}

// nextProbe returns a channel that receives when a probe is due, or nil.
func (t *tree) nextProbe() <-chan time.Time {
	var next time.Time
	for _, p := range t.probes {
		if next.IsZero() || p.at.Before(next) {
			next = p.at
		}
	}
	if next.IsZero() {
		return nil
	}
	return time.After(time.Until(next))
}

func (t *tree) probeDue() {
	now := time.Now()
	for n, p := range t.probes {
		if p.at.After(now) {
			continue
		}
		if t.probes[n] = (probe{now.Add(2 * p.after), 2 * p.after}); 2*p.after > lastProbe {
			delete(t.probes, n)
		}
		before := n.netns
		if t.settle(n); n.netns != before {
			t.scan(n, true)
		}
	}
}
