package pods

import (
	"errors"
	"net/netip"
	"os"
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
func startProcess(t *testing.T, top *sandbox.Cgroup, path string, ns *sandbox.Netns) (stop func()) {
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
	return stop
}

func isNetns(path string, ns *sandbox.Netns) bool {
	a, errA := os.Stat(path)
	b, errB := os.Stat(ns.Path())
	return errA == nil && errB == nil && os.SameFile(a, b)
}

func TestOnlyTheNamespaceWithThePodsAddressIsFound(t *testing.T) {
	top := sandboxtest.Cgroup(t)
	n := node{cgroupRoot: top.Path, proc: "/proc"}
	own, neighbour := podNetwork(t)
	startProcess(t, top, cgroupfsPod+"/a-on-the-node", nil)
	startProcess(t, top, cgroupfsPod+"/b-nested", sandboxtest.Netns(t))
	startProcess(t, top, cgroupfsPod+"/c-visiting", neighbour)

	for address, want := range map[netip.Addr]error{podV4: errNoProcess, podV6: errNoProcess, sandbox.Source4: errNoProcess} {
		if _, path, err := n.locate(&Pod{UID: uid, Addresses: []netip.Addr{address}}, nil); !errors.Is(err, want) {
			t.Errorf("%s: with no process at home, found %q, %v", address, path, err)
		}
	}
	startProcess(t, top, cgroupfsPod+"/d-app", own)
	if _, _, err := n.locate(&Pod{UID: uid}, nil); !errors.Is(err, errNoAddress) {
		t.Errorf("with no address: %v", err)
	}
	for name, pod := range map[string]Pod{
		"IPv4":   {UID: uid, Addresses: []netip.Addr{podV4}},
		"IPv6":   {UID: uid, Addresses: []netip.Addr{podV6}},
		"static": {UID: "mirror", Annotations: map[string]string{mirrorAnnotation: uid}, Addresses: []netip.Addr{podV4}},
	} {
		if cgroup, path, err := n.locate(&pod, nil); err != nil || cgroup != top.Path+cgroupfsPod || !isNetns(path, own) {
			t.Errorf("%s: found %q, %q, %v", name, cgroup, path, err)
		}
	}
}
