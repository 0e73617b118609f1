package kube

import (
	"strings"
	"testing"

	"shunt/test/kube/internal/cluster"
)

func TestTheCommandsOnANode(t *testing.T) {
	t.Parallel()
	s := newShop(t, "commands-with-a-namespace-of-some-length")
	s.pin(t, "v1")
	eventually(t, s.allReach("v1"))
	awaitNRI(t, cluster.A, 1)
	run := func(n *cluster.Node, line string) string {
		text, err := inShuntPod(t, n, strings.Fields(line)...)
		must(t, err)
		t.Logf("shunt %s\n%s", line, text)
		return text
	}
	wantMatch(t, run(cluster.A, "status"), `nri +connected for`)
	wantMatch(t, run(cluster.B, "status"), `nri +not connected for .*nri.sock`)
	for kinds, want := range map[string]string{
		"po": s.clients[0].String() + ` .*steered`, "svc": `web\.` + s.ns, "routes": "100% v1", "ep": "/v1", "vs,dr": s.ns + `/\S+ +in force`,
	} {
		text := run(cluster.A, "get -n "+s.ns+" "+kinds)
		wantMatch(t, text, want)
		for line := range strings.Lines(text) {
			// Other tests' broken objects make warnings.
			must(t, unless(len([]rune(line)) <= 81 || strings.HasPrefix(line, "warning"), "get %s has the line %q", kinds, line))
		}
	}
	run(cluster.A, "get workloads")
}
