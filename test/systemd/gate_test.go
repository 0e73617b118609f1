//go:build systemd

package systemd

import (
	"strings"
	"testing"
)

// A gate runs with its service's root directory and streams.
func TestAGateLeavesItsServiceAsItWas(t *testing.T) {
	m := bootWithCaller(t, `unit: "app-*"`)
	// The service's user owns its root directory, and has a program of the same name there.
	m.run(`mkdir -p /var/jail/usr/{bin,lib,lib64}; cp -P /lib /lib64 /var/jail; cp /usr/bin/{dash,echo} /var/jail/usr/bin
		printf '#!/usr/bin/dash\necho the wrong shunt; [ ! -w /marker ] || echo as root\n' >/var/jail/usr/bin/shunt; chmod +x /var/jail/usr/bin/shunt; chown -R nobody /var/jail; touch /var/jail/marker`)
	const jail = "User=nobody\nRootDirectory=/var/jail\nBindReadOnlyPaths=/usr/lib -/usr/lib64\n"
	services := map[string]string{
		"app-jailed": jail, "app-jailed-late": jail + "RootDirectoryStartOnly=yes\n",
		"app-small": "LimitAS=64M\n", "app-plain": "",
	}
	for name, lines := range services {
		m.write("/etc/systemd/system/"+name+".service", "[Service]\nType=oneshot\nExecStart=/usr/bin/echo its own\nStandardOutput=append:/var/calls/%N\n"+lines)
	}
	m.run("systemctl daemon-reload; systemctl start shunt")
	for name := range services {
		if got := m.run("systemctl start " + name + "; cat /var/calls/" + name); got != "its own" {
			t.Errorf("%s wrote:\n%s", name, got)
		}
	}
	if !m.hasGate("app-plain") || !m.hasGate("app-jailed-late") {
		t.Error("a service that could run its gate has none")
	}

	// The generator has not read this one's settings.
	if got := m.run(`systemd-run --quiet --wait --pipe --unit=app-unseen -p User=nobody -p RootDirectory=/var/jail \
		-p 'BindReadOnlyPaths=/usr/lib -/usr/lib64' /usr/bin/echo its own`); got != "the wrong shunt\nits own" {
		t.Errorf("the gate of a transient service did not run as its user:\n%s", got)
	}

	// With the journal's socket full, a gate cannot say why it gave up.
	m.write("/root/fill.py", `import socket
while True:
    s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    try:
        s.sendto(b"MESSAGE=filler", "/run/systemd/journal/socket")
    except BlockingIOError:
        break
`)
	m.run(`systemctl stop shunt; journald=$(systemctl show --value --property=MainPID systemd-journald)
		trap 'kill -CONT $journald' EXIT; kill -STOP $journald; python3 fill.py; timeout 30 systemctl start app-plain`)
}

// The second stop comes while shunt waits for the first, and is ordered after shunt's.
func TestShuntOutlastsNoUnitThatWaitsForIt(t *testing.T) {
	m := bootWithCaller(t, "unit: slow", "unit: earlier")
	m.write("/etc/systemd/system/slow.service", "[Service]\nExecStart=sleep infinity\nExecStop=sh -c 'until [ -e /run/go ]; do sleep 0.1; done'\n")
	m.writeUnit("earlier.service", "[Unit]\nBefore=shunt.service\n[Service]\nExecStart=sleep infinity\n")
	m.run("systemctl start shunt; systemctl start slow earlier; systemctl stop --no-block slow shunt")
	m.await("ls -l /proc/$(systemctl show --value --property=ControlPID shunt)/fd | grep socket:")
	// Nothing shows that shunt has read the jobs. Too short a pause would only make the test easier.
	m.run("sleep 1; systemctl stop --no-block earlier; touch /run/go")
	m.await("[ $(systemctl show --value --property=ActiveState earlier) = inactive ]")
	if journal := m.journal("--unit=shunt"); strings.Contains(journal, "no longer waiting") {
		t.Errorf("shunt waited for a unit that stops after it:\n%s", journal)
	}
}

func TestAFileThatBlocksDoesNotStopSystemd(t *testing.T) {
	m := bootWithCaller(t, "unit: app")
	m.run("rm /etc/shunt/shunt.yaml; mkfifo /etc/shunt/shunt.yaml; timeout 60 systemctl daemon-reload")
}
