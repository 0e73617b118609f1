package inspect

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"shunt/internal/inspect"
	"shunt/test/harness"
)

// predicted returns the percentage that an Answer gives to each of the answers that a harness.Client tells apart.
func predicted(a *inspect.Answer) map[string]float64 {
	switch a.Outcome {
	case inspect.Answered:
		return map[string]float64{strconv.Itoa(a.Status): 100}
	case inspect.Untouched:
		return map[string]float64{a.Dialled.String(): 100}
	case inspect.Refused:
		return map[string]float64{"error": 100}
	case inspect.Forwarded:
	}
	shares := map[string]float64{}
	for _, d := range a.Destinations {
		if d.Problem != "" {
			shares[map[inspect.Plane]string{inspect.Kernel: "error", inspect.Proxy: "503"}[a.Plane]] += d.Percent
		}
		for _, e := range d.Endpoints {
			shares[e.Address] += d.Percent / float64(len(d.Endpoints))
		}
	}
	return shares
}

func TestExplainForetellsRealTraffic(t *testing.T) {
	n, _ := canaries(t)
	n.TCP("10.9.0.1:80", "10.9.0.1:80")
	const web, db = harness.Web, harness.DB + ":80"
	rules := map[string]bool{}
	for _, c := range []struct {
		caller string
		urls   []string
	}{
		{"", []string{
			web + "/", web + "/ yes", web + "/ no", web + "/?canary=true", web + "/?canary=10", web + "/added", web + "/TEA",
			web + "/x/../gone", web + "/%73plit", web + "/jobs", db, "tcp://10.9.0.1:80",
		}},
		{"--label app=batch", []string{web + "/", db}},
		{"--namespace jobs", []string{web + "/", web + "/jobs", db}},
	} {
		client := n.Client(strings.Fields(c.caller)...)
		for _, line := range c.urls {
			url, canary, _ := strings.Cut(line, " ")
			request, args := harness.Request{URL: url, Times: 5}, append(strings.Fields("explain "+c.caller), url)
			if canary != "" {
				request.Header, args = http.Header{"X-Canary": {canary}}, append(args, "-H", "x-canary: "+canary)
			}
			live, fromFiles := ask[inspect.Answer](t, n, args...), ask[inspect.Answer](t, n, append(args, "--config", n.Rules)...)
			fromFiles.Source = live.Source
			if diff := cmp.Diff(live, fromFiles, cmpopts.EquateComparable(live.Source, live.Dialled)); diff != "" {
				t.Errorf("%s %s: the daemon and the files disagree:\n%s", c.caller, line, diff)
			}
			want := predicted(&live)
			if len(want) > 1 {
				request.Times = 400
			}
			got, counted := client.Send(request), 0
			for answer, percent := range want {
				if counted += got.Answers[answer]; !plausible(got.Answers[answer], request.Times, percent) {
					counted = -request.Times
				}
			}
			proxied := got.Direct == 0 && got.Answers["error"] == 0
			if counted != request.Times || proxied != (live.Plane == inspect.Proxy) {
				t.Errorf("%s %s: explain says %v by %s, and traffic gave %+v", c.caller, line, want, live.Plane, got)
			}
			if live.Rule != nil {
				rules[live.Rule.Name] = true
			}
		}
	}
	for _, route := range ask[[]inspect.Route](t, n, "get", "routes", ".test") {
		if !rules[route.Name] {
			t.Errorf("no case reaches the route %s", route.Name)
		}
	}
}

func TestAnEjectionShowsInExplainAndGet(t *testing.T) {
	n := harness.New(t)
	n.HTTP("good", "10.1.0.1:8080")
	n.Write("rules.yaml", harness.Service("web", "10.96.0.1", "HTTP", "10.1.0.1", "10.1.0.2")+harness.Istio("DestinationRule", "web",
		"{host: web.test, trafficPolicy: {loadBalancer: {simple: ROUND_ROBIN}, outlierDetection: {consecutive5xxErrors: 1, baseEjectionTime: 1h, maxEjectionPercent: 50}}}"))
	n.Start()
	client := n.Client("--namespace", "shop", "--label", "app=cart")
	harness.Eventually(t, func() error {
		client.Send(harness.Request{URL: harness.Web, Times: 4})
		got := ask[[]inspect.Endpoint](t, n, "get", "endpoints", "web")
		return harness.Unless(len(got) == 2 && got[0].State == inspect.Ready && got[1].State == inspect.Ejected, "endpoints: %+v", got)
	})
	lines := strings.Split(n.Shunt("get", "workloads"), "\n")
	i := slices.IndexFunc(lines, func(line string) bool { return strings.Contains(line, "app=cart") })
	if i < 0 {
		t.Fatalf("workloads: %q", lines)
	}
	text := n.Shunt("explain", "--workload", strings.Fields(lines[i])[0], "http://web.test/")
	if !strings.Contains(text, "10.1.0.2:8080  ejected") || !strings.Contains(text, "namespace shop app=cart") {
		t.Errorf("explain:\n%s", text)
	}
}
