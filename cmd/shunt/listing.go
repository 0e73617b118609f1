package main

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"shunt/cmd/shunt/internal/style"
	"shunt/config/model"
)

// listing is how a kind of "shunt get" is fetched and shown.
type listing[T any] struct {
	fetch    func(*subject) ([]T, error)
	identify func(T) identity
	table    func(look, []T) style.Table
	// legend, if set, explains what some rows say.
	legend func([]T) []string
}

// identity is what a row is chosen by.
type identity struct {
	// names begin with the one that is shown.
	names     []string
	namespace string
	labels    model.Labels
	// file is the input that it is from, if any.
	file string
}

// listed is the rows that a request has chosen.
type listed struct {
	*kind
	rows   []listedRow
	table  func(look) style.Table
	legend []string
	// missing are the whole names that no row has.
	missing []string
}

type listedRow struct {
	identity
	marshal func() ([]byte, error)
}

func (l listing[T]) list(g *getter, r request) (listed, error) {
	all, err := l.fetch(g.subject)
	all = slices.DeleteFunc(all, func(item T) bool {
		id := l.identify(item)
		return !model.Source{Namespace: g.namespace(), Labels: g.selector}.Admits(model.Caller{Namespace: id.namespace, Labels: id.labels})
	})
	ids := make([]identity, len(all))
	for i, item := range all {
		ids[i] = l.identify(item)
	}
	chosen, missing := r.choose(ids)
	result := listed{kind: r.kind, missing: missing}
	var items []T
	for i, item := range all {
		if chosen[i] {
			items, result.rows = append(items, item), append(result.rows, listedRow{ids[i], func() ([]byte, error) { return marshal(item) }})
		}
	}
	if result.table = func(look look) style.Table { return l.table(look, items) }; l.legend != nil {
		result.legend = l.legend(items)
	}
	return result, err
}

// choose marks the rows that have its names.
func (r request) choose(ids []identity) (chosen []bool, missing []string) {
	chosen = make([]bool, len(ids))
	mark := func(wanted string, means func(name, wanted string) bool) (found bool) {
		for i, id := range ids {
			if slices.ContainsFunc(id.names, func(name string) bool { return means(name, wanted) }) {
				chosen[i], found = true, true
			}
		}
		return found
	}
	if len(r.names) == 0 {
		mark("", strings.Contains)
	}
	for _, wanted := range r.names {
		if !r.whole {
			mark(wanted, strings.Contains)
		} else if !mark(wanted, func(name, wanted string) bool { return name == wanted }) && !mark(wanted, isShortFor) {
			missing = append(missing, wanted)
		}
	}
	return chosen, missing
}

// isShortFor reports whether a name only adds a domain, a port, a subset or a namespace to a shorter one.
func isShortFor(name, short string) bool {
	rest, begins := strings.CutPrefix(name, short)
	return begins && (strings.IndexAny(rest, ".:@") == 0 || strings.Contains(short, ":") && strings.HasPrefix(rest, "/")) ||
		!strings.Contains(name, ":") && strings.HasSuffix(name, "/"+short)
}

// look is how a table is to be drawn.
type look struct {
	style.Style
	caveats
	// narrow says that there is no room for all of it in line, within columns.
	narrow  bool
	columns int
	// piped says that a program may read the rows by their first columns.
	piped bool
}

// versionColumn is empty, and so not shown, while every file is good.
var versionColumn = style.Column{Heading: "VERSION"}

func (l look) version(file string) string {
	if l.isLastGood(file) {
		return l.Warn("last good")
	}
	return ""
}

// explained returns a state with its reason, which in a narrow table goes below the row.
func (l look) explained(state, reason string) (text string, details []string) {
	switch {
	case reason == "":
		return state, nil
	case l.narrow:
		return state, []string{l.Dim(cell(reason))}
	}
	return state + ": " + cell(reason), nil
}

// sources returns a cell for each item's origin. A narrow table leaves out the folders, if no two files then look alike.
func sources[T any](l look, items []T, originOf func(T) model.Origin) (cells []string) {
	short := func(file string) string {
		if !l.narrow || strings.HasPrefix(file, "kubernetes:") || strings.HasPrefix(file, "consul:") {
			return file
		}
		return file[strings.LastIndex(file, "/")+1:]
	}
	files, alike := map[string]string{}, false
	for _, item := range items {
		file := originOf(item).File
		other, seen := files[short(file)]
		files[short(file)], alike = file, alike || seen && other != file
	}
	for _, item := range items {
		origin := originOf(item)
		if !alike {
			origin.File = short(origin.File)
		}
		cells = append(cells, l.Dim(cell(origin.String())))
	}
	return cells
}

// cell makes a user's text fit for a table.
func cell(text string) string { return cmp.Or(strings.ReplaceAll(style.Safe(text), "\t", " "), "-") }

func labelsCell(labels model.Labels) string { return cmp.Or(style.List(labelPairs(labels)), "-") }

// labelPairs puts those first that say what a workload is, since a narrow table shows only the first.
func labelPairs(labels model.Labels) (pairs []string) {
	telling := []string{"app.kubernetes.io/version", "app.kubernetes.io/name", "version", "app"}
	for _, key := range slices.SortedFunc(maps.Keys(labels), func(a, b string) int {
		return cmp.Or(slices.Index(telling, b)-slices.Index(telling, a), cmp.Compare(a, b))
	}) {
		pairs = append(pairs, cell(key+"="+labels[key]))
	}
	return pairs
}
