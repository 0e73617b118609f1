package kernel

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/loader"
)

// tally counts where some new sockets land.
func tally(t *testing.T, m mode, address netip.AddrPort, sockets int) map[netip.AddrPort]int {
	t.Helper()
	counts := map[netip.AddrPort]int{}
	for range sockets {
		counts[lands(t, m, address)]++
	}
	return counts
}

// checkShare allows six standard deviations.
func checkShare(t *testing.T, got, of int, share float64) {
	t.Helper()
	if want := float64(of) * share; math.Abs(float64(got)-want) > 6*math.Sqrt(want*(1-share)) {
		t.Errorf("got %d of %d, want about %.0f", got, of, want)
	}
}

func weighted(algorithm model.Algorithm, weights ...uint32) *plan.Cluster {
	c := cluster(endpoints(len(weights))...)
	c.KernelAlgorithm = algorithm
	for i, weight := range weights {
		c.Endpoints[i].Weight = weight
	}
	return c
}

func TestWeightsBetweenDestinations(t *testing.T) {
	n := start(t, loader.Options{})
	all := serveEndpoints(t, 6)
	r := balances(cluster(all[0]), cluster(all[1:5]...), cluster(all[5]))
	r.Targets[0].Weight, r.Targets[1].Weight, r.Targets[2].Weight = 70, 10, 20
	n.apply(serviceAt(vip, r).only(model.UDP))
	const sockets = 4000
	counts := tally(t, udp, vip, sockets)

	draws, err := n.tables.Draws()
	check(t, err)
	equal(t, "destinations", len(draws), 3)
	for i, c := range r.clusters {
		got := 0
		for _, e := range c.Endpoints {
			got += counts[e.Address]
		}
		share := float64(r.Targets[i].Weight) / 100
		checkShare(t, got, sockets, share)
		equal(t, "destination", draws[i].Destination, c.ID)
		equal(t, "share", draws[i].Share, share)
		equal(t, "draws", draws[i].Count, uint64(got))
	}
}

func TestRoundRobinIsExact(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 7)
	for _, weights := range [][]uint32{{1, 1, 1, 1, 1, 1, 1}, {1, 2}, {30, 10, 60}, {97, 1, 1, 2}} {
		n.apply(serviceAt(vip, balances(weighted(model.RoundRobin, weights...))))
		round := 0
		for _, weight := range weights {
			round += int(weight)
		}
		for _, m := range []mode{tcp, udp} {
			counts := tally(t, m, vip, round)
			for i, weight := range weights {
				equal(t, "the turns of "+endpoint(i).String(), counts[endpoint(i)], int(weight))
			}
		}
	}
}

func TestRandom(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 2)
	n.apply(serviceAt(vip, balances(weighted(model.Random, 1, 3))))
	const pairs = 1500
	first, both := 0, 0
	for range pairs {
		count := tally(t, udp, vip, 2)[endpoint(0)]
		first, both = first+count, both+count/2
	}
	checkShare(t, first, 2*pairs, 0.25)
	checkShare(t, both, pairs, 0.25*0.25) // Taking turns would make this 0.
}

func TestOnlyTheFirstTierServes(t *testing.T) {
	n := start(t, loader.Options{})
	c := cluster(serveEndpoints(t, 3)...)
	c.Endpoints[2].Priority = 1
	n.apply(serviceAt(vip, balances(c)))
	equal(t, "connections to the second tier", tally(t, tcp, vip, 6)[endpoint(2)], 0)
	c.Endpoints = c.Endpoints[2:]
	n.update(c)
	equal(t, "with the first tier gone", lands(t, tcp, vip), endpoint(2))
}

func TestLeastConnections(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 3)
	n.apply(serviceAt(vip, balances(weighted(model.LeastRequest, 1, 1, 2))))
	held := map[netip.AddrPort][]*socket{}
	hold := func() netip.AddrPort {
		s := open(t, ipv4, tcp)
		backend := s.lands(t, vip)
		held[backend] = append(held[backend], s)
		return backend
	}
	for range 20 {
		hold()
	}
	for i, want := range []int{5, 5, 10} {
		equal(t, "the connections of "+endpoint(i).String(), len(held[endpoint(i)]), want)
	}
	for _, s := range held[endpoint(1)] {
		s.close()
	}
	for range 5 {
		equal(t, "while one is idle", hold(), endpoint(1))
	}
}

func TestSourceHash(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 5)
	const callers = 250
	place := func() (backends [callers]netip.AddrPort) {
		for i := range backends {
			s := open(t, []family{ipv4, mapped}[rand.N(2)], []mode{tcp, udp, sendto}[rand.N(3)])
			check(t, s.bind(netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 2, 0, byte(i)}), 0)))
			backends[i] = s.lands(t, vip)
			s.close()
		}
		return backends
	}
	c := weighted(model.RingHash, 1, 1, 1, 1, 1)
	n.apply(serviceAt(vip, balances(c)))
	before := place()
	for _, e := range c.Endpoints {
		equal(t, e.Address.String()+" has callers", slices.Contains(before[:], e.Address), true)
	}

	next := n.successor()
	slices.Reverse(c.Endpoints)
	next.apply(serviceAt(vip, balances(c)))
	next.activate()
	equal(t, "the places under another daemon", place(), before)

	gone := c.Endpoints[0].Address
	c.Endpoints = c.Endpoints[1:]
	next.update(c)
	for i, backend := range place() {
		equal(t, "a caller has moved", backend != before[i], before[i] == gone)
	}
}
