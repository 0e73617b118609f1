package kube

import (
	"hash/maphash"
	"maps"
	"sync/atomic"
)

// recent holds some maps that have been read, by their hash. Replicas have the same ones, and those are most of what a pod costs.
type recent[V comparable] [1 << 13]atomic.Pointer[map[string]V]

var (
	recentLabels recent[string]
	recentPorts  recent[uint16]
	hashSeed     = maphash.MakeSeed()
)

// share mostly returns one map for equal ones, which must not change afterwards.
func (r *recent[V]) share(m map[string]V) map[string]V {
	if len(m) == 0 {
		return m
	}
	type entry struct {
		key   string
		value V
	}
	var sum uint64
	for key, value := range m {
		sum += maphash.Comparable(hashSeed, entry{key, value})
	}
	slot := &r[sum%uint64(len(r))]
	if known := slot.Load(); known != nil && maps.Equal(*known, m) {
		return *known
	}
	slot.Store(new(m))
	return m
}
