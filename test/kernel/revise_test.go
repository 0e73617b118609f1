package kernel

import (
	"errors"
	stdmaps "maps"
	"net/netip"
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

func TestAClusterLastsAsLongAsSomePortLeadsToIt(t *testing.T) {
	n := start(t, loader.Options{Limits: loader.Limits{Ports: 4, Rules: 16, Endpoints: 16}})
	serve(t, endpoint(0), endpoint(1))
	shared := cluster(endpoint(0))
	rule := decides("shared", plan.Balance, shared)
	both := plan.RevisionOf(planOf(serviceAt(vip, rule).only(model.TCP), serviceAt(second, rule).only(model.TCP)))
	for range 10 {
		check(t, n.tables.Revise(both, nil))
		equal(t, "the first backend", lands(t, tcp, vip), endpoint(0))
		one := revised(both, release(vip)).WithClusters([]*plan.Cluster{named(shared.ID, cluster(endpoint(1)))})
		check(t, n.tables.Revise(one, nil))
		equal(t, "the backend of the port that stays", lands(t, tcp, second), endpoint(1))
		check(t, n.tables.Revise(revised(one, release(second)), nil))
	}
	eventually(t, "nothing is left", func() bool { return n.used()["endpoints"]+n.used()["ports"]+n.used()["rules"] == 0 })
}
