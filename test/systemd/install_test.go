//go:build systemd

package systemd

import (
	"strings"
	"testing"

	"shunt/test/harness"
	"shunt/test/pages"
)

// TestTheInstallPage types the page's commands, from the installation to the removal.
func TestTheInstallPage(t *testing.T) {
	m := boot(t)
	blocks, err := pages.Read("../../docs/install.md")
	harness.Must(t, err)
	m.run("mkdir dist; cp " + current.file() + " dist/shunt_1_amd64.deb")
	m.follow(blocks, "Install on a host")
	m.follow(blocks, "Quick start")

	const canary = "curl -sS -H x-canary:yes http://reviews/"
	for _, block := range blocks {
		if block.Section == "Steer existing services" && strings.Contains(string(block.Text()), "kind: Workload") {
			m.write("/etc/shunt/rules/storefront.yaml", string(block.Text()))
			break
		}
	}
	storefront := m.client("storefront.service")
	reviews := harness.Request{URL: "http://reviews.default.svc.cluster.local", Header: map[string][]string{"X-Canary": {"yes"}}}
	harness.Eventually(t, func() error {
		result := storefront.Send(reviews)
		return harness.Unless(result.Only("v2"), "the page's Workload is not steered: %+v", result)
	})
	storefront.Expect("dns://"+harness.Resolver+"/"+outsideName, outsideAddress)
	if output, code := m.try(canary); code == 0 {
		t.Errorf("a process that nothing selects was steered: %s", output)
	}

	for _, step := range []string{"systemctl reload shunt", "apt install -y " + next.file(), "systemctl restart shunt"} {
		m.run(step)
		if result := storefront.Send(reviews); !result.Only("v2") {
			t.Errorf("after %s: %+v", step, result)
		}
	}
	m.run("shunt status | grep 9999.0.0")
	m.reboot()
	m.run("systemctl is-active shunt; shunt explain http://reviews/ | grep everyone")

	m.serveShop()
	storefront = m.client("storefront.service")
	storefront.Await("tcp://"+dbAddress, "db")
	m.run("systemctl stop shunt")
	storefront.Expect("tcp://"+dbAddress, "db")
	m.run("apt remove -y shunt")
	storefront.Expect("tcp://"+dbAddress, "error")
	storefront.Expect("dns://"+harness.Resolver+"/"+outsideName, outsideAddress)
	if left := m.run("find /sys/fs/bpf /sys/fs/cgroup /etc/systemd /run/systemd /usr -path '*shunt*'; pgrep -a shunt || true"); left != "" {
		t.Errorf("the removal left:\n%s", left)
	}
	m.run("test -e /etc/shunt/rules/reviews.yaml")
}

// follow saves the files and types the commands of a page's section. The last word of a comment must be in its command's output.
func (m *machine) follow(blocks []pages.Block, section string) {
	m.t.Helper()
	typed := 0
	for _, block := range blocks {
		if block.Section != section {
			continue
		}
		if name := block.FileName(); name != "" {
			m.write("/root/"+name, string(block.Text()))
		}
		for _, line := range block.Commands() {
			if line == "make dist" { // The tests' make target has.
				continue
			}
			typed++
			script, want := `sudo() { "$@"; }; apt() { command apt -y "$@"; }; `+line, pages.Promise(line)
			if want == "" {
				m.run(script)
				continue
			}
			// A person is slower than the servers and the daemon are to get ready.
			harness.Eventually(m.t, func() error {
				output, code := m.try(script)
				return harness.Unless(code == 0 && strings.Contains(output, want), "%s: exit code %d:\n%s", line, code, output)
			})
		}
	}
	if typed == 0 {
		m.t.Fatalf("the page has no commands under %q", section)
	}
}

// TestTheLoadSeesFaults shows that the other tests' load can fail.
func TestTheLoadSeesFaults(t *testing.T) {
	m := boot(t)
	m.install(released)
	shop := m.serveShop()
	m.run("systemctl start shunt")
	l := m.startLoad(shop, append(everyTraffic, traffic{"address", harness.Request{URL: "http://" + webAddress}, ruled})...)
	l.awaitMore()
	l.stop()

	m.run("systemctl stop shunt")
	l.resume()
	results := l.tally()
	for kind, want := range map[string]string{"address": skipped, "new": "error", "dns": "NXDOMAIN", "forwarded": outsideAddress} {
		if !results[kind].Only(want) {
			t.Errorf("%s with no daemon: want only %q, got %+v", kind, want, results[kind])
		}
	}
}
