package inspect

import (
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"shunt/daemon/admin"
	"shunt/internal/inspect"
	"shunt/test/harness"
)

// TestUI has one daemon, with default flags, for all its steps. test/ui has the page itself.
func TestUI(t *testing.T) {
	n, _ := canaries(t)
	cart := n.Client("--label=app=cart")
	checkTrafficAddsUp(t, n, cart)

	server := n.Spawn(exec.Command(n.Program, "ui"))
	server.AwaitOutput("Ctrl-C")
	url, _, _ := strings.Cut(server.Output(), "\n")
	await := func(path, pattern string) {
		t.Helper()
		harness.Eventually(t, func() error {
			text, _ := n.Run("curl", "--silent", "--noproxy", "*", url+path)
			return harness.Unless(regexp.MustCompile(pattern).MatchString(text), "%s does not match %s: %s", path, pattern, text)
		})
	}
	unwatched := func() error {
		stacks := n.Admin("/debug/pprof/goroutine?debug=1")
		return harness.Unless(!strings.Contains(stacks, "serveTraffic") && !strings.Contains(stacks, "readKernel"), "the daemon reports to nobody")
	}
	harness.Eventually(t, unwatched)
	await("api/state?view=service&name=web.test", `"name":"testers".*rules\.yaml","line":\d+.*"address":"10\.1\.0\.1:8080","state":"ready"`)
	if unwatched() == nil {
		t.Error("the daemon's stacks do not show that it is watched")
	}
	await("api/explain?target=http://web.test/&headers=x-canary:yes", `"rule":\{"name":"testers"`)
	await("api/explain?target=web.test&workload=nobody", `"error":"no workload is called`)
	await("api/flows?status=7", `"error":"status \\"7\\": want`)
	harness.Eventually(t, unwatched)
}

// checkTrafficAddsUp changes a split to a single destination on the way, which must not bring its history into one report.
func checkTrafficAddsUp(t *testing.T, n *harness.Node, cart *harness.Client) {
	cart.Send(harness.Request{URL: harness.DB, Times: 30})
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	stream, err := admin.Open(ctx, n.RunDir, http.MethodGet, admin.TrafficPath)
	harness.Must(t, err)
	defer stream.Close()
	decoder := json.NewDecoder(stream)
	expect := func(want map[string]int) {
		t.Helper()
		for got := map[string]int{}; !maps.Equal(got, want); {
			var traffic inspect.Traffic
			if err := decoder.Decode(&traffic); err != nil {
				t.Fatalf("got %v, want %v: %v", got, want, err)
			}
			for _, c := range traffic.Counters {
				got[c.Destination] += int(c.Count)
			}
			for _, c := range traffic.Calls {
				got[c.From.Name+" "+c.Service] += int(c.Count)
			}
		}
	}
	db := cart.Send(harness.Request{URL: harness.DB, Times: 100}).Answers
	cart.Send(harness.Request{URL: harness.Web, Times: 50, Reuse: true})
	expect(map[string]int{
		"db.test:80/v1": db["10.2.0.1:8080"], "db.test:80/v2": db["10.2.0.2:8080"], "web.test:80/v1": 50, "cart db.test": 100, "cart web.test": 50,
	})
	rules, err := os.ReadFile(filepath.Join(n.Rules, "rules.yaml"))
	harness.Must(t, err)
	n.Apply("rules.yaml", regexp.MustCompile(`weight: 60\}.*weight: 40`).ReplaceAllString(string(rules), "weight: 100"))
	cart.Send(harness.Request{URL: harness.DB, Times: 20})
	expect(map[string]int{"db.test:80/v1": 20, "cart db.test": 20})
}
