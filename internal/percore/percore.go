// Package percore holds what many cores change at once, so that they seldom wait for each other.
package percore

import (
	"iter"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
)

// Parts is a value in parts, each under a lock of its own. It has one until two cores first meet at it. The zero value is ready.
type Parts[T any] struct {
	first Part[T]
	more  atomic.Pointer[[]padded[T]]
}

// Part is one of them.
type Part[T any] struct {
	sync.Mutex
	Value T
}

// padded keeps neighbours out of each other's cache lines.
type padded[T any] struct {
	Part[T]
	_ [64]byte
}

// choices has the number of the part that each core last used, since a Pool keeps one item for each.
var choices = sync.Pool{New: func() any { return new(rand.Uint32()) }}

// Lock returns a part, locked. A core that finds its own taken moves on to another.
func (p *Parts[T]) Lock() *Part[T] {
	more := p.more.Load()
	if more == nil {
		if p.first.TryLock() {
			return &p.first
		}
		p.more.CompareAndSwap(nil, new(make([]padded[T], 2*runtime.GOMAXPROCS(0))))
		more = p.more.Load()
	}
	const tries = 4
	choice := choices.Get().(*uint32)
	defer choices.Put(choice)
	for try := 1; ; try++ {
		part := &(*more)[*choice%uint32(len(*more))].Part
		if try == tries {
			part.Lock()
			return part
		} else if part.TryLock() {
			return part
		}
		*choice = rand.Uint32()
	}
}

// All yields the value of each part, which is locked meanwhile.
func (p *Parts[T]) All() iter.Seq[*T] {
	return func(yield func(*T) bool) {
		visit := func(part *Part[T]) bool {
			part.Lock()
			defer part.Unlock()
			return yield(&part.Value)
		}
		p.each()(visit)
	}
}

func (p *Parts[T]) each() iter.Seq[*Part[T]] {
	return func(yield func(*Part[T]) bool) {
		if !yield(&p.first) {
			return
		}
		if more := p.more.Load(); more != nil {
			for i := range *more {
				if !yield(&(*more)[i].Part) {
					return
				}
			}
		}
	}
}
