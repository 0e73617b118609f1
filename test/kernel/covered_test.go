package kernel

import (
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/sandbox"
	"shunt/loader"
)

// coveredPod takes the tunnel on all ports but some, or on only those.
func coveredPod(others bool, ports ...uint16) *plan.Peer {
	p := &plan.Protection{Other: &plan.Inbound{Tunnel: others}, Ports: map[uint16]*plan.Inbound{}}
	for _, port := range ports {
		p.Ports[port] = &plan.Inbound{Tunnel: !others}
	}
	return &plan.Peer{Protection: p}
}

func TestCallsToCoveredPods(t *testing.T) {
	n := start(t, loader.Options{Identity: true, BypassProxy: true, Limits: loader.Limits{Ports: 16, Rules: 16, Endpoints: 8}})
	pod, pod6, own := endpoint(0).Addr(), endpoint6(0).Addr(), sandbox.Source4
	to := netip.AddrPortFrom
	// With no proxy, a call that is captured is refused.
	listening := map[netip.AddrPort]bool{}
	direct := func(address netip.AddrPort, want bool) {
		t.Helper()
		if !listening[address] {
			listener := open(t, familyOf(address), tcp)
			check(t, listener.bind(address))
			check(t, unix.Listen(listener.fd, 16))
			listening[address] = true
		}
		equal(t, "whether a call to "+address.String()+" is direct", open(t, familyOf(address), tcp).dial(address) == nil, want)
	}
	dialled := &plan.Cluster{ID: "dialled", KernelAlgorithm: model.OriginalDestination}
	rules := planOf(serviceAt(to(pod, 81), decides("passes", plan.Passthrough)), serviceAt(to(pod, 82), decides("headless", plan.Balance, dialled)),
		serviceAt(to(pod, 83), decides("picks it", plan.Balance, cluster(to(pod, 83)))), serviceAt(to(pod, 84), proxied))
	rules.Peers = plan.Peers{pod: coveredPod(true, 90), pod6: coveredPod(false, 90), own: coveredPod(true)}
	check(t, n.tables.Apply(rules, nil))
	for address, want := range map[netip.AddrPort]bool{
		to(pod, 80): false, to(pod, 81): false, to(pod, 82): false, to(pod, 83): true, to(pod, 84): false, to(pod, 90): true, to(pod, tunnelPort): true,
		to(pod6, 80): true, to(pod6, 90): false, to(own, 8080): true,
	} {
		direct(address, want)
	}

	rules.Peers = plan.Peers{pod: coveredPod(false, 90), own: coveredPod(true)}
	check(t, n.tables.Apply(rules, nil))
	direct(to(pod, 80), true)
	direct(to(pod6, 90), true)
	direct(to(pod, 90), false)
	rules.Peers = plan.Peers{pod6: coveredPod(true, 1, 2, 3, 4, 5, 6, 7, 8)}
	equal(t, "whether pods fit that need more entries than there are", n.tables.Apply(rules, func() { t.Error("the proxy was told") }) == nil, false)

	p := n.startProxy(t)
	check(t, open(t, ipv4, tcp).dial(to(pod, 90)))
	equal(t, "what the proxy is told", n.redirected(t, p, ipv4).Dialled, to(pod, 90))
	check(t, n.tables.Apply(planOf(), nil))
	s := open(t, ipv4, tcp)
	check(t, s.dial(to(pod, 90)))
	_, _, steered := n.state.Peer(s.fd)
	equal(t, "whether it is steered under a plan with no pods", steered, false)
}
