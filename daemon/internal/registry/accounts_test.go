package registry

import (
	"log/slog"
	"testing"

	"shunt/config/model"
	"shunt/daemon/internal/netns"
	"shunt/daemon/workload"
	"shunt/internal/rundir"
	"shunt/internal/sandbox/sandboxtest"
	"shunt/test/harness"
)

// accountPlanes keeps the service account of the workload that was set last.
type accountPlanes struct{ last string }

func (*accountPlanes) Open(*netns.Namespace) error { return nil }
func (*accountPlanes) Close(*netns.Namespace)      {}
func (*accountPlanes) Unset(uint64) error          { return nil }

func (p *accountPlanes) Set(_ uint64, _ *netns.Namespace, w workload.Workload) error {
	p.last = w.Caller.Account()
	return nil
}

func TestAPodNeverPassesForTheDefaultAccount(t *testing.T) {
	first, namesake := sandboxtest.Cgroup(t).Path, sandboxtest.Cgroup(t).Path
	dir, planes := rundir.Dir(t.TempDir()), new(accountPlanes)
	harness.Must(t, dir.Create())
	var r *Registry
	restart := func(namesAccounts string) {
		r = New(dir, planes, slog.New(slog.DiscardHandler))
		r.NamesAccounts = namesAccounts
		harness.Must(t, r.Restore([]string{"pod"}))
	}
	enrol := func(provider, cgroup, account string) {
		harness.Must(t, r.For(provider).Enrol(workload.Workload{Name: "shop/web", Cgroup: cgroup, Caller: model.Caller{Namespace: "shop", ServiceAccount: account}}))
	}
	expect := func(when, want string) {
		t.Helper()
		if planes.last != want {
			t.Errorf("%s: got %q, want %q", when, planes.last, want)
		}
	}
	restart("")
	enrol("pod", first, "")
	restart("pod")
	expect("saved with identity off", model.UnknownAccount)
	enrol("pod", first, "web")
	expect("named by the API server", "web")
	restart("pod")
	enrol("pod", first, "")
	expect("then listed by the runtime alone", "web")
	enrol("pod", namesake, "")
	expect("another pod of that name", model.UnknownAccount)
	enrol("host", first, "")
	expect("no pod", model.DefaultAccount)
}
