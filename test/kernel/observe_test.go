package kernel

import (
	"context"
	"errors"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/sandbox"
	"shunt/loader"
	"shunt/maps"
)

func TestCountersFollowTheirRule(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 2)
	n.apply(serviceAt(vip, to(endpoint(0))))
	tally(t, tcp, vip, 3)
	n.apply(serviceAt(vip, to(endpoint(1))))
	tally(t, tcp, vip, 2)
	counts, err := n.tables.Counts()
	check(t, err)
	equal(t, "counters", len(counts), 1)
	key := maps.RuleKey{Service: "10.96.0.1/32", Rule: "main", Port: 80, Transport: model.TCP}
	equal(t, "count", counts[0], maps.Count{RuleKey: key, Verdict: "steered", Count: 5})

	n.apply()
	eventually(t, "the counter is free", func() bool { return n.used()["counters"] == 0 })
	n.apply(serviceAt(vip, to(endpoint(0))))
	equal(t, "counters of a rule that is new", len(n.counts()), 0)
}

// watch returns the flows from now on, and a function that stops them.
func (n *node) watch() (<-chan maps.Flow, func()) {
	flows, ended := make(chan maps.Flow, 16), make(chan error)
	ctx, cancel := context.WithCancel(n.t.Context())
	go func() { ended <- n.tables.Watch(ctx, func(f maps.Flow) { flows <- f }) }()
	eventually(n.t, "the kernel records flows", n.watching)
	return flows, func() {
		cancel()
		check(n.t, <-ended)
	}
}

func (n *node) watching() bool {
	var flag uint32
	check(n.t, n.Watching.Get(&flag))
	return flag != 0
}

func TestFlows(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 1)
	n.apply(serviceAt(vip, to(endpoint(0))), serviceAt(vip6, decides("no", plan.Refuse)))
	for range 2 {
		lands(t, udp, vip) // Nobody is watching.
		flows, stop := n.watch()
		lands(t, tcp, vip)
		failsWith(t, open(t, ipv6, udp).dial(vip6), refusal(udp))
		eventually(t, "both flows are reported", func() bool { return len(flows) >= 2 })
		equal(t, "flow", <-flows, maps.Flow{
			RuleKey: maps.RuleKey{Service: "10.96.0.1/32", Rule: "main", Port: 80, Transport: model.TCP},
			Verdict: "steered", Workload: idOf(t, n.cgroup), Source: sandbox.Source4, Dialled: vip, Chosen: endpoint(0),
		})
		equal(t, "flow", <-flows, maps.Flow{
			RuleKey: maps.RuleKey{Service: "fd00:96::1/128", Rule: "no", Port: 80, Transport: model.UDP},
			Verdict: "refused", Workload: idOf(t, n.cgroup), Source: sandbox.Source6, Dialled: vip6, Chosen: vip6,
		})
		stop()
		equal(t, "the kernel still records", n.watching(), false)
	}
}

func TestFullRecordTableIsCounted(t *testing.T) {
	n := start(t, loader.Options{})
	n.apply(serviceAt(vip, to(serveEndpoints(t, 1)...)))
	cookies := make([]uint64, n.DatagramPeers.MaxEntries())
	for i := range cookies {
		cookies[i] = 1<<63 + uint64(i)
	}
	peers := make([]bpf.ShuntDatagramPeer, len(cookies))
	eventually(t, "the table is full", func() bool {
		written, err := n.DatagramPeers.BatchUpdate(cookies, peers[:len(cookies)], nil)
		if !errors.Is(err, unix.ENOMEM) { // Some kernels have memory for only a few in each tick.
			check(t, err)
		}
		cookies = cookies[written:]
		return len(cookies) == 0
	})
	equal(t, "backend", lands(t, udp, vip), endpoint(0))
	equal(t, "failures", n.tables.InsertFailures(), 1)
}
