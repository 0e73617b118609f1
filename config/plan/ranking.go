package plan

import (
	"cmp"
	"slices"
	"time"
)

// seniority orders services, oldest first. One that is only an alias of what is no service comes after the others.
type seniority struct {
	name    string
	late    bool
	created time.Time
	order   Order
}

func (s *seniority) compare(other *seniority) int {
	if s == other {
		return 0
	}
	if s.late != other.late {
		if s.late {
			return 1
		}
		return -1
	}
	return cmp.Or(s.created.Compare(other.created), s.order.Compare(other.order))
}

// ranking is the list that several services make together under one host name. It is immutable, and a nil one is empty.
type ranking[V any] struct {
	values []V
	// marks has one for each value.
	marks []mark
}

// mark says whose a value is. Lower tiers come first, and then older services.
type mark struct {
	of   *seniority
	tier uint8
}

func newRanking[V any](of *seniority, tier uint8, values ...V) *ranking[V] {
	return &ranking[V]{slices.Clip(values), slices.Repeat([]mark{{of, tier}}, len(values))}
}

func (r *ranking[V]) list() []V {
	if r == nil {
		return nil
	}
	return r.values
}

// with adds values that all have one mark, after those that rank the same.
func (r *ranking[V]) with(more *ranking[V]) *ranking[V] {
	if r == nil {
		return more
	}
	own, at := more.marks[0], len(r.marks)
	for at > 0 && cmp.Or(cmp.Compare(r.marks[at-1].tier, own.tier), r.marks[at-1].of.compare(own.of)) > 0 {
		at--
	}
	return &ranking[V]{slices.Concat(r.values[:at], more.values, r.values[at:]), slices.Concat(r.marks[:at], more.marks, r.marks[at:])}
}

// without takes out the values of the services of a name, from one tier to another.
func (r *ranking[V]) without(name string, lowest, highest uint8) *ranking[V] {
	var rest ranking[V]
	for i, value := range r.list() {
		if m := r.marks[i]; m.of.name != name || m.tier < lowest || m.tier > highest {
			rest.values, rest.marks = append(rest.values, value), append(rest.marks, m)
		}
	}
	if rest.values == nil {
		return nil
	}
	return &ranking[V]{slices.Clip(rest.values), rest.marks}
}

func plain[V any](m Map[string, *ranking[V]]) map[string][]V {
	all := make(map[string][]V, m.Len())
	for host, r := range m.All() {
		all[host] = r.values
	}
	return all
}
