package doctor

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"shunt/config/settings"
	"shunt/daemon/admin"
)

// withNoDaemon has the default settings.
func withNoDaemon(t *testing.T) *examination {
	t.Helper()
	s, flags := new(settings.Settings), pflag.NewFlagSet("", pflag.ContinueOnError)
	load := s.Bind(flags, settings.All...)
	if err := errors.Join(flags.Set("settings", os.DevNull), load()); err != nil {
		t.Fatal(err)
	}
	return &examination{Subject: Subject{Settings: s, Daemon: s}, ask: func() error { return admin.ErrDown }}
}

func TestWhyTheServiceDoesNotRun(t *testing.T) {
	const starting = "Starting shunt.service - shunt..."
	for name, c := range map[string]struct {
		properties     map[string]string
		log            []string
		detail, remedy string
	}{
		"a dependency": {
			map[string]string{"ActiveState": "inactive"},
			[]string{"Dependency failed for shunt.service - shunt.", "shunt.service: Job shunt.service/start failed with result 'dependency'."},
			"a unit that it requires did not", "systemctl --failed",
		},
		"no memory": {
			map[string]string{"ActiveState": "failed", "Result": "oom-kill", "ExecMainCode": "2", "ExecMainStatus": "9"},
			[]string{"shunt: an error of an earlier start", starting, "shunt.service: Failed with result 'oom-kill'."},
			"has failed: the kernel killed it for want of memory", "MemoryMax=",
		},
		"a panic": {
			map[string]string{"ActiveState": "failed", "StatusText": "Failed: exit status 2"},
			[]string{starting, "panic: runtime error: index out of range", "goroutine 1 [running]:"},
			"exit status 2: panic: runtime error", "a bug in shunt",
		},
		"a panic that names something else": {
			map[string]string{"ActiveState": "failed", "StatusText": "Failed: exit status 2"},
			[]string{starting, "panic: close: operation not supported"},
			"panic: close", "a bug in shunt",
		},
		"no memory for the runtime": {
			map[string]string{"ActiveState": "failed", "StatusText": "Failed: exit status 2"},
			[]string{starting, "fatal error: runtime: out of memory"},
			"out of memory", "MemoryMax=",
		},
	} {
		c.properties["LoadState"], c.properties["MainPID"] = "loaded", "0"
		got := withNoDaemon(t).judge(&unit{properties: c.properties, log: c.log})
		if got.Result != Failed || !strings.Contains(got.Detail, c.detail) || !strings.Contains(got.Remedy, c.remedy) {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}
