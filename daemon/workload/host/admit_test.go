package host

import (
	"maps"
	"strconv"
	"testing"

	"shunt/config/model"
	"shunt/internal/cgroup"
)

// admit is the gate of a unit, which runs a script. The registry must be in the wanted state at once.
func (r *rig) admit(name, script string, want func(netns string) state) {
	r.Helper()
	netns, kill := r.start(name, script)
	defer kill()
	r.check(r.provider.Admit(r.Context(), name, cgroup.Processes(r.root.Path + "/" + name)[0]))
	r.with(func() {
		if !maps.Equal(r.state, want(netns)) {
			r.Errorf("after Admit the registry has %v, want %v", r.state, want(netns))
		}
	})
}

func TestAnAdmittedUnitKeepsItsNamespaceBetweenCommands(t *testing.T) {
	const unit = "system.slice/a.service"
	r := newRig(t, "system.slice")
	r.run(as("a", model.Workload{Unit: "a.service"}), as("b", model.Workload{Unit: "b*.service"}))
	want := state{}
	r.admit(unit, "exec unshare --net sleep 60", func(netns string) state {
		want[unit] = "a@" + netns
		return want
	})
	// The cgroup is empty, and then has a process that has not entered the namespace yet.
	for step := range 2 {
		if step == 1 {
			r.start(unit, "exec sleep 60")
		}
		other := "system.slice/b" + strconv.Itoa(step) + ".service"
		want[other] = "b"
		r.admit(other, "exec sleep 60", func(string) state { return want })
	}
	// One that stays outside decides in the end.
	want[unit] = "a"
	r.expect(want)
}
