package percore

import "iter"

// Set is one that many cores add to and remove from. The zero value is ready.
type Set[T comparable] struct{ parts Parts[members[T]] }

type members[T comparable] struct {
	all map[T]struct{}
	// visitors counts the walks that are under way.
	visitors int
}

// Place is where a member is. The zero one is nowhere.
type Place[T comparable] struct{ part *Part[members[T]] }

// Add takes what is no member yet.
func (s *Set[T]) Add(member T) Place[T] {
	part := s.parts.Lock()
	if part.Value.all == nil {
		part.Value.all = map[T]struct{}{}
	}
	part.Value.all[member] = struct{}{}
	part.Unlock()
	return Place[T]{part}
}

// Remove reports whether a walk may still have the member.
func (p Place[T]) Remove(member T) (visited bool) {
	if p.part == nil {
		return false
	}
	p.part.Lock()
	defer p.part.Unlock()
	delete(p.part.Value.all, member)
	return p.part.Value.visitors > 0
}

// Len counts the members.
func (s *Set[T]) Len() (n int) {
	for m := range s.parts.All() {
		n += len(m.all)
	}
	return n
}

// All yields the members with no lock held. It has each that was there throughout, and may have one that has just left.
func (s *Set[T]) All() iter.Seq[T] {
	return func(yield func(T) bool) {
		for part := range s.parts.each() {
			if !visit(part, yield) {
				return
			}
		}
	}
}

func visit[T comparable](part *Part[members[T]], yield func(T) bool) (more bool) {
	part.Lock()
	part.Value.visitors++
	more = true
	for member := range part.Value.all {
		part.Unlock()
		more = yield(member)
		if part.Lock(); !more {
			break
		}
	}
	part.Value.visitors--
	part.Unlock()
	return more
}
