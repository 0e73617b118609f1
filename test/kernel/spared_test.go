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

func sparedKey(address netip.AddrPort) plan.FrontendKey {
	return plan.FrontendKey{Transport: model.TCP, Prefix: netip.PrefixFrom(address.Addr(), address.Addr().BitLen()), Port: address.Port()}
}

// spare gives all the addresses to one service, so that they share a counter.
func spare(service string, addresses ...netip.AddrPort) plan.Spared {
	changes := plan.Spared{}
	for _, address := range addresses {
		key := sparedKey(address)
		changes[key] = &plan.Frontend{Key: key, Service: service, Spared: true, Rules: []*plan.L4Rule{{Name: service, Verdict: plan.Passthrough}}}
	}
	return changes
}

func release(address netip.AddrPort) plan.Spared { return plan.Spared{sparedKey(address): nil} }

func everywhere() []service {
	return []service{
		serviceIn(subnets("0.0.0.0/0")[0], 80, to(endpoint(0))).only(model.TCP),
		serviceIn(subnets("::/0")[0], 80, to(endpoint6(0))).only(model.TCP),
	}
}

func TestSparingAddsUpToAWholePlan(t *testing.T) {
	n := start(t, loader.Options{Limits: loader.Limits{Ports: 16, Rules: 16, Endpoints: 16}})
	serve(t, endpoint(0), endpoint6(0), vip, vip6, second)
	base, sum := planOf(everywhere()...), plan.Spared{}
	check(t, n.tables.Apply(base, nil))
	scratch := prepare(t, n.opts)
	// Many times what the tables hold passes through them.
	for range 10 {
		for _, changes := range []plan.Spared{
			spare("web", vip, vip6), spare("db", second), spare("web", vip), release(vip), release(vip), spare("other", vip6), release(second), release(vip6),
		} {
			check(t, n.tables.UpdateSpared(changes, nil))
			sum.Add(base, changes)
			for address, steered := range map[netip.AddrPort]netip.AddrPort{vip: endpoint(0), second: endpoint(0), vip6: endpoint6(0)} {
				if sum[sparedKey(address)] != nil {
					steered = address
				}
				equal(t, "backend", lands(t, tcp, address), steered)
			}
			whole := &plan.Plan{Clusters: base.Clusters, Frontends: sum.Frontends(base)}
			check(t, scratch.tables.Apply(whole, nil))
			if sum[sparedKey(vip6)] != nil {
				equal(t, "it is counted", n.counts()[sum[sparedKey(vip6)].Service+" passthrough"] > 0, true)
			}
			if sum[sparedKey(vip)] == nil && sum[sparedKey(second)] != nil {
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

func TestSparingCostsWhatChanged(t *testing.T) {
	n := prepare(t, loader.Options{Limits: loader.Limits{Ports: 104, Rules: 256, Endpoints: 16}})
	n.apply(append(everywhere(), serviceAt(second, to(endpoint(1))).only(model.TCP))...)
	check(t, n.tables.UpdateSpared(spare("many", endpoints(100)...), nil))
	equal(t, "a key, a head and an action", n.writes(func() { check(t, n.tables.UpdateSpared(spare("web", vip), nil)) }), 3)

	before := n.used()
	err := n.tables.UpdateSpared(spare("web", vip6), func() { t.Error("it was about to take effect") })
	equal(t, "one too many is refused", errors.As(err, new(*maps.LimitError)), true)
	equal(t, "a steered address is not released", n.tables.UpdateSpared(release(second), nil) != nil, true)
	equal(t, "the tables are as they were", stdmaps.Equal(n.used(), before), true)

	equal(t, "a key less", n.writes(func() { check(t, n.tables.UpdateSpared(release(vip), nil)) }), 1)
}
