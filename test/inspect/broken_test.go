package inspect

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"shunt/config"
	"shunt/internal/inspect"
	"shunt/test/harness"
)

// says runs a command, and checks its exit code and that its output has a match of each pattern.
func says(t *testing.T, n *harness.Node, code int, command string, patterns ...string) string {
	t.Helper()
	output, got := n.Run(harness.Binary(), strings.Fields(command)...)
	t.Logf("shunt %s:\n%s", command, output)
	if got != code {
		t.Errorf("%s exits with %d, want %d", command, got, code)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(output) {
			t.Errorf("%s does not say %s", command, pattern)
		}
	}
	return output
}

func TestReloadFailsUntilAllThatIsOnDiskIsInForce(t *testing.T) {
	n := harness.New(t)
	settings := filepath.Join(n.Dir, "shunt.yaml")
	set := func(text string) { harness.Must(t, os.WriteFile(settings, []byte(text), 0o600)) }
	set("log-level: info\n")
	n.Env = append(n.Env, "SHUNT_SETTINGS="+settings)
	n.HTTP("web", "10.1.0.1:8080")
	daemon := n.Start()
	says(t, n, 0, "reload", "^ok: 0 rule files")

	n.Write("web.yaml", harness.Service("web", "10.96.0.1", "HTTP", "10.1.0.1"))
	n.Write("bad.yaml", "apiVersion: networking.istio.io/v1\nkind: VirtualService\nmetadata: {name: a}\nspec:\n  hostz: [a]\n")
	says(t, n, 1, "reload", `bad.yaml:5: error: spec.hostz: unknown field`, "bad.yaml has an error and no good version", "^Any other rule file is in force")
	n.Client().Expect(harness.Web, "web")
	says(t, n, 1, "reload -o name", `\A\S+/bad.yaml\s*\z`)
	harness.Must(t, os.Remove(filepath.Join(n.Rules, "bad.yaml")))
	says(t, n, 0, "reload", "^ok: 1 rule file")

	harness.Must(t, os.Rename(n.Rules, n.Dir+"/away"))
	says(t, n, 1, "reload", "rules: error: cannot be read", "rules has an error, so its last good version is in force")
	harness.Must(t, os.Rename(n.Dir+"/away", n.Rules))

	set("proxy-down: refuse\n")
	const changed = "shunt.yaml has changed, and only a restart applies that: proxy-down"
	says(t, n, 1, "reload", changed)
	says(t, n, 0, "status", "^settings .*"+changed)
	harness.Must(t, daemon.Signal(syscall.SIGHUP))
	daemon.AwaitOutput(changed)
	set("\nproxy-down: never\n")
	says(t, n, 1, "reload", `the settings are broken.*shunt.yaml:2: proxy-down: invalid value "never"`)
	set("\nproxy-dwn: refuse\n")
	says(t, n, 1, "reload", `shunt.yaml:2: unknown setting "proxy-dwn"`)
	says(t, n, 0, "status", "^state +steering", "^settings +the settings are broken")
	says(t, n, 0, "get svc", "^warning: .*shunt.yaml:2: unknown setting", "^web.test")
	set("# As at the start.\n")
	says(t, n, 0, "reload")
}

func TestEveryListingTellsOfALastGoodVersion(t *testing.T) {
	n := harness.New(t)
	web := versions("web", 1, "HTTP", "http: [{name: all, route: [{to(1)}]}]")
	n.Write("web.yaml", web)
	n.Write("db.yaml", harness.Service("db", "10.96.0.2", "TCP", "10.2.0.1"))
	n.Start()
	n.Write("web.yaml", strings.Replace(web, "name: all", "nane: all", 1)+harness.Istio("VirtualService", "new", "{hosts: [db.test], tcp: [{route: [{destination: {host: db.test}}]}]}"))
	const note = `web.yaml has an error, so its last good version is in force: line \d+: spec.http\[0\].nane`
	says(t, n, 1, "reload", "web.yaml has an error, so its last good version is in force")
	for _, kind := range strings.Fields("svc routes ep vs dr se") {
		if text := says(t, n, 0, "get "+kind, note, " last good"); regexp.MustCompile(`db.* last good`).MatchString(text) {
			t.Errorf("get %s marks a row of a good file", kind)
		}
		says(t, n, 0, "get -o yaml "+kind, `lastGood:\n +- \S+/web.yaml`, "notes:")
	}
	// These have no row from the file, or none at all.
	for _, command := range []string{"get workloads", "get workloads -o json", "get gw -o json", "get svc db -o json", "get all -o name", "explain db.test:80"} {
		says(t, n, 0, command, note)
	}
	says(t, n, 0, "explain http://web.test/", note, `✓ all +\S+web.yaml:\d+ \(last good version\)`)
	says(t, n, 0, "status", "^state +steering, but not by all the rules", "^broken .*web.yaml has an error, so its last good")
	if a := ask[inspect.Answer](t, n, "explain", "http://web.test/"); !slices.Equal(a.LastGood, []string{filepath.Join(n.Rules, "web.yaml")}) {
		t.Errorf("explain cites %q as last good", a.LastGood)
	}
	if got := ask[[]config.Object](t, n, "get", "vs"); len(got) != 2 || got[0].State != config.Rejected || got[1].State != config.LastGood || strings.Contains(string(got[1].Spec), "nane") {
		t.Errorf("the VirtualServices are %s", n.Shunt("get", "vs", "-o", "yaml"))
	}

	n.Write("web.yaml", web)
	says(t, n, 0, "reload")
	if text := n.Shunt("get", "all,vs") + n.Shunt("get", "all", "-o", "json") + n.Shunt("explain", "http://web.test/"); regexp.MustCompile("last good|lastGood|notes").MatchString(text) {
		t.Errorf("after the repair:\n%s", text)
	}
}

func TestDoctorKnowsWhyADaemonRunByHandGaveUp(t *testing.T) {
	n := harness.New(t)
	const address = "127.0.0.1:15099"
	n.Listen(address)
	if code := n.Spawn(n.Daemon("--metrics-addr", address)).Wait(); code != 1 {
		t.Fatalf("the daemon exits with %d", code)
	}
	says(t, n, 1, "doctor daemon", `^failed +daemon .*the last one gave up \w+ ago: .*address already in use.*\n +→ stop inspect.test \(pid \d+\)`)
	n.Start().End(syscall.SIGTERM)
	says(t, n, 0, "doctor daemon", "^warning +daemon +no daemon is running")
}
