//go:build systemd

package systemd

import (
	"regexp"
	"strings"
	"testing"
)

const packagedSettings = "/etc/shunt/shunt.yaml"

// reports runs a script, and checks its exit code and that its output has a match of each pattern.
func (m *machine) reports(code int, script string, patterns ...string) {
	m.t.Helper()
	output, got := m.try(script)
	m.t.Logf("%s\n%s", script, output)
	if got != code {
		m.t.Errorf("%s exits with %d, want %d", script, got, code)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(output) {
			m.t.Errorf("%s does not say %s", script, pattern)
		}
	}
}

func TestReloadFailsOnWhatIsNotInForce(t *testing.T) {
	m := boot(t)
	m.install(current)
	// The unit's own flags must lead its ExecReload= to the daemon.
	m.writeUnit("shunt.service.d/dir.conf", "[Service]\nExecStart=\nExecStart=/usr/bin/shunt run --run-dir /run/shunt/own\n")
	m.serveShop()
	m.run("systemctl start shunt && systemctl reload shunt")
	pid := m.property("shunt", "MainPID")
	journalHas := func(text string) { m.await("journalctl -u shunt -o cat | grep -F '" + text + "'") }
	const get = "shunt get --run-dir /run/shunt/own "

	m.run("cp /etc/shunt/rules/shop.yaml .; printf -- '---\\nkind: ServiceEntry\\napiVersion: networking.istio.io/v1\\nmetadata: {name: x}\\nspec: {hostz: [x]}\\n' | cat - shop.yaml >/etc/shunt/rules/shop.yaml")
	m.write("/etc/shunt/rules/good.yaml", "apiVersion: v1\nkind: Service\nmetadata: {name: good}\nspec: {clusterIP: 10.96.7.7, ports: [{name: tcp, port: 80}]}\n")
	m.reports(1, "systemctl reload shunt")
	journalHas(`/etc/shunt/rules/shop.yaml:5: error: spec.hostz: unknown field`)
	m.reports(0, get+"svc", `^good\.default\S+ +tcp 10.96.7.7:80`, `^web.test .* last good$`)
	m.reports(0, "cp shop.yaml /etc/shunt/rules/ && systemctl reload shunt")

	m.reports(1, "cp "+packagedSettings+" .; echo 'proxy-down: refuse' >>"+packagedSettings+"; systemctl reload shunt")
	journalHas("failed: " + packagedSettings + " has changed, and only a restart applies that: proxy-down")
	m.reports(1, "echo 'dns: [' >"+packagedSettings+"; systemctl reload shunt")
	journalHas("failed: the settings are broken")
	m.run("kill -HUP " + pid)
	journalHas("the reload has not applied everything")
	m.reports(0, "cp shunt.yaml "+packagedSettings+" && systemctl reload shunt && systemctl is-active shunt")
	if now := m.property("shunt", "MainPID"); now != pid {
		t.Errorf("the main process was %s, and is %s", pid, now)
	}
}

func TestDoctorSaysWhyTheServiceDidNotStart(t *testing.T) {
	t.Parallel()
	dropIn := func(lines string) string {
		return "mkdir -p /etc/systemd/system/shunt.service.d; printf '" + lines + "\\n' >/etc/systemd/system/shunt.service.d/x.conf; systemctl daemon-reload"
	}
	type fault struct{ cause, finding, remedy string }
	// A start that fails takes some seconds to be given up, so each group has a machine of its own.
	for name, faults := range map[string][]fault{
		"settings": {
			{"echo 'proxy-dwn: refuse' >>" + packagedSettings, `has failed: ` + packagedSettings + `:\d+: unknown setting "proxy-dwn"`, "correct " + packagedSettings},
			{"rmdir /etc/shunt/rules", "has failed: cannot read rules from /etc/shunt/rules: no such file", "create /etc/shunt/rules"},
			{
				"systemd-run -u squatter python3 -m http.server -b 127.0.0.1 15020; until ss -Hltn | grep -q :15020; do sleep 0.1; done",
				"has failed: .*127.0.0.1:15020.*address already in use", `stop python3 \(pid \d+\)`,
			},
		},
		"sandbox": {
			{dropIn(`[Service]\nCapabilityBoundingSet=~CAP_NET_ADMIN`), "has failed: steering needs CAP_NET_ADMIN", "CapabilityBoundingSet=.*x.conf"},
			{dropIn(`[Service]\nSystemCallFilter=~bpf`), "has failed: .*denies bpf", "SystemCallFilter="},
		},
		"unit": {
			{"systemctl mask shunt", "is masked", "unmask"},
			{dropIn(`[Service]\nExecStart=\nExecStart=/usr/bin/gone\nRestart=no`), "has failed: .*/usr/bin/gone.*exited with 203", "ExecStart="},
			{dropIn(`[Service]\nExecStart=\nExecStart=/bin/sh -c "kill -ABRT $$$$"\nRestartSec=1h`), "has died, and is to be started again: .*SIGABRT", ""},
			{
				dropIn(`[Unit]\nStartLimitIntervalSec=0\n[Service]\nExecStart=\nExecStart=/bin/sh -c "echo shunt: woe; exit 3"\nRestartSec=0.3`) +
					`; systemctl start --no-block shunt; until [ "$(systemctl show -P NRestarts shunt)" -ge 3 ]; do sleep 0.1; done`,
				`is in a crash loop, after \d+ restarts: woe`, "",
			},
			{dropIn(`[Unit]\nConditionPathExists=/gone`), "did not start: .*ConditionPathExists=/gone", "condition"},
			{dropIn(`[Service]\nExecStart=/bin/true`), "cannot be loaded", "daemon-reload"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := boot(t)
			m.install(current)
			m.run("cp " + packagedSettings + " .")
			for _, f := range faults {
				m.run(f.cause)
				// A start by hand would reset the count of restarts.
				m.try(`[ "$(systemctl is-active shunt)" = activating ] || systemctl start shunt`)
				code := 1
				if strings.Contains(f.cause, packagedSettings) {
					code = 2
				}
				m.reports(code, "shunt doctor service", `^failed +service +shunt.service `+f.finding+`.*\n +→ .*`+f.remedy)
				m.try("systemctl stop shunt squatter")
				m.run("rm -rf /etc/systemd/system/shunt.service*; cp shunt.yaml " + packagedSettings + "; mkdir -p /etc/shunt/rules; systemctl daemon-reload; systemctl reset-failed")
			}
			m.reports(0, "systemctl start shunt; shunt doctor settings service daemon", "^ok +service", "^ok +settings", "^ok +daemon")
		})
	}
}

func TestDoctorOnAServiceThatHasRun(t *testing.T) {
	m := boot(t)
	m.install(current)
	m.reports(0, "shunt doctor settings service", "^warning +service +shunt.service is inactive and disabled")
	m.run("systemctl enable --now shunt; cp " + packagedSettings + " .; echo 'access-log: /etc/access.log' >>" + packagedSettings)
	m.reports(1, "systemctl restart shunt")
	m.await("systemctl is-active shunt")
	m.reports(0, "shunt doctor settings service", "^warning +settings .*only a restart applies that: access-log", "^warning +service +the last restart or upgrade failed.*read-only file system\n.*ReadWritePaths=")

	m.run("cp shunt.yaml " + packagedSettings + "; systemctl restart shunt")
	for range 3 {
		m.run(`kill -KILL "$(shunt status | sed -n 's/.*, pid \([0-9]*\),.*/\1/p')"`)
		m.await("shunt status")
	}
	m.await(`test "$(journalctl -u shunt | grep -c 'has stopped steering')" = 3`)
	m.reports(1, "shunt doctor service", "^failed +service +shunt.service is in a crash loop, with 3 daemons lost.*killed")
	m.reports(0, "systemctl stop shunt; shunt doctor", "^warning +service +shunt.service is inactive: it was stopped")
}

// journald finds a line's unit from its process, which here has gone before the line is read.
func TestDoctorFindsWhatJournaldReadLate(t *testing.T) {
	m := boot(t)
	m.install(current)
	m.write("/etc/systemd/system/shunt.service.d/x.conf", "[Service]\nExecStart=\nExecStart=/usr/bin/gone\nRestart=no\n")
	m.run("systemctl daemon-reload; systemctl kill -s STOP systemd-journald; ! systemctl start shunt; systemctl kill -s CONT systemd-journald")
	m.reports(1, "shunt doctor service", `^failed +service +shunt.service has failed: .*/usr/bin/gone`)
}
