package main

import (
	"cmp"
	"path"
	"slices"

	"shunt/cmd/shunt/internal/style"
	"shunt/daemon/admin"
)

// podProvider names its workloads NAMESPACE/POD.
const podProvider = "pod"

// workloads lists those of a provider, or with "" of all.
func workloads(provider string) listing[admin.Workload] {
	return listing[admin.Workload]{
		fetch: func(s *subject) ([]admin.Workload, error) {
			all, err := ask[[]admin.Workload](s.cmd.Context(), s.RunDir, admin.WorkloadsPath)
			return slices.DeleteFunc(all, func(w admin.Workload) bool { return provider != "" && w.Provider != provider }), err
		},
		identify: func(w admin.Workload) identity {
			return identity{names: []string{w.Title(), w.Name}, namespace: w.Caller.Namespace, labels: w.Caller.Labels}
		},
		table: workloadTable,
	}
}

func workloadTable(l look, all []admin.Workload) style.Table {
	const namespace, cgroup = 2, 4
	table := style.Table{Style: l.Style, Columns: []style.Column{
		{Heading: "WORKLOAD", Spills: true}, {Heading: "PROVIDER", Rank: 5}, {Heading: "NAMESPACE", Rank: 1, Spills: true}, {Heading: "LABELS", Rank: 3, List: true},
		{Heading: "CGROUP", Rank: 2, Spills: true}, {Heading: "STATE"},
	}}
	// One Workload may select several units, and several namespaces may have one of a name.
	type inNamespace struct{ title, namespace string }
	titles, namesakes, cgroups := map[string]int{}, map[inNamespace]int{}, map[string]int{}
	for _, w := range all {
		key := inNamespace{w.Title(), w.Caller.Namespace}
		titles[key.title]++
		namesakes[key]++
		cgroups[path.Base(w.Cgroup)]++
	}
	if slices.ContainsFunc(all, func(w admin.Workload) bool { return w.Provider == podProvider }) {
		table.Columns[namespace].Rank = 4 // It begins their names.
	}
	for key, count := range namesakes {
		if count > 1 {
			table.Columns[cgroup].Rank = 0
		}
		if titles[key.title] > count {
			table.Columns[namespace].Rank = 0
		}
	}
	for _, w := range all {
		reason := w.Skipped
		if w.Filter != nil {
			reason = w.Filter.Problem + "; " + w.Filter.Advice()
		}
		reason = cmp.Or(w.Unguarded, reason)
		state, details := l.explained(workloadState(l.Style, &w), reason)
		where := cell(w.Cgroup)
		if unit := path.Base(w.Cgroup); l.narrow && w.Title() == w.Name && titles[w.Name] == 1 {
			where = "" // The name says as much.
		} else if l.narrow && w.Cgroup != "" && cgroups[unit] == 1 {
			where = cell(unit)
		}
		table.Rows = append(table.Rows, style.Row{Details: details, Cells: []string{
			cell(w.Title()), w.Provider, cell(w.Caller.Namespace), labelsCell(w.Caller.Labels), l.Dim(where), state,
		}})
	}
	return table
}

func workloadState(paint style.Style, w *admin.Workload) string {
	switch {
	case !w.UnsteeredSince.IsZero():
		return paint.Bad("unsteered")
	case w.Unguarded != "":
		return paint.Bad("unguarded")
	case w.Idle != "":
		return paint.Warn(string(w.Idle))
	case w.Filter != nil:
		return paint.Warn("filtered")
	case w.Skipped != "":
		return paint.Warn("skipped")
	case w.Guarded:
		return paint.Good("guarded")
	}
	return paint.Good("steered")
}
