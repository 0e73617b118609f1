package mesh

import (
	"slices"

	"shunt/config/model"
	"shunt/daemon/workload"
)

// Once a Workload has run in the daemon's namespace, its ports there stay guarded until it is removed from the rules.
// Its next process may listen before the daemon has seen its cgroup, or while there is no daemon.

func keyOf(namespace, name string) string { return namespace + "/" + name }

// setWorkloads takes those of a plan.
func (m *Mesh) setWorkloads(all []*model.Workload) {
	m.declaring = slices.DeleteFunc(slices.Clone(all), func(w *model.Workload) bool { return len(w.Ports) == 0 })
}

// reserved returns a stand-in for each Workload whose ports are reserved in a site.
func (m *Mesh) reserved(s *site) (all []*member, err error) {
	if !s.ns.IsOwn() {
		return nil, nil
	}
	var keys []string
	for _, w := range m.declaring {
		key := keyOf(w.Caller.Namespace, w.Name)
		runs := func(one *member) bool {
			return one.SelectedBy != "" && keyOf(one.Caller.Namespace, one.SelectedBy) == key
		}
		if slices.ContainsFunc(s.members, runs) || m.programs.IsReserved(key) {
			keys, all = append(keys, key), append(all, &member{Workload: workload.Workload{Caller: w.Caller, Ports: w.Ports}})
		}
	}
	if m.active {
		err = m.programs.Reserve(keys)
	}
	return all, err
}
