package pods

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/containerd/nri/pkg/api"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"shunt/daemon/admin"
	"shunt/daemon/internal/netns"
	"shunt/daemon/internal/registry"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
)

const web = "shop/web"

// kernel stands in for the planes, under a real registry.
type kernel struct {
	mu      sync.Mutex
	steered map[uint64]steering
	// released counts the cgroups that have ceased to be steered.
	released int
	refusal  error
}

type steering struct {
	workload.Workload
	ns *netns.Namespace
}

func (*kernel) Open(*netns.Namespace) error { return nil }
func (*kernel) Close(ns *netns.Namespace)   { ns.Close() }

func (k *kernel) Set(id uint64, ns *netns.Namespace, w workload.Workload) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.refusal == nil {
		k.steered[id] = steering{w, ns}
	}
	return k.refusal
}

func (k *kernel) Unset(id uint64) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.steered, id)
	k.released++
	return nil
}

// rig is a node with real cgroups, namespaces and processes, and a provider whose rounds the test runs itself.
type rig struct {
	*plugin
	t       *testing.T
	top     *sandbox.Cgroup
	dir     rundir.Dir
	kernel  *kernel
	table   *registry.Registry
	reports []Report
	// last is the address of the newest sandbox.
	last netip.Addr
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, top: sandboxtest.Cgroup(t), dir: rundir.Dir(t.TempDir() + "/run"), last: podV4}
	r.reset()
	r.sync()
	return r
}

// restart is a new daemon, which has only the run folder.
func (r *rig) restart() {
	log := slog.New(slog.DiscardHandler)
	r.kernel = &kernel{steered: map[uint64]steering{}}
	r.table = registry.New(r.dir, r.kernel, log)
	must(r.t, r.table.Restore([]string{"pod"}))
	r.plugin = &plugin{Provider: New(Options{
		CgroupRoot: r.top.Path, Logger: log, Report: func(report Report) { r.reports = append(r.reports, report) },
		FetchNamespace: func(context.Context, string) (map[string]string, error) {
			return nil, errors.New("the API server is away")
		},
	})}
	r.registry, r.allowance = workload.Supervise(r.table.For("pod")), 0
}

// reset is a new daemon with an empty run folder.
func (r *rig) reset() {
	must(r.t, errors.Join(r.dir.Remove(), r.dir.Create()))
	r.restart()
}

// sync ends the API's first lists.
func (r *rig) sync() {
	r.SetNamespace("shop", enabled)
	r.Synced()
	r.reconcileAll()
	r.registry.Synced()
}

// later is a round after all that is periodic has come due, and no sandbox is new.
func (r *rig) later() {
	for _, group := range r.names {
		if !group.nextLook.IsZero() {
			group.nextLook = time.Unix(0, 0)
		}
		for _, state := range group.pods {
			for _, s := range state.sandboxes {
				s.newUntil = time.Time{}
			}
		}
	}
	r.reconcileAll()
}

// box is a sandbox of a pod called web.
type box struct {
	r           *rig
	uid, parent string
	address     netip.Addr
	ns          *sandbox.Netns
	// path is where its namespace is mounted, and pid its process.
	path string
	pid  int
	stop func()
}

// newBox makes a sandbox with no process, as CRI-O does.
func (r *rig) newBox(uid string) *box {
	r.last = r.last.Next()
	b := &box{r: r, uid: uid, parent: "/kubepods/besteffort/pod" + uid, address: r.last, ns: sandboxtest.Netns(r.t), path: filepath.Join(r.t.TempDir(), "cni")}
	_, err := r.top.Child(b.parent)
	must(r.t, errors.Join(err, os.WriteFile(b.path, nil, 0o600), unix.Mount(b.ns.Path(), b.path, "", unix.MS_BIND, "")))
	r.t.Cleanup(b.unmount)
	must(r.t, b.ns.Do(func() error {
		return netlink.AddrAdd(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 1}}, &netlink.Addr{IPNet: netlink.NewIPNet(b.address.AsSlice())})
	}))
	return b
}

func (b *box) id() string { return b.address.String() }

func (b *box) start() *box {
	b.pid, b.stop = startProcess(b.r.t, b.r.top, b.parent+"/"+b.id(), b.ns)
	return b
}

// kill leaves the network namespace, as it is until the CNI has been called.
func (b *box) kill() *box {
	b.stop()
	b.pid = 0
	return b
}

func (b *box) unmount() { _ = unix.Unmount(b.path, unix.MNT_DETACH) }

func (b *box) tearDown() *box {
	b.kill().unmount()
	must(b.r.t, os.Remove(b.path))
	return b
}

func (b *box) removeCgroup() { must(b.r.t, cgroup.Remove(b.r.top.Path+b.parent)) }

// account is the sandbox as containerd 2.4 tells of it now.
func (b *box) account() *api.PodSandbox {
	s := &api.PodSandbox{
		Id: b.id(), Uid: b.uid, Namespace: "shop", Name: "web", Ips: []string{b.address.String()}, Pid: uint32(b.pid),
		Linux: &api.LinuxPodSandbox{CgroupParent: b.parent, Namespaces: []*api.LinuxNamespace{{Type: "ipc"}}},
	}
	if _, err := os.Stat(b.path); err == nil {
		s.Linux.Namespaces = append(s.Linux.Namespaces, &api.LinuxNamespace{Type: "network", Path: b.path})
	}
	return s
}

// pod is the API's object, once the kubelet has reported this sandbox.
func (b *box) pod() Pod {
	return Pod{UID: b.uid, Namespace: "shop", Name: "web", Addresses: []netip.Addr{b.address}}
}

func (b *box) announce() *box {
	must(b.r.t, b.r.RunPodSandbox(b.r.t.Context(), b.account()))
	return b
}

func (b *box) announceStop() { must(b.r.t, b.r.StopPodSandbox(b.r.t.Context(), b.account())) }

func (r *rig) list(all ...*api.PodSandbox) {
	_, err := r.Synchronize(r.t.Context(), all, nil)
	must(r.t, err)
}

func (r *rig) set(pod Pod) {
	r.SetPod(pod)
	r.reconcileAll()
}

// steering returns what the kernel has for the sandbox's cgroup, if that is with its namespace and address.
func (b *box) steering() (workload.Workload, bool) {
	b.r.kernel.mu.Lock()
	defer b.r.kernel.mu.Unlock()
	id, _ := cgroup.ID(b.r.top.Path + b.parent)
	s, ok := b.r.kernel.steered[id]
	if ok {
		ok, _ = s.ns.IsAt(b.ns.Path())
	}
	return s.Workload, ok && slices.Equal(s.Addresses, []netip.Addr{b.address})
}

// wantOnly checks that these sandboxes are steered, the first under the pod's name, and that nothing else is listed.
func (r *rig) wantOnly(when string, boxes ...*box) {
	r.t.Helper()
	listed := r.table.List()
	fine := len(listed) == len(boxes) && len(r.kernel.steered) == len(boxes) && !slices.ContainsFunc(listed, func(w admin.Workload) bool { return w.Skipped != "" })
	for i, b := range boxes {
		w, steered := b.steering()
		fine = fine && steered && (w.Name == web) == (i == 0)
	}
	if !fine {
		r.t.Fatalf("%s: want %d steered in their live sandboxes; listed are %+v", when, len(boxes), listed)
	}
}

// orders yields every order of n things.
func orders(n int) (all [][]int) {
	if n == 0 {
		return [][]int{nil}
	}
	for _, order := range orders(n - 1) {
		for at := range n {
			all = append(all, slices.Insert(slices.Clone(order), at, n-1))
		}
	}
	return all
}
