//go:build systemd

package systemd

import (
	"fmt"
	"testing"

	"shunt/test/harness"
)

func TestStreamsSurviveAnUpgradeAndRestarts(t *testing.T) {
	m := boot(t)
	m.install(current)
	m.serveShop()
	m.write("/etc/shunt/rules/streams.yaml", m.outside.ServeStreams()+workload("chat", "unit: chat.service"))
	m.run("systemctl enable --now shunt")
	client := m.client("chat.service")
	client.Await(webURL, ruled)
	client.OpenStreams(append(harness.Streams, harness.GatewayStreams...)...)
	for _, step := range []string{"dpkg -i " + next.file(), "systemctl restart shunt", "systemctl restart shunt; systemctl restart shunt"} {
		before := m.run("shunt status -o json | python3 -c 'import json, sys; print(json.load(sys.stdin)[\"pid\"])'")
		m.run(step)
		m.await(fmt.Sprintf("test ! -e /proc/%s; curl -sS --unix-socket /run/shunt/admin.sock http://shunt/metrics | grep -x '%s 30'", before, harness.InheritedStreams))
	}
	client.FinishStreams()
}
