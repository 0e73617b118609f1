package kernel

import (
	"context"
	"errors"
	"fmt"
	stdmaps "maps"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
	"shunt/loader"
	"shunt/maps"
)

var tiny = loader.Limits{Ports: 16, Rules: 16, Endpoints: 16}

// meddler runs something of the test's in each growth.
type meddler struct {
	*node
	// around stands for the swap.
	around func(swap func() error) error
	// probe, if it is set, runs over and over from before the tables are copied until their counts are settled.
	probe func() error
}

func (m meddler) Enlarge(sizes bpf.Sizes, move func(*bpf.ShuntMaps, func() error) error) error {
	return m.Programs.Enlarge(sizes, func(larger *bpf.ShuntMaps, swap func() error) (err error) {
		run := func(int) { err = move(larger, func() error { return m.around(swap) }) }
		if m.probe == nil {
			run(0)
		} else {
			underLoad(m.t, 1, m.probe, run)
		}
		return err
	})
}

// meddle replaces the node's tables, which must still be empty. It returns the failures of growths ahead of need.
func (n *node) meddle(probe func() error, around func(swap func() error) error) <-chan error {
	failures := make(chan error, 16)
	n.tables.Close()
	var err error
	n.tables, err = maps.NewGrowing(&n.ShuntObjects, meddler{n, around, probe}, func(err error) { failures <- err })
	check(n.t, err)
	return failures
}

func (n *node) drawn() (total uint64) {
	draws, err := n.tables.Draws()
	check(n.t, err)
	for _, d := range draws {
		total += d.Count
	}
	return total
}

func TestGrowthLosesNoCount(t *testing.T) {
	n := start(t, loader.Options{Start: tiny})
	all := serveEndpoints(t, 2)
	var made, flows atomic.Uint64
	probe := func() error {
		made.Add(1)
		backend, err := reachOnce([]mode{tcp, udp, udp, udp}[made.Load()%4], vip)
		if err != nil || backend != all[0] && backend != all[1] {
			return fmt.Errorf("reached %s: %w", backend, err)
		}
		return nil
	}
	bounded := func() error {
		// The watcher waits while the tables move, and its buffer holds only so many flows.
		if made.Load() >= 1000 {
			time.Sleep(time.Millisecond)
			return nil
		}
		return probe()
	}
	// These are counted in the old tables after the copy, and in the new ones before the old are added.
	n.meddle(bounded, func(swap func() error) error { return errors.Join(probe(), swap(), probe()) })
	split := serviceAt(vip, balances(cluster(all[0]), cluster(all[1])))
	n.apply(split)
	watching, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- n.tables.Watch(watching, func(maps.Flow) { flows.Add(1) }) }()
	eventually(t, "the kernel records flows", n.watching)

	first := mapID(t, n.Counters)
	n.apply(append(manyServices(20), split)...)
	equal(t, "whether the counters are in their first map", mapID(t, n.Counters) == first, false)
	equal(t, "verdicts", n.counts()["main steered"], made.Load())
	equal(t, "draws", n.drawn(), made.Load())
	eventually(t, "each flow is reported", func() bool { return flows.Load() == made.Load() })
	stop()
	check(t, <-ended)
	equal(t, "programs", attached(t, n.cgroup), hooks)
	eventually(t, "the kernel has freed the first map", func() bool {
		m, err := ebpf.NewMapFromID(first)
		_ = m.Close()
		return errors.Is(err, os.ErrNotExist)
	})
}

func TestGrowthKeepsWhatSocketsRelyOn(t *testing.T) {
	n := startLeased(t, loader.Options{Start: tiny, Identity: true})
	all := serveEndpoints(t, 3)
	p := n.startProxy(t)
	limited, turns, pod := onPort(vip, 81), onPort(vip, 82), endpoint(100)
	services := []service{
		serviceAt(vip, to(all...)).only(model.UDP), serviceAt(limited, balances(pooled(atMost(1), all[0]))).only(model.TCP),
		serviceAt(turns, balances(named("turns", cluster(all...)))).only(model.TCP), serviceIn(netip.PrefixFrom(second.Addr(), 24).Masked(), 90, proxied),
	}
	rules := planOf(services...)
	rules.Peers = plan.Peers{pod.Addr(): coveredPod(true)}
	check(t, n.tables.Apply(rules, nil))
	sender, holder := open(t, ipv4, sendto), open(t, ipv4, tcp)
	affinity := sender.lands(t, vip)
	holder.lands(t, limited)
	check(t, open(t, ipv4, tcp).dial(onPort(second, 90)))
	round := map[netip.AddrPort]bool{lands(t, tcp, turns): true}

	before := n.Sizes()
	grown := planOf(append(manyServices(20), services...)...)
	grown.Peers = plan.Peers{pod.Addr(): rules.Peers[pod.Addr()]}
	for i := range 20 {
		grown.Peers[endpoint(101+i).Addr()] = coveredPod(true)
	}
	check(t, n.tables.Apply(grown, nil))
	for table, size := range n.Sizes() {
		equal(t, fmt.Sprint("whether table ", table, " has grown"), size > before[table], true)
	}

	equal(t, "the endpoint of a socket that uses sendto", sender.lands(t, vip), affinity)
	equal(t, "getpeername", holder.peer(t), limited)
	failsWith(t, open(t, ipv4, tcp).dial(limited), refusal(tcp))
	equal(t, "an older record", n.redirected(t, p, ipv4).Dialled, onPort(second, 90))
	round[lands(t, tcp, turns)], round[lands(t, tcp, turns)] = true, true
	equal(t, "endpoints in one round", len(round), 3)
	for _, captured := range []netip.AddrPort{onPort(second, 90), pod, endpoint(120)} {
		check(t, open(t, ipv4, tcp).dial(captured))
		equal(t, "what the proxy is told", n.redirected(t, p, ipv4).Dialled, captured)
	}
	n.tables.SetLease(maps.Lease{Term: 2 * term, Left: term})
	equal(t, "the term of the attached programs' lease", attachedLease(t, n.opts.Pins).Term, 2*term)
}

func TestGrowthAroundASuccessorThatDiesInItsOwnSwap(t *testing.T) {
	n := start(t, loader.Options{Start: tiny})
	serveEndpoints(t, 2)
	next := n.successor()
	next.meddle(nil, func(swap func() error) error {
		// One link keeps its old program.
		pin, aside := n.pinOf("connect4"), filepath.Join(n.opts.Pins, "aside")
		return errors.Join(os.Rename(pin, aside), swap(), os.Rename(aside, pin))
	})
	steady := serviceAt(vip, to(endpoint(1)))
	next.apply(steady)
	next.activate()
	next.apply(append(manyServices(20), steady)...)
	next.exit()
	n.expectOnEveryHook("with old and new programs", endpoint(1))

	n.apply(append(manyServices(20), serviceAt(vip, to(endpoint(0))))...)
	n.expectOnEveryHook("after its predecessor has grown", endpoint(1))
	check(t, n.Reclaim())
	n.expectOnEveryHook("once that has taken the links back", endpoint(0))
}

func (n *node) pinOf(hook string) string {
	return filepath.Join(n.opts.Pins, "links", fmt.Sprint(idOf(n.t, n.cgroup)), hook)
}

// moveLast makes the link of a hook the last that a swap comes to. It returns what undoes that.
func (n *node) moveLast(hook string) (undo func()) {
	own, last := n.pinOf(hook), filepath.Join(n.opts.Pins, "links", "9999999999999", hook)
	check(n.t, errors.Join(os.Mkdir(filepath.Dir(last), 0o700), os.Rename(own, last)))
	return func() { check(n.t, errors.Join(os.Rename(last, own), os.Remove(filepath.Dir(last)))) }
}

func (n *node) expectOnEveryHook(what string, backend netip.AddrPort) {
	n.t.Helper()
	for _, f := range []family{ipv4, mapped} {
		for _, m := range []mode{tcp, sendto} {
			equal(n.t, what, open(n.t, f, m).lands(n.t, vip), backend)
		}
	}
}

func TestGrowthReachesEveryLinkOrNone(t *testing.T) {
	n := start(t, loader.Options{Start: tiny})
	serveEndpoints(t, 3)
	early, lent, late, gone := sandboxtest.Cgroup(t), sandboxtest.Cgroup(t), sandboxtest.Cgroup(t), child(t, sandboxtest.Cgroup(t), "gone")
	steer := func(c *sandbox.Cgroup) error { return n.Steer(idOf(t, c), c.Path) }
	check(t, errors.Join(steer(gone), os.Remove(gone.Path)))
	var made atomic.Uint64
	inForce, failing := endpoint(0), true
	n.meddle(func() error {
		made.Add(1)
		if backend, err := reachOnce(udp, vip); backend != inForce {
			return fmt.Errorf("reached %s: %w", backend, err)
		}
		return nil
	}, func(swap func() error) error {
		if !failing {
			return errors.Join(steer(early), loader.SteerPinned(n.opts.Pins, lent.Path, []uint64{idOf(t, lent)}), swap(), steer(late))
		}
		// A link cannot exchange a program that is closed, and by then the others have exchanged theirs.
		working := n.ShuntConnect6
		n.ShuntConnect6, _ = working.Clone()
		_ = n.ShuntConnect6.Close()
		defer func() { n.ShuntConnect6 = working }()
		defer n.moveLast("connect6")()
		return swap()
	})
	n.apply(serviceAt(vip, to(inForce)))
	used, sizes := n.used(), n.Sizes()
	larger := planOf(append(manyServices(20), serviceAt(vip, to(endpoint(2))))...)

	err := n.tables.Apply(larger, func() { t.Error("it was about to take effect") })
	if err == nil || !strings.Contains(err.Error(), "enlarge the kernel's tables") {
		t.Errorf("got %v, want an error about the growth", err)
	}
	equal(t, "verdicts", n.counts()["main steered"], made.Load())
	equal(t, "sizes", n.Sizes(), sizes)
	if after := n.used(); !stdmaps.Equal(after, used) {
		t.Errorf("the tables hold %v, and held %v", after, used)
	}
	n.update(named(cluster(inForce).ID, cluster(endpoint(1))))
	n.expectOnEveryHook("the backend after a change that fits", endpoint(1))

	inForce, failing = endpoint(1), false
	check(t, n.tables.Apply(larger, nil))
	for _, c := range []*sandbox.Cgroup{n.cgroup, early, lent, late} {
		check(t, n.state.SetWorkload(idOf(t, c), caller))
		enter(t, c)
		n.expectOnEveryHook("the backend from "+c.Path, endpoint(2))
	}
}

func TestGrowthAheadOfNeed(t *testing.T) {
	n := start(t, loader.Options{Start: tiny, Limits: loader.Limits{Ports: 16, Rules: 16, Endpoints: 40}})
	all := serveEndpoints(t, 1)
	swaps, full := make(chan error), errors.New("no memory")
	failures := n.meddle(nil, func(swap func() error) error {
		if err := <-swaps; err != nil {
			return err
		}
		return swap()
	})
	apply := func(counts ...int) error {
		services := []service{serviceAt(vip, to(all...))}
		for i, count := range counts {
			services = append(services, serviceAt(onPort(second, uint16(i+1)), to(endpoints(count)...)))
		}
		return n.tables.Apply(planOf(services...), nil)
	}
	check(t, apply(12)) // It does not wait for the growth that it starts.
	swaps <- full
	equal(t, "whether the failure is reported", errors.Is(<-failures, full), true)
	check(t, apply(12, 2))

	close(swaps)
	check(t, apply(12, 2, 25))
	equal(t, "the size at the ceiling", n.Sizes()[bpf.Endpoints], 40)
	limit, _ := errors.AsType[*maps.LimitError](apply(12, 2, 25, 3))
	equal(t, "the error past it", fmt.Sprint(limit), "the kernel has no room for more endpoints: raise --max-endpoints, which is 40")
	equal(t, "backend", lands(t, tcp, vip), all[0])
}
