package upstream

import (
	"log/slog"
	"net/netip"
	"slices"
	"testing"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/spread"
)

const keys = 20_000

func owners(algorithm model.Algorithm, endpoints []plan.Endpoint) (all []netip.AddrPort) {
	specs := map[plan.ClusterID]*plan.Cluster{"c": {Algorithm: algorithm, Endpoints: endpoints}}
	cluster := NewSet(specs, nil, slog.Default()).Get("c")
	for key := range uint64(keys) {
		e, _ := cluster.Pick(&Choice{Hash: spread.Mix(key), HasHash: true})
		all = append(all, e.Address)
	}
	return all
}

func TestConsistentHashing(t *testing.T) {
	var endpoints []plan.Endpoint
	for i := range byte(10) {
		endpoints = append(endpoints, plan.Endpoint{Address: netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, i}), 80), Weight: 1})
	}
	endpoints[0].Weight = 3
	for algorithm, mostMoved := range map[model.Algorithm]int{model.RingHash: 0, model.Maglev: keys / 100} {
		before := owners(algorithm, endpoints)
		counts := map[netip.AddrPort]int{}
		for _, owner := range before {
			counts[owner]++
		}
		for _, e := range endpoints {
			if fair := keys * int(e.Weight) / 12; counts[e.Address] < fair*4/5 || counts[e.Address] > fair*6/5 {
				t.Errorf("%v gives %v %d keys, and its share is %d", algorithm, e.Address, counts[e.Address], fair)
			}
		}
		reversed := slices.Clone(endpoints)
		if slices.Reverse(reversed); !slices.Equal(before, owners(algorithm, reversed)) {
			t.Errorf("%v depends on the order of the endpoints", algorithm)
		}
		const leaving = 4
		var moved int
		for key, owner := range owners(algorithm, slices.Delete(slices.Clone(endpoints), leaving, leaving+1)) {
			if owner != before[key] && before[key] != endpoints[leaving].Address {
				moved++
			}
		}
		if moved > mostMoved {
			t.Errorf("%v moved %d keys of other endpoints when one left", algorithm, moved)
		}
	}
}
