package plan

import (
	"cmp"
	"slices"
	"unsafe"

	"shunt/config/model"
)

// A view resolves names as one kind of caller sees them.
//
// Few configurations differ by caller, so the plan is not built for each
// namespace. Everything is first resolved for a stranger, whom no resource
// singles out. Each look-up notes the callers that could get another answer,
// and only those are resolved again.
type view struct {
	*Planner
	caller  model.Caller
	gateway *model.Gateway // Nil in the mesh.

	others  []model.Source
	choices []choice
}

// choice is the answer to one look-up. Views with equal choices have equal results.
type choice struct {
	service *service
	set     *model.RouteSet
	cluster ClusterID
}

// variant is a result and the callers it holds for, unless an earlier variant took them.
type variant[T any] struct {
	callers model.Source
	value   T
}

// maxCombined bounds the kinds of caller that come of combining others.
const maxCombined = 512

// forEachCaller resolves something for every kind of caller that sees it
// differently, most specific first. The last variant is for everyone else.
func forEachCaller[T any](p *Planner, resolve func(*view) T) []variant[T] {
	stranger := &view{Planner: p}
	base := resolve(stranger)
	var variants []variant[T]
	all := &view{others: stranger.others}
	for i := 0; i < len(all.others); i++ {
		callers := all.others[i]
		v := &view{Planner: p, caller: callers.Caller()}
		if value := resolve(v); len(callers.Labels) > 0 || !slices.Equal(v.choices, stranger.choices) {
			variants = append(variants, variant[T]{callers, value})
		}
		for _, other := range v.others {
			// Callers that two resources single out get a view with both.
			if both, ok := narrow(callers, other); ok && len(all.others) < maxCombined {
				all.note(both)
			}
			all.note(other)
		}
	}
	conditions := func(s model.Source) int { return len(s.Labels) + min(len(s.Namespace), 1) }
	slices.SortStableFunc(variants, func(a, b variant[T]) int { return cmp.Compare(conditions(b.callers), conditions(a.callers)) })
	return append(variants, variant[T]{value: base})
}

// note records callers that may see something else.
func (v *view) note(callers model.Source) {
	known := func(s model.Source) bool {
		return s.Namespace == callers.Namespace && len(s.Labels) == len(callers.Labels) && s.Labels.Selects(callers.Labels)
	}
	if !callers.IsZero() && !slices.ContainsFunc(v.others, known) {
		v.others = append(v.others, callers)
	}
}

// sees reports whether a resource is exported to the caller.
func (v *view) sees(exportTo model.Visibility) bool {
	for _, namespace := range exportTo.Namespaces {
		v.note(model.Source{Namespace: namespace})
	}
	return exportTo.Includes(v.caller.Namespace)
}

// pick returns the caller's own among rival services, else the oldest that it sees.
func (v *view) pick(rivals []*service) *service {
	var picked *service
	for _, s := range rivals {
		if len(rivals) > 1 {
			v.note(model.Source{Namespace: s.Namespace})
		}
		own := s.Namespace == v.caller.Namespace
		if v.sees(s.ExportTo) && (picked == nil || own && picked.Namespace != s.Namespace) {
			picked = s
		}
	}
	v.choices = append(v.choices, choice{service: picked})
	return picked
}

// narrow returns the callers that meet both conditions, and whether there are any.
func narrow(a, b model.Source) (model.Source, bool) {
	if a.IsZero() {
		return b, true
	}
	if a.Namespace != "" && b.Namespace != "" && a.Namespace != b.Namespace {
		return model.Source{}, false
	}
	both := model.Source{Namespace: cmp.Or(a.Namespace, b.Namespace)}
	for _, labels := range []model.Labels{a.Labels, b.Labels} {
		for key, value := range labels {
			if other, ok := both.Labels[key]; ok && other != value {
				return model.Source{}, false
			}
			if both.Labels == nil {
				both.Labels = model.Labels{}
			}
			both.Labels[key] = value
		}
	}
	return both, true
}

// hostIndex finds what was filed under the patterns that cover a host.
type hostIndex[T any] map[string][]T

// covering yields the entries of each pattern that covers the host, most specific first.
func (x hostIndex[T]) covering(host string) func(yield func([]T) bool) {
	return func(yield func([]T) bool) {
		if len(x) == 0 {
			return
		}
		for pattern := range patternsOf(host) {
			if entries := x[pattern]; len(entries) > 0 && !yield(entries) {
				return
			}
		}
	}
}

// patternsOf yields a host, and then each wildcard that covers it, longest first. A wildcard must not be kept: the next overwrites it.
func patternsOf(host string) func(yield func(string) bool) {
	return func(yield func(string) bool) {
		if !yield(host) {
			return
		}
		pattern := []byte(host)
		for i := range pattern {
			pattern[i] = '*'
			if i == 0 && model.IsWildcard(host) {
				continue // That is the host itself.
			}
			if !yield(unsafe.String(&pattern[i], len(pattern)-i)) {
				return
			}
		}
	}
}

func seenTogether(a, b model.Visibility) bool {
	return !a.Private || !b.Private || slices.ContainsFunc(a.Namespaces, b.Includes)
}
