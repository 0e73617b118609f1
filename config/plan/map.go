package plan

import (
	"hash/maphash"
	"iter"
	"slices"
)

const (
	// A node has a child for each value of so many bits of a hash, or is a leaf with up to leafSize pairs.
	branchBits, leafSize = 4, 16
	branchMask           = 1<<branchBits - 1
	hashBits             = 32
)

var hashSeed = maphash.MakeSeed()

// Map is an immutable map. An edited one shares all but the changed parts with the original,
// so that making it and comparing the two cost what differs. The zero value is empty.
type Map[K comparable, V any] struct {
	root *node[K, V]
	size int
}

type node[K comparable, V any] struct {
	// editor may change it in place, since no Map that has been handed out has it.
	editor   *byte
	children *[1 << branchBits]*node[K, V]
	pairs    []pair[K, V]
}

type pair[K comparable, V any] struct {
	hash  uint32
	key   K
	value V
}

func hashOf[K comparable](key K) uint32 { return uint32(maphash.Comparable(hashSeed, key)) }

func mapOf[K comparable, V any](plain map[K]V) Map[K, V] {
	var e Editor[K, V]
	for key, value := range plain {
		e.Set(key, value)
	}
	return e.Done()
}

// Len counts the keys.
func (m Map[K, V]) Len() int { return m.size }

// Get returns the zero value for a key that is absent.
func (m Map[K, V]) Get(key K) (value V) {
	if m.root != nil {
		if found := m.root.find(hashOf(key), key, 0); found != nil {
			return found.value
		}
	}
	return value
}

func (n *node[K, V]) find(hash uint32, key K, shift int) *pair[K, V] {
	for ; n != nil && n.children != nil; shift += branchBits {
		n = n.children[hash>>shift&branchMask]
	}
	if n != nil {
		for i := range n.pairs {
			if p := &n.pairs[i]; p.hash == hash && p.key == key {
				return p
			}
		}
	}
	return nil
}

// All yields the pairs in no order.
func (m Map[K, V]) All() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) { m.root.each(func(p *pair[K, V]) bool { return yield(p.key, p.value) }) }
}

func (n *node[K, V]) each(yield func(*pair[K, V]) bool) bool {
	if n == nil {
		return true
	}
	for i := range n.pairs {
		if !yield(&n.pairs[i]) {
			return false
		}
	}
	return n.children == nil || !slices.ContainsFunc(n.children[:], func(child *node[K, V]) bool { return !child.each(yield) })
}

// Changes calls visit for each key whose value differs between two maps. An absent one is the zero value.
func Changes[K, V comparable](from, to Map[K, V], visit func(key K, old, next V)) {
	unshared(from.root, to.root, 0, func(key K, old, next V) {
		if old != next {
			visit(key, old, next)
		}
	})
}

// unshared visits the keys of the leaves that two nodes do not have in common.
func unshared[K comparable, V any](from, to *node[K, V], shift int, visit func(key K, old, next V)) {
	if from == to {
		return
	}
	if from != nil && to != nil && from.children != nil && to.children != nil {
		for i, child := range from.children {
			unshared(child, to.children[i], shift+branchBits, visit)
		}
		return
	}
	var none V
	from.each(func(p *pair[K, V]) bool {
		if next := to.find(p.hash, p.key, shift); next != nil {
			visit(p.key, p.value, next.value)
		} else {
			visit(p.key, p.value, none)
		}
		return true
	})
	to.each(func(p *pair[K, V]) bool {
		if from.find(p.hash, p.key, shift) == nil {
			visit(p.key, none, p.value)
		}
		return true
	})
}

// Editor makes new versions of a Map. The zero value starts from an empty one.
type Editor[K comparable, V any] struct {
	Map[K, V]
	self *byte
}

// Edit returns an Editor that starts from m, and leaves it as it is.
func (m Map[K, V]) Edit() Editor[K, V] { return Editor[K, V]{Map: m} }

// Done returns the map as it is now. Later edits do not alter it.
func (e *Editor[K, V]) Done() Map[K, V] {
	e.self = nil
	return e.Map
}

// leaf returns the one for a hash, and makes the way to it the editor's own.
func (e *Editor[K, V]) leaf(hash uint32) (_ *node[K, V], shift int) {
	if e.self == nil {
		e.self = new(byte)
	}
	for at := &e.root; ; shift += branchBits {
		switch n := *at; {
		case n == nil:
			*at = &node[K, V]{editor: e.self}
		case n.editor == e.self:
		case n.children == nil:
			*at = &node[K, V]{editor: e.self, pairs: slices.Clone(n.pairs)}
		default:
			*at = &node[K, V]{editor: e.self, children: new(*n.children)}
		}
		if (*at).children == nil {
			return *at, shift
		}
		at = &(*at).children[hash>>shift&branchMask]
	}
}

// Set gives a key a value.
func (e *Editor[K, V]) Set(key K, value V) { e.set(pair[K, V]{hashOf(key), key, value}) }

func (e *Editor[K, V]) set(p pair[K, V]) {
	n, shift := e.leaf(p.hash)
	if known := n.find(p.hash, p.key, shift); known != nil {
		*known = p
		return
	}
	if len(n.pairs) < leafSize || shift >= hashBits {
		if len(n.pairs) == cap(n.pairs) { // Doubling would leave a quarter of all room unused.
			n.pairs = append(make([]pair[K, V], 0, len(n.pairs)+4), n.pairs...)
		}
		n.pairs, e.size = append(n.pairs, p), e.size+1
		return
	}
	pairs := n.pairs
	n.pairs, n.children, e.size = nil, new([1 << branchBits]*node[K, V]), e.size-len(pairs)
	for _, moved := range pairs {
		e.set(moved)
	}
	e.set(p)
}

// Delete removes a key, if it is there.
func (e *Editor[K, V]) Delete(key K) {
	if hash := hashOf(key); e.root.find(hash, key, 0) != nil {
		n, _ := e.leaf(hash)
		n.pairs, e.size = slices.DeleteFunc(n.pairs, func(p pair[K, V]) bool { return p.key == key }), e.size-1
	}
}
