//go:build systemd

package systemd

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"shunt/daemon/admin"
	"shunt/test/harness"
)

const (
	// asCart begins a command line that asks for the identity that askWho calls cart.
	asCart = "/usr/bin/shunt exec --namespace shop --label app=cart -- "
	// askWho prints cart, admin or other, by the identity that the rules see. With no shunt it fails.
	askWho     = "curl -sS http://who.test/"
	unitSocket = "/run/shunt/unit.sock"
)

// serveWho starts the daemon with a shop, and with the service that askWho calls.
func (m *machine) serveWho() {
	m.t.Helper()
	m.install(current)
	m.serveShop()
	answer := func(match, text string) string {
		return fmt.Sprintf(`{%s directResponse: {status: 200, body: {string: "%s\n"}}}`, match, text)
	}
	m.write("/etc/shunt/rules/who.yaml", harness.Service("who", "10.96.0.9", "HTTP", "10.1.0.1")+harness.Istio("VirtualService", "who", "{hosts: [who.test], http: ["+
		answer("match: [{sourceNamespace: shop, sourceLabels: {app: cart}}],", "cart")+", "+answer("match: [{sourceLabels: {app: admin}}],", "admin")+", "+answer("", "other")+"]}"))
	m.run("systemctl start shunt; shunt reload")
}

// once runs a command line as a transient service, and returns what it wrote.
func (m *machine) once(unit, options, line string) (output string, code int) {
	m.t.Helper()
	return m.try(fmt.Sprintf("systemd-run --quiet --wait --pipe --collect --unit=%s %s %s", unit, options, line))
}

func report[T any](m *machine, command string) (result T) {
	m.t.Helper()
	harness.Must(m.t, json.Unmarshal([]byte(m.run("shunt "+command+" -o json")), &result))
	return result
}

// listed returns the row of "get workloads" with a name.
func (m *machine) listed(name string) (admin.Workload, bool) {
	m.t.Helper()
	list := report[[]admin.Workload](m, "get workloads")
	if i := slices.IndexFunc(list, func(w admin.Workload) bool { return w.Name == name }); i >= 0 {
		return list[i], true
	}
	return admin.Workload{}, false
}

func (m *machine) awaitListed(name string, want bool) {
	m.t.Helper()
	harness.Eventually(m.t, func() error {
		_, ok := m.listed(name)
		return harness.Unless(ok == want, "get workloads has %s: %v", name, ok)
	})
}

// askInUnit runs a command in a running unit's cgroup, with no part for "shunt exec".
func askInUnit(unit, command string) string {
	return fmt.Sprintf(`echo $BASHPID >/sys/fs/cgroup$(systemctl show --value -p ControlGroup %s)/cgroup.procs; exec %s`, unit, command)
}

func TestExecSteersAUnitWhereItIs(t *testing.T) {
	m := boot(t)
	m.serveWho()
	m.write("/etc/cart.env", "# The flags.\nFLAGS=\"--namespace shop\"\n")
	m.write("/root/wrapper", "#!/bin/sh\nexec "+asCart+"\"$@\"\n")
	m.run("chmod +x /root/wrapper")
	const hardened = "-p ProtectSystem=strict -p NoNewPrivileges=yes -p ProtectHome=yes -p PrivateTmp=yes -p PrivateDevices=yes -p ProtectControlGroups=yes " +
		"-p ProtectKernelTunables=yes -p ProtectProc=invisible -p CapabilityBoundingSet= -p SystemCallFilter=@system-service "
	for i, c := range []struct{ options, line string }{
		{"", asCart},
		{"-p User=nobody", asCart},
		{"-p DynamicUser=yes", asCart},
		{"-p PrivateNetwork=yes", asCart},
		{hardened, asCart},
		{hardened + "-p DynamicUser=yes -p PrivateNetwork=yes -p PrivateUsers=yes", asCart},
		{"-p User=nobody -p Type=oneshot --slice=apps-deep.slice", asCart},
		{"", "shunt exec -n shop -l app=cart --user nobody -- "},
		{"-p User=nobody -E APP=cart -p EnvironmentFile=/etc/cart.env", "shunt exec '$FLAGS' '--label=app=${APP}' -- "},
		{"-p User=nobody", "env A=b " + asCart},
		{"-p User=nobody", `sh -c 'exec ` + asCart + `"$$@"' sh `},
		{"", "/root/wrapper "},
	} {
		unit := fmt.Sprintf("case%d.service", i)
		output, code := m.once(unit, c.options, c.line+`sh -c 'curl -sS http://who.test/; grep ^0: /proc/self/cgroup; exit 7'`)
		if who, where, _ := strings.Cut(output, "\n"); code != 7 || who != "cart" || !strings.HasSuffix(where, ".slice/"+unit) {
			t.Errorf("%s %s: exit code %d:\n%s", c.options, c.line, code, output)
		}
		m.awaitListed(unit, false)
	}

	m.write("/usr/local/bin/cart", `#!/bin/bash
trap 'echo "told to stop"; exit 0' TERM
trap 'echo "after a signal: $(curl -sS http://who.test/)"' USR1
setsid sleep 4321 &
echo "at first: $(curl -sS http://who.test/)"
systemd-notify --ready
while :; do wait; done
`)
	m.writeUnit("cart@.service", "[Service]\nType=notify\nNotifyAccess=all\nDynamicUser=yes\nPrivateNetwork=yes\n"+
		"ExecStartPre=shunt exec -n shop -l app=%i -- sh -c 'echo before: $$(curl -sS http://who.test/)'\n"+
		"ExecStart=shunt exec -n shop -l app=%i -- /usr/local/bin/cart\n")
	const unit = "cart@cart.service"
	m.run("chmod +x /usr/local/bin/cart; systemctl start " + unit)
	if name := m.run("cat /proc/" + m.property(unit, "MainPID") + "/comm"); name != "cart" {
		t.Errorf("the main process is %s", name)
	}
	awaitJournal := func(text string, times int) {
		t.Helper()
		harness.Eventually(t, func() error {
			journal := m.journal("-u " + unit)
			return harness.Unless(strings.Count(journal, text) == times, "want %q %d times in:\n%s", text, times, journal)
		})
	}
	awaitJournal("at first: cart", 1)
	for i, step := range []string{"systemctl restart shunt", "systemctl stop shunt; systemctl start shunt", "systemctl daemon-reload", "systemctl restart " + unit} {
		m.run(step + "; systemctl kill --kill-whom=main -s USR1 " + unit)
		awaitJournal("after a signal: cart", i+1)
	}
	m.run("systemctl stop " + unit + "; ! pgrep -f '^sleep 4321'")
	awaitJournal("told to stop", 2)
	m.awaitListed(unit, false)
	if journal := m.journal("-t sh"); !strings.Contains(journal+m.journal("-t shunt"), "before: cart") {
		t.Errorf("ExecStartPre= was not steered:\n%s", journal)
	}

	// A process that is left behind keeps the cgroup for the next start, which has not asked to be steered.
	const forking = "[Service]\nType=forking\nUser=nobody\nKillMode=process\nExecStart=%ssh -c 'sleep 600 & sleep 600 &'\n"
	m.writeUnit("forks.service", fmt.Sprintf(forking, asCart))
	if who := m.run("systemctl start forks; " + askInUnit("forks", askWho)); who != "cart" {
		t.Errorf("Type=forking: %s", who)
	}
	m.writeUnit("forks.service", fmt.Sprintf(forking, ""))
	m.run("systemctl restart forks")
	m.awaitListed("forks.service", false)
}

func TestExecSteersNoNeighbour(t *testing.T) {
	m := boot(t)
	// After an upgrade, the run folder is one that only root could enter.
	m.install(released)
	m.run("systemctl start shunt")
	// That daemon has no unit socket, and steers root's command all the same.
	m.run("dpkg-deb -x " + current.file() + " /root/new")
	if output, code := m.once("older", "", "/root/new/usr/bin/shunt exec --wait 0 --required -- grep -c shunt-exec /proc/self/cgroup"); code != 0 {
		t.Errorf("under the last release's daemon: exit code %d:\n%s", code, output)
	}
	m.serveWho()
	if who := m.run(asCart + askWho + "; ! " + askWho + " 2>/dev/null"); who != "cart" {
		t.Errorf("from a shell: %s", who)
	}
	// Root's command gets a cgroup of its own wherever it does not stand for the unit.
	m.write("/usr/local/bin/inside", "#!/bin/sh\n"+askWho+"; grep -c shunt-exec /proc/self/cgroup\n")
	m.run("chmod +x /usr/local/bin/inside")
	for i, c := range []struct{ options, line string }{
		{"", `sh -c '` + asCart + `inside; ! ` + askWho + ` 2>/dev/null'`},
		{"", `sh -c '(env -i ` + asCart + `/usr/local/bin/inside &) | cat; ! ` + askWho + ` 2>/dev/null'`},
		{"", `sh -c 'sleep 600 >/dev/null & exec ` + asCart + `inside'`},
		{"-p 'ExecStartPre=" + asCart + "sh -c \"inside >/tmp/pre\"'", `sh -c 'cat /tmp/pre; ! ` + askWho + ` 2>/dev/null'`},
	} {
		if output, code := m.once(fmt.Sprint("root", i), c.options, c.line); code != 0 || output != "cart\n1" {
			t.Errorf("%s %s: exit code %d:\n%s", c.options, c.line, code, output)
		}
	}
	if output, _ := m.once("leaves", "-p IPAddressDeny=any", `sh -c '`+asCart+`true; true'`); !strings.Contains(output, "leaves leaves.service, and so its IPAddressDeny=") {
		t.Errorf("a command left its unit's filter, and said %q", output)
	}

	// Another user gets the identity that root has written for the unit, or none.
	const asAdmin = "/usr/bin/shunt exec -n shop -l app=admin -- " + askWho
	m.write("/etc/own.env", "APP=admin\n")
	m.run("chown nobody /etc/own.env")
	for i, c := range []struct{ options, line, want string }{
		{"", `sh -c '` + asAdmin + `; exit $$?'`, "only root can start a workload"},
		{"", `sh -c 'true; exec ` + asAdmin + `'`, `does not begin with "shunt exec"`},
		{"", asCart + asAdmin, "asks for the namespace shop and the labels app=cart"},
		{"", asCart + `sh -c 'SYSTEMD_EXEC_PID=$$$$ sh -c "SYSTEMD_EXEC_PID=\$$$$ exec ` + asAdmin + `"; exit $$?'`, "not one that systemd has started"},
		{"-p EnvironmentFile=/etc/own.env", "shunt exec -l 'app=${APP}' -- " + askWho, "a file that only root can change"},
		{"", asCart + "shunt get workloads", "only root can ask the daemon"},
	} {
		if output, code := m.once(fmt.Sprint("user", i), "-p User=nobody "+c.options, c.line); code != 1 || !strings.Contains(output, c.want) {
			t.Errorf("%s %s: want %q, got exit code %d:\n%s", c.options, c.line, c.want, code, output)
		}
	}
	const asNobody = "setpriv --reuid=nobody --regid=nogroup --clear-groups "
	if output, code := m.try(asNobody + asAdmin); code != 1 || !strings.Contains(output, "only root can start a workload") {
		t.Errorf("from a user's shell: exit code %d:\n%s", code, output)
	}
	if open := m.run("find /run/shunt -mindepth 1 -perm /077"); open != unitSocket {
		t.Errorf("other users can reach:\n%s", open)
	}

	// One unit that asks without end holds up no other, and has few descriptors of the daemon's.
	descriptors := func() int {
		return len(strings.Fields(m.run(fmt.Sprintf("ls /proc/%d/fd", report[admin.Status](m, "status").PID))))
	}
	before := descriptors()
	m.run("systemd-run --quiet --unit=noisy -p User=nobody -p Type=notify -p NotifyAccess=all " + testProgram + " hold-unit-socket")
	if who, _ := m.once("quiet", "-p User=nobody", asCart+askWho); who != "cart" || descriptors() > before+20 {
		t.Errorf("beside a noisy unit: %s, with %d descriptors after %d", who, descriptors(), before)
	}
	if _, ok := m.listed("noisy.service"); ok {
		t.Error("the noisy unit was enrolled")
	}

	// A Workload on the unit comes first, and one on its slice does not.
	labelled := func(name, selector string) string { return workload(name, selector+", labels: {app: admin}") }
	m.write("/etc/shunt/rules/roots.yaml", labelled("roots", "unit: chosen*")+labelled("apps", "slice: apps"))
	m.awaitListed("roots", true)
	if output, _ := m.once("chosen", "-p User=nobody", asCart+askWho); !strings.HasSuffix(output, "\nadmin") || !strings.Contains(output, "the Workload default/roots") {
		t.Errorf("a unit that a Workload selects:\n%s", output)
	}
	if who, _ := m.once("sliced", "-p User=nobody -p PrivateNetwork=yes --slice=apps", asCart+askWho); who != "cart" {
		t.Errorf("a unit in a slice that a Workload selects: %s", who)
	}
	m.run("systemd-run --quiet --unit=chosen2 -p User=nobody " + asCart + "sleep 600")
	m.await("shunt status | grep 'chosen2.service is shadowed'; rm /etc/shunt/rules/roots.yaml")
	m.await("(" + askInUnit("chosen2", askWho) + ") | grep cart")
}

func init() {
	// It opens many connections, of which some say nothing and some nonsense, and keeps them.
	programs["hold-unit-socket"] = func([]string) error {
		var held []net.Conn
		for i := range 300 {
			conn, err := net.Dial("unix", unitSocket)
			if err != nil {
				return err
			}
			_, _ = io.WriteString(conn, []string{"", "GET /v1/status HTTP/1.0\r\n\r\n", `{"caller":{"namespace":"shop"}}`}[i%3]) // It may be closed already.
			held = append(held, conn)
		}
		notify, err := net.Dial("unixgram", os.Getenv("NOTIFY_SOCKET"))
		if err != nil {
			return err
		}
		if _, err = io.WriteString(notify, "READY=1"); err == nil {
			_, err = notify.Read(make([]byte, 1)) // Nothing comes.
		}
		return fmt.Errorf("holding %d connections: %w", len(held), err)
	}
}

func TestExecWhileTheDaemonIsAway(t *testing.T) {
	m := boot(t)
	m.serveWho()
	m.run("systemctl stop shunt")
	const askDB = "bash -c 'head -c2 </dev/tcp/" + dbAddress + "/80'"
	const atOnce = "/usr/bin/shunt exec -n shop -l app=cart --wait 0 "

	// Root has the kernel steer the unit, as it has any command.
	if output, _ := m.once("alone", "", asCart+askDB); output != "db" {
		t.Errorf("as root: %s", output)
	}
	if output, _ := m.once("nested", "", "sh -c \""+asCart+askDB+"; grep -c nested /proc/self/cgroup\""); !strings.HasPrefix(output, "db") {
		t.Errorf("inside another service: %s", output)
	}
	if output, code := m.once("strict", "-p User=nobody", atOnce+"--required -- true"); code != 1 || !strings.Contains(output, "no daemon is running") {
		t.Errorf("--required: exit code %d:\n%s", code, output)
	}
	m.run("systemd-run --quiet --unit=rooted " + asCart + "sleep 600")
	m.run("systemd-run --quiet --unit=early -p User=nobody " + atOnce + "-- sleep 600")
	m.run("systemd-run --quiet --unit=patient -p User=nobody /usr/bin/shunt exec -n shop -l app=cart --wait 10m -- sh -c 'echo first: $$(curl -sS http://who.test/); sleep 600'")
	awaitSaid := func(unit, text string) {
		t.Helper()
		m.await(fmt.Sprintf("journalctl --sync; journalctl -u %s | grep '%s'", unit, text))
	}
	awaitSaid("early", "early.service starts unsteered: no daemon is running")
	awaitSaid("patient", "waiting up to 10m")
	m.run("systemd-run --quiet --unit=mute -p User=nobody -p RestrictAddressFamilies=AF_INET " + asCart + "sleep 600")
	awaitSaid("mute", "add AF_UNIX to its RestrictAddressFamilies=")

	m.run("systemctl start shunt")
	awaitSaid("patient", "first: cart")
	for _, unit := range []string{"rooted", "early", "mute"} {
		m.await("(" + askInUnit(unit, askWho) + ") | grep cart")
	}

	// At boot nothing orders the unit after the daemon.
	m.writeUnit("booted.service", "[Service]\nDynamicUser=yes\nExecStart=/usr/bin/shunt exec -n shop -l app=cart --wait 1m -- sh -c 'echo first: $$(curl -sS http://who.test/); sleep 600'\n[Install]\nWantedBy=multi-user.target\n")
	m.run("systemctl enable booted shunt")
	m.reboot()
	awaitSaid("booted", "first: cart")

	m.run("apt remove -y shunt; systemctl is-active booted")
	if left := m.run("find /sys/fs/bpf /sys/fs/cgroup /run -path '*shunt*' ! -path '/run/systemd/*'"); left != "" {
		t.Errorf("the removal left:\n%s", left)
	}
}
