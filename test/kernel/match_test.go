package kernel

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/loader"
)

func TestEachCondition(t *testing.T) {
	n := start(t, loader.Options{})
	serve(t, endpoint(0), endpoint(1), endpoint6(0), endpoint6(1))
	// Each case gives the IPv4 and the IPv6 outcome.
	for name, c := range map[string]struct {
		when       plan.L4Rule
		hit4, hit6 bool
	}{
		"none":                  {plan.L4Rule{}, true, true},
		"namespace":             {plan.L4Rule{Source: model.Source{Namespace: "shop"}}, true, true},
		"other namespace":       {plan.L4Rule{Source: model.Source{Namespace: "web"}}, false, false},
		"labels":                {plan.L4Rule{Source: model.Source{Labels: caller.Labels}}, true, true},
		"one label of two":      {plan.L4Rule{Source: model.Source{Labels: model.Labels{"app": "web", "version": "v2"}}}, false, false},
		"label that is missing": {plan.L4Rule{Source: model.Source{Labels: model.Labels{"tier": ""}}}, false, false},
		"destination":           {plan.L4Rule{DestinationSubnets: subnets("10.97.0.0/16", "10.96.0.0/31")}, true, false},
		"IPv6 destination":      {plan.L4Rule{DestinationSubnets: subnets("10.96.0.2/31", "fd00:96::/127")}, false, true},
		"all of IPv4":           {plan.L4Rule{DestinationSubnets: subnets("0.0.0.0/0")}, true, false},
		"all of IPv6":           {plan.L4Rule{DestinationSubnets: subnets("::/0")}, false, true},
		"source":                {plan.L4Rule{SourceSubnets: subnets("10.255.255.0/24")}, true, false},
		"IPv6 source":           {plan.L4Rule{SourceSubnets: subnets("10.255.254.0/24", "fd00:ffff::1/128")}, false, true},
		"all but one condition": {plan.L4Rule{Source: caller.Source(), DestinationSubnets: subnets("10.96.0.0/16"), SourceSubnets: subnets("10.2.0.0/16")}, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			first := to(endpoint(0), endpoint6(0))
			first.Source, first.DestinationSubnets, first.SourceSubnets = c.when.Source, c.when.DestinationSubnets, c.when.SourceSubnets
			rest := to(endpoint(1), endpoint6(1))
			n.apply(serviceAt(vip, first, rest), serviceAt(vip6, first, rest))
			for _, m := range []mode{tcp, udp, sendto} {
				equal(t, "IPv4 matches", lands(t, m, vip) == endpoint(0), c.hit4)
				equal(t, "IPv6 matches", lands(t, m, vip6) == endpoint6(0), c.hit6)
			}
		})
	}
}

func TestLongestPrefixDecidesAlone(t *testing.T) {
	n := start(t, loader.Options{})
	serve(t, endpoint(0), endpoint(1), vip, second)
	elsewhere := to(endpoint(1))
	elsewhere.Source.Namespace = "elsewhere"
	n.apply(
		serviceIn(subnets("10.96.0.0/16")[0], 80, to(endpoint(0))), serviceIn(subnets("10.96.7.0/24")[0], 80, to(endpoint(1))),
		serviceAt(vip), serviceAt(second, elsewhere),
	)
	equal(t, "the wide range", lands(t, tcp, at("10.96.8.1:80")), endpoint(0))
	equal(t, "the narrow range", lands(t, tcp, at("10.96.7.1:80")), endpoint(1))
	equal(t, "an address with no rules", lands(t, tcp, vip), vip)
	equal(t, "an address whose rules all miss", lands(t, tcp, second), second)
}

func TestManyRules(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 1)
	const limit = 16384
	source := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{10, 2, byte(i >> 8), byte(i)}) }
	rules := make([]rule, limit+1)
	for i := range rules {
		rules[i] = decides(fmt.Sprint(i), plan.Balance, cluster(endpoint(0)))
		rules[i].SourceSubnets = []netip.Prefix{netip.PrefixFrom(source(i), 32)}
	}
	n.apply(serviceAt(vip, rules[:limit]...).only(model.TCP))

	err := n.tables.Apply(planOf(serviceAt(vip, rules...).only(model.TCP)), nil)
	if err == nil || !strings.Contains(err.Error(), "limit on conditions per port is 16384") {
		t.Fatalf("one condition too many: %v", err)
	}
	for _, i := range []int{0, 127, 128, 1023, 1024, limit - 1} {
		s := open(t, ipv4, tcp)
		check(t, s.bind(netip.AddrPortFrom(source(i), 0)))
		equal(t, "backend", s.lands(t, vip), endpoint(0))
		equal(t, fmt.Sprint("the count of rule ", i), n.counts()[fmt.Sprint(i, " steered")], 1)
	}
}

func TestCallerIsTheNearestEnrolledCgroup(t *testing.T) {
	n := start(t, loader.Options{})
	serve(t, vip, endpoint(0), endpoint(1))
	batch := to(endpoint(1))
	batch.Source.Namespace = "batch"
	n.apply(serviceAt(vip, batch, to(endpoint(0))))
	pod := child(t, n.cgroup, "pod")
	enter(t, child(t, pod, "container/init"))
	equal(t, "with only the top enrolled", lands(t, tcp, vip), endpoint(0))
	check(t, n.state.SetWorkload(idOf(t, pod), model.Caller{Namespace: "batch"}))
	equal(t, "with the pod enrolled", lands(t, tcp, vip), endpoint(1))
	check(t, n.state.Exempt(idOf(t, pod)))
	equal(t, "with the pod exempt", lands(t, tcp, vip), vip)
	check(t, n.state.RemoveWorkload(idOf(t, pod)))
	equal(t, "with the pod removed", lands(t, tcp, vip), endpoint(0))

	before := n.used()["labels"]
	n.state.Prune(func(uint64) bool { return true }, func(uint64) bool { return true })
	equal(t, "labels that no workload has", before-n.used()["labels"], 1)
	n.state.Prune(func(uint64) bool { return false }, func(uint64) bool { return false })
	equal(t, "with nothing enrolled", lands(t, tcp, vip), vip)
	used := n.used()
	equal(t, "entries", used["workloads"]+used["labels"]+used["networks"], 0)
}

func TestTheNearestWorkloadIsFoundAtAnyDepth(t *testing.T) {
	n := start(t, loader.Options{})
	const depth = 9
	all := serveEndpoints(t, depth)
	var rules []rule
	for i := range depth {
		rules = append(rules, to(all[i]))
		rules[i].Source.Namespace = fmt.Sprint(i)
	}
	n.apply(serviceAt(vip, rules...))
	for i, c := 0, n.cgroup; i < depth; i++ {
		check(t, n.state.SetWorkload(idOf(t, c), model.Caller{Namespace: fmt.Sprint(i)}))
		c = child(t, c, "below")
		enter(t, c)
		equal(t, "the backend from "+c.Path, lands(t, udp, vip), all[i])
	}
}
