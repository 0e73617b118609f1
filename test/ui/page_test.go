//go:build ui

package ui

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"shunt/internal/sandbox"
	"shunt/test/harness"
)

// TestPage has one browser for all its steps, since a start costs more than they do.
func TestPage(t *testing.T) {
	n := openShop(t)
	_, url := serve(t, n, n.Program, "ui")
	b := browse(t, n, url)
	b.await("#traffic-graph", "No traffic has been steered")
	checkFigures(t, n, b)

	canary := http.Header{"X-Canary": {"yes"}}
	clientOf(n, "shop", "cart").Load(harness.Request{URL: harness.Web + "/cart", Reuse: true})
	clientOf(n, "shop", "cart").Load(harness.Request{URL: harness.DB})
	clientOf(n, "qa", "tester").Load(harness.Request{URL: harness.Web, Header: canary, Reuse: true})
	checkText(t, n, b)
	checkGraphFilters(b)
	checkService(t, b)
	checkFlows(t, n, b)
	checkExplain(b)
	checkGateways(t, n, b)
	checkMutualTLS(n, b)
	checkProblems(t, n, b)
	checkManyServices(t, n, b)
}

// TestAbsences has a daemon with default flags, which is replaced, hangs, dies and returns.
func TestAbsences(t *testing.T) {
	n := harness.New(t)
	n.StartShop()
	n.Write("shop.yaml", harness.Shop(1))
	first := n.Start()
	server, url := serve(t, n, n.Program, "ui")
	b := browse(t, n, url)
	clientOf(n, "shop", "cart").Load(harness.Request{URL: harness.DB})
	const traffic = `cart namespace shop db \S+ \d`
	b.await(".caller", traffic)

	daemon := n.Start()
	first.Succeeds()
	b.await("#notices, .caller", "A new daemon started", traffic)
	// The kernel reports to the new daemon, although the old one has stopped listening since.
	clientOf(n, "shop", "late").Load(harness.Request{URL: harness.DB})
	b.await(".caller", "late namespace shop")

	harness.Must(t, daemon.Signal(syscall.SIGSTOP))
	b.await("#health, #notices", "Daemon away", "does not answer")
	harness.Must(t, daemon.Signal(syscall.SIGCONT))
	b.await(".caller", traffic)

	daemon.End(syscall.SIGKILL)
	b.await("#health, #notices", "Daemon away", "no daemon is running")
	if figures := b.text(".live"); strings.TrimSpace(figures) != "" {
		t.Errorf("with no daemon, the page shows %q", figures)
	}
	b.inspect("away")
	n.Start()
	b.await(".caller", traffic)

	// A fault of the page itself takes the figures away too, and does not end its asking.
	evaluate[bool](b, `window.json = Response.prototype.json, Response.prototype.json = async () => ({ get daemon() { throw new Error(%s) } }), true`, planted)
	b.await("#health, #notices", "Page failed", planted)
	evaluate[bool](b, `Response.prototype.json = json, true`)
	b.await(".caller", traffic)

	b.offline = true
	if code := server.End(syscall.SIGTERM); code != 0 {
		t.Errorf("exit code %d", code)
	}
	b.await("#health, #notices", "Disconnected", "The command has ended")
}

// checkFigures keeps its traffic going, as every step does that reads a rate: a slow browser could miss a burst.
func checkFigures(t *testing.T, n *harness.Node, b *browser) {
	cart := clientOf(n, "shop", "cart").Load(harness.Request{URL: harness.Web, Reuse: true})
	failing := clientOf(n, "shop", "cart").Load(harness.Request{URL: harness.Web + "/gone", Reuse: true})
	batch := clientOf(n, "jobs", "batch").Load(harness.Request{URL: harness.DB})
	b.await(".card",
		`web\.test:80 canary proxy .* web\.yaml:17 v1 plain [6-8]\d% want 75% \S+ 0% errors v2 plain [1-3]\d% want 25%`,
		`db\.test:80 .* kernel .* v1 plain [4-7]\d% want 60% \S+ 0% errors v2 plain [2-5]\d% want 40%`,
		`web\.test:80 gone proxy \S+ 100% errors`, `web\.test:80/v3 \S+ 100% errors no endpoints`, `db\.test:80/v1 \S+ 0% errors 1 of 1 endpoint ready`,
		`cart namespace shop web gone \S+ 100% errors web canary \S+ 0% errors\n`, `batch namespace jobs db \S+ \S+ 0% errors\n`)
	if curves, rows := evaluate[int](b, `document.querySelectorAll('.curves path').length`), 8; curves != rows {
		t.Errorf("%d curves for %d edges", curves, rows)
	}

	// Each number that is drawn of an answer, beside what it should have been rounded from.
	pairs := evaluate[map[string][2]float64](b, `new Promise((done) => {
		const { json } = Response.prototype;
		Response.prototype.json = async function () {
			const state = await json.call(this), rules = state.graph?.rules;
			if (rules?.length !== 3) return state;
			Response.prototype.json = json;
			const [db, gone, canary] = rules, shown = (selector) => parseFloat(document.querySelector(selector).textContent.replace(/[^\d.]/g, ''));
			setTimeout(() => done({
				requests: [shown('.tiles > :nth-child(1) strong'), gone.rate + canary.rate],
				connections: [shown('.tiles > :nth-child(2) strong'), db.rate],
				errors: [shown('.tiles > :nth-child(3) strong'), 100 * gone.rate / (db.rate + gone.rate + canary.rate)],
				rule: [shown('.rule:last-child .title .rate'), canary.rate],
				edge: [shown('.rule:last-child .edge .rate'), canary.edges[0].rate],
				share: [shown('.rule:last-child .observed'), 100 * canary.edges[0].rate / canary.rate],
			}));
			return state;
		};
	})`)
	for name, pair := range pairs {
		if pair[1] == 0 || math.Abs(pair[0]-pair[1]) > 0.501 {
			t.Errorf("%s: %v is shown for %v", name, pair[0], pair[1])
		}
	}
	cart.Stop("v1", "v2")
	failing.Stop("503")
	batch.Stop("v1", "v2")
}

// checkText gives markup to the page as a rule, a label and a path.
func checkText(t *testing.T, n *harness.Node, b *browser) {
	literal := regexp.QuoteMeta(markup)
	odd := clientOf(n, "shop", markup+"\u202e"+strings.Repeat("W", 60))
	odd.Load(harness.Request{URL: harness.Web + "/odd/" + markup, Reuse: true})
	b.await(".card", literal+`\\u\{202e\}W+ namespace shop`, `web\.test:80 `+literal+` proxy .*</td><script>.* pay\.test:80 TLS 100%`, "testers")
	b.inspect("traffic")
	b.use("Flows")
	b.await("#flow-list tr", literal+`.* GET 10\.96\.0\.1/odd/.* 200 `+literal)
	if count := evaluate[int](b, `document.querySelectorAll('main img, main script').length`); count > 0 {
		t.Errorf("%d elements came of names", count)
	}
	odd.Stop("pay")
}

func checkGraphFilters(b *browser) {
	b.use("Traffic")
	b.fill("q", "QA/tester")
	b.await(".rule", `^web\.test:80 testers .*$`)
	b.fill("q", "db kernel-of-no-such-name")
	b.await("#traffic-graph", "No traffic matches")
	b.fill("q", "")
	b.await(".rule", "testers", `db\.test`)

	// The keyboard keeps its place while the figures change.
	b.focus(".rule a", "db.test")
	evaluate[bool](b, `window.held = document.activeElement, new Promise((done) => new MutationObserver(() => done(true))
		.observe(document.getElementById('totals'), {subtree: true, characterData: true}))`)
	if !evaluate[bool](b, `held === document.activeElement`) {
		b.t.Error("an update took the focus")
	}
	b.use("Pause")
	b.await("#health", "Paused at")
	b.use("Resume")
	b.await("#health", "Steering")
}

func checkService(t *testing.T, b *browser) {
	b.use("Services")
	b.await("#listing tr", `web\.test default 10\.96\.0\.1:80 proxy \d+ \S+/s`, `db\.test default 10\.96\.0\.2:80 kernel`)
	b.fill("q", "10.96.0.1")
	b.await("#listing tbody tr", `^web\.test .*$`)
	b.press("Tab")
	b.press("Enter")
	b.await("#detail tr, #detail .rule", `testers 80 proxy .*x-canary.* 100% v2 plain \S+/web\.yaml:9`, `canary 80 proxy .* 75% v1 plain 25% v2 plain \S+/web\.yaml:17`,
		`web\.test:80/v1 10\.1\.0\.1:8080 ready`, `web\.test:80/v3 none missing`, `web\.test:80 canary proxy`)
	if text := b.text("#detail"); strings.Contains(text, "db.test") {
		t.Errorf("another service is on the page: %s", text)
	}
	b.inspect("service")
}

func checkFlows(t *testing.T, n *harness.Node, b *browser) {
	const rows = "#flow-list tbody tr"
	b.use("Flows")
	b.await(rows, `shop cart TCP db\.test:80 steered .* kernel`, `qa tester GET 10\.96\.0\.1/ 200 testers web\.test:80/v2 10\.1\.0\.2:8080`)
	b.inspect("flows")
	b.fill("labels", "app=tester")
	b.await(rows, `^(\S+ qa tester .*\n){10}(\S+ qa tester .*\n?)*$`)
	b.fill("status", "50")
	b.await("#flow-note", "want a status such as 503")
	b.fill("labels", "")
	b.toggle("errors")
	b.fill("status", "") // No stream begins before this.
	b.await("#flow-list", "Waiting for a flow")
	// One failure is found among all the rest.
	rare := clientOf(n, "shop", "rare")
	rare.Expect(harness.Web+"/gone", "503")
	b.await(rows, `^(\S+ shop rare GET 10\.96\.0\.1/gone 503.*\n?){4}$`)
	if hash := evaluate[string](b, `location.hash`); hash != "#flows?errors=on" {
		t.Errorf("the URL has %q", hash)
	}
	b.use("Traffic")
	b.toggle("errors")
	rare.Load(harness.Request{URL: harness.Web + "/gone", Reuse: true})
	b.await(".rule", `^web\.test:80 gone .*$`)
	rare.Stop("503")
}

func checkExplain(b *browser) {
	b.use("Explain")
	b.fill("target", "http://web.test/cart")
	b.press("Enter")
	b.await("#answer", `missestesters web\.yaml:9 .*x-canary`, `winscanary web\.yaml:17`, `75% web\.test:80/v1 .*ready10\.1\.0\.1:8080`)
	b.inspect("explain")
	b.fill("headers", "x-other: "+markup+"\nx-canary: yes")
	b.focus("button.primary", "")
	b.press("Enter")
	b.await("#answer", `winstesters`, `100% web\.test:80/v2`)
	b.fill("target", "ftp://"+markup)
	b.press("Enter")
	b.await("#answer", `unknown scheme "ftp"`)
}

func checkGateways(t *testing.T, n *harness.Node, b *browser) {
	outsider, host := n.Bystander(), http.Header{"Host": {"web.test"}}
	if got := outsider.Send(harness.Request{URL: "http://127.0.0.1:8800/admin", Header: host, Times: 7}); !got.Only("403") {
		t.Fatalf("got %+v", got)
	}
	outsider.Load(harness.Request{URL: "http://127.0.0.1:8800/", Header: host, Reuse: true})
	b.use("Gateways")
	b.await("#edge tr", `front\S* \S+:8800 open \S+services\.yaml:\d+ [1-9]\S*/s`, `no-admin default denied \S+ 7`)
	b.inspect("gateways")
	b.use("front")
	b.await("#detail .caller, #detail tr", `listener on \S+:8800 web canary`, `testers web\.test 8800`)
	outsider.Stop("v1", "v2")
}

// checkMutualTLS calls a workload of the node, which a policy keeps strangers from in the kernel.
func checkMutualTLS(n *harness.Node, b *browser) {
	address := sandbox.Source4.String()
	n.HTTP("till", address+":8081")
	n.Apply("till.yaml", fmt.Sprintf(`{apiVersion: networking.istio.io/v1, kind: ServiceEntry, metadata: {name: till, namespace: bank}, spec: {
  hosts: [till.test], addresses: [10.96.0.4], ports: [{number: 80, name: http, protocol: HTTP, targetPort: 8081}], location: MESH_INTERNAL,
  resolution: STATIC, endpoints: [{address: %s, serviceAccount: till}]}}
---
{apiVersion: security.istio.io/v1, kind: PeerAuthentication, metadata: {name: strict, namespace: bank}, spec: {mtls: {mode: STRICT}}}`, address))
	n.Client("--namespace=bank", "--service-account=till", "--port=8081")
	n.Bystander().Expect("http://"+address+":8081", "error")
	b.use("Gateways")
	b.await("#edge tr", `strict bank denied`)
	payer := clientOf(n, "shop", "payer").Load(harness.Request{URL: "http://10.96.0.4", Reuse: true})
	b.use("Traffic")
	b.await(".card", `till\.test:80 mTLS 100%`, `mTLS namespace shop inbound \d`, `inbound \S+ 0% errors this node's workloads`)
	b.await(".tiles", `Inbound (0\.)?[1-9]\S* a second, 0% errors`)
	b.inspect("mutual")
	payer.Stop("till")
}

func checkProblems(t *testing.T, n *harness.Node, b *browser) {
	b.use("Traffic")
	n.Write("web.yaml", strings.Replace(rules, "gateways:", `"`+markup+`":`, 1))
	b.await("#problems, #health", `Broken rules \S+web\.yaml has an error, so its last good version is in force: line 6: .*`+regexp.QuoteMeta(markup), `\d problems?`)
	away := filepath.Join(n.Dir, "away")
	harness.Must(t, os.Rename(n.Rules, away))
	b.await("#problems", `Stale source files is stale for`)
	b.inspect("problems")
	harness.Must(t, os.Rename(away, n.Rules))
	n.Write("web.yaml", rules)
	harness.Eventually(t, func() error {
		text := b.text("#problems")
		return harness.Unless(!strings.Contains(text, "Stale") && !strings.Contains(text, "Broken"), "got %s", text)
	})
}

func checkManyServices(t *testing.T, n *harness.Node, b *browser) {
	const count = 1000
	var text strings.Builder
	address := func(i int) string { return fmt.Sprintf("10.97.%d.%d", i/250, 1+i%250) }
	for i := range count {
		text.WriteString(harness.Service(fmt.Sprintf("many-%04d", i), address(i), "TCP", "10.2.0.1"))
	}
	n.Apply("many.yaml", text.String())
	b.await(".tiles", `Services 1,00\d`)
	client := clientOf(n, "shop", "sweeper")
	var sweeper sync.WaitGroup
	defer sweeper.Wait()
	sweeping, stop := context.WithCancel(t.Context())
	defer stop()
	sweeper.Go(func() {
		for i := 0; sweeping.Err() == nil; i++ {
			client.Send(harness.Request{URL: "tcp://" + address(i%count)})
			time.Sleep(5 * time.Millisecond) // Leaves the machine to the browser.
		}
	})
	b.await(".more", `Showing 12 of [\d,]{3,} rules`)
	b.use("Show more")
	b.await(".more", `Showing 36 of`)
	b.inspect("many")
	stop()
	sweeper.Wait()
	client.Load(harness.Request{URL: "tcp://" + address(987)})
	b.fill("q", "many-0987")
	b.await(".rule", `^many-0987\.test:80 .*$`)

	b.use("Services")
	b.await(".more", `Showing 50 of 1,00\d services`)
	b.inspect("services")
	if elements := evaluate[int](b, `document.querySelectorAll('*').length`); elements > 5000 {
		t.Errorf("the page has %d elements", elements)
	}
	b.fill("q", "many-0999")
	b.await("#listing tbody tr", `^many-0999\.test .*$`)
	b.use("many-0999")
	b.await("#detail tr", `10\.2\.0\.1:8080 ready`)
}

// TestDemo opens the page from the network that the demo was started in.
func TestDemo(t *testing.T) {
	n := harness.New(t)
	temporary := filepath.Join(n.Dir, "tmp")
	harness.Must(t, os.Mkdir(temporary, 0o755))
	n.Env = append(n.Env, "TMPDIR="+temporary)
	// The demo takes the node's cgroup for the machine's, and so cannot outlast the test.
	demo, url := serve(t, n, "unshare", "--mount", "sh", "-c", `mount --bind "$1" /sys/fs/cgroup && exec "$0" demo --ui`, n.Program, n.Root.Path)
	b := browse(t, n, url)
	b.await(".card, .legend", `checkout namespace shop`, `tester namespace qa`, `db\.demo:5432 .* kernel .* want 80%`, `chaos proxy \S+ [1-6]\d% errors`, `last 10 s`)
	b.inspect("demo")
	if code := demo.End(syscall.SIGINT); code != 0 {
		t.Errorf("exit code %d", code)
	}
	left, _ := filepath.Glob(temporary + "/shunt-*")
	cgroups, _ := filepath.Glob(n.Root.Path + "/shunt-demo-*")
	if len(left)+len(cgroups) > 0 {
		t.Errorf("the demo left %v and %v", left, cgroups)
	}
}
