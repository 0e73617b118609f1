package config

import (
	"cmp"
	"maps"
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/kube"
	"shunt/config/model"
)

type objectKey struct {
	reader readerID
	id     dialect.ID
}

// linkChanges brings the model up to date with the inputs. A new version that makes errors in
// the whole is held back, and tried again at each later change of more than endpoints.
func (s *Store) linkChanges() (admitted []string) {
	changed := s.changed
	s.changed = map[string]*unit{}
	if len(s.waiting) > 0 && slices.ContainsFunc(slices.Collect(maps.Values(changed)), (*unit).mayResolve) {
		maps.Copy(changed, s.waiting)
	}
	units := slices.SortedFunc(maps.Values(changed), byName)
	held := map[*unit]model.Diagnostics{}
	errors := s.link(units, held)

	// First hold back the new versions that the errors point at.
	for len(errors) > 0 {
		blamed := map[*unit]model.Diagnostics{}
		for _, d := range errors {
			if u := changed[d.File]; u != nil && u.next != nil && held[u] == nil {
				blamed[u] = append(blamed[u], d)
			}
		}
		if len(blamed) == 0 {
			break
		}
		maps.Copy(held, blamed)
		errors = s.link(units, held)
	}
	// Errors in what was already in force come from something that it relies on.
	for _, u := range units {
		if len(errors) == 0 {
			break
		}
		if u.next == nil || u.latest == nil || held[u] != nil || !s.concerns(u) {
			continue
		}
		held[u] = blame(u, errors)
		if left := s.link([]*unit{u}, held); len(left) < len(errors) {
			errors = left
		} else {
			delete(held, u)
			s.link([]*unit{u}, held)
		}
	}

	for _, u := range units {
		if errors := held[u]; errors != nil {
			u.conflicts = errors
		} else if u.next != nil {
			if u.conflicts != nil {
				admitted = append(admitted, u.name)
			}
			s.accept(u)
		}
		s.track(u)
	}
	return admitted
}

// mayResolve reports whether a unit's change is of more than endpoints, and so may end another's conflict.
func (u *unit) mayResolve() bool {
	counts := func(o *object) bool { return o.reader != kubeReader || kube.StandsAlone(o.Object) }
	return u.next != nil && (slices.ContainsFunc(u.next.objects, counts) || u.good != nil && slices.ContainsFunc(u.good.objects, counts))
}

// blame restates errors in other inputs as errors of the one that caused them.
func blame(u *unit, errors model.Diagnostics) model.Diagnostics {
	var restated model.Diagnostics
	for _, d := range errors {
		restated.Errorf(model.Origin{File: u.name}, "", "this version would break %s: %s", d.Origin, d.Message)
	}
	return restated
}

// concerns reports whether the unit has, or had, objects of a reader that reports errors.
func (s *Store) concerns(u *unit) bool {
	var failed [readerCount]bool
	for g := range s.linker.failed {
		failed[g.reader()] = true
	}
	isOfFailed := func(o *object) bool { return failed[o.reader] }
	return slices.ContainsFunc(u.next.objects, isOfFailed) || u.good != nil && slices.ContainsFunc(u.good.objects, isOfFailed)
}

// link puts in force the newest version of some units that is not held back, and returns the errors of the whole.
func (s *Store) link(units []*unit, held map[*unit]model.Diagnostics) (errors model.Diagnostics) {
	for _, u := range units {
		if u.next != nil && held[u] == nil {
			s.use(u, u.next)
		} else {
			s.use(u, u.good)
		}
	}
	for _, u := range units {
		s.placeStandIns(u)
	}
	for _, u := range s.standing {
		s.placeStandIns(u)
	}
	s.linker.relink()
	for _, notes := range notesOf(s.linker.failed) {
		errors = append(errors, notes.diags...)
	}
	return slices.DeleteFunc(errors, func(d model.Diagnostic) bool { return d.Severity != model.Error })
}

// use replaces the objects of a unit that are in force by those of a version, which may be nil.
func (s *Store) use(u *unit, v *version) {
	var old, next []*object
	if u.linked != nil {
		old = u.linked.objects
	}
	if u.linked = v; v != nil {
		next = v.objects
	}
	for len(old)+len(next) > 0 {
		switch {
		case len(old) > 0 && len(next) > 0 && old[0] == next[0]:
			old, next = old[1:], next[1:]
		case len(next) == 0 || len(old) > 0 && old[0].position <= next[0].position:
			s.disown(old[0])
			old = old[1:]
		default:
			s.own(next[0])
			next = next[1:]
		}
	}
}

// own puts an object in force, unless a later one has its ID.
func (s *Store) own(o *object) {
	key := o.key()
	if key.id.Name == "" {
		s.linker.move(o, true)
		return
	}
	if first := s.owners[key]; first != nil && first.compare(o) > 0 {
		s.replaced[key] = append(s.replaced[key], o)
		return
	} else if first != nil {
		s.replaced[key] = append(s.replaced[key], first)
		s.linker.move(first, false)
	}
	s.owners[key] = o
	s.linker.move(o, true)
}

func (s *Store) disown(o *object) {
	key := o.key()
	if key.id.Name == "" || s.owners[key] == o {
		s.linker.move(o, false)
		if delete(s.owners, key); len(s.replaced[key]) == 0 {
			return
		}
		o = slices.MaxFunc(s.replaced[key], (*object).compare)
		s.owners[key] = o
		s.linker.move(o, true)
	}
	if s.replaced[key] = slices.DeleteFunc(s.replaced[key], func(other *object) bool { return other == o }); len(s.replaced[key]) == 0 {
		delete(s.replaced, key)
	}
}

// linkDiagnostics returns the problems that lie between objects.
func (s *Store) linkDiagnostics() (all model.Diagnostics) {
	for key, others := range s.replaced {
		for _, o := range others {
			if key.id.Kind != "Namespace" { // Each application's files may well have it.
				all.Warnf(o.origin, "", "%s is also defined at %s, which replaces this one; rename or remove one of them", key.id, s.owners[key].origin)
			}
		}
	}
	slices.SortFunc(all, func(a, b model.Diagnostic) int { return cmp.Or(a.Column-b.Column, cmp.Compare(a.Message, b.Message)) })
	for _, notes := range notesOf(s.linker.noted) {
		all = append(all, notes.diags...)
	}
	return all
}
