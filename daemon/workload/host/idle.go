package host

import (
	"cmp"
	"fmt"
	"slices"

	"shunt/config/model"
	"shunt/daemon/admin"
)

// Idle returns the Workloads that give no process its identity, by namespace and name.
func (p *Provider) Idle() []admin.IdleWorkload {
	if idle := p.idle.Load(); idle != nil {
		return *idle
	}
	return nil
}

// noteIdle brings Idle up to date. With announce, it logs those that are new to it.
func (p *Provider) noteIdle(t *tree, announce bool) {
	before, idle := p.Idle(), t.idle()
	p.idle.Store(&idle)
	for _, w := range idle {
		same := func(old admin.IdleWorkload) bool { return old.Name == w.Name && old.Reason == w.Reason }
		if announce && !slices.ContainsFunc(before, same) {
			p.log.Warn("a Workload steers nothing", "workload", w.Name, "at", w.Origin.String(), "reason", w.Reason)
		}
	}
}

func (t *tree) idle() (idle []admin.IdleWorkload) {
	var selected []*node
	owners := map[*model.Workload]bool{}
	t.root.visit(func(n *node) {
		if n.selected {
			selected, owners[n.owner] = append(selected, n), true
		}
	})
	for _, s := range t.selectors {
		if owners[s.Workload] {
			continue
		}
		w := admin.IdleWorkload{Name: s.Name, Caller: s.Caller, Origin: s.Origin, State: admin.Unmatched, Reason: "matches nothing: " + s.missing()}
		for _, n := range selected {
			if s.selects(n.names) {
				reason := fmt.Sprintf("is shadowed: the Workload %s/%s selects %s too, and comes first", n.owner.Caller.Namespace, n.owner.Name, n.name())
				if w.State != admin.Shadowed || reason < w.Reason {
					w.State, w.Reason = admin.Shadowed, reason
				}
			}
		}
		idle = append(idle, w)
	}
	slices.SortFunc(idle, func(a, b admin.IdleWorkload) int {
		return cmp.Or(cmp.Compare(a.Caller.Namespace, b.Caller.Namespace), cmp.Compare(a.Name, b.Name))
	})
	return idle
}

// missing says what the Workload has not found.
func (s *selector) missing() string {
	switch {
	case s.Unit != "":
		return "no unit " + s.Unit + " is running"
	case s.Slice != "":
		return "no slice " + s.Slice + " is active"
	}
	return "there is no cgroup " + s.Cgroup
}

// visit calls f for a node and those below it.
func (n *node) visit(f func(*node)) {
	f(n)
	for _, child := range n.children {
		child.visit(f)
	}
}
