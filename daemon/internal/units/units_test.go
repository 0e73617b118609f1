package units

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"shunt/config/model"
	"shunt/daemon/internal/systemd"
	"shunt/internal/rundir"
)

// service has a command for each line, whose words are parted by spaces. A "~" is a space inside a word.
func service(lines ...string) *systemd.Service {
	s := &systemd.Service{MainPID: 10, ControlPID: 11, Step: "running", Environment: []string{"SHUNT_RUN_DIR=/run/test", "FLAGS=-n shop -l 'a=b c'", "V=v2"}}
	for _, line := range lines {
		args := strings.Fields(line)
		for i := range args {
			args[i] = strings.ReplaceAll(args[i], "~", " ")
		}
		s.Start = append(s.Start, systemd.Command{Path: args[0], Args: args})
	}
	return s
}

func identities(s *systemd.Service) string {
	var all []string
	for _, c := range declared(s, "/run/test") {
		all = append(all, c.Caller.Namespace+"/"+c.Caller.Labels.String())
	}
	return strings.Join(all, " ")
}

func TestDeclared(t *testing.T) {
	for line, want := range map[string]string{
		"/usr/bin/shunt exec -- app":                          "default/",
		"shunt exec -n shop -l a=b,c=d --label=e=f app":       "shop/a=b,c=d,e=f",
		"shunt exec app -n shop":                              "default/",
		"shunt exec -- shunt exec -n shop app":                "default/",
		"shunt exec $FLAGS $NONE -l v=${V} -l w=$$V -- app":   "shop/a=b c,v=v2,w=$V",
		"/usr/bin/env A=b shunt exec -n shop -- app":          "shop/",
		"/bin/sh -c exec~shunt~exec~-n~shop~--~app~>log":      "shop/",
		"/bin/sh -c shunt~exec~-n~shop~--~app;~other":         "",
		"/bin/sh -c exec~shunt~exec~-n~`id`~--~app":           "",
		"/usr/sbin/runner shunt exec -n shop -- app":          "",
		"shunt run --config exec":                             "",
		"shunt":                                               "",
		"shunt exec --run-dir /run/other -- app":              "",
		"shunt exec --namespace= -- app":                      "",
		"shunt exec --no-such-flag -- app":                    "",
		"shunt exec --wait 1s --required -u nobody -n x -- a": "x/",
	} {
		if got := identities(service(line)); got != want {
			t.Errorf("%s: got %q, want %q", line, got, want)
		}
	}
}

func TestOnlyRootsFilesGiveVariables(t *testing.T) {
	file := filepath.Join(t.TempDir(), "env")
	s := service("shunt exec -l v=${V} -- app")
	s.Files = []string{file, file + ".missing"}
	if err := os.WriteFile(file, []byte("# V=comment\nV = \"v\\\n3\"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, want := identities(s), map[bool]string{true: "default/v=v3", false: "default/v=v2"}[os.Geteuid() == 0]; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if err := os.Chmod(file, 0o666); err != nil {
		t.Fatal(err)
	}
	if got := identities(s); got != "default/v=v2" {
		t.Errorf("with a file that anyone can change: %q", got)
	}
}

func TestOnlyRootsFoldersGiveVariables(t *testing.T) {
	closed, open := t.TempDir(), t.TempDir()
	if err := errors.Join(os.Chmod(closed, 0o700), os.Chmod(open, 0o777), os.WriteFile(closed+"/env", []byte("V=v3"), 0o600),
		os.Symlink("env", closed+"/near"), os.Symlink(closed+"/env", open+"/link"), os.Symlink(open+"/link", closed+"/far"), os.Symlink("loop", closed+"/loop"),
	); err != nil {
		t.Fatal(err)
	}
	for path, read := range map[string]bool{closed + "/near": os.Geteuid() == 0, open + "/link": false, closed + "/far": false, closed + "/loop": false} {
		s := service("shunt exec -l v=${V} -- app")
		if s.Files = []string{path}; (identities(s) == "default/v=v3") != read {
			t.Errorf("%s: got %q", path, identities(s))
		}
	}
}

func TestOnlyRootsSettingsAreRead(t *testing.T) {
	file := filepath.Join(t.TempDir(), "settings.yaml")
	if err := os.WriteFile(file, []byte("run-dir: /run/test\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	s := service("shunt exec --settings " + file + " -- app")
	if s.Environment = nil; (identities(s) != "") != (os.Geteuid() == 0) {
		t.Errorf("with its owner's file: %q", identities(s))
	}
	if err := os.Chmod(file, 0o666); err != nil {
		t.Fatal(err)
	}
	if got := identities(s); got != "" {
		t.Errorf("with a file that anyone can change: %q", got)
	}
}

func TestUnitAt(t *testing.T) {
	for path, want := range map[string]unit{
		"/system.slice/a.service":                       {"a.service", "/system.slice/a.service"},
		"/x.slice/x-y.slice/_cpu.service/below.service": {"cpu.service", "/x.slice/x-y.slice/_cpu.service"},
		"/user.slice/user@1.service/a.service":          {},
		"/user.slice/session-1.scope/a.service":         {},
		"/docker/a.service":                             {},
		"/../system.slice/a.service":                    {},
		"/system.slice":                                 {},
		"/":                                             {},
		"":                                              {},
	} {
		if got, ok := unitAt(path); got != want || ok != (want != unit{}) {
			t.Errorf("%q: got %v, want %v", path, got, want)
		}
	}
}

func TestJudge(t *testing.T) {
	const main, control, other = 10, 11, 12
	shop, admin := model.Caller{Namespace: "shop"}, model.Caller{Namespace: "shop", Labels: model.Labels{"app": "admin"}}
	db := model.Caller{Namespace: "shop", ServiceAccount: "db"}
	asks, script := service("shunt exec -n shop -- app"), service("/usr/bin/script")
	for name, c := range map[string]struct {
		applicant
		service *systemd.Service
		stands  bool
	}{
		"the main process":                     {applicant{pid: main, wants: shop}, asks, true},
		"ExecStartPre=":                        {applicant{pid: control, wants: shop}, asks, true},
		"a child":                              {applicant{pid: other, wants: shop}, asks, false},
		"root's child":                         {applicant{pid: other, root: true, wants: shop}, asks, false},
		"other labels":                         {applicant{pid: main, alone: true, wants: admin}, asks, false},
		"root's ExecReload= with other labels": {applicant{pid: control, root: true, wants: admin}, asks, false},
		"another service account":              {applicant{pid: main, alone: true, wants: db}, asks, false},
		"the declared service account":         {applicant{pid: main, wants: db}, service("shunt exec -n shop --service-account db app"), true},
		"other ports":                          {applicant{pid: main, wants: model.Caller{Namespace: "shop"}, ports: []uint16{22}}, service("shunt exec -n shop --port 80 app"), false},
		"the declared ports":                   {applicant{pid: main, wants: model.Caller{Namespace: "shop"}, ports: []uint16{80}}, service("shunt exec -n shop --port 80 app"), true},
		"a script":                             {applicant{pid: main, alone: true, wants: shop}, script, false},
		"root's script":                        {applicant{pid: main, root: true, alone: true, wants: shop}, script, true},
		"root's script with neighbours":        {applicant{pid: main, root: true, wants: shop}, script, false},
		"root's ExecStartPre= of a script":     {applicant{pid: control, root: true, alone: true, wants: shop}, script, false},
	} {
		if reason := judge(c.applicant, c.service, rundir.Dir("/run/test")); (reason == "") != c.stands {
			t.Errorf("%s: want %v, got %q", name, c.stands, reason)
		}
	}
}
