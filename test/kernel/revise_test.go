package kernel

import (
	"errors"
	"fmt"
	stdmaps "maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/loader"
	"shunt/maps"
)

// frontends are changes, in which a nil one is gone.
type frontends = map[plan.FrontendKey]*plan.Frontend

// revised returns a revision that shares all the others with the last.
func revised(last *plan.Revision, changes frontends) *plan.Revision {
	next, all := *last, last.Frontends.Edit()
	for key, f := range changes {
		if f == nil {
			all.Delete(key)
		} else {
			all.Set(key, f)
		}
	}
	next.Frontends = all.Done()
	return &next
}

func sparedKey(address netip.AddrPort) plan.FrontendKey {
	return plan.FrontendKey{Transport: model.TCP, Prefix: netip.PrefixFrom(address.Addr(), address.Addr().BitLen()), Port: address.Port()}
}

// spare gives all the addresses to one service, so that they share a counter.
func spare(service string, addresses ...netip.AddrPort) frontends {
	changes := frontends{}
	for _, address := range addresses {
		key := sparedKey(address)
		changes[key] = &plan.Frontend{Key: key, Service: service, Spared: true, Rules: []*plan.L4Rule{{Name: service, Verdict: plan.Passthrough}}}
	}
	return changes
}

func release(address netip.AddrPort) frontends { return frontends{sparedKey(address): nil} }

func everywhere() []service {
	return []service{
		serviceIn(subnets("0.0.0.0/0")[0], 80, to(endpoint(0))).only(model.TCP),
		serviceIn(subnets("::/0")[0], 80, to(endpoint6(0))).only(model.TCP),
	}
}

func TestRevisionsAddUpToAWholePlan(t *testing.T) {
	n := start(t, loader.Options{Limits: loader.Limits{Ports: 16, Rules: 16, Endpoints: 16}})
	serve(t, endpoint(0), endpoint6(0), vip, vip6, second)
	sum := plan.RevisionOf(planOf(everywhere()...))
	check(t, n.tables.Revise(sum, nil))
	scratch := prepare(t, n.opts)
	// Many times what the tables hold passes through them.
	for range 10 {
		for _, changes := range []frontends{
			spare("web", vip, vip6), spare("db", second), spare("web", vip), release(vip), release(vip), spare("other", vip6), release(second), release(vip6),
		} {
			sum = revised(sum, changes)
			check(t, n.tables.Revise(sum, nil))
			for address, steered := range map[netip.AddrPort]netip.AddrPort{vip: endpoint(0), second: endpoint(0), vip6: endpoint6(0)} {
				if sum.Frontends.Get(sparedKey(address)) != nil {
					steered = address
				}
				equal(t, "backend", lands(t, tcp, address), steered)
			}
			whole := sum.Plan()
			check(t, scratch.tables.Apply(whole, nil))
			if sum.Frontends.Get(sparedKey(vip6)) != nil {
				equal(t, "it is counted", n.counts()[sum.Frontends.Get(sparedKey(vip6)).Service+" passthrough"] > 0, true)
			}
			if sum.Frontends.Get(sparedKey(vip)) == nil && sum.Frontends.Get(sparedKey(second)) != nil {
				equal(t, "what the whole plan still has to write", n.writes(func() { check(t, n.tables.Apply(whole, nil)) }), 0)
			}
		}
	}
	eventually(t, "the tables hold what a whole plan leaves", func() bool {
		used := n.used()
		stdmaps.DeleteFunc(used, func(table string, _ int) bool {
			return table == "workloads" || table == "labels" || table == "networks"
		})
		for table, count := range used {
			if scratch.used()[table] != count {
				return false
			}
		}
		return true
	})
}

func TestARevisionCostsWhatChanged(t *testing.T) {
	n := prepare(t, loader.Options{Limits: loader.Limits{Ports: 104, Rules: 256, Endpoints: 16}})
	last := revised(plan.RevisionOf(planOf(append(everywhere(), serviceAt(second, to(endpoint(1))).only(model.TCP))...)), spare("many", endpoints(100)...))
	check(t, n.tables.Revise(last, nil))
	last = revised(last, spare("web", vip))
	equal(t, "a key, a head and an action", n.writes(func() { check(t, n.tables.Revise(last, nil)) }), 3)

	before := n.used()
	err := n.tables.Revise(revised(last, spare("web", vip6)), func() { t.Error("it was about to take effect") })
	equal(t, "one too many is refused", errors.As(err, new(*maps.LimitError)), true)
	equal(t, "the tables are as they were", stdmaps.Equal(n.used(), before), true)

	equal(t, "a key less", n.writes(func() { check(t, n.tables.Revise(revised(last, release(vip)), nil)) }), 1)
}

// Ports share clusters and counters, and each revision changes some of either. The tables are so small that many do not fit.
func TestSharedEntriesLastAsLongAsSomePortUsesThem(t *testing.T) {
	n := start(t, loader.Options{Limits: loader.Limits{Ports: 8, Rules: 16, Endpoints: 12}})
	all, random := serveEndpoints(t, 8), rand.New(rand.NewPCG(1, 2))
	ids := []plan.ClusterID{"a", "b", "c", "d"}
	anyCluster := func(id plan.ClusterID) *plan.Cluster {
		return named(id, cluster(all[random.IntN(6):][:1+random.IntN(3)]...))
	}
	first := planOf()
	for _, id := range ids {
		first.Clusters[id] = anyCluster(id)
	}
	last, refused := plan.RevisionOf(first), 0
	for range 100 {
		changes := frontends{}
		for range random.IntN(4) {
			key := sparedKey(netip.AddrPortFrom(endpoint(100+random.IntN(6)).Addr(), 80))
			if changes[key] = nil; random.IntN(4) > 0 {
				rule := &plan.L4Rule{Name: fmt.Sprint(random.IntN(3)), Verdict: plan.Balance}
				for range 1 + random.IntN(2) {
					rule.Targets = append(rule.Targets, plan.Target{Cluster: ids[random.IntN(len(ids))], Weight: 1})
				}
				changes[key] = &plan.Frontend{Key: key, Rules: []*plan.L4Rule{rule}}
			}
		}
		next := revised(last, changes)
		for range random.IntN(3) {
			next = next.WithClusters([]*plan.Cluster{anyCluster(ids[random.IntN(len(ids))])})
		}
		if err := n.tables.Revise(next, nil); errors.As(err, new(*maps.LimitError)) {
			refused++
		} else {
			check(t, err)
			last = next
		}
		for key, f := range last.Frontends.All() {
			rule := f.Rules[0]
			counted := n.counts()[rule.Name+" steered"]
			backend := lands(t, tcp, netip.AddrPortFrom(key.Prefix.Addr(), key.Port))
			equal(t, fmt.Sprint("whether ", key, " leads to ", backend), slices.ContainsFunc(rule.Targets, func(target plan.Target) bool {
				return slices.ContainsFunc(last.Clusters.Get(target.Cluster).Endpoints, func(e plan.Endpoint) bool { return e.Address == backend })
			}), true)
			equal(t, "its rule's count", n.counts()[rule.Name+" steered"], counted+1)
		}
	}
	equal(t, fmt.Sprint("whether ", refused, " refusals are some and not most"), refused > 0 && refused < 50, true)
	n.apply()
	eventually(t, "nothing is left", func() bool {
		return !slices.ContainsFunc(n.tables.Usage(), func(u maps.Usage) bool { return u.Used > 0 })
	})
}

func TestAPlanCanBeEditedAndAppliedAgain(t *testing.T) {
	n := start(t, loader.Options{})
	all := serveEndpoints(t, 2)
	p, other := planOf(serviceAt(vip, to(all[0])).only(model.TCP)), cluster(all[1])
	check(t, n.tables.Apply(p, nil))
	rule := p.Frontends[0].Rules[0]
	rule.Name, rule.Targets[0].Cluster, p.Clusters[other.ID] = "edited", other.ID, other
	check(t, n.tables.Apply(p, nil))
	equal(t, "backend", lands(t, tcp, vip), all[1])
	equal(t, "verdicts", n.counts()["edited steered"], 1)
}
