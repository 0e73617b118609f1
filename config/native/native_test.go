package native_test

import (
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
)

func resource(kind, name, spec string) string {
	return "{apiVersion: shunt/v1, kind: " + kind + ", metadata: {name: " + name + "}, spec: " + spec + "}"
}

func TestRuntimeKeysAreFlattenedAndTheLaterWins(t *testing.T) {
	p := configtest.Plan(t, config.Options{},
		resource("Runtime", "a", "{values: {routing: {shift: 10, keep: 1}}}"), resource("Runtime", "b", "{values: {routing.shift: 20}}"))
	configtest.Equal(t, "runtime", p.Runtime, map[string]int64{"routing.shift": 20, "routing.keep": 1})
}

func TestWorkloads(t *testing.T) {
	for fields, want := range map[string]model.Workload{
		"unit: nginx":           {Unit: "nginx.service"},
		"unit: docker-*.scope":  {Unit: "docker-*.scope"},
		"slice: apps":           {Slice: "apps.slice"},
		"cgroup: /a.slice//b*/": {Cgroup: "a.slice/b*"},
		"wholeHost: true":       {WholeHost: true},
	} {
		want.Name, want.Caller = "w", model.Caller{Namespace: "shop", Labels: model.Labels{"app": "web", "tier": "front"}}
		p := configtest.Plan(t, config.Options{}, resource("Workload", "w, labels: {app: old, tier: front}", "{namespace: shop, labels: {app: web}, "+fields+"}"))
		configtest.Equal(t, fields, p.Workloads, []*model.Workload{&want})
	}
}

func TestRefused(t *testing.T) {
	for text, want := range map[string]string{
		resource("Workload", "w", "{}"):                  "selects no process",
		resource("Workload", "w", "{unit: a, slice: b}"): "cannot both be set",
		resource("Workload", "w", "{cgroup: a/../..}"):   "a path below the cgroup2 mount",
		resource("Workload", "w", "{cgroup: /}"):         "use wholeHost",
		resource("Workload", "w", "{unit: 'a['}"):        "a name or a pattern",
		resource("Workload", "w", "{wholeHost: false}"):  "expected true",
		resource("Runtime", "r", "{values: {a: -1}}"):    "spec.values.a",
		resource("Runtim", "r", "{}"):                    `did you mean "Runtime"?`,
	} {
		_, diags := configtest.Load(config.Options{}, text)
		configtest.Says(t, diags, model.Error, want)
	}
	_, diags := config.Load(config.Options{}, config.Input{Name: "api", Data: []byte(resource("Workload", "w", "{wholeHost: true}")), FromAPI: true})
	configtest.Says(t, diags, model.Error, "only a file can define one")
}
