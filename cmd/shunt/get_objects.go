package main

import (
	"encoding/json"
	"slices"
	"strings"

	"shunt/cmd/shunt/internal/style"
	"shunt/config"
	"shunt/config/model"
	"shunt/daemon/admin"
)

// objects lists the resources of a kind of Istio or of Gateway API.
func objects(kind string) listing[config.Object] {
	return listing[config.Object]{
		fetch: func(s *subject) ([]config.Object, error) {
			if len(s.paths) == 0 {
				return askOrHint[[]config.Object](s, admin.With(admin.ObjectsPath, kind))
			}
			if _, err := s.load(); err != nil {
				return nil, err
			}
			store := config.NewStore(s.Rules)
			for _, input := range s.inputs {
				store.Put(input)
			}
			store.Update()
			return store.Objects(kind), nil
		},
		identify: func(o config.Object) identity {
			id := identity{names: []string{objectName(&o)}, namespace: o.Namespace}
			if o.State != config.Rejected {
				id.file = o.Origin.File
			}
			return id
		},
		table: objectTable,
	}
}

func objectTable(l look, all []config.Object) style.Table {
	table := style.Table{Style: l.Style, Columns: []style.Column{
		{Heading: "NAME", Spills: true}, {Heading: "STATE"}, {Heading: "HOSTS", Spills: true}, {Heading: "ADDRESS", Spills: true},
		{Heading: "PARENTS", Spills: true}, {Heading: "CLASS", Rank: 1}, {Heading: "GATEWAYS", Rank: 1}, {Heading: "SUBSETS", Rank: 1}, {Heading: "SOURCE", Rank: 2},
	}}
	for i, source := range sources(l, all, func(o config.Object) model.Origin { return o.Origin }) {
		o := &all[i]
		var spec struct {
			Host, Address   string
			Hosts, Gateways []string
			Subsets         []struct{ Name string }
			Servers         []struct{ Hosts []string }

			GatewayClassName string
			Hostnames        []string
			Listeners        []struct{ Hostname string }
			ParentRefs       []struct{ Namespace, Name string }
		}
		_ = json.Unmarshal(o.Spec, &spec) // A rejected one shows what it can.
		hosts, subsets := append([]string{spec.Host}, spec.Hosts...), []string{}
		for _, server := range spec.Servers {
			hosts = append(hosts, server.Hosts...)
		}
		hosts = append(hosts, spec.Hostnames...)
		for _, listener := range spec.Listeners {
			hosts = append(hosts, listener.Hostname)
		}
		var parents []string
		for _, ref := range spec.ParentRefs {
			parents = append(parents, strings.TrimPrefix(ref.Namespace+"/"+ref.Name, "/"))
		}
		for _, subset := range spec.Subsets {
			subsets = append(subsets, subset.Name)
		}
		row := style.Row{Cells: []string{cell(objectName(o)), objectState(l, o)}}
		for _, items := range [][]string{hosts, {spec.Address}, parents, {spec.GatewayClassName}, spec.Gateways, subsets} {
			items = slices.DeleteFunc(items, func(item string) bool { return item == "" })
			row.Cells = append(row.Cells, strings.ReplaceAll(style.Safe(strings.Join(items, ",")), "\t", " "))
		}
		// Only its source tells it from the object of the same name that is in force.
		if row.Cells = append(row.Cells, source); l.narrow && (o.State == config.Replaced || o.State == config.Rejected) {
			row.Details = []string{l.Dim(cell(o.Origin.String()))}
		}
		table.Rows = append(table.Rows, row)
	}
	return table
}

func objectName(o *config.Object) string { return strings.TrimPrefix(o.Namespace+"/"+o.Name, "/") }

func objectState(l look, o *config.Object) string {
	switch o.State {
	case config.Rejected:
		return l.Bad(string(o.State))
	case config.InForce:
		return l.Good(string(o.State))
	default:
		return l.Warn(string(o.State))
	}
}
