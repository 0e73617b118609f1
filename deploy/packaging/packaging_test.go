// Package packaging holds the tests of the host packages' scripts and unit.
package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

func check(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

// withBinary returns a file's text, with another path in place of the installed binary's.
func withBinary(t *testing.T, file, binary string) string {
	text, err := os.ReadFile(file)
	check(t, err)
	return strings.ReplaceAll(string(text), "/usr/bin/shunt", binary)
}

// standIns take the place of the commands that the scripts call. MAIN is the unit's main process, and STATUS its status once that has had a signal.
var standIns = map[string]string{
	"systemctl": `case $1$2 in
show*=ActiveState) ;;
show*=MainPID) echo ${MAIN:-0} ;;
show*=StatusText) if grep -qs '^State:.[^Z]' /proc/$MAIN/status; then echo 'Steering (daemon 1)'; else printenv STATUS; fi ;;
is-active*) [ -n "$MAIN" ] ;;
*) echo $1 >>$CALLS ;;
esac`,
	"shunt":               `echo $1 $SHUNT_SETTINGS >>$CALLS; [ "$BROKEN" != kernel ] && [ "$BROKEN$SHUNT_SETTINGS" != settings ]`,
	"systemd-detect-virt": `[ -n "$CHROOT" ]`,
}

// run returns the calls that a script makes, and what it prints.
func run(t *testing.T, command string, env ...string) (calls, output string, err error) {
	dir := t.TempDir()
	for name, body := range standIns {
		check(t, os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\n"+body+"\n"), 0o700))
	}
	args := strings.Fields(command)
	cmd := exec.Command("sh", append([]string{"-c", withBinary(t, "scripts/"+args[0]+".sh", dir+"/shunt")}, args...)...)
	cmd.Env = append([]string{"PATH=" + dir + ":/usr/bin:/bin", "CALLS=" + dir + "/calls"}, env...)
	out, err := cmd.CombinedOutput()
	log, _ := os.ReadFile(dir + "/calls")
	return strings.ReplaceAll(strings.TrimSpace(string(log)), "\n", ", "), string(out), err
}

func TestOnlyRemovalCleansUp(t *testing.T) {
	for _, c := range []struct {
		command, env, want string
		fails              bool
	}{
		{command: "preremove remove", want: "disable, stop, cleanup"},
		{command: "preremove 0", want: "disable, stop, cleanup"},
		{command: "preremove upgrade 2.0"},
		{command: "preremove failed-upgrade 1.0"},
		{command: "preremove 1"},
		{command: "preremove remove", env: "CHROOT=1", want: "disable"},
		{command: "preremove remove", env: "DPKG_ROOT=/image"},
		{command: "preremove remove", env: "BROKEN=settings", want: "disable, stop, cleanup, cleanup /dev/null"},
		{command: "preremove remove", env: "BROKEN=kernel", want: "disable, stop, cleanup, cleanup /dev/null", fails: true},
		{command: "postremove remove", want: "daemon-reload"},
		{command: "postremove upgrade 2.0"},
		{command: "postinstall configure", want: "daemon-reload"},
		{command: "postinstall 2", want: "daemon-reload"},
		{command: "postinstall abort-remove"},
	} {
		if calls, out, err := run(t, c.command, strings.Fields(c.env)...); calls != c.want || (err != nil) != c.fails {
			t.Errorf("%s %s called %q, want %q; %v %s", c.env, c.command, calls, c.want, err, out)
		}
	}
}

func TestAnUpgradeHandsOver(t *testing.T) {
	for _, c := range []struct{ command, status string }{
		{"postinstall configure 1.0", "Steering (daemon 2)"},
		{"postinstall 2", "Steering (daemon 2)"},
		{"postinstall 2", `Not replaced (daemon 2 failed, 1 steers on): 100%s \c $(true)`},
	} {
		command, fails := c.command, !strings.HasPrefix(c.status, "Steering")
		daemon := exec.Command("sleep", "60")
		check(t, daemon.Start())
		calls, out, err := run(t, command, "MAIN="+strconv.Itoa(daemon.Process.Pid), "STATUS="+c.status)
		_ = daemon.Process.Kill()
		_ = daemon.Wait()
		if signal := daemon.ProcessState.Sys().(syscall.WaitStatus).Signal(); signal != syscall.SIGUSR2 || calls != "daemon-reload" || (out != "") != fails || strings.Contains(out, c.status) != fails || err != nil {
			t.Errorf("%s sent %v and called %q; %v %s", command, signal, calls, err, out)
		}
	}
}

func TestVersions(t *testing.T) {
	for described, want := range map[string]string{
		"v1.2.3": "1.2.3", "v1.2.3-4-gabc1234": "1.2.3+4.gabc1234", "v1.2.3-dirty": "1.2.3+dirty", "v1.3.0-rc.1": "1.3.0~rc.1",
		"v1.3.0-rc1-2-gabc1234": "1.3.0~rc1+2.gabc1234", "1234abc-dirty": "0.0.0+7.1234abc+dirty", "devel": "0.0.0+7.devel",
	} {
		if out, err := exec.Command("./version.sh", described, "7").Output(); strings.TrimSpace(string(out)) != want {
			t.Errorf("%s gave %s, want %s; %v", described, out, want, err)
		}
	}
}

func TestSystemdAcceptsTheUnit(t *testing.T) {
	if _, err := exec.LookPath("systemd-analyze"); err != nil {
		t.Skip("systemd-analyze is not installed")
	}
	unit := filepath.Join(t.TempDir(), "shunt.service")
	check(t, os.WriteFile(unit, []byte(withBinary(t, "shunt.service", "/bin/true")), 0o644))
	// A misspelt directive is only a warning.
	if out, err := exec.Command("systemd-analyze", "verify", "--man=no", unit).CombinedOutput(); err != nil || strings.Contains(string(out), "shunt.service") {
		t.Errorf("%v: %s", err, out)
	}
}
