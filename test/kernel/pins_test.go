package kernel

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"shunt/config/model"
	"shunt/internal/sandbox/sandboxtest"
	"shunt/loader"
	"shunt/maps"
)

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

func pinArray(t *testing.T, path string) {
	t.Helper()
	m, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	check(t, err)
	defer m.Close()
	check(t, os.MkdirAll(filepath.Dir(path), 0o700))
	check(t, m.Pin(path))
}

func mapID(t *testing.T, m *ebpf.Map) ebpf.MapID {
	t.Helper()
	info, err := m.Info()
	check(t, err)
	id, _ := info.ID()
	return id
}

func TestSteeringOutlivesTheDaemon(t *testing.T) {
	n := prepare(t, loader.Options{})
	equal(t, "adopted", n.Adopted(), false)
	n.activate()
	enter(t, n.cgroup)
	serveEndpoints(t, 2)
	batch := to(endpoint(1))
	batch.Source.Namespace = "batch"
	n.apply(serviceAt(vip, batch, to(endpoint(0))))
	n.exit()
	equal(t, "backend", lands(t, tcp, vip), endpoint(0))

	pinned, closeAll, err := loader.OpenState(n.opts.Pins)
	check(t, err)
	defer closeAll()
	check(t, maps.State{Maps: pinned}.SetWorkload(idOf(t, n.cgroup), model.Caller{Namespace: "batch"}))
	equal(t, "the backend of a workload that was enrolled meanwhile", lands(t, tcp, vip), endpoint(1))
}

func TestAdoptionLeavesNoGap(t *testing.T) {
	n := start(t, loader.Options{})
	all := serveEndpoints(t, 2)
	p := n.startProxy(t)
	n.apply(serviceAt(vip, to(all[0])), serviceAt(second, proxied))
	old := open(t, ipv4, udp)
	old.lands(t, vip)
	check(t, open(t, ipv4, tcp).dial(second))

	underLoad(t, 5, reachesOneOf(vip, all...), func(i int) {
		n.exit()
		n = n.successor()
		equal(t, "adopted", n.Adopted(), true)
		n.apply(serviceAt(vip, to(all[(i+1)%2])))
		equal(t, "before the swap", lands(t, tcp, vip), all[i%2])
		n.activate()
		equal(t, "after the swap", lands(t, tcp, vip), all[(i+1)%2])
	})
	equal(t, "getpeername of an older socket", old.peer(t), vip)
	equal(t, "an older record", n.redirected(t, p, ipv4).Dialled, second)
	equal(t, "programs", attached(t, n.cgroup), hooks)
}

func TestReclaimAfterASuccessorFails(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 2)
	n.apply(serviceAt(vip, to(endpoint(0))))
	next, other := n.successor(), sandboxtest.Cgroup(t)
	next.apply(serviceAt(vip, to(endpoint(1))))
	check(t, errors.Join(next.Steer(idOf(t, n.cgroup), n.cgroup.Path), next.Steer(idOf(t, other), other.Path)))
	next.exit()
	equal(t, "under the successor", lands(t, tcp, vip), endpoint(1))
	check(t, n.Reclaim())
	equal(t, "backend", lands(t, tcp, vip), endpoint(0))
	equal(t, "programs that only the successor attached", attached(t, other), 0)
}

func TestStateOfAnotherLayout(t *testing.T) {
	n := start(t, loader.Options{})
	all := serveEndpoints(t, 2)
	mine := func(i int) service {
		r := to(all[i])
		r.Source = caller.Source()
		return serviceAt(vip, r)
	}
	n.apply(mine(0))
	old := open(t, ipv4, tcp)
	old.lands(t, vip)
	peers, traits := mapID(t, n.Peers), mapID(t, n.Traits)
	n.exit()

	// That version had another shape of one map, and a map and a hook that this one has not.
	current, other := filepath.Join(n.opts.Pins, "v1"), filepath.Join(n.opts.Pins, "v0")
	retiredHook := filepath.Join(n.opts.Pins, "links", fmt.Sprint(idOf(t, n.cgroup)), "bind4")
	check(t, errors.Join(os.Rename(current, other), os.Remove(filepath.Join(other, "traits"))))
	for _, path := range []string{filepath.Join(other, "traits"), filepath.Join(other, "retired"), retiredHook} {
		pinArray(t, path)
	}

	underLoad(t, 1, reachesOneOf(vip, all...), func(int) {
		n = n.successor()
		n.apply(mine(1))
		n.activate()
	})
	equal(t, "backend", lands(t, tcp, vip), all[1])
	equal(t, "getpeername of an older socket", old.peer(t), vip)
	equal(t, "the other layout is left", exists(other) || exists(retiredHook), false)
	next := n.successor()
	equal(t, "the map that was migrated", mapID(t, next.Peers), peers)
	equal(t, "the map that was replaced", mapID(t, next.Traits), mapID(t, n.Traits))
	equal(t, "it is the old one", mapID(t, next.Traits) == traits, false)
}

func TestRemoveLeavesNothing(t *testing.T) {
	n := start(t, loader.Options{})
	serve(t, vip, endpoint(0))
	n.apply(serviceAt(vip, to(endpoint(0))))
	equal(t, "backend", lands(t, tcp, vip), endpoint(0))
	ids := []ebpf.MapID{mapID(t, n.Workloads), mapID(t, n.Peers), mapID(t, n.Heads), mapID(t, n.Endpoints)}
	n.exit()

	check(t, loader.Remove(n.opts.Pins, true))
	equal(t, "backend", lands(t, tcp, vip), vip)
	equal(t, "programs", attached(t, n.cgroup), 0)
	equal(t, "the folder is left", exists(n.opts.Pins), false)
	eventually(t, "the kernel has freed the maps", func() bool {
		return !slices.ContainsFunc(ids, func(id ebpf.MapID) bool {
			m, err := ebpf.NewMapFromID(id)
			_ = m.Close()
			return !errors.Is(err, fs.ErrNotExist)
		})
	})
}

func TestRemoveSparesWhatIsNotShunts(t *testing.T) {
	n := prepare(t, loader.Options{})
	n.activate()
	others := []string{filepath.Join(n.opts.Pins, "other"), filepath.Join(n.opts.Pins, "links", "other")}
	for _, path := range others {
		pinArray(t, path)
	}
	ordinary := t.TempDir()
	others = append(others, filepath.Join(ordinary, "links", "1"), filepath.Join(ordinary, "v1"))
	check(t, errors.Join(os.MkdirAll(others[2], 0o700), os.Mkdir(others[3], 0o700)))

	check(t, errors.Join(loader.Remove(n.opts.Pins, false), loader.Remove(ordinary, true)))
	equal(t, "programs", attached(t, n.cgroup), 0)
	for _, path := range others {
		equal(t, path+" is left", exists(path), true)
	}
}
