package pods

import (
	"errors"
	"strings"
	"testing"
	"time"

	"shunt/daemon/workload"
)

func TestAFaultShowsUntilItIsMended(t *testing.T) {
	// Each case breaks a pod, and returns the repair, which gives the sandbox that must then be steered.
	for name, c := range map[string]struct {
		reason string
		// keeps says that the cgroup's programs must stay.
		keeps bool
		spoil func(r *rig, b *box) (mend func() *box)
	}{
		"the kernel refuses": {"the table is full", false, func(r *rig, b *box) func() *box {
			r.kernel.refusal = errors.New("the table is full")
			b.start().announce()
			return func() *box { r.kernel.refusal = nil; return b }
		}},
		"no cgroup": {errNoCgroup.Error(), false, func(r *rig, b *box) func() *box {
			b.removeCgroup()
			r.set(b.pod())
			return b.start
		}},
		"no process has the address": {errNoProcess.Error(), false, func(r *rig, b *box) func() *box {
			r.newBox(uid).start()
			r.set(b.pod())
			return b.start
		}},
		"enrolled in a dead namespace": {workload.ErrMoved.Error(), true, func(r *rig, b *box) func() *box {
			r.set(b.start().announce().pod())
			b.kill()
			next := r.newBox(uid).start()
			return func() *box { r.SetPod(next.pod()); return next }
		}},
		"enrolled in a cgroup that it has left": {errStrayed.Error(), true, func(r *rig, b *box) func() *box {
			r.set(b.start().pod())
			move := func(to string) {
				group, err := r.top.Child(to)
				must(t, errors.Join(err, group.Add(b.pid)))
			}
			move("/system.slice/elsewhere")
			return func() *box { move(b.parent + "/back"); return b }
		}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			mend := c.spoil(r, r.newBox(uid))
			r.later()
			first := r.table.Faults()
			r.later()
			faults, listed := r.table.Faults(), r.table.List()
			if len(first) != 1 || len(faults) != 1 || faults[0] != first[0] || faults[0].Name != web || !strings.Contains(faults[0].Reason, c.reason) {
				t.Fatalf("the faults were %+v, and then %+v", first, faults)
			}
			if len(listed) != 1 || listed[0].Skipped != faults[0].Reason || listed[0].UnsteeredSince != faults[0].Since {
				t.Errorf("listed are %+v", listed)
			}
			if kept := len(r.kernel.steered) > 0; kept != c.keeps {
				t.Errorf("the kernel has %+v", r.kernel.steered)
			}
			if wait, _ := r.reconcileAll(); wait > retryInterval {
				t.Errorf("the next try is in %v", wait)
			}
			b := mend()
			r.later()
			r.wantOnly("once mended", b)
			if len(r.table.Faults()) != 0 || len(r.reports) != 2 || r.reports[0].Reason != faults[0].Reason || r.reports[0].UID != uid || !r.reports[1].Steered {
				t.Errorf("the faults are %+v, and the reports %+v", r.table.Faults(), r.reports)
			}
		})
	}
}

func TestAPodThatStartsOrEndsIsNoFault(t *testing.T) {
	r := newRig(t)
	var b *box
	pending := Pod{UID: uid, Namespace: "shop", Name: "web"}
	for _, step := range []struct {
		name string
		do   func()
	}{
		{"scheduled", func() { r.SetPod(pending) }},
		{"its cgroup is made", func() { b = r.newBox(uid) }},
		{"its image is being pulled", func() { b.start() }},
		{"running", func() { r.SetPod(b.pod()) }},
		{"its sandbox has died", func() { b.tearDown() }},
		{"a new daemon finds it so", func() { r.restart(); r.SetPod(b.pod()); r.sync() }},
		{"running again", func() { b = r.newBox(uid).start(); r.SetPod(b.pod()) }},
		{"ended, before the API knows", func() { b.tearDown().removeCgroup() }},
		{"deleted", func() { r.DeletePod(uid) }},
	} {
		step.do()
		if r.later(); len(r.table.Faults())+len(r.reports) != 0 {
			t.Fatalf("%s: %+v", step.name, r.reports)
		}
	}
}

func TestTheAPIMayLagBeforeThatIsAFault(t *testing.T) {
	r := newRig(t)
	r.allowance = time.Hour
	b := r.newBox(uid)
	b.removeCgroup()
	if r.set(b.pod()); len(r.table.Faults()) != 0 || r.table.List()[0].Skipped == "" {
		t.Errorf("listed are %+v", r.table.List())
	}
}

func TestAFaultEndsWithThePodOrItsLabel(t *testing.T) {
	for name, end := range map[string]func(*rig){
		"deleted":    func(r *rig) { r.DeletePod(uid) },
		"unlabelled": func(r *rig) { r.SetNamespace("shop", labels{}) },
	} {
		r := newRig(t)
		b := r.newBox(uid)
		b.removeCgroup()
		r.set(b.pod())
		end(r)
		if r.reconcileAll(); len(r.table.Faults()) != 0 || len(r.reports) != 2 || r.reports[1].Reason != "" || r.reports[1].Steered {
			t.Errorf("%s: the faults are %+v, and the reports %+v", name, r.table.Faults(), r.reports)
		}
	}
}
