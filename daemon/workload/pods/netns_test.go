package pods

import (
	"errors"
	"net/netip"
	"os/exec"
	"testing"

	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
)

var podV4, podV6 = netip.MustParseAddr("172.16.0.2"), netip.MustParseAddr("fc00::2")

// podNetwork returns a namespace with the pod's addresses, and its neighbour, which only has a route to them.
func podNetwork(t *testing.T) (pod, neighbour *sandbox.Netns) {
	pod, neighbour = sandboxtest.Netns(t), sandboxtest.Netns(t)
	must(t, sandbox.Join(
		sandbox.End{Netns: pod, Device: "eth0", Addresses: []netip.Prefix{netip.PrefixFrom(podV4, 24), netip.PrefixFrom(podV6, 64)}},
		sandbox.End{Netns: neighbour, Device: "eth0", Addresses: []netip.Prefix{netip.PrefixFrom(podV4.Next(), 24), netip.PrefixFrom(podV6.Next(), 64)}}))
	return pod, neighbour
}

// startProcess starts one in a new child of the cgroup. A nil namespace is the node's.
func startProcess(t *testing.T, top *sandbox.Cgroup, path string, ns *sandbox.Netns) (pid int, stop func()) {
	group, err := top.Child(path)
	must(t, err)
	cmd := exec.Command("sleep", "300")
	if ns == nil {
		must(t, group.Start(cmd))
	} else {
		must(t, ns.Do(func() error { return group.Start(cmd) }))
	}
	stop = func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	t.Cleanup(stop)
	return cmd.Process.Pid, stop
}

func isNetns(path string, ns *sandbox.Netns) bool { return sameFile(path, ns.Path()) }

func TestOnlyTheNamespaceWithThePodsAddressIsFound(t *testing.T) {
	top := sandboxtest.Cgroup(t)
	n := node{cgroupRoot: top.Path, proc: "/proc"}
	own, neighbour := podNetwork(t)
	startProcess(t, top, cgroupfsPod+"/a-on-the-node", nil)
	startProcess(t, top, cgroupfsPod+"/b-nested", sandboxtest.Netns(t))
	startProcess(t, top, cgroupfsPod+"/c-visiting", neighbour)

	find := func(addresses ...netip.Addr) (network, error) {
		return n.findNetwork(n.processes(top.Path+cgroupfsPod), nil, addresses)
	}
	for _, address := range []netip.Addr{podV4, podV6, sandbox.Source4} {
		if found, err := find(address); !errors.Is(err, errNoProcess) {
			t.Errorf("%s: with no process at home, found %+v, %v", address, found, err)
		}
	}
	startProcess(t, top, cgroupfsPod+"/d-app", own)
	if _, err := find(); !errors.Is(err, errNoAddress) {
		t.Errorf("with no address: %v", err)
	}
	for _, address := range []netip.Addr{podV4, podV6} {
		if found, err := find(address); err != nil || !isNetns(found.netns, own) {
			t.Errorf("%s: found %+v, %v", address, found, err)
		}
	}
}
