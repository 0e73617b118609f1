// Package census counts the users of each key, with no lock but for a key that is new.
package census

import (
	"iter"
	"math"
	"sync"
	"sync/atomic"
)

// forgotten keeps a count negative, whatever is added to it by those who have yet to notice.
const forgotten = math.MinInt64 / 2

// Table has an Entry for each key in use, and for some that were. The zero value is ready.
type Table[K comparable, V any] struct {
	entries sync.Map

	// mu is held to add an entry or to forget one. The unused ones are forgotten when size passes crowd, if not before.
	mu          sync.Mutex
	size, crowd int
}

// Entry is what the users of a key share.
type Entry[V any] struct {
	Value V
	users atomic.Int64
}

// Users counts those who have joined and not left.
func (e *Entry[V]) Users() int { return int(max(e.users.Load(), 0)) }

// Leave undoes Join.
func (e *Entry[V]) Leave() { e.users.Add(-1) }

// Find returns nil for a key that has no Entry.
func (t *Table[K, V]) Find(key K) *Entry[V] {
	found, _ := t.entries.Load(key)
	e, _ := found.(*Entry[V])
	return e
}

// Join counts one more user of a key, and returns how many others it has. prepare, which may be nil, is given a new Entry's value.
func (t *Table[K, V]) Join(key K, prepare func(*V)) (e *Entry[V], others int) {
	if e = t.Find(key); e != nil {
		if n := e.users.Add(1); n > 0 {
			return e, int(n - 1)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if e = t.Find(key); e == nil {
		if t.size++; t.size > t.crowd {
			t.pruneLocked()
		}
		if e = new(Entry[V]); prepare != nil {
			prepare(&e.Value)
		}
		t.entries.Store(key, e)
	}
	return e, int(e.users.Add(1) - 1)
}

// All yields the entries. It has each that was there throughout.
func (t *Table[K, V]) All() iter.Seq2[K, *Entry[V]] {
	return func(yield func(K, *Entry[V]) bool) {
		t.entries.Range(func(key, e any) bool { return yield(key.(K), e.(*Entry[V])) })
	}
}

// Prune forgets the entries that have no user.
func (t *Table[K, V]) Prune() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pruneLocked()
}

func (t *Table[K, V]) pruneLocked() {
	const few = 256
	for key, e := range t.entries.Range {
		if e.(*Entry[V]).users.CompareAndSwap(0, forgotten) {
			t.entries.Delete(key)
			t.size--
		}
	}
	t.crowd = 2*t.size + few
}
