package kernel

import (
	"errors"
	"fmt"
	stdmaps "maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/loader"
	"shunt/maps"
)

// underLoad calls change some times, while other goroutines call probe without pause. No probe may fail.
func underLoad(t *testing.T, changes int, probe func() error, change func(i int)) {
	t.Helper()
	var probes atomic.Int64
	var stop atomic.Bool
	var probers sync.WaitGroup
	defer func() {
		stop.Store(true)
		probers.Wait()
		t.Logf("%d probes during %d changes", probes.Load(), changes)
	}()
	progress := make(chan struct{}, 1)
	failed := make(chan struct{}, 2)
	for range cap(failed) {
		probers.Go(func() {
			for !stop.Load() {
				if err := probe(); err != nil {
					t.Error(err)
					failed <- struct{}{}
					return
				}
				probes.Add(1)
				select {
				case progress <- struct{}{}:
				default:
				}
			}
		})
	}
	for i := range changes {
		select {
		case <-progress:
			change(i)
		case <-failed:
			return
		}
	}
}

// reachesOneOf is a probe that takes turns with the modes.
func reachesOneOf(address netip.AddrPort, backends ...netip.AddrPort) func() error {
	var turn atomic.Uint32
	return func() error {
		// Few are TCP, so that the sockets in TIME_WAIT cannot use up the ports.
		m := []mode{tcp, udp, sendto, udp, sendto, udp, sendto, udp}[turn.Add(1)%8]
		backend, err := reachOnce(m, address)
		if err != nil || !slices.Contains(backends, backend) {
			return fmt.Errorf("%s to %s reached %s: %w", m, address, backend, err)
		}
		return nil
	}
}

// Each configuration sends this caller to one endpoint. Any mixture of two sends it to a trap, or refuses it.
func TestUpdatesAreAtomic(t *testing.T) {
	n := start(t, loader.Options{Limits: loader.Limits{Ports: 64, Rules: 1024, Endpoints: 64}})
	all := serveEndpoints(t, 3)
	trap := all[2]
	configuration := func(i int) service {
		used, unused := plan.ClusterID("even"), plan.ClusterID("odd")
		if i%2 == 1 {
			used, unused = unused, used
		}
		miss := balances(named(unused, cluster(trap)))
		miss.Source.Namespace = "elsewhere"
		hit := balances(named(used, cluster(all[i%2])))
		hit.Source = caller.Source()
		return serviceAt(vip, append(slices.Repeat([]rule{miss}, 1+i%40), hit, to(trap))...)
	}
	n.apply(configuration(0))
	underLoad(t, 1000, reachesOneOf(vip, all[:2]...), func(i int) { n.apply(configuration(i + 1)) })
}

func TestEndpointUpdatesAreAtomic(t *testing.T) {
	n := start(t, loader.Options{Limits: loader.Limits{Ports: 64, Rules: 64, Endpoints: 256}})
	all := serveEndpoints(t, 8)
	n.apply(serviceAt(vip, balances(named("pool", cluster(all[0])))))
	underLoad(t, 1000, reachesOneOf(vip, all...), func(i int) { n.update(named("pool", cluster(all[i%3:3+i%6]...))) })
}

func TestAddressStaysSteeredWhileItsPrefixChanges(t *testing.T) {
	n := start(t, loader.Options{})
	r := to(serveEndpoints(t, 1)...)
	steps := [][]int{{16}, {16, 24}, {16}, {32}, {24}, {8, 24, 32}, {8}, {28}}
	change := func(i int) {
		var services []service
		for _, bits := range steps[i%len(steps)] {
			services = append(services, serviceIn(netip.PrefixFrom(vip.Addr(), bits).Masked(), vip.Port(), r))
		}
		n.apply(services...)
	}
	change(0)
	underLoad(t, 12*len(steps), reachesOneOf(vip, endpoint(0)), change)
}

func TestConfigurationThatDoesNotFit(t *testing.T) {
	n := start(t, loader.Options{Limits: loader.Limits{Ports: 8, Rules: 16, Endpoints: 32}})
	serveEndpoints(t, 2)
	n.apply(serviceAt(vip, to(endpoint(0))))
	before := n.used()
	for limit, extra := range map[string][]service{
		"--max-ports, which is 8":      manyServices(5),
		"--max-rules, which is 16":     {serviceAt(second, slices.Repeat([]rule{to(endpoint(1))}, 17)...)},
		"--max-endpoints, which is 32": {serviceAt(second, to(endpoints(33)...))},
	} {
		err := n.tables.Apply(planOf(append([]service{serviceAt(vip, to(endpoint(1)))}, extra...)...), func() { t.Error("it was about to take effect") })
		if !errors.As(err, new(*maps.LimitError)) || !strings.Contains(err.Error(), limit) {
			t.Errorf("got %v, want an error that names %s", err, limit)
		}
	}
	err := n.tables.UpdateClusters([]*plan.Cluster{named(cluster(endpoint(0)).ID, cluster(endpoints(33)...))})
	equal(t, "too many endpoints are refused", errors.As(err, new(*maps.LimitError)), true)
	equal(t, "backend", lands(t, tcp, vip), endpoint(0))
	if after := n.used(); !stdmaps.Equal(after, before) {
		t.Errorf("the tables hold %v, and held %v", after, before)
	}
}

func TestLimitsAreChecked(t *testing.T) {
	opts := prepare(t, loader.Options{}).opts
	for _, opts.Limits.Rules = range []int{0, 1<<24 + 1} {
		if _, err := loader.Load(opts); err == nil || !strings.Contains(err.Error(), "--max-rules") {
			t.Errorf("with room for %d rules: %v", opts.Limits.Rules, err)
		}
	}
}

func TestRulesTakeEffectAfterTheCallback(t *testing.T) {
	n := start(t, loader.Options{})
	serve(t, endpoint(0), endpoint(1), second)
	wide := serviceIn(subnets("10.96.7.0/24")[0], 80, to(endpoint(0)))
	n.apply(serviceAt(vip, to(endpoint(0))), serviceAt(second, to(endpoint(0))), wide)
	n.apply(serviceAt(vip, to(endpoint(0))), wide)
	eventually(t, "the slots are free", func() bool { return n.used()["ports"] == 4 })

	narrow, next := at("10.96.7.1:80"), to(endpoint(1))
	var got [3]netip.AddrPort
	look := func() { got = [3]netip.AddrPort{lands(t, tcp, vip), lands(t, tcp, second), lands(t, tcp, narrow)} }
	check(t, n.tables.Apply(planOf(serviceAt(vip, next), serviceAt(second, next), wide, serviceIn(subnets("10.96.7.0/28")[0], 80, next)), look))
	equal(t, "in the callback", got, [3]netip.AddrPort{endpoint(0), second, endpoint(0)})
	look()
	equal(t, "afterwards", got, [3]netip.AddrPort{endpoint(1), endpoint(1), endpoint(1)})
}

// manyServices have two endpoints and one condition each.
func manyServices(count int) (services []service) {
	for i := range count {
		r := balances(named(plan.ClusterID(fmt.Sprint(i)), cluster(endpoint(2*i), endpoint(2*i+1))))
		r.Source.Namespace = fmt.Sprint(i)
		services = append(services, serviceAt(netip.AddrPortFrom(second.Addr(), uint16(1000+i)), r))
	}
	return services
}

// contents returns every entry of the rule tables, by table and key.
func (n *node) contents() map[string]string {
	all := map[string]string{}
	for i, m := range []*ebpf.Map{n.Addresses, n.Ranges, n.Heads, n.Tests, n.Actions, n.Targets, n.Clusters, n.Pools, n.Endpoints} {
		var key, value []byte
		entries := m.Iterate()
		for entries.Next(&key, &value) {
			all[fmt.Sprintf("%d %x", i, key)] = string(value)
		}
		check(n.t, entries.Err())
	}
	return all
}

// writes counts the entries that a change alters. An update writes only under free indexes, so none hides.
func (n *node) writes(change func()) (count int) {
	before := n.contents()
	change()
	for key, value := range n.contents() {
		if before[key] != value {
			count++
		}
		delete(before, key)
	}
	return count + len(before)
}

func TestUpdateCostsWhatChanged(t *testing.T) {
	for _, size := range []int{2, 100} {
		t.Run(fmt.Sprint(size, " services"), func(t *testing.T) {
			n := prepare(t, loader.Options{Limits: loader.Limits{Ports: 256, Rules: 256, Endpoints: 256}})
			services := manyServices(size + 1)
			n.apply(services[:size]...)
			equal(t, "no change", n.writes(func() { n.apply(manyServices(size)...) }), 0)
			// For each of two transports a key, a head, a test, an action and a target; then a cluster, a pool and two endpoints.
			equal(t, "a new service", n.writes(func() { n.apply(services...) }), 2*5+4)
			c := services[0].rules[0].clusters[0]
			c.Endpoints[0].Address = endpoint(999)
			equal(t, "a new endpoint", n.writes(func() { n.update(c) }), 4)
			services[1].rules[0].Source.Namespace = "other"
			equal(t, "a new condition", n.writes(func() { n.apply(services...) }), 2*4)
			equal(t, "a service less", n.writes(func() { n.apply(services[1:]...) }), 2)
		})
	}
}

func TestTablesReturnToBaseline(t *testing.T) {
	n := prepare(t, loader.Options{Limits: loader.Limits{Ports: 128, Rules: 128, Endpoints: 128}})
	baseline := n.used()
	// Many times what the tables hold passes through them.
	for i := range 100 {
		services := manyServices(40)[i%20:][:1+i%17]
		n.apply(append(services, serviceIn(netip.PrefixFrom(vip.Addr(), 8+i%24).Masked(), 80, to(endpoint(i))))...)
		id := services[0].rules[0].clusters[0].ID
		n.update(named(id, cluster(endpoints(3)...)), named(id, cluster(endpoints(4)...)))
	}
	n.apply()
	eventually(t, "the tables are empty", func() bool { return stdmaps.Equal(n.used(), baseline) })
	for _, m := range []*ebpf.Map{n.Addresses, n.Ranges} {
		key, err := m.NextKeyBytes(nil)
		check(t, err)
		equal(t, "a key is left", key != nil, false)
	}
	n.tables.Close()
	equal(t, "closed tables refuse a change", n.tables.Apply(planOf(manyServices(1)...), nil) != nil, true)
}

// A new hash map has memory for only a few elements, which some kernels are slow to add to.
func TestManyKeysInOneUpdate(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 1)
	const count = 500
	var services []service
	many := model.Caller{Labels: model.Labels{}}
	for i := range uint16(count) {
		services = append(services, serviceAt(netip.AddrPortFrom(vip.Addr(), i+1), to(endpoint(0))))
		many.Labels[fmt.Sprint(i)] = ""
	}
	n.apply(services...)
	n.become(many)
	equal(t, "backend", lands(t, tcp, netip.AddrPortFrom(vip.Addr(), count)), endpoint(0))
}
