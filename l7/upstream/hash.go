package upstream

import (
	"cmp"
	"math/big"
	"slices"

	"github.com/cespare/xxhash/v2"

	"shunt/config/model"
	"shunt/internal/spread"
)

const (
	defaultRingSize  = 1024
	usualRingLimit   = 128 << 10
	largestTable     = 8 << 20
	defaultTableSize = 65537
)

// seed is the same on every node.
func (e *Endpoint) seed() uint64 { return xxhash.Sum64String(e.Address.String()) }

func heaviest(endpoints []Endpoint) uint64 {
	return slices.MaxFunc(endpoints, func(a, b Endpoint) int { return cmp.Compare(a.weight, b.weight) }).weight
}

// newRing gives each endpoint as many points as the whole ring must have at least. They then
// do not depend on how many endpoints there are, so one that leaves moves no other's keys,
// unless it was the only one of the greatest weight.
func newRing(endpoints []Endpoint, settings *model.Balancer) func(uint64) int {
	type point struct {
		at       uint64
		endpoint int
	}
	each := cmp.Or(settings.MinRingSize, defaultRingSize)
	limit := min(cmp.Or(settings.MaxRingSize, max(usualRingLimit, 2*each)), largestTable)
	for each > 1 && each > limit/uint64(len(endpoints)) {
		each /= 2
	}
	var points []point
	most := heaviest(endpoints)
	for i := range endpoints {
		seed := endpoints[i].seed()
		for n := range max(1, each*endpoints[i].weight/most) {
			points = append(points, point{spread.Mix(seed + spread.Mix(n)), i})
		}
	}
	slices.SortFunc(points, func(a, b point) int { return cmp.Compare(a.at, b.at) })
	return func(hash uint64) int {
		i, _ := slices.BinarySearchFunc(points, hash, func(p point, hash uint64) int { return cmp.Compare(p.at, hash) })
		return points[i%len(points)].endpoint
	}
}

// newMaglev fills a table by turns, each endpoint in its own order of preference.
func newMaglev(endpoints []Endpoint, settings *model.Balancer) func(uint64) int {
	size := max(2, min(cmp.Or(settings.TableSize, defaultTableSize), largestTable))
	for !new(big.Int).SetUint64(size).ProbablyPrime(0) {
		size++
	}
	type cursor struct {
		endpoint           int32
		next, skip, credit uint64
	}
	cursors := make([]cursor, len(endpoints))
	for i := range endpoints {
		seed := endpoints[i].seed()
		cursors[i] = cursor{endpoint: int32(i), next: seed % size, skip: spread.Mix(seed)%(size-1) + 1}
	}
	slices.SortFunc(cursors, func(a, b cursor) int { return endpoints[a.endpoint].Address.Compare(endpoints[b.endpoint].Address) })
	table, most := slices.Repeat([]int32{-1}, int(size)), heaviest(endpoints)
	for filled := uint64(0); filled < size; {
		for i := 0; i < len(cursors) && filled < size; i++ {
			c := &cursors[i]
			if c.credit += endpoints[c.endpoint].weight; c.credit < most {
				continue
			}
			for c.credit -= most; table[c.next] >= 0; {
				c.next = (c.next + c.skip) % size
			}
			table[c.next] = c.endpoint
			filled++
		}
	}
	return func(hash uint64) int { return int(table[hash%size]) }
}
