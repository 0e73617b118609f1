package pods

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/containerd/nri/pkg/api"

	"shunt/internal/rundir"
)

func TestStoppedSandboxesAreNotTakenForThePod(t *testing.T) {
	r := newRig(t)
	earlierPod, tornDown, stuck := r.newBox("earlier").start().tearDown(), r.newBox(uid).start().tearDown(), r.newBox(uid).start().kill()
	// After a reboot, a folder on disk still has the empty files that namespaces were mounted on.
	unmounted := r.newBox(uid).start().kill()
	unmounted.unmount()
	live := r.newBox(uid).start()
	boxes := []*box{earlierPod, tornDown, stuck, unmounted, live}
	for _, order := range orders(len(boxes)) {
		var all []*api.PodSandbox
		for _, i := range order {
			all = append(all, boxes[i].account())
		}
		for name, steps := range map[string][]func(){
			"runtime first": {func() { r.list(all...) }, func() { r.SetPod(live.pod()) }, r.sync},
			"API first":     {func() { r.SetPod(live.pod()) }, r.sync, func() { r.list(all...) }},
			"the API lags":  {func() { r.SetPod(stuck.pod()) }, func() { r.list(all...) }, r.sync},
		} {
			r.reset()
			for _, step := range steps {
				step()
			}
			r.reconcileAll()
			r.wantOnly(fmt.Sprint(name, order), live)
		}
	}
}

func TestARecreatedPodIsSteeredInAnyOrderOfNews(t *testing.T) {
	r := newRig(t)
	old := r.newBox("earlier").start().tearDown()
	next := r.newBox(uid).start()
	news := []func(){
		func() { r.SetPod(old.pod()) },
		func() { r.DeletePod(old.uid) },
		old.announceStop,
		func() { r.list(old.account(), next.account()) },
		func() { next.announce() },
		func() { r.SetPod(next.pod()) },
	}
	const firstOfNext = 3
	for _, order := range orders(len(news)) {
		r.reset()
		r.sync()
		heard := false
		for step, i := range order {
			news[i]()
			r.reconcileAll()
			if heard = heard || i >= firstOfNext; heard {
				r.wantOnly(fmt.Sprint("after ", order[:step+1]), next)
			}
		}
	}
}

func TestANamesLastPodIsSteeredUntilItEnds(t *testing.T) {
	for _, nri := range []bool{true, false} {
		r := newRig(t)
		start := func(uid string) *box {
			b := r.newBox(uid).start()
			if nri {
				b.announce()
			}
			r.set(b.pod())
			return b
		}
		old := start("earlier")
		r.DeletePod(old.uid)
		r.later()
		r.wantOnly("deleted by force", old)
		next := start(uid)
		r.wantOnly("both run", next, old)
		if r.kernel.released != 0 {
			t.Error("a pod was let go as its name passed on")
		}
		old.tearDown() // containerd may not tell.
		r.later()
		r.wantOnly("the first has ended", next)
		r.DeletePod(next.tearDown().uid)
		r.reconcileAll()
		if r.wantOnly("both have ended"); len(r.names) != 0 {
			t.Errorf("left behind: %v", r.names)
		}
	}
}

func TestALateStopLeavesTheNewSandboxEnrolled(t *testing.T) {
	r := newRig(t)
	first := r.newBox(uid).announce()
	r.set(Pod{UID: uid, Namespace: "shop", Name: "web"})
	r.wantOnly("with no status yet", first)
	r.set(first.pod())
	second := r.newBox(uid).announce()
	r.wantOnly("with the first's status", second)
	first.announceStop()
	must(t, r.RemovePodSandbox(t.Context(), first.account()))
	r.later()
	r.wantOnly("after the first's stop", second)
	if second.announceStop(); len(r.kernel.steered)+len(r.reports) != 0 {
		t.Errorf("a stopped sandbox is steered, or a fault: %+v, %+v", r.table.List(), r.reports)
	}
}

func TestASandboxThatIsReplacedUnannounced(t *testing.T) {
	for name, end := range map[string]func(*box) *box{"torn down": (*box).tearDown, "with its namespace left": (*box).kill} {
		r := newRig(t)
		first := r.newBox(uid).start().announce()
		r.set(first.pod())
		r.later()
		end(first)
		second := r.newBox(uid).start()
		r.set(second.pod())
		r.wantOnly(name, second)
	}
}

func TestAPodFollowsItsCgroup(t *testing.T) {
	r := newRig(t)
	b := r.newBox(uid).start().announce()
	r.set(b.pod())
	b.kill().removeCgroup()
	b.start()
	r.later()
	r.wantOnly("made again", b)
	b.kill().parent = systemdPod
	b.start()
	r.later()
	r.wantOnly("under another driver, with the first left empty", b)
}

func TestAStaticPodAndItsMirrors(t *testing.T) {
	mirror := func(b *box, uid string) Pod {
		pod := b.pod()
		pod.UID, pod.Annotations, pod.Labels = uid, labels{mirrorAnnotation: b.uid}, labels{"mirror": uid}
		return pod
	}
	r := newRig(t)
	b := r.newBox(uid).start()
	for name, news := range map[string][]func(){
		"sandbox first": {func() { b.announce() }, func() { r.SetPod(mirror(b, "first")) }},
		"mirror first":  {func() { r.SetPod(mirror(b, "first")) }, func() { b.announce() }},
		"no NRI":        {func() { r.SetPod(mirror(b, "first")) }},
	} {
		r.reset()
		for _, step := range append(news, r.sync, func() { r.DeletePod("first") }, func() { r.SetPod(mirror(b, "second")) }, func() { r.DeletePod("first") }) {
			step()
			r.later()
		}
		r.wantOnly(name, b)
		if w, _ := b.steering(); w.Caller.Labels["mirror"] != "second" || r.kernel.released != 0 {
			t.Errorf("%s: steered as %+v, and let go %d times", name, w, r.kernel.released)
		}
	}

	// A changed manifest makes a new pod, before the old mirror goes.
	b.tearDown().announceStop()
	next := r.newBox("edited").start().announce()
	r.wantOnly("under the old mirror", next)
	r.DeletePod("second")
	r.set(mirror(next, "third"))
	r.wantOnly("under its own", next)
	next.tearDown().announceStop()
	r.DeletePod("third")
	if r.later(); len(r.names) != 0 {
		t.Errorf("left behind: %v", r.names)
	}
}

func TestBetweenContainersAPodKeepsItsPlace(t *testing.T) {
	r := newRig(t)
	b := r.newBox(uid).start()
	pod := b.pod()
	r.set(pod)
	b.kill()
	pod.Labels = labels{"version": "v2"}
	r.set(pod)
	if w, steered := b.steering(); !steered || w.Caller.Labels["version"] != "v2" {
		t.Errorf("enrolled as %+v", w)
	}
	pod.Labels = labels{steerLabel: "disabled"}
	if r.set(pod); len(r.kernel.steered) != 0 {
		t.Errorf("after opting out: %+v", r.table.List())
	}
}

func TestASandboxsHandlerShowsAGuestKernel(t *testing.T) {
	r := newRig(t)
	b := r.newBox(uid).start()
	pod, s := b.pod(), b.account()
	pod.Runtime, s.RuntimeHandler = "secure", "kata-qemu"
	r.SetPod(pod)
	must(t, r.RunPodSandbox(t.Context(), s))
	if listed := r.table.List(); len(listed) != 1 || len(r.kernel.steered) != 0 {
		t.Errorf("listed are %+v", listed)
	}
}

func TestSavedRecords(t *testing.T) {
	enrolled := func(t *testing.T) (*rig, *box) {
		r := newRig(t)
		return r, r.newBox(uid).start().announce()
	}
	t.Run("outlast a pod's want of a status", func(t *testing.T) {
		r, b := enrolled(t)
		r.restart()
		r.SetPod(Pod{UID: uid, Namespace: "shop", Name: "web"})
		r.sync()
		r.wantOnly("before the runtime has answered", b)
	})
	t.Run("give way to the pod's next sandbox", func(t *testing.T) {
		r, b := enrolled(t)
		r.restart()
		b.kill()
		next := r.newBox(uid).start().announce()
		r.wantOnly("with the API away", next)
	})
	t.Run("do not serve the name's next pod", func(t *testing.T) {
		r, b := enrolled(t)
		r.restart()
		b.kill()
		r.SetPod(r.newBox("next").pod())
		if r.sync(); len(r.kernel.steered) != 0 {
			t.Errorf("listed are %+v", r.table.List())
		}
	})
	t.Run("of another boot are dropped", func(t *testing.T) {
		r, b := enrolled(t)
		files, _ := filepath.Glob(r.dir.Path(rundir.Workloads, "*.json"))
		record, err := os.ReadFile(files[0])
		must(t, err)
		boot := regexp.MustCompile(`,"boot":"[^"]+"`)
		must(t, os.WriteFile(files[0], boot.ReplaceAll(record, nil), 0o600))
		r.restart()
		r.wantOnly("with no boot named", b)
		must(t, os.WriteFile(files[0], boot.ReplaceAll(record, []byte(`,"boot":"another"`)), 0o600))
		r.restart()
		r.wantOnly("from another boot")
	})
}
