package gate

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"shunt/config/model"
)

// installed writes some units, in a folder like /etc and a weaker one like /usr.
func installed(t *testing.T) unitFiles {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"usr/web.service": "", "usr/web-api.service": "", "usr/shop-api.service": "", "usr/shunt.service": "", "usr/dbus.service": "",
		"usr/worker@.service": "", "usr/job@.service": "[Service]\nSlice=apps-%i.slice\n",
		"usr/inside.service": "[Service]\n Slice = apps-web.slice\n",
		"usr/hidden.service": "[Service]\nSlice=apps.slice\n", "etc/hidden.service": "[Service]\n#Slice=apps.slice\n",
		"usr/moved.service": "", "usr/moved.service.d/a.conf": "Slice=other.slice", "etc/moved.service.d/b.conf": "Slice=apps.slice",
		"etc/worker@7.service.d/a.conf": "Slice=apps.slice",
	} {
		file := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.Symlink("web.service", dir+"/usr/webalias.service"); err != nil {
		t.Fatal(err)
	}
	return readUnitFiles(dir+"/etc", dir+"/usr")
}

func TestWhichUnitsGetAGate(t *testing.T) {
	units := installed(t)
	const apps = "apps.slice inside.service job@.service moved.service worker@7.service"
	const others = "shop-api.service web-api.service web.service worker@.service"
	for _, c := range []struct {
		selector
		gated, spared string
	}{
		{selector: selector{Unit: "web.service"}, gated: "web.service"},
		{selector: selector{Unit: "absent.service"}, gated: "absent.service"},
		{selector: selector{Unit: `a\x2db.service`}, gated: `a\x2db.service`},
		{selector: selector{Unit: "worker@a.service"}, gated: "worker@a.service"},
		{selector: selector{Unit: "worker@eu-*.service"}, gated: "worker@.service"},
		{selector: selector{Unit: "w*@eu-*.service"}, gated: "worker@.service"},
		{selector: selector{Unit: "work*.service"}, gated: "worker@.service worker@7.service"},
		{selector: selector{Unit: "web*.service"}, gated: "web-api.service web.service"},
		{selector: selector{Unit: "*-api.service"}, gated: "shop-api.service web-api.service"},
		{selector: selector{Unit: "batch-*.service"}, gated: "batch-.service"},
		{selector: selector{Unit: "docker-*.scope"}, gated: "docker.service"},
		{selector: selector{Unit: "session-*.scope"}},
		{selector: selector{Unit: "shunt.service"}},
		{selector: selector{Unit: "a\n[Service]\n.service"}},
		{selector: selector{Unit: strings.Repeat("a", 250) + ".service"}},
		{selector: selector{Slice: "apps.slice"}, gated: apps},
		{selector: selector{Slice: "system-worker.slice"}, gated: "system-worker.slice worker@.service"},
		{selector: selector{Cgroup: "apps.slice"}, gated: apps},
		{selector: selector{Cgroup: "apps.slice/*"}, gated: strings.TrimPrefix(apps, "apps.slice ")},
		{selector: selector{Cgroup: "system.slice/web.service/payload"}, gated: "web.service"},
		{selector: selector{Cgroup: "*/shop-*"}, gated: "shop-api.service"},
		{selector: selector{Cgroup: "docker/*"}, gated: "docker.service"},
		{selector: selector{Cgroup: "jobs/*"}},
		{selector: selector{WholeHost: true}, gated: "hidden.service inside.service job@.service moved.service service " + others + " worker@7.service", spared: "dbus.service"},
		{selector: selector{Slice: "system.slice"}, gated: "hidden.service service " + others, spared: "inside.service job@.service worker@7.service"},
	} {
		files := selectors{c.selector}.files(units)
		var gated []string
		for name, text := range files {
			if text == serviceGate || text == rootGate || text == sliceGate {
				gated = append(gated, strings.TrimSuffix(filepath.Dir(name), ".d"))
			}
		}
		if slices.Sort(gated); strings.Join(gated, " ") != c.gated {
			t.Errorf("%+v gates %q, want %q", c.selector, gated, c.gated)
		}
		for unit := range strings.FieldsSeq(c.spared) {
			if files[dropIn(unit)] != noGate {
				t.Errorf("%+v does not spare %s", c.selector, unit)
			}
		}
	}
}

func TestAServiceThatCannotRunAGateHasNone(t *testing.T) {
	for lines, fit := range map[string]bool{
		"RootDirectory=/srv/a": false, "RootImage=/a.raw": false, "RootImage=/a.raw\nRootDirectoryStartOnly=no": false,
		"RootDirectory=/srv/a\nRootDirectoryStartOnly=True": true, "RootDirectory=/srv/a\nRootDirectory=": true, "#RootImage=/a.raw": true,
		"BindPaths=/srv/a:/usr/bin/\nBindPaths=/b:/c": false, "BindReadOnlyPaths=/b \\\n -/srv/a:/usr:rbind": false, "ExtensionImages=/a.raw": false,
		"BindReadOnlyPaths=/usr /usr/bin:/usr/bin /a:/usr/lib": true, "MountImages=/a.raw:/usr\nMountImages=": true,
		"TasksMax=1": false, "TasksMax=512": true, "TasksMax=10%": true, "TasksMax=infinity": true,
		"MemoryMax=8M": false, "MemoryLimit=4096K": false, "MemoryMax=0.5G": true, "MemoryMax=16M": true,
	} {
		dir := t.TempDir()
		for _, unit := range []string{"app-a.service", "app-b@.service"} {
			if err := os.WriteFile(filepath.Join(dir, unit), []byte("[Service]\n"+lines), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		for s, unit := range map[selector]string{
			{Unit: "app-a.service"}: "app-a.service", {Unit: "app-*.service"}: "app-a.service", {WholeHost: true}: "app-a.service",
			{Unit: "app-b@1.service"}: "app-b@1.service", {Unit: "app-b@eu-*.service"}: "app-b@eu-1.service", {Slice: "system.slice"}: "app-b@1.service",
		} {
			if gated := hasGate(selectors{s}.files(readUnitFiles(dir)), unit); gated != fit {
				t.Errorf("%s with %q, selected by %+v: gate: %v", unit, lines, s, gated)
			}
		}
	}
}

// A service whose files were not read may have a root directory, and there a /usr/bin/shunt of its user's.
func TestOnlyAServiceWhoseFilesWereReadRunsItsGateAsRoot(t *testing.T) {
	units := installed(t)
	for _, s := range []selector{{WholeHost: true}, {Slice: "system.slice"}, {Unit: "web-*.service"}} {
		files := selectors{s, {Unit: "absent.service"}, {Unit: "absent@*.service"}, {Unit: "worker@a.service"}}.files(units)
		for unit, want := range map[string]string{
			"web-api.service": rootGate, "worker@a.service": rootGate,
			"web-later.service": serviceGate, "absent.service": serviceGate, "absent@1.service": serviceGate,
		} {
			if got := strongest(files, unit); got != want {
				t.Errorf("with %+v, %s has %q, want %q", s, unit, got, want)
			}
		}
	}
}

func TestOnlySelectorsChangeTheStamp(t *testing.T) {
	stamp := func(workloads ...*model.Workload) string { return selectorsOf(workloads).stamp() }
	a, b := &model.Workload{Unit: "a.service"}, &model.Workload{WholeHost: true}
	relabelled := &model.Workload{Name: "other", Unit: "a.service", Caller: model.Caller{Namespace: "shop"}}
	if stamp(a, b) != stamp(b, relabelled, a) {
		t.Error("a label or the order would have systemd read its units again")
	}
	if stamp(a, b) == stamp(a) || stamp(a) == stamp() {
		t.Error("a new selector would go unnoticed")
	}
}
