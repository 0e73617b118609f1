package admin

import (
	"strings"
	"testing"

	"shunt/config/model"
	"shunt/daemon/workload"
)

func TestFindWorkload(t *testing.T) {
	row := func(name, namespace, selectedBy string, idle Idleness) Workload {
		return Workload{Workload: workload.Workload{Name: name, SelectedBy: selectedBy, Caller: model.Caller{Namespace: namespace}}, Idle: idle, Skipped: string(idle)}
	}
	list := []Workload{
		row("default", "default", "", ""), row("shop/web-0", "shop", "", ""), row("cart.service", "shop", "", ""),
		row("system.slice/a.service", "shop", "workers", ""), row("system.slice/b.service", "shop", "workers", ""), row("a.service", "own", "", Shadowed),
		row("system.slice/c.service", "shop", "twin", ""), row("twin", "test", "twin", Unmatched), row("typo", "shop", "typo", Unmatched),
	}
	for name, want := range map[string]string{
		"default": "default", "shop/web-0": "shop/web-0", "cart": "cart.service", "typo": "typo",
		"workers": "system.slice/a.service system.slice/b.service", "system.slice/b.service": "system.slice/b.service",
		"a.service": "system.slice/a.service", "b": "system.slice/b.service",
		"shop/twin": "system.slice/c.service", "test/twin": "twin",
		"twin":  `"twin" could be shop/twin or test/twin: name one`,
		"web-0": `no workload is called "web-0"; "shunt get workloads" lists them`,
	} {
		var got []string
		found, err := FindWorkload(list, name)
		if err != nil {
			got = append(got, err.Error())
		}
		for _, w := range found {
			got = append(got, w.Name)
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
}
