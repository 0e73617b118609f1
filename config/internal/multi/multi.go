// Package multi has a map from keys to sets, for indexes in which most keys have one value and a few have thousands.
package multi

import (
	"iter"
	"maps"
	"slices"
)

// listLimit is the size up to which a set is kept as a list.
const listLimit = 32

// Map holds a set of values for each key. The zero value is empty.
type Map[K, V comparable] struct {
	// A key is in one of these.
	one  map[K]V
	few  map[K][]V
	many map[K]map[V]struct{}
}

// Add puts a value into a key's set.
func (m *Map[K, V]) Add(key K, value V) {
	if set := m.many[key]; set != nil {
		set[value] = struct{}{}
		return
	}
	if m.one == nil {
		m.one, m.few, m.many = map[K]V{}, map[K][]V{}, map[K]map[V]struct{}{}
	}
	if only, ok := m.one[key]; ok {
		if only != value {
			m.few[key] = []V{only, value}
			delete(m.one, key)
		}
		return
	}
	switch list := m.few[key]; {
	case list == nil:
		m.one[key] = value
	case slices.Contains(list, value):
	case len(list) < listLimit:
		m.few[key] = append(list, value)
	default:
		set := map[V]struct{}{value: {}}
		for _, other := range list {
			set[other] = struct{}{}
		}
		m.many[key] = set
		delete(m.few, key)
	}
}

// Remove takes a value out of a key's set, if it is there.
func (m *Map[K, V]) Remove(key K, value V) {
	if only, ok := m.one[key]; ok && only == value {
		delete(m.one, key)
	} else if set := m.many[key]; set != nil {
		if delete(set, value); len(set) == 0 {
			delete(m.many, key)
		}
	} else if at := slices.Index(m.few[key], value); at >= 0 {
		if m.few[key] = slices.Delete(m.few[key], at, at+1); len(m.few[key]) == 0 {
			delete(m.few, key)
		}
	}
}

// Get yields a key's values in no order. The set must not change meanwhile.
func (m *Map[K, V]) Get(key K) iter.Seq[V] {
	return func(yield func(V) bool) {
		if only, ok := m.one[key]; ok {
			yield(only)
		} else if set := m.many[key]; set != nil {
			maps.Keys(set)(yield)
		} else {
			slices.Values(m.few[key])(yield)
		}
	}
}

// Len counts the keys.
func (m *Map[K, V]) Len() int { return len(m.one) + len(m.few) + len(m.many) }
