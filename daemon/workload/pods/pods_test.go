package pods

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"testing"

	"github.com/containerd/nri/pkg/api"

	"shunt/config/model"
	"shunt/daemon/workload"
	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
)

// ledger is a registry that holds the enrolled workloads.
type ledger map[string]workload.Workload

func (l ledger) Enrol(w workload.Workload) error          { l[w.Name] = w; return nil }
func (l ledger) Skip(w workload.Workload, _ string) error { return l.Remove(w.Name) }
func (l ledger) Remove(name string) error                 { delete(l, name); return nil }
func (l ledger) Synced()                                  {}

func (l ledger) Relabel(name string, caller model.Caller) error {
	w, ok := l[name]
	if !ok {
		return errors.New("not enrolled")
	}
	w.Caller = caller
	return l.Enrol(w)
}

// rig is a provider whose rounds the test runs itself.
type rig struct {
	*plugin
	t        *testing.T
	top      *sandbox.Cgroup
	enrolled ledger
}

const web = "shop/web"

func newRig(t *testing.T) *rig {
	r := &rig{t: t, top: sandboxtest.Cgroup(t), enrolled: ledger{}}
	r.plugin = &plugin{New(Options{
		CgroupRoot: r.top.Path, Logger: slog.New(slog.DiscardHandler),
		FetchNamespace: func(context.Context, string) (map[string]string, error) { return enabled, nil },
	})}
	r.registry = r.enrolled
	r.Synced()
	return r
}

func (r *rig) set(uid string, own, annotations labels, addresses ...netip.Addr) workload.Workload {
	r.SetPod(Pod{UID: uid, Namespace: "shop", Name: "web", Labels: own, Annotations: annotations, Addresses: addresses})
	r.reconcileAll()
	return r.enrolled[web]
}

// runSandbox announces one that has no process, as CRI-O's may not.
func (r *rig) runSandbox(id string) (*api.PodSandbox, *sandbox.Netns) {
	_, err := r.top.Child(systemdPod)
	must(r.t, err)
	ns := sandboxtest.Netns(r.t)
	s := &api.PodSandbox{
		Id: id, Uid: uid, Namespace: "shop", Name: "web", Ips: []string{podV4.String()},
		Linux: &api.LinuxPodSandbox{CgroupParent: burstableSlice, Namespaces: []*api.LinuxNamespace{{Type: "network", Path: ns.Path()}}},
	}
	must(r.t, r.RunPodSandbox(r.t.Context(), s))
	if !isNetns(r.enrolled[web].Netns, ns) {
		r.t.Fatalf("sandbox %s is not enrolled: %+v", id, r.enrolled)
	}
	return s, ns
}

func TestALateStopLeavesTheNewSandboxEnrolled(t *testing.T) {
	r := newRig(t)
	first, _ := r.runSandbox("first")
	if w := r.set(uid, nil, nil); len(w.Addresses) != 1 {
		t.Errorf("a pod with no status yet lost the runtime's address: %+v", w)
	}
	second, ns := r.runSandbox("second")
	must(t, r.RemovePodSandbox(t.Context(), first))
	if !isNetns(r.enrolled[web].Netns, ns) {
		t.Errorf("the first sandbox took the second with it: %+v", r.enrolled)
	}
	must(t, r.StopPodSandbox(t.Context(), second))
	if len(r.enrolled) != 0 {
		t.Errorf("a stopped sandbox is still enrolled: %+v", r.enrolled)
	}
}

func TestAMirrorPodTakesOverItsSandbox(t *testing.T) {
	r := newRig(t)
	s, ns := r.runSandbox("static")
	if w := r.set("mirror", labels{"app": "web"}, labels{mirrorAnnotation: uid}); !isNetns(w.Netns, ns) || w.Caller.Labels["app"] != "web" {
		t.Errorf("enrolled as %+v", w)
	}
	must(t, r.StopPodSandbox(t.Context(), s))
	r.DeletePod("mirror")
	if len(r.enrolled)+len(r.pods)+len(r.owners) != 0 {
		t.Errorf("left behind: %v, %v, %v", r.enrolled, r.pods, r.owners)
	}
}

func TestBetweenContainersAPodKeepsItsPlace(t *testing.T) {
	r := newRig(t)
	ns, _ := podNetwork(t)
	stop := startProcess(t, r.top, cgroupfsPod+"/app", ns)
	r.set(uid, enabled, nil, podV4)
	stop()
	if w := r.set(uid, labels{steerLabel: "enabled", "version": "v2"}, nil, podV4); w.Caller.Labels["version"] != "v2" {
		t.Errorf("enrolled as %+v", w)
	}
	if w := r.set(uid, nil, nil, podV4); w.Name != "" {
		t.Errorf("with no label, enrolled as %+v", w)
	}
}

func TestALateDeletionLeavesTheNamesNextPod(t *testing.T) {
	r := newRig(t)
	r.set("earlier", enabled, nil)
	_, ns := r.runSandbox("next")
	r.set("earlier", nil, nil)
	r.DeletePod("earlier")
	if !isNetns(r.enrolled[web].Netns, ns) {
		t.Errorf("enrolled: %+v", r.enrolled)
	}
}
