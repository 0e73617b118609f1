package main

import (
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
	const namespace = 2
	table := style.Table{Style: l.Style, Columns: []style.Column{
		{Heading: "WORKLOAD", Spills: true}, {Heading: "PROVIDER", Rank: 4}, {Heading: "NAMESPACE", Rank: 1}, {Heading: "LABELS", Rank: 2, List: true},
		{Heading: "CGROUP", Rank: 5}, {Heading: "STATE"},
	}}
	namesakes := map[string]int{}
	for _, w := range all {
		if namesakes[w.Title()]++; w.Provider == podProvider {
			table.Columns[namespace].Rank = 3
		}
	}
	for _, w := range all {
		reason := w.Skipped
		if w.Filter != nil {
			reason = w.Filter.Problem + "; " + w.Filter.Advice()
		}
		state, details := l.explained(workloadState(l.Style, &w), reason)
		if l.narrow && namesakes[w.Title()] > 1 && w.Cgroup != "" {
			details = slices.Insert(details, 0, l.Dim(cell(w.Cgroup)))
		}
		table.Rows = append(table.Rows, style.Row{Details: details, Cells: []string{
			cell(w.Title()), w.Provider, cell(w.Caller.Namespace), labelsCell(w.Caller.Labels), l.Dim(cell(w.Cgroup)), state,
		}})
	}
	return table
}

func workloadState(paint style.Style, w *admin.Workload) string {
	switch {
	case !w.UnsteeredSince.IsZero():
		return paint.Bad("unsteered")
	case w.Idle != "":
		return paint.Warn(string(w.Idle))
	case w.Filter != nil:
		return paint.Warn("filtered")
	case w.Skipped != "":
		return paint.Warn("skipped")
	}
	return paint.Good("steered")
}
