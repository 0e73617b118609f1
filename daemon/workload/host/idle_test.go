package host

import (
	"fmt"
	"testing"

	"shunt/internal/cgroup"
)

func TestIdleWorkloads(t *testing.T) {
	const web, db = "system.slice/web.service", "system.slice/db.service"
	r := newRig(t, web)
	expect := func(want string) {
		t.Helper()
		r.eventually("want idle "+want, func() bool {
			got := ""
			for _, w := range r.provider.Idle() {
				got += fmt.Sprint(w.Name, ":", w.State, " ")
			}
			return got == want
		})
	}
	r.run(as("all", spec{Unit: "*.service"}), as("host", spec{WholeHost: true}), as("path", spec{Cgroup: "docker/*"}),
		as("slice", spec{Slice: "apps.slice"}), as("twin", spec{Unit: "web.service"}), as("web", spec{Unit: "web.service"}))
	expect("all:shadowed path:unmatched slice:unmatched web:shadowed ")
	r.mkdir(db)
	r.mkdir("docker/a")
	expect("slice:unmatched web:shadowed ")
	r.check(cgroup.Remove(r.mkdir(web).Path))
	expect("slice:unmatched twin:unmatched web:unmatched ")
	r.provider.Set(nil)
	expect("")
}
