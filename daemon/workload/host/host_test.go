package host

import (
	"errors"
	"maps"
	"testing"
	"time"

	"shunt/config/model"
	"shunt/internal/cgroup"
)

type spec = model.Workload

const (
	plain     = "exec sleep 60"
	container = "exec unshare --net sleep 60"
)

func TestSelection(t *testing.T) {
	const (
		web, db, getty = "system.slice/web.service", "system.slice/db.service", `system.slice/system-getty.slice/getty@a\x2db.service`
		escaped, user  = "system.slice/_cpu.service", "user.slice/user@1.service"
	)
	cgroups := []string{
		web + "/worker", web + "/shunt-exec-1", db, getty, escaped, user + "/app.slice/web.service",
		"apps.slice/apps-shop.slice/cart.scope", "docker/a", "docker/shunt-daemon", "shunt/x", "shunt-demo-1/web.service",
	}
	for name, c := range map[string]struct {
		workloads []*spec
		want      state
	}{
		"unit":           {[]*spec{as("a", spec{Unit: "web.service"})}, state{web: "a"}},
		"escaped units":  {[]*spec{as("a", spec{Unit: `getty@a\x2db.service`}), as("b", spec{Unit: "cpu.service"})}, state{getty: "a", escaped: "b"}},
		"nested slice":   {[]*spec{as("a", spec{Slice: "apps-shop.slice"})}, state{"apps.slice/apps-shop.slice": "a"}},
		"whole host":     {[]*spec{as("a", spec{WholeHost: true}), as("b", spec{Unit: "db.service"})}, state{"/": "a", db: "b"}},
		"glob":           {[]*spec{as("a", spec{Cgroup: "docker/*"})}, state{"docker/a": "a"}},
		"top-level glob": {[]*spec{as("a", spec{Cgroup: "s*"}), as("b", spec{Cgroup: "*/x"})}, state{"system.slice": "a"}},
		"below a unit":   {[]*spec{as("a", spec{Cgroup: web + "/*"})}, state{web + "/worker": "a"}},
		"shunt's, named": {[]*spec{as("a", spec{Cgroup: "shunt/x"})}, state{"shunt/x": "a"}},
		"most specific": {
			[]*spec{
				as("a", spec{Slice: "system.slice"}), as("b", spec{Unit: "*.service"}), as("c", spec{Unit: "getty@*.service"}),
				as("d", spec{Cgroup: "system.slice/web.*"}), as("f", spec{Unit: "web.service"}), as("e", spec{Unit: "web.service"}),
			},
			state{"system.slice": "a", db: "b", escaped: "b", user: "b", getty: "c", web: "e"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			if got, _ := newRig(t, cgroups...).run(c.workloads...); !maps.Equal(got, c.want) {
				t.Errorf("at Synced: %v, want %v", got, c.want)
			}
		})
	}
}

func TestUnitsStartRestartAndStop(t *testing.T) {
	r := newRig(t)
	r.run(as("a", spec{Unit: "web@*.service"}))
	const unit = "system.slice/system-web.slice/web@1.service"
	for range 20 {
		dir := r.mkdir(unit).Path
		id, err := cgroup.ID(dir)
		r.check(err)
		r.eventually("the new cgroup is not enrolled", func() bool { return r.ids[unit] == id && r.state[unit] == "a" })
		r.check(cgroup.Remove(dir))
	}
	r.expect(state{})
	r.eventually("watches were left behind", func() bool { _, watches := inotifyUse(); return watches == 3 })
}

func TestSetChangesWhatIsEnrolled(t *testing.T) {
	r := newRig(t, "one", "two")
	unwatched := func() bool { instances, _ := inotifyUse(); return instances == 0 }
	_, stop := r.run()
	r.eventually("something is watched", unwatched)

	r.provider.Set([]*spec{as("a", spec{Cgroup: "*"})})
	r.expect(state{"one": "a", "two": "a"})
	r.provider.Set([]*spec{as("a", spec{Cgroup: "*"}), as("b", spec{Cgroup: "two"})})
	r.expect(state{"one": "a", "two": "b"})
	r.eventually("an unchanged cgroup was touched", func() bool { return r.calls == 3 })
	r.provider.Set(nil)
	r.expect(state{})
	r.eventually("something is watched", unwatched)

	r.provider.Set([]*spec{as("a", spec{Cgroup: "three"})})
	r.mkdir("three")
	r.expect(state{"three": "a"})
	stop()
	r.expect(state{"three": "a"})
	r.eventually("something is watched", unwatched)
}

func TestNetworkNamespaces(t *testing.T) {
	r := newRig(t)
	r.start("m.slice/plain.service", plain)
	r.start("m.slice/plain.service", container) // A sandbox within a unit.
	r.start("m.slice/shunt-exec-1", container)
	r.start("other.slice/c.scope", container)
	early, kill := r.start("m.slice/early.scope/payload", container)
	got, _ := r.run(as("a", spec{Slice: "m.slice"}), as("b", spec{Unit: "private.service"}))
	want := state{"m.slice": "a", "m.slice/early.scope/payload": "a@" + early}
	if !maps.Equal(got, want) {
		t.Fatalf("at Synced: %v, want %v", got, want)
	}

	// Like a container runtime, this enters the cgroup first and the namespace later.
	late, _ := r.start("m.slice/late.scope", "sleep 0.1; "+container)
	want["m.slice/late.scope"] = "a@" + late
	r.expect(want)
	r.start("m.slice/late.scope/monitor", plain)
	want["m.slice/late.scope/monitor"] = "a"
	r.expect(want)

	kill()
	delete(want, "m.slice/early.scope/payload")
	r.expect(want)

	for range 2 {
		private, kill := r.start("m.slice/private.service", container)
		want["m.slice/private.service"] = "b@" + private
		r.expect(want)
		kill()
		want["m.slice/private.service"] = "b" // Its namespace is let go.
		r.expect(want)
	}
}

func TestAFailureIsShownAndTriedAgain(t *testing.T) {
	r := newRig(t, "one")
	r.failure, r.provider.rescan = errors.New("the table is full"), 20*time.Millisecond
	r.run(as("a", spec{Cgroup: "one"}))
	r.expect(state{"one": "skipped: the table is full"})
	r.with(func() { r.failure = nil })
	r.expect(state{"one": "a"})
}
