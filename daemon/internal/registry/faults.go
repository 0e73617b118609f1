package registry

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"shunt/daemon/admin"
	"shunt/daemon/internal/netns"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
)

var _ workload.Supervisor = view{}

// enrolmentOf returns the entry that steers a workload's cgroup under its name, or nil.
func (v view) enrolmentOf(w workload.Workload) *entry {
	e := v.entries[key{v.provider, w.Name}]
	if id, err := cgroup.ID(w.Cgroup); err != nil || e == nil || e.network == nil || e.CgroupID != id {
		return nil
	}
	return e
}

func (v view) Keep(w workload.Workload) error {
	return v.change(func() error {
		e := v.enrolmentOf(w)
		if e == nil {
			return workload.ErrNotEnrolled
		}
		if err := v.relabel(e, w.Caller); err != nil {
			return err
		}
		if e.deserted() {
			return workload.ErrMoved
		}
		v.mend(w.Name)
		return nil
	})
}

// deserted reports whether the entry has processes, and all of them are in other network namespaces.
// Those on the node's network do not count, since a runtime may keep its monitors in a pod's cgroup.
func (e *entry) deserted() (elsewhere bool) {
	node, err := netns.Own()
	if err != nil {
		return false
	}
	for _, path := range e.processNetns() {
		if here, _ := e.network.ns.IsAt(path); here {
			return false
		}
		onNode, err := node.IsAt(path)
		elsewhere = elsewhere || err == nil && !onNode
	}
	return elsewhere
}

func (v view) Fail(w workload.Workload, reason string) error {
	if reason == "" {
		return errors.New("a workload that fails needs a reason")
	}
	k := key{v.provider, w.Name}
	return v.change(func() (err error) {
		if e := v.enrolmentOf(w); e != nil {
			e.restored = false
		} else {
			err = v.replace(k, &entry{Record: Record{Provider: v.provider, Workload: w}, skipped: reason})
		}
		v.mu.Lock()
		defer v.mu.Unlock()
		v.faults[k] = admin.Fault{Provider: v.provider, Name: w.Name, Reason: reason, Since: cmp.Or(v.faults[k].Since, time.Now())}
		return err
	})
}

func (v view) mend(name string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	delete(v.faults, key{v.provider, name})
}

// Faults returns the workloads that should be steered and are not, by provider and name.
func (r *Registry) Faults() []admin.Fault {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.SortedFunc(maps.Values(r.faults), func(a, b admin.Fault) int {
		return cmp.Or(cmp.Compare(a.Provider, b.Provider), cmp.Compare(a.Name, b.Name))
	})
}
