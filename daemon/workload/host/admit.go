package host

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"shunt/config/model"
	"shunt/internal/cgroup"
)

// strayPatience is how long a process may be outside the network namespace that its unit was admitted with. systemd
// puts each new one into the cgroup first, and into the namespace a moment later.
const strayPatience = 3 * time.Second

// Reaches returns a test of whether Workloads select a cgroup or one above it, or spell out a path
// that leads into it. The cgroup is given as the names on the way from the root to it.
func Reaches(workloads []*model.Workload) func(names []string) bool {
	selectors := newSelectors(workloads)
	return func(names []string) bool {
		return slices.ContainsFunc(selectors, func(s *selector) bool {
			for depth := range len(names) + 1 {
				if s.selects(names[:depth]) {
					return true
				}
			}
			return s.looksBelow(names)
		})
	}
}

// admission is a unit that waits to start.
type admission struct {
	names []string
	pid   int
	done  chan struct{}
}

// Admit returns once the cgroup of a unit that is about to start has been enrolled, if a Workload selects it. Its path
// is below the root. The process has the network namespace that the unit's processes will have.
func (p *Provider) Admit(ctx context.Context, path string, pid int) error {
	a := admission{strings.Split(path, "/"), pid, make(chan struct{})}
	select {
	case p.admissions <- a:
		<-a.done
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t *tree) admit(a admission) {
	defer close(a.done)
	if len(t.selectors) == 0 {
		return
	}
	n := t.root
	for _, name := range a.names {
		if t.scan(n, false); n.children[name] == nil {
			return
		}
		n = n.children[name]
	}
	n.admitted = admitted{}
	if netns, err := netnsAt(netnsPath(a.pid)); err == nil && netns != t.ownNetns {
		n.admitted.netns = netns
	}
	t.scan(n, true)
}

func netnsPath(pid int) string { return fmt.Sprint("/proc/", pid, "/ns/net") }

// admitted is the network namespace that systemd has given a unit, if that is not the daemon's.
type admitted struct {
	netns netnsID
	// stray is a process that has been outside it since strayed, with none inside.
	stray   int
	strayed time.Time
}

// keepsNetns reports whether a node still has the namespace that it was admitted with, and returns a path to that.
// Between two of a unit's commands none of its processes is there. The path is then empty, and the node stays as it is.
func (n *node) keepsNetns() (path string, ok bool) {
	a := &n.admitted
	if a.netns == 0 {
		return "", false
	}
	pids := cgroup.Processes(n.path)
	for _, pid := range pids {
		if netns, _ := netnsAt(netnsPath(pid)); netns == a.netns {
			a.stray = 0
			return netnsPath(pid), true
		}
	}
	switch {
	case len(pids) == 0:
		a.stray = 0
	case !slices.Contains(pids, a.stray):
		a.stray, a.strayed = pids[0], time.Now()
	case time.Since(a.strayed) > strayPatience:
		*a = admitted{}
		return "", false
	}
	return "", true
}
