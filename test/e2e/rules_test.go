package e2e

import (
	"fmt"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"shunt/config/model"
	"shunt/test/harness"
)

func awaitErrors(t *testing.T, n *harness.Node, want bool) {
	t.Helper()
	harness.Eventually(t, func() error {
		rules := n.Status().Rules
		return harness.Unless(rules.Count(model.Error) > 0 == want, "want errors: %v; got %+v", want, rules.Diagnostics)
	})
}

func TestBrokenFileKeepsItsLastGoodVersion(t *testing.T) {
	n := shop(t)
	daemon, c := n.Start(), n.Client()
	if rules := n.Status().Rules; rules.Services != 2 || rules.Endpoints == 0 {
		t.Errorf("want two services, and their subsets' endpoints: %+v", rules)
	}
	n.Apply("shop.yaml", harness.Shop(2))
	n.Write("shop.yaml", strings.Replace(harness.Shop(1), "route:", "ruote:", 1))
	awaitErrors(t, n, true)
	daemon.AwaitOutput("shop.yaml:")
	expectShop(t, c, "v2")

	n.Apply("other.yaml", harness.Service("other", "10.96.0.9", "TCP", "10.2.0.3"))
	c.Expect("tcp://10.96.0.9", "v3")
	for _, restart := range []func(){func() {}, func() { daemon.End(syscall.SIGKILL) }, func() { daemon.End(syscall.SIGTERM) }} {
		restart()
		daemon = n.Start()
		awaitErrors(t, n, true)
		expectShop(t, c, "v2")
	}

	n.Apply("shop.yaml", harness.Shop(1))
	awaitErrors(t, n, false)
	expectShop(t, c, "v1")

	// What happens while no daemon runs counts too.
	daemon.End(syscall.SIGTERM)
	n.Write("shop.yaml", "{")
	harness.Must(t, os.Remove(filepath.Join(n.Rules, "other.yaml")))
	n.Start()
	expectShop(t, c, "v1")
	c.Expect("tcp://10.96.0.9", "error")
}

// example returns a node that runs a folder of examples/, with the backends that its README asks for.
func example(t *testing.T, dialect string) *harness.Node {
	t.Helper()
	n := harness.New(t)
	n.HTTP("v1", "127.0.0.1:8081")
	n.HTTP("v2", "127.0.0.1:8082")
	harness.Must(t, os.CopyFS(n.Rules, os.DirFS(filepath.Join("../../examples", dialect))))
	return n
}

const exampleURL = "http://10.96.0.10/"

func TestCanaryInEveryDialect(t *testing.T) {
	for _, dialect := range []string{"gateway-api", "istio", "istio-draft", "routerule", "consul", "envoy", "envoy-v3"} {
		t.Run(dialect, func(t *testing.T) {
			const times, share = 1000, 0.1
			n := example(t, dialect)
			n.Start()
			if problems := n.Status().Rules.Diagnostics; len(problems) > 0 {
				t.Errorf("the example has problems: %+v", problems)
			}
			c := n.Client()
			if r := c.Send(harness.Request{URL: exampleURL, Header: http.Header{"X-Canary": {"yes"}}, Times: 20, Reuse: true}); !r.Only("v2") {
				t.Errorf("testers: %+v", r)
			}
			r := c.Send(harness.Request{URL: exampleURL, Times: times, Reuse: true})
			if v2 := r.Answers["v2"]; r.Answers["v1"]+v2 != times || math.Abs(float64(v2)-times*share) > 6*math.Sqrt(times*share*(1-share)) {
				t.Errorf("want a 90/10 split, got %+v", r)
			}
		})
	}
}

func TestEnvoyRuntimeTreeIsLive(t *testing.T) {
	n := example(t, "envoy")
	root := filepath.Join(n.Dir, "current")
	weigh := func(dir string, v1 int) {
		dir = filepath.Join(dir, "envoy/web/split")
		harness.Must(t, os.MkdirAll(dir, 0o755))
		harness.Must(t, os.WriteFile(dir+"/web-v1", fmt.Appendln(nil, v1), 0o644))
		harness.Must(t, os.WriteFile(dir+"/web-v2", fmt.Appendln(nil, 100-v1), 0o644))
	}
	publish := func(name string, v1 int) {
		weigh(filepath.Join(n.Dir, name), v1)
		harness.Must(t, os.Symlink(name, root+".next"))
		harness.Must(t, os.Rename(root+".next", root))
	}
	publish("first", 0)
	text, err := os.ReadFile(filepath.Join(n.Rules, "envoy.yaml"))
	harness.Must(t, err)
	n.Write("envoy.yaml", fmt.Sprintf("%sruntime: {symlink_root: %s, subdirectory: envoy}\n", text, root))
	n.Start()
	c := n.Client()
	only := func(version string) error {
		r := c.Send(harness.Request{URL: exampleURL, Times: 200, Reuse: true})
		return harness.Unless(r.Only(version), "want only %s, got %+v", version, r)
	}
	harness.Must(t, only("v2"))
	publish("second", 100)
	harness.Eventually(t, func() error { return only("v1") })
	weigh(root, 0)
	harness.Eventually(t, func() error { return only("v2") })
}

func TestGatewayPortThatIsTaken(t *testing.T) {
	const address, up = "10.5.0.1:8000", `shunt_listener_up{address="10.5.0.1:8000"}`
	n := shop(t)
	occupant := n.Listen(address)
	n.Write("gateway.yaml", harness.Gateway(address, "10.1.0.3:8080"))
	n.Start()
	c := n.Client()
	expectShop(t, c, "v1")
	n.AwaitMetric(up, harness.Is(0))
	status, _ := n.Run(harness.Binary(), "status")
	contains(t, status, "address already in use")

	harness.Must(t, occupant.Close())
	n.AwaitMetric(up, harness.Is(1))
	c.Expect("http://"+address, "v3")

	harness.Must(t, os.Remove(filepath.Join(n.Rules, "gateway.yaml")))
	c.Await("http://"+address, "error")
}

func TestThousandChangesUnderLoad(t *testing.T) {
	n := shop(t)
	daemon := n.Start("--log-level", "warn")
	loads := startLoads(n, harness.Request{URL: harness.Web, Reuse: true}, harness.Request{URL: harness.WebH2, Reuse: true},
		harness.Request{URL: harness.Web}, harness.Request{URL: harness.DB})
	for change := range 1000 {
		n.Apply("shop.yaml", harness.Shop(2-change%2))
	}
	stopLoads(t, loads, "v1", "v2")
	expectShop(t, n.Client(), "v1")
	if output := daemon.Output(); output != "" {
		t.Errorf("the daemon complained: %s", output)
	}
}

func startLoads(n *harness.Node, requests ...harness.Request) (loads []*harness.Client) {
	for _, r := range requests {
		loads = append(loads, n.Client().Load(r))
	}
	return loads
}

func stopLoads(t *testing.T, loads []*harness.Client, answers ...string) {
	t.Helper()
	var counts []int
	for _, c := range loads {
		counts = append(counts, c.Stop(answers...))
	}
	t.Logf("requests of each load: %v", counts)
}

func TestRulesThatDoNotFit(t *testing.T) {
	n := shop(t)
	var many []string
	for i := range 200 {
		many = append(many, fmt.Sprint("10.2.1.", i+1))
	}
	oversized := harness.Shop(2) + harness.Service("big", "10.96.0.9", "TCP", many...)
	daemon := n.Start("--max-endpoints", "64")
	c := n.Client()
	loads := startLoads(n, harness.Request{URL: harness.DB}, harness.Request{URL: harness.Web})
	n.Write("shop.yaml", oversized)
	n.AwaitMetric("shunt_config_refused", harness.Is(1))
	contains(t, n.Status().Rules.Refused, "max-endpoints")
	stopLoads(t, loads, "v1")

	daemon.End(syscall.SIGKILL)
	n.Start("--max-endpoints", "64")
	contains(t, n.Status().Rules.Refused, "max-endpoints")
	expectShop(t, c, "v1")

	n.Apply("shop.yaml", harness.Shop(2))
	n.AwaitMetric("shunt_config_refused", harness.Is(0))
	expectShop(t, c, "v2")

	// A successor with more room takes the rules that did not fit.
	n.Write("shop.yaml", oversized)
	n.AwaitMetric("shunt_config_refused", harness.Is(1))
	n.Start()
	if rules := n.Status().Rules; rules.Refused != "" || rules.Endpoints < len(many) {
		t.Errorf("with the default limit: %+v", rules)
	}
}

func TestADanglingLinkIsAWarning(t *testing.T) {
	n := shop(t)
	harness.Must(t, os.Symlink("nowhere", filepath.Join(n.Rules, "lost.yaml")))
	n.Start()
	n.AwaitMetric(`shunt_config_problems{severity="warning"}`, harness.Is(1))
	n.AwaitMetric(`shunt_config_problems{severity="error"}`, harness.Is(0))
}
