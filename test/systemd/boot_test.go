//go:build systemd

package systemd

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"shunt/test/harness"
)

// caller's first act is to connect to an address, or to look a name up, as its second argument says. It tries once,
// and adds what came of it to a file that its first argument names. The proxy itself answers, so it needs no network.
const caller = `exec 3<>/dev/tcp/$2/80 && printf 'GET / HTTP/1.0\r\nHost: self.test\r\n\r\n' >&3 && read -r _ status _ <&3
echo "${status:-unsteered}" >>"/var/calls/$1"
`

const selfAddress, steered, unsteered = "10.96.0.9", "218", "unsteered"

// bootWithCaller returns a machine with the package, the caller, and some Workloads.
func bootWithCaller(t *testing.T, selectors ...string) *machine {
	m := boot(t)
	m.install(current)
	m.write("/usr/local/bin/caller", caller)
	m.run("mkdir -m 777 /var/calls")
	m.write("/etc/shunt/rules/self.yaml", harness.Service("self", selfAddress, "HTTP", "10.1.0.9")+
		harness.Istio("VirtualService", "self", "{hosts: [self.test], http: [{directResponse: {status: "+steered+"}}]}"))
	m.selectUnits(selectors...)
	return m
}

func (m *machine) selectUnits(selectors ...string) {
	var text strings.Builder
	for i, selector := range selectors {
		text.WriteString(workload(fmt.Sprint("w", i), selector))
	}
	m.write("/etc/shunt/rules/workloads.yaml", text.String())
}

// addCaller adds a service that calls a host once at each start, with more lines for its [Service] section. It does not tell systemd.
func (m *machine) addCaller(name, host string, lines ...string) {
	m.write("/etc/systemd/system/"+name+".service", "[Unit]\nStartLimitIntervalSec=0\n[Install]\nWantedBy=multi-user.target\n"+
		"[Service]\nType=oneshot\nExecStart=bash /usr/local/bin/caller %N "+host+"\n"+strings.Join(lines, "\n")+"\n")
}

// expectCalls checks and forgets what came of the callers' calls, each of which was made some times.
func (m *machine) expectCalls(outcome string, times int, names ...string) {
	m.t.Helper()
	for _, name := range names {
		got := strings.Fields(m.run(fmt.Sprintf("cat '/var/calls/%s'; rm '/var/calls/%[1]s'", name)))
		if !slices.Equal(got, slices.Repeat([]string{outcome}, times)) {
			m.t.Errorf("%s: want %s %d times, got %v", name, outcome, times, got)
		}
	}
}

func (m *machine) hasGate(unit string) bool {
	m.t.Helper()
	return strings.Contains(m.property(unit, "ExecCondition"), "shunt")
}

func TestFirstRequestsAreSteered(t *testing.T) {
	m := bootWithCaller(t, "unit: named", "unit: by-name", `unit: "*-glob"`, `unit: "worker@*"`, "unit: job@one", "slice: apps.slice",
		"cgroup: system.slice/path.service", `unit: "private*"`, "unit: confined", "unit: prepared", `unit: "once-*"`, "slice: batch-late.slice")
	callers := map[string][]string{
		"named": nil, "a-glob": nil, "path": nil, "sliced": {"Slice=apps-web.slice"},
		"private": {"PrivateNetwork=yes"}, "sliced-private": {"Slice=apps.slice", "PrivateNetwork=yes"},
		"confined": {"DynamicUser=yes", "ReadWritePaths=/var/calls", "RestrictAddressFamilies=AF_INET", "SystemCallFilter=@system-service", "Environment=SHUNT_RUN_DIR=/no"},
		"prepared": {"ExecStart=", "ExecStart=true", "ExecStartPre=bash /usr/local/bin/caller %N " + selfAddress},
	}
	for name, lines := range callers {
		m.addCaller(name, selfAddress, lines...)
	}
	m.addCaller("by-name", "self.test")
	m.addCaller("private-by-name", "self.test", "PrivateNetwork=yes")
	for _, name := range []string{"worker@", "job@", "bystander"} {
		m.addCaller(name, selfAddress)
	}
	names := append(slices.Sorted(maps.Keys(callers)), "by-name", "private-by-name", "worker@a", "job@one")
	all := strings.Join(names, " ")
	m.run("systemctl enable shunt bystander job@two " + all)
	for range 2 {
		m.reboot()
		m.expectCalls(steered, 1, names...)
		m.expectCalls(unsteered, 1, "bystander", "job@two")
	}
	for _, unit := range []string{"bystander", "job@two", "dbus", "shunt"} {
		if m.hasGate(unit) {
			t.Errorf("%s has a gate, and no Workload selects it", unit)
		}
	}

	const restarts = 10
	m.run(fmt.Sprintf("for _ in $(seq %d); do systemctl restart %s; done", restarts, all))
	m.expectCalls(steered, restarts, names...)

	// These have no file, and the second is the first in its slice.
	const transient = "systemd-run --quiet --wait --collect %s bash /usr/local/bin/caller %s " + selfAddress
	m.run(fmt.Sprintf("for i in $(seq %d); do %s; %s; systemctl stop batch.slice; done", restarts,
		fmt.Sprintf(transient, "--unit=once-$i", "once"), fmt.Sprintf(transient, "--slice=batch-late.slice", "batch")))
	m.expectCalls(steered, restarts, "once", "batch")

	// The gate of one that has no file runs as its user, and waits for a shunt that is yet to start.
	m.run(fmt.Sprintf(transient, "--unit=once-user -p User=nobody", "user"))
	m.write("/run/systemd/system/shunt.service.d/slow.conf", "[Service]\nExecStartPre=sleep 1\n")
	m.run("systemctl stop shunt; systemctl daemon-reload; systemctl start --no-block shunt; " + fmt.Sprintf(transient, "--unit=once-user -p User=nobody", "user"))
	m.expectCalls(steered, 2, "user")

	// A service that systemd itself starts again.
	m.addCaller("crashing-glob", selfAddress, "Type=simple", "Restart=always", "RestartSec=0")
	m.run("systemctl daemon-reload; systemctl start crashing-glob")
	m.await(fmt.Sprintf("[ $(wc -l </var/calls/crashing-glob) -gt %d ]", restarts))
	m.run(fmt.Sprintf("systemctl stop crashing-glob; sed -i %dq /var/calls/crashing-glob", restarts))
	m.expectCalls(steered, restarts, "crashing-glob")
	if journal := m.journal("--identifier=shunt --grep='without waiting'"); journal != "" {
		t.Errorf("a gate gave up:\n%s", journal)
	}
}

func TestGatesFollowTheWorkloads(t *testing.T) {
	m := bootWithCaller(t)
	m.addCaller("app", selfAddress)
	m.run("systemctl enable --now app; systemctl start shunt")
	m.expectCalls(unsteered, 1, "app")
	reloads := func() int { return strings.Count(m.journal("--unit=shunt"), "read its units again") }

	m.selectUnits("unit: app")
	m.run("systemctl reload shunt; systemctl restart app")
	m.expectCalls(steered, 1, "app")

	// A broken file keeps its last good version, and so its gates. Other changes leave systemd alone.
	m.write("/etc/shunt/rules/workloads.yaml", "kind: [")
	m.serveShop()
	m.run("systemctl reload shunt || true; systemctl daemon-reload; systemctl restart shunt")
	if !m.hasGate("app") || reloads() != 1 {
		t.Errorf("gate: %v, after %d reloads of systemd; want true after 1", m.hasGate("app"), reloads())
	}

	m.selectUnits()
	harness.Eventually(t, func() error { return harness.Unless(!m.hasGate("app"), "the gate outlasts its Workload") })

	m.run("systemctl stop shunt")
	m.selectUnits("unit: app")
	m.run("systemctl start shunt; systemctl restart app")
	m.expectCalls(steered, 1, "app")

	// As after an upgrade from a tarball that left the generator out.
	const generator = "/usr/lib/systemd/system-generators/shunt-generator"
	before := reloads()
	m.run("mv " + generator + " /root")
	m.selectUnits("unit: app", "unit: other")
	m.run("systemctl reload shunt; mv /root/shunt-generator " + generator)
	m.await("journalctl --unit=shunt | grep 'shunt-generator is not installed'")
	if reloads() != before {
		t.Error("systemd was reloaded with no generator to run")
	}

	m.selectUnits("unit: app", "slice: apps.slice")
	m.run("systemctl reload shunt; systemctl start apps.slice; systemctl is-active shunt-gate@apps.slice.service")
	m.run("dpkg --remove shunt; systemctl restart app; systemctl is-active apps.slice")
	if left := m.run("systemctl list-units --no-legend 'shunt*'"); left != "" {
		t.Errorf("the removal left:\n%s", left)
	}
	m.expectCalls(unsteered, 1, "app")
	if m.hasGate("app") {
		t.Error("the gate outlasts the package")
	}
}

func TestABadShuntHoldsNoUnitForLong(t *testing.T) {
	m := bootWithCaller(t, `unit: "app*"`)
	m.addCaller("app", selfAddress, "TimeoutStartSec=infinity")
	m.addCaller("app-hasty", selfAddress, "TimeoutStartSec=6")
	m.run("systemctl enable app")
	expect := func(unit, reason string) {
		t.Helper()
		m.expectCalls(unsteered, 1, unit)
		m.await(fmt.Sprintf("journalctl --boot --unit=%s | grep -F 'without waiting for shunt: %s'", unit, reason))
	}
	m.reboot()
	expect("app", "shunt.service is inactive")

	m.write("/etc/shunt/shunt.yaml", "dns: perhaps\nconfig: [/etc/shunt/rules]\n")
	m.run("systemctl start shunt || systemctl restart app")
	expect("app", "shunt.service is failed")

	m.write("/etc/shunt/shunt.yaml", "config: [/etc/shunt/rules]\nbpffs: /sys/fs/bpf/shunt\n")
	m.run("systemctl reset-failed; systemctl start shunt; systemctl kill --signal=STOP shunt; systemctl restart app; systemctl kill --signal=CONT shunt")
	expect("app", "the daemon does not answer")

	m.run("systemctl stop shunt; mv /usr/bin/shunt /root; systemctl restart app; mv /root/shunt /usr/bin")
	m.expectCalls(unsteered, 1, "app")

	m.writeUnit("shunt.service.d/slow.conf", "[Service]\nExecStartPre=sleep infinity\nKillMode=control-group\n")
	m.run("systemctl start --no-block shunt; systemctl start app-hasty")
	expect("app-hasty", "shunt.service has not started in time")
}

// With everything selected, some of it is ordered before shunt, or serves its rules.
func TestTheWholeHostBootsAndShutsDown(t *testing.T) {
	m := bootWithCaller(t, "wholeHost: true")
	const down = "10.0.0.85:8500"
	m.run("echo 'consul-addr: " + down + "' >>/etc/shunt/shunt.yaml")
	m.addCaller("early", selfAddress, "[Unit]\nDefaultDependencies=no\nBefore=sysinit.target")
	m.addCaller("networking", selfAddress, "RemainAfterExit=yes", "[Unit]\nWants=network.target\nBefore=network.target")
	m.addCaller("consul", "self.test", "ExecStart=curl -s 10.0.0.86", "[Unit]\nAfter=network.target")
	m.addCaller("app", "self.test", "ExecStart=sh -c 'shunt status --output json >/var/status; true'")
	m.addCaller("private", selfAddress, "PrivateNetwork=yes")
	// Its last request comes once shunt's stop has begun, and would have had the time to end.
	m.addCaller("last", "self.test", "RemainAfterExit=yes",
		"ExecStop=sh -c 'while systemctl -q is-active shunt; do sleep 0.1; done; sleep 1'", "ExecStop=bash /usr/local/bin/caller %N self.test")
	m.run("systemctl enable shunt early networking consul app private last")

	// This agent has nothing to tell, and does not tell it until its unit has started.
	started := make(chan struct{})
	m.outside.Serve("10.0.0.86:80", http.HandlerFunc(func(http.ResponseWriter, *http.Request) { close(started) }))
	m.outside.Serve(down, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-started:
			emptyConsul(w, r)
		case <-r.Context().Done():
		}
	}))
	m.reboot()
	m.expectCalls(unsteered, 1, "early", "networking")
	m.expectCalls(steered, 1, "consul", "app", "private", "last")
	m.run(`grep '"ready": true' /var/status; journalctl -b -u networking | grep 'shunt.service is ordered after it'`)

	m.run("systemctl disable consul; sed -i /^consul-addr/d /etc/shunt/shunt.yaml")
	m.reboot()
	m.expectCalls(steered, 2, "last")
	if journal := m.journal("--unit=shunt --grep='no longer waiting'"); journal != "" {
		t.Errorf("shunt waited for a unit that stops after it:\n%s", journal)
	}
}

func emptyConsul(w http.ResponseWriter, r *http.Request) {
	if r.FormValue("index") != "" {
		<-r.Context().Done()
		return
	}
	w.Header().Set("X-Consul-Index", "1")
	w.Header().Set("X-Consul-LastContact", "0")
	fmt.Fprint(w, "null")
}
