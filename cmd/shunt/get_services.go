package main

import (
	"fmt"
	"strconv"
	"strings"

	"shunt/cmd/shunt/internal/style"
	"shunt/config/model"
	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

var services = listing[inspect.Service]{
	fetch: func(s *subject) ([]inspect.Service, error) {
		return report(s, admin.ServicesPath, inspect.View.Services)
	},
	identify: func(s inspect.Service) identity {
		return identity{names: []string{s.Name}, namespace: s.Namespace, file: s.Origin.File}
	},
	table: serviceTable,
}

func serviceTable(l look, all []inspect.Service) style.Table {
	table := style.Table{Style: l.Style, Columns: []style.Column{
		{Heading: "SERVICE", Spills: true}, {Heading: "ADDRESS", Spills: true}, {Heading: "PLANE"}, {Heading: "WHY", Rank: 1}, {Heading: "SOURCE", Rank: 2}, versionColumn,
	}}
	for i, source := range sources(l, all, func(s inspect.Service) model.Origin { return s.Origin }) {
		s := &all[i]
		table.Add(cell(s.Name), s.Transport+" "+s.Address, l.Accent(string(s.Plane)), cell(s.Why), source, l.version(s.Origin.File))
	}
	return table
}

var routes = listing[inspect.Route]{
	fetch: func(s *subject) ([]inspect.Route, error) { return report(s, admin.RoutesPath, inspect.View.Routes) },
	identify: func(r inspect.Route) identity {
		return identity{names: []string{r.Service}, namespace: r.Namespace, file: r.Origin.File}
	},
	table: routeTable,
}

// routeTable, if it is narrow, has each service and port as a title. In a pipe, short ones stay in their rows.
func routeTable(l look, all []inspect.Route) style.Table {
	const route, to = 2, 4
	table := style.Table{Style: l.Style, Columns: []style.Column{
		{Heading: "SERVICE"}, {Heading: "PORT"}, {Heading: "ROUTE"}, {Heading: "MATCH", Spills: true}, {Heading: "TO", Spills: true},
		{Heading: "SOURCE", Rank: 1}, versionColumn,
	}}
	names := style.Table{Columns: table.Columns[:route+1]}
	for _, r := range all {
		names.Add(cell(r.Service), fmt.Sprintf("%d/%s", r.Port, r.Kind), cell(r.Name))
	}
	titled := l.narrow && (!l.piped || names.Width() > l.columns/2)
	if table.Columns[route].Spills = titled; titled {
		table.Columns[route].Heading = "  ROUTE"
	}
	above := ""
	for i, source := range sources(l, all, func(r inspect.Route) model.Origin { return r.Origin }) {
		r := &all[i]
		row := style.Row{Cells: append(names.Rows[i].Cells, cell(r.Match), cell(r.Action), source, l.version(r.Origin.File))}
		if titled {
			if title := l.Bold(row.Cells[0]) + "  " + row.Cells[1]; title != above {
				row.Title, above = title, title
			}
			row.Cells[0], row.Cells[1], row.Cells[2] = "", "", "  "+cell(r.Name)
		}
		for n, d := range r.Destinations {
			if n > 0 {
				table.Rows, row = append(table.Rows, row), style.Row{Cells: make([]string, to+1)}
			}
			if l.narrow {
				d.Name = relativeTo(r.Service, r.Port, d.Name)
			}
			row.Cells[to] = fmt.Sprintf("%4s %s", inspect.Percent(d.Percent), l.Accent(cell(d.Name)))
		}
		table.Rows = append(table.Rows, row)
	}
	return table
}

// relativeTo leaves out of a destination what its row or title says: "v1" is a subset on the same port, and ":81/v1" one on another.
func relativeTo(service string, port uint16, destination string) string {
	own, ok := strings.CutPrefix(destination, service+":")
	if !ok {
		return destination
	}
	if subset, ok := strings.CutPrefix(own, strconv.Itoa(int(port))+"/"); ok {
		return subset
	}
	return ":" + own
}
