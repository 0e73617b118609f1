package ratelimit

import (
	"hash/maphash"
	"strings"
	"sync/atomic"
	"time"

	"shunt/config/model"
)

// embedded counts descriptors in fixed windows, aligned to the Unix epoch.
type embedded struct {
	now     func() time.Time
	seed    maphash.Seed
	domains atomic.Pointer[map[string]*node]
	// named counts descriptors whose every value is in the configuration, and open
	// the others. They are apart so that no flood of values can evict a named count.
	named, open counters
}

// node is a RateLimitDescriptor with its children indexed.
type node struct {
	*model.RateLimitDescriptor
	// children are by key and value. The value "" takes what no other does.
	children map[entry]*node
	// wildcards are the children whose value ends in "*", in order.
	wildcards []*node
}

func newEmbedded(now func() time.Time) *embedded {
	e := &embedded{now: now, seed: maphash.MakeSeed()}
	e.set(nil)
	return e
}

func (e *embedded) set(domains []*model.RateLimitDomain) {
	roots := make(map[string]*node, len(domains))
	for _, domain := range domains {
		roots[domain.Name] = index(&model.RateLimitDescriptor{Children: domain.Descriptors})
	}
	e.domains.Store(&roots)
}

func index(descriptor *model.RateLimitDescriptor) *node {
	n := &node{RateLimitDescriptor: descriptor}
	if len(descriptor.Children) > 0 {
		n.children = make(map[entry]*node, len(descriptor.Children))
	}
	for _, child := range descriptor.Children {
		indexed := index(child)
		n.children[entry{child.Key, child.Value}] = indexed
		if strings.HasSuffix(child.Value, "*") {
			n.wildcards = append(n.wildcards, indexed)
		}
	}
	return n
}

// child returns where an entry leads, or nil, and whether that node names its very value.
func (n *node) child(e entry) (next *node, named bool) {
	if next := n.children[e]; next != nil {
		return next, true
	}
	for _, wildcard := range n.wildcards {
		if wildcard.Key == e.key && strings.HasPrefix(e.value, strings.TrimSuffix(wildcard.Value, "*")) {
			return wildcard, false
		}
	}
	return n.children[entry{key: e.key}], false
}

// hit counts a descriptor and reports whether it is to be refused. Only the
// node that its last entry reaches sets the limit.
func (e *embedded) hit(domain string, descriptor []entry) bool {
	n, table := (*e.domains.Load())[domain], &e.named
	for i := 0; n != nil && i < len(descriptor); i++ {
		var named bool
		if n, named = n.child(descriptor[i]); !named {
			table = &e.open
		}
	}
	if n == nil || n.Unit == 0 {
		return false
	}
	unit := max(uint32(n.Unit/time.Second), 1)
	count := table.add(e.key(domain, descriptor, unit), unit, e.now)
	return count > n.Requests && !n.Shadow
}

// key stands for a descriptor in eight bytes. The seed is secret, so a client cannot aim at another's count.
func (e *embedded) key(domain string, descriptor []entry, unit uint32) uint64 {
	type link struct {
		before     uint64
		key, value uint64
	}
	sum := maphash.Comparable(e.seed, link{before: uint64(unit), key: maphash.String(e.seed, domain)})
	for _, entry := range descriptor {
		sum = maphash.Comparable(e.seed, link{sum, maphash.String(e.seed, entry.key), maphash.String(e.seed, entry.value)})
	}
	return sum
}
