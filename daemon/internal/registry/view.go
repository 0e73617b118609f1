package registry

import (
	"errors"
	"fmt"
	"slices"

	"shunt/config/model"
	"shunt/daemon/internal/netns"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
)

// For returns a provider's view of the registry, which is a workload.Supervisor.
func (r *Registry) For(provider string) workload.Registry { return view{r, provider} }

type view struct {
	*Registry
	provider string
}

func (v view) Enrol(w workload.Workload) error {
	id, err := cgroup.ID(w.Cgroup)
	if err != nil {
		return err
	}
	return v.change(func() error {
		ns, err := netns.Own()
		if w.Netns != "" {
			ns, err = netns.Open(w.Netns)
		}
		if err != nil {
			return err
		}
		before := v.inForce(id)
		if err = v.enrol(Record{Provider: v.provider, Workload: w, CgroupID: id}, ns); err != nil {
			return err
		}
		if v.mend(w.Name); v.inForce(id) == before {
			return v.set(before) // The cgroup's IP filter may have changed.
		}
		return nil
	})
}

func (v view) Relabel(name string, caller model.Caller) error {
	return v.change(func() error {
		e := v.entries[key{v.provider, name}]
		if e == nil || e.network == nil {
			return fmt.Errorf("the workload %s is not enrolled", name)
		}
		return v.relabel(e, caller)
	})
}

func (v view) relabel(e *entry, caller model.Caller) error {
	record := e.Record
	record.Caller = caller
	return v.enrol(record, e.network.ns)
}

func (v view) Skip(w workload.Workload, reason string) error {
	if reason == "" {
		return errors.New("a skipped workload needs a reason")
	}
	e := &entry{Record: Record{Provider: v.provider, Workload: w}, skipped: reason}
	return v.change(func() error {
		defer v.mend(w.Name)
		return v.replace(e.key(), e)
	})
}

func (v view) Remove(name string) error {
	return v.change(func() error { return v.replace(key{v.provider, name}, nil) })
}

func (v view) Synced() {
	_ = v.change(func() error {
		for _, e := range v.snapshot() {
			if e.Provider != v.provider || !e.restored {
				continue
			}
			if err := v.replace(e.key(), nil); err != nil {
				v.log.Warn("cannot remove a workload", "workload", e.Name, "error", err)
			}
		}
		v.mu.Lock()
		defer v.mu.Unlock()
		v.synced[v.provider] = true
		return nil
	})
}

// Settled reports whether some providers have named all their workloads, and each that should be steered is.
func (r *Registry) Settled(providers ...string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.faults) == 0 && !slices.ContainsFunc(providers, func(name string) bool { return !r.synced[name] })
}
