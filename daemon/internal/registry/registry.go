// Package registry is the daemon's table of workloads.
//
// It opens a network namespace for its first workload and closes it after its
// last, and keeps a record of each workload in the run folder, so that the next
// daemon has them all before any provider has answered.
package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"shunt/daemon/admin"
	"shunt/daemon/internal/netns"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
)

// reconcileEvery is how often the registry looks for cgroups that are gone and addresses that have changed.
const reconcileEvery = 15 * time.Second

// Planes is what the registry needs of the kernel and the proxy. It makes one call at a time.
type Planes interface {
	// Open gets ready for the workloads of a namespace, and Close undoes that and closes the namespace.
	Open(*netns.Namespace) error
	Close(*netns.Namespace)
	// Set steers a cgroup whose namespace is open. It is cheap if nothing has changed.
	Set(cgroupID uint64, ns *netns.Namespace, w workload.Workload) error
	Unset(cgroupID uint64) error
}

// Registry holds the workloads of all providers. It is safe for concurrent use.
type Registry struct {
	// NamesAccounts is the provider, if any, whose workloads have no service account but the one it names. Set it before any use.
	NamesAccounts string

	dir    rundir.Dir
	planes Planes
	log    *slog.Logger

	// changing is held for each change, and across a takeover. Readers need only mu.
	changing sync.Mutex
	retired  bool
	networks map[uint64]*network

	mu      sync.Mutex
	entries map[key]*entry
	// claims lists the entries of each cgroup, by rank and then by age. The last one is in force.
	claims map[uint64][]*entry
	// faults has the entries that should be steered and are not.
	faults map[key]admin.Fault
	// synced has the providers that have named all their workloads.
	synced map[string]bool
}

// entry does not change once it is in the table, but for restored.
type entry struct {
	Record
	// skipped is why it is not steered. It then has no network.
	skipped string
	network *network
	// restored says that only an earlier run has named it.
	restored bool
	// fallback says that it yields to any other entry of its cgroup.
	fallback bool
}

type network struct {
	ns    *netns.Namespace
	users int
}

// New returns an empty Registry.
func New(dir rundir.Dir, planes Planes, log *slog.Logger) *Registry {
	return &Registry{
		dir: dir, planes: planes, log: log,
		networks: map[uint64]*network{}, claims: map[uint64][]*entry{}, entries: map[key]*entry{}, faults: map[key]admin.Fault{},
		synced: map[string]bool{},
	}
}

// change runs f as the only writer.
func (r *Registry) change(f func() error) error {
	r.changing.Lock()
	defer r.changing.Unlock()
	if r.retired {
		return admin.ErrUnavailable
	}
	return f()
}

// Suspend holds up all changes until resume is called. With retire, they fail from then on.
func (r *Registry) Suspend() (resume func(retire bool)) {
	r.changing.Lock()
	return func(retire bool) {
		r.retired = r.retired || retire
		r.changing.Unlock()
	}
}

// Restore enrols the workloads that the run folder has records of, for these providers, and discards the other records.
func (r *Registry) Restore(providers []string) error {
	files, err := os.ReadDir(r.dir.Path(rundir.Workloads))
	if err != nil {
		return err
	}
	return r.change(func() error {
		for _, file := range files {
			if strings.HasPrefix(file.Name(), ".") {
				continue // It is being written.
			}
			path := r.dir.Path(rundir.Workloads, file.Name())
			record, err := readRecord(path)
			switch {
			case err == nil && (!slices.Contains(providers, record.Provider) || !record.exists()):
				_ = os.Remove(path)
			case err == nil && r.entries[record.key()] == nil:
				err = r.adopt(record, true)
			}
			if err != nil && !errors.Is(err, fs.ErrNotExist) && (record.Cgroup == "" || cgroup.Populated(record.Cgroup)) {
				r.log.Warn("cannot restore a workload", "workload", record.Name, "error", err)
			}
		}
		return nil
	})
}

// Adopt enrols the workload whose Record another process has saved.
func (r *Registry) Adopt(provider, name string) error {
	return r.change(func() error {
		record, err := readRecord(r.dir.Path(key{provider, name}.file()))
		if err != nil {
			return err
		}
		return r.adopt(record, false)
	})
}

func (r *Registry) adopt(record Record, restored bool) error {
	ns, err := record.findNetns()
	if err != nil {
		return err
	}
	r.settleAccount(&record)
	return r.put(&entry{Record: record, restored: restored}, ns)
}

// EnrolFallback steers a cgroup, in the daemon's namespace, whenever nothing else names it. It keeps no record.
func (r *Registry) EnrolFallback(provider string, w workload.Workload) error {
	id, err := cgroup.ID(w.Cgroup)
	if err != nil {
		return err
	}
	ns, err := netns.Own()
	if err != nil {
		return err
	}
	record := Record{Provider: provider, Workload: w, CgroupID: id, NetnsCookie: ns.Cookie}
	return r.change(func() error { return r.put(&entry{Record: record, fallback: true}, ns) })
}

// put steers an entry in place of the one with its key. It takes the namespace over.
func (r *Registry) put(e *entry, ns *netns.Namespace) error {
	if e.network = r.networks[ns.Cookie]; e.network == nil {
		if err := r.planes.Open(ns); err != nil {
			ns.Close()
			return err
		}
		e.network = &network{ns: ns}
		r.networks[ns.Cookie] = e.network
	} else if ns != e.network.ns {
		ns.Close()
	}
	e.network.users++
	others := r.claims[e.CgroupID]
	place := slices.IndexFunc(others, func(other *entry) bool { return other.rank() > e.rank() })
	if place < 0 {
		if err := r.set(e); err != nil {
			r.release(e.network)
			return err
		}
		place = len(others)
	}
	r.setClaims(e.CgroupID, slices.Insert(slices.Clone(others), place, e))
	return r.replace(e.key(), e)
}

func (r *Registry) set(e *entry) error { return r.planes.Set(e.CgroupID, e.network.ns, e.Workload) }

// replace puts an entry, or nil, in the table, and stops steering the one that was there.
func (r *Registry) replace(k key, e *entry) (err error) {
	old := r.entries[k]
	r.mu.Lock()
	if r.entries[k] = e; e == nil {
		delete(r.entries, k)
		delete(r.faults, k)
	}
	r.mu.Unlock()
	if e == nil || e.network == nil {
		Discard(r.dir, k.provider, k.name)
	}
	if old == nil || old.network == nil {
		return nil
	}
	claims := r.claims[old.CgroupID]
	wasInForce := claims[len(claims)-1] == old
	claims = slices.DeleteFunc(slices.Clone(claims), func(other *entry) bool { return other == old })
	if r.setClaims(old.CgroupID, claims); len(claims) == 0 {
		err = r.planes.Unset(old.CgroupID)
	} else if wasInForce {
		err = r.set(claims[len(claims)-1])
	}
	r.release(old.network)
	return err
}

func (r *Registry) release(n *network) {
	if n.users--; n.users == 0 {
		delete(r.networks, n.ns.Cookie)
		r.planes.Close(n.ns)
	}
}

// enrol is put for a workload of this process's providers, which also saves its record.
func (r *Registry) enrol(record Record, ns *netns.Namespace) error {
	record.NetnsCookie = ns.Cookie
	r.settleAccount(&record)
	old := r.entries[record.key()]
	if old != nil && old.CgroupID == record.CgroupID {
		record.Owner = cmp.Or(record.Owner, old.Owner) // The runtime, which may tell of a pod first, knows of none.
	}
	if old != nil {
		record.Version, record.Boot = old.Version, old.Boot
	}
	if old != nil && old.network != nil && reflect.DeepEqual(old.Record, record) {
		if old.restored = false; ns != old.network.ns {
			ns.Close()
		}
		return nil
	}
	if err := r.put(&entry{Record: record}, ns); err != nil {
		return fmt.Errorf("enrol %s: %w", record.Name, err)
	}
	if err := record.Save(r.dir); err != nil {
		r.log.Warn("cannot save a workload, so a restart will not know it at once", "workload", record.Name, "error", err)
	}
	return nil
}

// Run removes the workloads whose cgroups are gone, and refreshes the others, until ctx ends.
func (r *Registry) Run(ctx context.Context) {
	ticker := time.NewTicker(reconcileEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		// One at a time, so that an enrolment need not wait for all.
		for _, e := range r.snapshot() {
			if err := r.change(func() error { return r.reconcile(e) }); err != nil && ctx.Err() == nil {
				r.log.Warn("cannot refresh a workload", "workload", e.Name, "error", err)
			}
		}
	}
}

// Refresh does at once for one workload what Run does in time.
func (r *Registry) Refresh(provider, name string) error {
	return r.change(func() error {
		if e := r.entries[key{provider, name}]; e != nil {
			return r.reconcile(e)
		}
		return nil
	})
}

func (r *Registry) reconcile(e *entry) error {
	switch {
	case r.entries[e.key()] != e || e.network == nil:
	case !e.exists():
		return r.replace(e.key(), nil)
	case r.inForce(e.CgroupID) == e:
		return r.set(e)
	}
	return nil
}

func (r *Registry) snapshot() []*entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	entries := make([]*entry, 0, len(r.entries))
	for _, e := range r.entries {
		entries = append(entries, e)
	}
	return entries
}

// List returns the workloads, by provider and name.
func (r *Registry) List() []admin.Workload {
	list := []admin.Workload{}
	r.mu.Lock()
	for k, e := range r.entries {
		fault := r.faults[k]
		w := admin.Workload{
			Provider: e.Provider, Workload: e.Workload, CgroupID: e.CgroupID, NetnsCookie: e.NetnsCookie,
			Skipped: cmp.Or(fault.Reason, e.skipped), UnsteeredSince: fault.Since,
		}
		if winner := r.inForce(e.CgroupID); w.Skipped == "" && !e.fallback && winner != nil && winner.Provider != e.Provider {
			if e.Inherited {
				continue
			}
			w.Idle, w.Skipped = admin.Shadowed, "is shadowed: "+winner.title()+" has the same cgroup, and comes first"
		}
		list = append(list, w)
	}
	r.mu.Unlock()
	slices.SortFunc(list, func(a, b admin.Workload) int {
		return cmp.Or(cmp.Compare(a.Provider, b.Provider), cmp.Compare(a.Name, b.Name))
	})
	return list
}
