//go:build systemd

package systemd

import (
	"fmt"
	"strings"
	"testing"
)

func upgrade(b build) string { return "dpkg --force-confold --install " + b.file() }

func TestRestartsAndUpgradesCostNoRequest(t *testing.T) {
	s := startService(boot(t), current)
	l := s.startLoad(s.shop, append([]traffic{keptQueries}, listenerTraffic...)...)
	// These keep the first daemon draining throughout, so nothing can have waited for that.
	land := s.takeOff()
	private := s.client("load-private", "PrivateNetwork=yes")
	private.Await(connectedQuery.URL, webAddress)
	private.Repeat(connectedQuery)

	s.replaces("systemctl restart shunt")
	l.awaitMore()

	// The new address overlaps the one that the old daemon has.
	s.configure("metrics-addr: ':15020'\naccess-log: /var/log/shunt/access.log")
	s.replaces("systemctl restart shunt")
	s.await("curl -sf http://" + machineAddress + ":15020/readyz; grep -q web.test /var/log/shunt/access.log")

	s.replaces(upgrade(next))
	if version := s.status().Version; version != "v9999.0.0" {
		t.Errorf("after the upgrade, the version is %s", version)
	}
	l.awaitMore()

	// Restarts that succeed do not count against the limit on starts.
	s.writeUnit("shunt.service.d/limit.conf", "[Unit]\nStartLimitIntervalSec=1h\nStartLimitBurst=2\n")
	s.replaces("for i in 1 2 3; do systemctl restart shunt; done")
	for _, script := range []string{"systemctl kill --kill-who=main -s KILL shunt", "kill -USR2 %d"} {
		pid := s.status().PID
		s.run(strings.ReplaceAll(script, "%d", fmt.Sprint(pid)))
		s.awaitAnother(pid)
		s.expectSupervised()
		l.awaitMore()
	}

	pid := s.status().PID
	s.expectFailure("shunt run", "shunt.service", fmt.Sprint("pid ", pid), "systemctl restart shunt", "systemctl stop shunt")
	s.expectFailure("shunt cleanup", fmt.Sprintf("pid %d, unit shunt.service", pid), "systemctl stop shunt")
	if s.status().PID != pid {
		t.Error("a daemon that was run by hand has displaced the service's")
	}
	t.Logf("%d requests", l.stop()+private.Stop(webAddress))
	t.Logf("the main process has %s", s.run("grep -e ^Rss -e ^Pss: -e ^Anon /proc/"+s.property("shunt", "MainPID")+"/smaps_rollup | xargs"))
	s.expectStopToDrain(land)
}

func TestAFailedRestartOrUpgradeCostsNoRequest(t *testing.T) {
	s := startService(boot(t), current)
	l := s.startLoad(s.shop, lightTraffic...)
	pid := s.status().PID
	carriesOn := func(reason string) {
		t.Helper()
		s.await("systemctl is-active shunt")
		if status := s.property("shunt", "StatusText"); !strings.HasPrefix(status, "Not replaced") || !strings.Contains(status, reason) || s.status().PID != pid {
			t.Errorf("want the daemon %d to carry on, because of %q, and got %q", pid, reason, status)
		}
		s.expectSupervised()
		l.awaitMore()
	}

	for setting, reason := range map[string]string{
		"drain-timout: 1s":          `unknown setting "drain-timout"`,
		"metrics-addr: 10.9.9.9:80": "cannot assign requested address", // This fails halfway through the takeover.
	} {
		s.configure(setting)
		s.expectFailure("systemctl restart shunt", "failed")
		carriesOn(reason)
	}
	if output := s.run(upgrade(next)); !strings.Contains(output, "has not taken over. Not replaced") {
		t.Errorf("the upgrade with broken settings said: %s", output)
	}
	carriesOn("")
	s.configure("")

	s.writeUnit("shunt.service.d/flags.conf", "[Service]\nExecStart=\nExecStart=/usr/bin/shunt run --no-such-flag\n")
	s.expectFailure("systemctl restart shunt", "failed")
	carriesOn("--no-such-flag")
	s.run("rm -r /etc/systemd/system/shunt.service.d; systemctl daemon-reload")

	// The next attempt must count, however soon it comes.
	s.replaces("echo 'dns: [' >>" + settingsFile + "; systemctl restart shunt 2>/dev/null && exit 1; sed -i '$d' " + settingsFile + "; systemctl restart shunt")
	pid = s.status().PID

	s.run("dpkg-deb -R " + next.file() + " broken; printf '#!/bin/sh\\nkill -SEGV $$\\n' >broken/usr/bin/shunt; dpkg-deb -Znone -b broken broken.deb")
	if output := s.run("dpkg --force-confold --install broken.deb"); !strings.Contains(output, "segmentation fault") {
		t.Errorf("the upgrade to a binary that crashes said: %s", output)
	}
	l.awaitMore()
	s.run(fmt.Sprint("kill -0 ", pid, "; ", upgrade(next)))
	s.awaitAnother(pid)
	l.stop()
}

func TestAnUpgradeFromTheReleaseCostsNoRequest(t *testing.T) {
	s := startService(boot(t), released)
	l := s.startLoad(s.shop, listenerTraffic...)
	// The release has an upgrade behind it, so its daemon is not systemd's child.
	pid := s.status().PID
	s.run(upgrade(released))
	s.await(fmt.Sprintf("! kill -0 %d", pid))
	land := s.takeOff()

	s.replaces(upgrade(current))
	l.awaitMore()
	s.replaces(upgrade(next))
	l.awaitMore()
	s.replaces("systemctl restart shunt")
	l.awaitMore()
	l.stop()

	// The release's daemon is still draining.
	pid = s.status().PID
	s.run(fmt.Sprint("kill -KILL ", pid))
	l.resume()
	s.awaitAnother(pid)
	l.awaitMore()
	l.stop()
	s.expectStopToDrain(land)

	s.run("systemctl start shunt")
	l.resume()
	s.run("dpkg --force-confold --force-downgrade --install " + released.file())
	s.await("shunt status | grep " + *releasedCommit + "; test $(pgrep -c shunt) = 1; systemctl is-active shunt")
	l.awaitMore()
	s.replaces(upgrade(current))
	l.stop()
	s.expectStopToDrain(s.takeOff())
}

func TestAFailedUpgradeFromTheRelease(t *testing.T) {
	s := startService(boot(t), released)
	l := s.startLoad(s.shop, lightTraffic...)
	pid := s.status().PID
	for _, setting := range []string{"metrics-addr: 10.9.9.9:80", "drain-timout: 1s"} {
		s.configure(setting)
		if output := s.run(upgrade(current)); !strings.Contains(output, "has not taken over. Not replaced") || s.status().PID != pid {
			t.Errorf("the upgrade with %s said: %s", setting, output)
		}
		s.expectSupervised()
		l.awaitMore()
	}
	s.configure("")
	s.replaces("systemctl restart shunt")
	l.awaitMore()
	l.stop()

	// A removal and a new installation.
	s.run("dpkg --remove shunt; pgrep -a shunt && exit 1; test ! -e /run/shunt; " + upgrade(current) + "; systemctl enable --now shunt")
	caller := s.client("load-again")
	caller.Await(webURL, ruled)
	land := s.takeOff()
	s.run("systemctl restart shunt")
	land()
	s.reboot()
	s.client("load-again").Await(webURL, ruled)
}

// The daemon then moves to a cgroup below the unit's, and has no pins of the host's named.
func TestRestartsWithTheWholeHostSelected(t *testing.T) {
	m := boot(t)
	m.install(current)
	shop := m.serveShop()
	m.write(settingsFile, "config: [/etc/shunt/rules]\ndns: true\n")
	m.write("/etc/shunt/rules/all.yaml", workload("all", "wholeHost: true"))
	m.run("systemctl start shunt")
	s := &service{machine: m}
	l := m.startLoad(shop, lightTraffic...)
	for _, script := range []string{"systemctl restart shunt", upgrade(next), "systemctl restart shunt"} {
		s.replaces(script)
		l.awaitMore()
	}
	l.stop()
	if left := m.run("systemctl stop shunt; shunt cleanup; pgrep -a shunt || ls /sys/fs/bpf"); strings.Contains(left, "shunt") {
		t.Errorf("a stop and a cleanup left %s", left)
	}
}

// Waiting out both daemons' minute would use up systemd's time for a start, and that stops the running daemon too.
func TestARestartGetsPastADaemonThatCannotStart(t *testing.T) {
	s := startService(boot(t), current)
	pid := s.status().PID
	const nobody = "127.0.0.1:8599"
	s.configure("consul-addr: " + nobody)
	s.run("systemctl restart --no-block shunt")
	s.await("journalctl -u shunt | grep -F -e 'has not been read yet' -e " + nobody)
	s.configure("")
	// systemd would give up on a start that had to wait for the whole takeover.
	s.writeUnit("shunt.service.d/patience.conf", "[Service]\nTimeoutStartSec=55\n")
	s.replaces("systemctl restart shunt")
	s.await(fmt.Sprintf("! kill -0 %d", pid))
}

// A command with a run folder of its own still reads the service's settings, and so its bpffs.
func TestAnotherRunFolderLeavesTheServicesPinsAlone(t *testing.T) {
	s := startService(boot(t), current)
	s.write("/etc/shunt/rules/load.yaml", workload("load", `unit: "load-*"`))
	caller := s.client("load-one")
	caller.Await(webURL, ruled)
	for _, command := range []string{"timeout 30 shunt run --metrics-addr=", "shunt cleanup"} {
		s.expectFailure(command+" --run-dir /run/other", fmt.Sprint("pid ", s.status().PID), "/sys/fs/bpf/shunt", "--bpffs")
		caller.Expect(webURL, ruled)
	}
	s.run("shunt cleanup --run-dir /run/other --bpffs /sys/fs/bpf/other; test ! -e /run/other")
}
