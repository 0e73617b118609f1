package pods

import (
	"strings"
	"testing"
)

// If the CNI keeps failing, the runtime keeps a sandbox and its namespace long after the pod has gone.
func TestALeakedSandboxIsNoFault(t *testing.T) {
	r := newRig(t)
	b := r.newBox(uid).start().kill()
	b.removeCgroup()
	r.list(b.account())
	r.later()
	if r.wantOnly("with no pod, process or cgroup"); len(r.reports)+len(r.names) != 0 {
		t.Errorf("reported %+v, and kept %v", r.reports, r.names)
	}
}

// CRI-O keeps its monitors in the pod's cgroup and on the node's network, and a sandbox needs no process.
func TestARuntimesMonitorIsNotThePod(t *testing.T) {
	for _, nri := range []bool{true, false} {
		r := newRig(t)
		b := r.newBox(uid)
		startProcess(t, r.top, b.parent+"/crio-conmon", nil)
		if nri {
			r.list(b.account())
		}
		r.set(b.pod())
		if nri {
			r.wantOnly("before its first container", b)
		}
		b.start()
		r.later()
		r.wantOnly("with a container", b)
		b.kill()
		r.later()
		if r.wantOnly("between containers", b); len(r.reports) != 0 {
			t.Errorf("NRI %v: reported %+v", nri, r.reports)
		}
	}
}

func TestSandboxesRestartWhileTheAPIIsAway(t *testing.T) {
	r := newRig(t)
	b := r.newBox(uid).start().announce()
	r.restart()
	r.list(b.account())
	for range 3 {
		b.kill().announceStop()
		b = r.newBox(uid).start().announce()
		r.wantOnly("in its next sandbox", b)
	}
	b.kill().announceStop()
	r.sync()
	r.wantOnly("once the API is back, without it")
}

func TestANamespaceThatIsUnreadIsNotCalledUnlabelled(t *testing.T) {
	r := newRig(t)
	r.reset()
	b := r.newBox(uid).start().announce()
	if listed := r.table.List(); len(listed) != 1 || !strings.Contains(listed[0].Skipped, "have not been read") {
		t.Errorf("listed are %+v", listed)
	}
	r.sync()
	r.wantOnly("once it has been read", b)
}

func TestAPodThatIsDeletedByForceAsItStarts(t *testing.T) {
	r := newRig(t)
	r.set(Pod{UID: uid, Namespace: "shop", Name: "web"})
	r.DeletePod(uid)
	b := r.newBox(uid).start().announce()
	r.wantOnly("until the kubelet stops it", b)
	b.kill().announceStop()
	r.wantOnly("once stopped")
}
