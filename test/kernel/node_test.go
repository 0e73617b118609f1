package kernel

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
	"shunt/loader"
	"shunt/maps"
)

func TestMain(m *testing.M) { sandboxtest.Main(m) }

// patience bounds every wait. It is long enough for an emulated machine on a busy host.
const patience = time.Minute

var (
	roomy  = loader.Limits{Ports: 2048, Rules: 40000, Endpoints: 16384}
	caller = model.Caller{Namespace: "shop", Labels: model.Labels{"app": "web", "version": "v1"}}
)

// failer is a *testing.T or a *rapid.T.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func check(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func equal[T comparable](t failer, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func eventually(t failer, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

// node stands for a daemon: loaded programs and their tables.
type node struct {
	*loader.Programs
	t      *testing.T
	opts   loader.Options
	tables *maps.Tables
	state  maps.State
	// cgroup is the one that is steered.
	cgroup *sandbox.Cgroup
}

// start steers a new cgroup, and moves this process into it as caller.
func start(t *testing.T, opts loader.Options) *node {
	t.Helper()
	n := prepare(t, opts)
	n.activate()
	enter(t, n.cgroup)
	return n
}

// prepare loads the programs and makes a cgroup, but attaches nothing.
func prepare(t *testing.T, opts loader.Options) *node {
	t.Helper()
	cgroup := sandboxtest.Cgroup(t)
	opts.Pins = filepath.Join(t.TempDir(), "pins")
	if opts.Limits == (loader.Limits{}) {
		opts.Limits = roomy
	}
	t.Cleanup(func() { check(t, loader.Remove(opts.Pins, true)) })
	return load(t, opts, cgroup)
}

func load(t *testing.T, opts loader.Options, cgroup *sandbox.Cgroup) *node {
	t.Helper()
	programs, err := loader.Load(opts)
	if rejection, ok := errors.AsType[*loader.Rejection](err); ok {
		t.Log(strings.Join(rejection.Log[max(0, len(rejection.Log)-40):], "\n"))
	}
	check(t, err)
	tables, err := maps.NewGrowing(&programs.ShuntObjects, programs, func(err error) { t.Error(err) })
	check(t, err)
	n := &node{programs, t, opts, tables, maps.State{Maps: &programs.ShuntMaps}, cgroup}
	t.Cleanup(n.exit)
	return n
}

// successor loads the programs again, on the same pins.
func (n *node) successor() *node { return load(n.t, n.opts, n.cgroup) }

// exit closes what a killed daemon's descriptors and mappings held.
func (n *node) exit() {
	n.tables.Close()
	_ = n.Close() // It may be closed already.
}

func (n *node) activate() {
	n.t.Helper()
	n.become(caller)
	n.describe(maps.Network{})
	check(n.t, n.Steer(idOf(n.t, n.cgroup), n.cgroup.Path))
	check(n.t, n.Commit())
}

func (n *node) become(c model.Caller) {
	n.t.Helper()
	check(n.t, n.state.SetWorkload(idOf(n.t, n.cgroup), c))
}

// describe tells the kernel of this process's network namespace.
func (n *node) describe(network maps.Network) {
	n.t.Helper()
	network.Source4, network.Source6 = sandbox.Source4, sandbox.Source6
	check(n.t, n.state.SetNetwork(netnsCookie(n.t), network))
}

func (n *node) apply(services ...service) {
	n.t.Helper()
	check(n.t, n.tables.Apply(planOf(services...), nil))
}

func (n *node) update(clusters ...*plan.Cluster) {
	n.t.Helper()
	check(n.t, n.tables.UpdateClusters(clusters))
}

// counts returns the counters by "rule verdict".
func (n *node) counts() map[string]uint64 {
	n.t.Helper()
	all, err := n.tables.Counts()
	check(n.t, err)
	counts := map[string]uint64{}
	for _, c := range all {
		counts[c.Rule+" "+c.Verdict] += c.Count
	}
	return counts
}

// used returns how many entries each table holds.
func (n *node) used() map[string]int {
	used := map[string]int{}
	for _, u := range append(n.tables.Usage(), n.state.Usage()...) {
		used[u.Table] = u.Used
	}
	return used
}

func idOf(t *testing.T, c *sandbox.Cgroup) uint64 {
	t.Helper()
	var stat unix.Stat_t
	check(t, unix.Stat(c.Path, &stat))
	return stat.Ino
}

func child(t *testing.T, parent *sandbox.Cgroup, name string) *sandbox.Cgroup {
	t.Helper()
	c, err := parent.Child(name)
	check(t, err)
	return c
}

// enter moves this process into a cgroup until the test ends.
func enter(t *testing.T, c *sandbox.Cgroup) {
	t.Helper()
	home, err := sandbox.OwnCgroup()
	check(t, err)
	check(t, c.Add(os.Getpid()))
	t.Cleanup(func() { check(t, (&sandbox.Cgroup{Path: home}).Add(os.Getpid())) })
}

// inNetns runs f as a subtest in a new network namespace, whose addresses are like this one's.
func inNetns(t *testing.T, name string, f func(t *testing.T)) {
	t.Helper()
	ns := sandboxtest.Netns(t)
	t.Run(name, func(t *testing.T) {
		runtime.LockOSThread()
		home, err := netns.Get()
		check(t, err)
		t.Cleanup(func() {
			check(t, errors.Join(netns.Set(home), home.Close()))
			runtime.UnlockOSThread()
		})
		check(t, netns.Set(netns.NsHandle(ns.FD())))
		check(t, sandbox.RouteLocally())
		f(t)
	})
}

// sysctl changes a setting of the calling thread's network namespace, which must be one of inNetns.
func sysctl(t *testing.T, name, value string) {
	t.Helper()
	check(t, os.WriteFile("/proc/sys/net/"+name, []byte(value), 0))
}

func netnsCookie(t *testing.T) uint64 {
	t.Helper()
	s := open(t, ipv4, udp)
	defer s.close()
	cookie, err := unix.GetsockoptUint64(s.fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	check(t, err)
	return cookie
}
