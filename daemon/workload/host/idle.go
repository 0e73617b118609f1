package host

import (
	"cmp"
	"fmt"
	"iter"
	"slices"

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
	for _, s := range t.selectors {
		w := admin.IdleWorkload{Name: s.Name, Caller: s.Caller, Origin: s.Origin, State: admin.Unmatched, Reason: "matches nothing: " + s.missing()}
		for n := range t.root.all() {
			if n.selected && n.owner == s.Workload {
				w.State = ""
				break
			}
			if n.selected && s.selects(n.names) {
				reason := fmt.Sprintf("is shadowed: the Workload %s/%s selects %s too, and comes first", n.owner.Caller.Namespace, n.owner.Name, n.name())
				if w.State != admin.Shadowed || reason < w.Reason {
					w.State, w.Reason = admin.Shadowed, reason
				}
			}
		}
		if w.State != "" {
			idle = append(idle, w)
		}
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

// all yields a node and those below it.
func (n *node) all() iter.Seq[*node] {
	return func(yield func(*node) bool) { n.visit(yield) }
}

func (n *node) visit(yield func(*node) bool) bool {
	if !yield(n) {
		return false
	}
	for _, child := range n.children {
		if !child.visit(yield) {
			return false
		}
	}
	return true
}
