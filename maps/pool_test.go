package maps

import (
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/config/plan"
)

func TestReduce(t *testing.T) {
	for _, c := range [][2][]uint32{
		{nil, nil},
		{{7}, {1}},
		{{80, 20}, {4, 1}},
		{{33, 33, 34}, {33, 33, 34}},
		{{math.MaxUint32, math.MaxUint32}, {1, 1}},
		{{math.MaxUint32 - 1, 1}, {math.MaxUint32 - 1, 1}},
	} {
		if got := reduce(slices.Clone(c[0])); !slices.Equal(got, c[1]) {
			t.Errorf("reduce(%v) = %v, want %v", c[0], got, c[1])
		}
	}
}

func sum(weights []uint32) (total float64) {
	for _, weight := range weights {
		total += float64(weight)
	}
	return total
}

func TestReduceKeepsSharesWithin32Bits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		weights := rapid.SliceOfN(rapid.Uint32Min(1), 1, 50).Draw(t, "weights")
		reduced := reduce(slices.Clone(weights))
		if sum(reduced) > math.MaxUint32 || slices.Contains(reduced, 0) {
			t.Fatalf("got %v", reduced)
		}
		for i := range weights {
			if got, want := float64(reduced[i])/sum(reduced), float64(weights[i])/sum(weights); math.Abs(got-want) > 1e-7 {
				t.Fatalf("share %d is %g, want %g", i, got, want)
			}
		}
	})
}

func imageOf(algorithm model.Algorithm, weights ...uint32) poolImage {
	c := &plan.Cluster{KernelAlgorithm: algorithm}
	for i, weight := range weights {
		c.Endpoints = append(c.Endpoints, plan.Endpoint{Address: netip.AddrPortFrom(netip.MustParseAddr("10.1.0.1"), uint16(i)), Weight: weight})
	}
	return compilePool(c)
}

// turns returns the endpoints of one round, as bpf/c/balance.h picks them.
func turns(image poolImage) (ports []uint32) {
	span := image.pool.Ipv4
	for cursor := range span.Total {
		i := slices.IndexFunc(image.endpoints, func(e bpf.ShuntEndpoint) bool { return cursor*span.Stride%span.Total < e.Bound })
		ports = append(ports, image.endpoints[i].To.Port)
	}
	return ports
}

func TestOneRoundGivesEachEndpointItsWeight(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		weights := rapid.SliceOfN(rapid.Uint32Range(1, 200), 1, 12).Draw(t, "weights")
		got := make([]uint32, len(weights))
		for _, port := range turns(imageOf(model.RoundRobin, weights...)) {
			got[port]++
		}
		if want := reduce(weights); !slices.Equal(got, want) {
			t.Fatalf("the turns are %v, want %v", got, want)
		}
	})
}

func TestTurnsAreSpreadThroughTheRound(t *testing.T) {
	for ten := range slices.Chunk(turns(imageOf(model.RoundRobin, 51, 49)), 10) {
		if second := sum(ten); second < 3 || second > 7 {
			t.Errorf("ten turns in a row are %v", ten)
		}
	}
}

func TestRingFollowsWeights(t *testing.T) {
	weights := []uint32{1, 1, 2, 4}
	shares := make([]float64, len(weights))
	var below uint32
	for _, point := range imageOf(model.RingHash, weights...).endpoints {
		shares[point.To.Port] += float64(point.Bound-below) / math.MaxUint32
		below = point.Bound
	}
	if below != math.MaxUint32 {
		t.Errorf("the ring ends at %d", below)
	}
	for i, share := range shares {
		if ratio := share * sum(weights) / float64(weights[i]); ratio < 0.7 || ratio > 1.3 {
			t.Errorf("endpoint %d has %.2f of its share", i, ratio)
		}
	}
}

func TestEachFamilyHasItsOwnFirstTier(t *testing.T) {
	addresses := []string{"10.1.0.1:80", "[::ffff:10.1.0.2]:80", "10.1.0.3:80", "[fd00::1]:80"}
	c := &plan.Cluster{}
	for i, a := range addresses {
		c.Endpoints = append(c.Endpoints, plan.Endpoint{Address: netip.MustParseAddrPort(a), Weight: 1, Priority: uint32(i / 2)})
	}
	image := compilePool(c)
	var got []string
	for _, e := range image.endpoints {
		got = append(got, fromSocket(e.To).String())
	}
	if !slices.Equal(got, []string{"10.1.0.1:80", "10.1.0.2:80", "[fd00::1]:80"}) || image.pool.Ipv4.Count != 2 || image.pool.Ipv6.First != 2 {
		t.Errorf("got %v in %+v", got, image.pool)
	}
}

func TestInUnits(t *testing.T) {
	for d, want := range map[time.Duration]uint32{-time.Second: 0, 0: 0, 1: 1, time.Second: 1, time.Second + 1: 2, time.Hour: 100, math.MaxInt64: 100} {
		if got := inUnits(d, time.Second, 100); got != want {
			t.Errorf("%s is %d seconds, want %d", d, got, want)
		}
	}
}
