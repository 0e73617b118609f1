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
	"time"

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
	harness.Eventually(t, func() error {
		await("api/state?view=service&name=web.test", `"name":"testers".*rules\.yaml","line":\d+.*"address":"10\.1\.0\.1:8080","state":"ready"`)
		return harness.Unless(unwatched() != nil, "the daemon's stacks do not show that it is watched")
	})
	await("api/explain?target=http://web.test/&headers=x-canary:yes", `"rule":\{"name":"testers"`)
	await("api/explain?target=web.test&workload=nobody", `"error":"no workload is called`)
	await("api/flows?status=7", `"error":"status \\"7\\": want`)
	harness.Eventually(t, unwatched)
}

// checkTrafficAddsUp changes rules on the way, which must not bring their history into one report.
func checkTrafficAddsUp(t *testing.T, n *harness.Node, cart *harness.Client) {
	cart.Send(harness.Request{URL: harness.DB, Times: 30})
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	opened, covered := time.Now(), time.Duration(0)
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
			if covered += traffic.Span; covered > time.Since(opened) || traffic.Span == 0 && len(traffic.Counters) > 0 {
				t.Fatalf("after %v the reports cover %v, the last of them %v", time.Since(opened), covered, traffic.Span)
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

	// The proxy counts each of a rule's prefixes apart, and forgets one that is gone.
	const second = ", {uri: {prefix: /b}, statPrefix: b}"
	parts := harness.Service("parts", "10.96.0.9", "HTTP", "10.1.0.1") + harness.Istio("VirtualService", "parts",
		"{hosts: [parts.test], http: [{name: both, match: [{uri: {prefix: /a}, statPrefix: a}"+second+"], route: [{destination: {host: parts.test}}]}]}")
	n.Apply("parts.yaml", parts)
	cart.Send(harness.Request{URL: "http://10.96.0.9/a", Times: 10, Reuse: true})
	cart.Send(harness.Request{URL: "http://10.96.0.9/b", Times: 10, Reuse: true})
	expect(map[string]int{"parts.test:80": 20, "cart parts.test": 20})
	n.Apply("parts.yaml", strings.Replace(parts, second, "", 1))
	cart.Send(harness.Request{URL: "http://10.96.0.9/a", Times: 3, Reuse: true})
	expect(map[string]int{"parts.test:80": 3, "cart parts.test": 3})
}
