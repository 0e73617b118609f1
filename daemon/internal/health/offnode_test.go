package health

import (
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/daemon/admin"
	"shunt/daemon/workload/pods"
	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
)

func TestATenantsCheckStaysOffTheNode(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	other := sandboxtest.Netns(t)
	node, elsewhere := netip.MustParsePrefix("192.168.7.1/24"), netip.MustParsePrefix("192.168.7.2/24")
	must(sandbox.Join(sandbox.End{Device: "uplink", Addresses: []netip.Prefix{node}},
		sandbox.End{Netns: other, Device: "uplink", Addresses: []netip.Prefix{elsewhere}}))
	t.Cleanup(func() { must(netlink.LinkDel(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "uplink"}})) })

	listener, err := net.Listen("tcp", node.Addr().String()+":0")
	must(err)
	defer listener.Close()
	var reached atomic.Int32
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			reached.Add(1)
			conn.Close()
		}
	}()
	own := addressOf(listener)
	// The listener answers nothing, so a check that is sent fails.
	of := func(namespace string, to netip.AddrPort) *plan.Cluster {
		c := cluster("in-"+namespace, model.HealthCheck{Kind: model.CheckHTTP, Interval: 10 * time.Millisecond, UnhealthyThreshold: 1 << 30}, to)
		c.Namespace = namespace
		return c
	}
	known := pods.New(pods.Options{})
	known.SetPod(pods.Pod{UID: "1", Namespace: "shop", Name: "web"})
	known.SetPod(pods.Pod{UID: "2", Namespace: "system", Name: "agent", HostNetwork: true})
	m := monitor(t, Options{Tenants: true, OnHostNetwork: known.OnHostNetwork})

	for _, to := range []netip.AddrPort{own, netip.MustParseAddrPort("10.9.8.7:80")} { // The last is local by a route alone.
		expect(t, find(m, of("shop", to)), model.Healthy, "node's own address")
	}
	if report := m.Report(); reached.Load() > 0 || report.Endpoints[admin.Unchecked] != 1 || report.Passed+report.Failed > 0 {
		t.Errorf("%d checks were sent, and the report is %+v", reached.Load(), report)
	}
	expect(t, find(m, of("shop", netip.AddrPortFrom(elsewhere.Addr(), 80))), model.Unhealthy, "connection refused")
	expect(t, find(m, of("", own)), model.Unhealthy, "")
	expect(t, find(m, of("system", own)), model.Unhealthy, "")
	expect(t, find(m, of("shop", own), of("system", own)), model.Healthy, "node's own address")

	find(m, of("shop", own))
	m.Refreshed()
	known.SetPod(pods.Pod{UID: "3", Namespace: "shop", Name: "edge", HostNetwork: true})
	await(t, m, model.Unhealthy)
	known.DeletePod("3")
	await(t, m, model.Healthy)
}
