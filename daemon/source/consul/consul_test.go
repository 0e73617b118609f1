package consul

import (
	"bytes"
	"context"
	"encoding/pem"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"shunt/daemon/source"
)

func TestMain(m *testing.M) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "CONSUL_") {
			_ = os.Unsetenv(name)
		}
	}
	goleak.VerifyTestMain(m)
}

// follower stands where the daemon does, and keeps the log.
type follower struct {
	mu      sync.Mutex
	inputs  map[string][]byte
	batches []source.Batch
	log     bytes.Buffer
}

func (f *follower) Write(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.log.Write(p)
}

func (f *follower) take(batch source.Batch) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.batches = append(f.batches, batch)
	for _, change := range batch.Changes {
		if f.inputs[change.Name] = change.Data; change.Deleted {
			delete(f.inputs, change.Name)
		}
	}
}

// until polls a condition, which runs with the follower locked.
func (f *follower) until(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(2 * time.Millisecond) {
		f.mu.Lock()
		ok, names, log := holds(), slices.Sorted(maps.Keys(f.inputs)), f.log.String()
		f.mu.Unlock()
		if ok {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s; inputs %v; log:\n%s", what, names, log)
		}
	}
}

func (f *follower) untilHas(t *testing.T, name, text string) {
	t.Helper()
	f.until(t, name+" to have "+text, func() bool { return bytes.Contains(f.inputs[name], []byte(text)) })
}

func (f *follower) untilLogs(t *testing.T, text string) {
	t.Helper()
	f.until(t, "the log to say "+text, func() bool { return strings.Contains(f.log.String(), text) })
}

func (f *follower) snapshot() (names []string, batches []source.Batch, log string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Sorted(maps.Keys(f.inputs)), slices.Clone(f.batches), f.log.String()
}

func serve(t *testing.T, handler http.Handler) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func run(t *testing.T, opts Options, adjust ...func(*Source)) *follower {
	t.Helper()
	f := &follower{inputs: map[string][]byte{}}
	opts.Logger, opts.Node = slog.New(slog.NewTextHandler(f, nil)), "here"
	s, err := New(opts)
	if err != nil {
		t.Fatal(err)
	}
	s.pace = pace{
		wait: time.Minute, grace: time.Minute, gap: time.Millisecond, poll: 20 * time.Millisecond,
		minBackoff: 4 * time.Millisecond, maxBackoff: 50 * time.Millisecond,
	}
	for _, change := range adjust {
		change(s)
	}
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- s.Run(ctx, f.take) }()
	t.Cleanup(func() {
		stop()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	return f
}

func shortWait(s *Source) { s.pace.wait = 20 * time.Millisecond }

func agentWithWeb() *standIn {
	agent := newStandIn()
	agent.set(servicesPath, `{"consul": [], "web": ["v1"], "..": []}`)
	agent.set(healthPath+"web", list(health("web", "10.0.0.1", "v1", "passing")))
	agent.set(entriesPath+"service-defaults", `[{"Kind": "service-defaults", "Name": "web", "Protocol": "http", "ModifyIndex": 9}]`)
	return agent
}

func TestFirstBatchIsTheWholeState(t *testing.T) {
	f := run(t, Options{Address: serve(t, agentWithWeb())})
	f.until(t, "a batch", func() bool { return len(f.batches) > 0 })
	names, batches, _ := f.snapshot()
	if want := []string{"consul:service-defaults/web", "consul:service/web"}; !slices.Equal(names, want) {
		t.Errorf("inputs %v, want %v", names, want)
	}
	if first := batches[0]; !first.Synced || len(first.Changes) != 2 || !first.Changes[0].FromAPI {
		t.Errorf("first batch %+v", first)
	}
}

func TestFollowsChangesByBlockingQueries(t *testing.T) {
	agent := agentWithWeb()
	f := run(t, Options{Address: serve(t, agent)})
	f.untilHas(t, "consul:service/web", "10.0.0.1")

	// A check's output and an entry's index change nothing that matters.
	agent.set(healthPath+"web", strings.ReplaceAll(list(health("web", "10.0.0.1", "v1", "passing")), "1ms", "2ms"))
	agent.set(entriesPath+"service-defaults", `[{"Kind": "service-defaults", "Name": "web", "Protocol": "http", "ModifyIndex": 10}]`)
	f.until(t, "both to be read", func() bool { return agent.count("index=104") > 0 && agent.count("index=105") > 0 })
	agent.set(healthPath+"web", list(health("web", "10.0.0.1", "v1", "critical")))
	f.untilHas(t, "consul:service/web", "critical")
	if _, batches, _ := f.snapshot(); len(batches) != 2 {
		t.Errorf("%d batches, want 2", len(batches))
	}
	if n := agent.count(healthPath + "web"); n > 4 {
		t.Errorf("%d requests for three states: they do not block", n)
	}

	agent.set(healthPath+"api", list(health("api", "10.0.0.2", "v1", "passing")))
	agent.set(servicesPath, `{"api": []}`)
	agent.set(entriesPath+"service-defaults", `[]`)
	f.until(t, "api alone", func() bool { return len(f.inputs) == 1 && f.inputs["consul:service/api"] != nil })
}

func TestIndexThatGoesBack(t *testing.T) {
	agent := agentWithWeb()
	f := run(t, Options{Address: serve(t, agent)}, shortWait)
	f.untilHas(t, "consul:service/web", "10.0.0.1")
	agent.do(func() { agent.index = 5 })
	for _, address := range []string{"10.0.0.2", "10.0.0.3"} {
		agent.set(healthPath+"web", list(health("web", address, "v1", "passing")))
		f.untilHas(t, "consul:service/web", address)
	}
	f.until(t, "a query on the new index", func() bool { return agent.count("web?index=7&") > 0 })
}

func TestNextIndex(t *testing.T) {
	for _, c := range [][3]uint64{{0, 9, 9}, {9, 9, 9}, {9, 12, 12}, {9, 3, 0}, {0, 0, 1}, {1, 0, 1}} {
		if got := nextIndex(c[0], c[1]); got != c[2] {
			t.Errorf("nextIndex(%d, %d) = %d, want %d", c[0], c[1], got, c[2])
		}
	}
}

func TestOutageKeepsTheLastState(t *testing.T) {
	agent := agentWithWeb()
	f := run(t, Options{Address: serve(t, agent)})
	f.untilHas(t, "consul:service/web", "10.0.0.1")

	before, started := agent.count(servicesPath), time.Now()
	agent.do(func() { agent.down = true })
	f.until(t, "retries", func() bool { return agent.count(servicesPath) >= before+10 })
	// Load can only stretch this: the pauses are at least 2, 4, 8, 16 and then 25 ms.
	if took := time.Since(started); took < 100*time.Millisecond {
		t.Errorf("ten retries in %s: no back-off", took)
	}
	names, batches, log := f.snapshot()
	if len(names) != 2 || len(batches) != 1 || strings.Count(log, "cannot read from Consul") != 1 {
		t.Errorf("in the outage: inputs %v, %d batches, log:\n%s", names, len(batches), log)
	}

	agent.set(healthPath+"web", list(health("web", "10.0.0.2", "v1", "passing")))
	agent.do(func() { agent.down = false })
	f.untilHas(t, "consul:service/web", "10.0.0.2")
	f.untilLogs(t, "Consul answers again")
}

func TestAnswerThatIsNotConsuls(t *testing.T) {
	agent := agentWithWeb()
	agent.set(healthPath+"web", `{"hello": "world"}`)
	f := run(t, Options{Address: serve(t, agent)})
	f.untilLogs(t, "read the answer")
	if _, batches, _ := f.snapshot(); len(batches) > 0 {
		t.Errorf("half a state was delivered: %+v", batches)
	}
	agent.set(healthPath+"web", list(health("web", "10.0.0.1", "v1", "passing")))
	f.untilHas(t, "consul:service/web", "10.0.0.1")
}

func write(t *testing.T, path string, data []byte) string {
	t.Helper()
	if err := os.WriteFile(path+".new", data, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Rename(path+".new", path); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestTLSAndARotatedToken(t *testing.T) {
	agent := agentWithWeb()
	agent.token = "second-secret"
	server := httptest.NewUnstartedServer(agent)
	server.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	server.StartTLS()
	t.Cleanup(server.Close)
	dir := t.TempDir()
	ca := write(t, filepath.Join(dir, "ca.pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	token := write(t, filepath.Join(dir, "token"), []byte("first-secret\n"))

	f := run(t, Options{Address: server.Listener.Addr().String(), CAFile: ca, TokenFile: token})
	f.untilLogs(t, "ACL not found")
	write(t, token, []byte("second-secret\n"))
	f.untilHas(t, "consul:service/web", "10.0.0.1")
	if _, _, log := f.snapshot(); strings.Contains(log, "-secret") || agent.count("secret") > 0 {
		t.Errorf("a token is in a URL or in the log:\n%s", log)
	}
	run(t, Options{Address: server.URL, Token: "second-secret"}).untilLogs(t, "certificate")
}

func TestRedirectDoesNotCarryTheToken(t *testing.T) {
	elsewhere := newStandIn()
	redirect := http.RedirectHandler(serve(t, elsewhere), http.StatusTemporaryRedirect)
	run(t, Options{Address: serve(t, redirect), Token: "secret"}).untilLogs(t, "code: 307")
	if n := elsewhere.count(""); n > 0 {
		t.Errorf("%d requests followed the redirect", n)
	}
}

func TestWrongOptions(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "missing")
	for want, opts := range map[string]Options{
		"use https://":     {Address: "http://127.0.0.1:1", ServerName: "consul"},
		"token file":       {Address: "127.0.0.1:1", TokenFile: missing},
		"CA File":          {Address: "127.0.0.1:1", CAFile: missing},
		"scheme":           {Address: "ftp://127.0.0.1:1"},
		"user or password": {Address: "http://a:secret@127.0.0.1:1"},
	} {
		if _, err := New(opts); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%+v: error %v, want one with %q", opts, err, want)
		}
	}
}

func TestAllNamespaces(t *testing.T) {
	agent := newStandIn()
	agent.set(namespacesPath+"?ns=default", `[{"Name": "default"}, {"Name": "retail"}]`)
	agent.set(servicesPath+"?ns=retail", `{"web": []}`)
	agent.set(healthPath+"web?ns=retail", list(health("web", "10.0.0.1", "v1", "passing")))
	f := run(t, Options{Address: serve(t, agent), Namespaces: []string{"*"}})
	f.untilHas(t, "consul:service/retail/web", "10.0.0.1")
	agent.set(namespacesPath+"?ns=default", `[{"Name": "default"}]`)
	f.until(t, "the namespace to go", func() bool { return len(f.inputs) == 0 })
}

func TestManyServicesStayUnderTheConnectionLimit(t *testing.T) {
	const services = 220
	agent := newStandIn()
	var names []string
	for i := range services {
		names = append(names, fmt.Sprintf(`"s%d": []`, i))
		agent.set(fmt.Sprintf("%ss%d", healthPath, i), list(health("s", "10.0.0.1", "v1", "passing")))
	}
	agent.set(servicesPath, "{"+strings.Join(names, ",")+"}")
	f := run(t, Options{Address: serve(t, agent)}, func(s *Source) { s.pace.poll = 200 * time.Millisecond })
	f.until(t, "every service", func() bool { return len(f.inputs) == services })
	agent.do(func() {
		for i := range services {
			agent.tables[fmt.Sprintf("%ss%d", healthPath, i)] = table{list(health("s", "10.0.0.2", "v1", "passing")), agent.index + 1}
		}
	})
	for i := range services {
		f.untilHas(t, fmt.Sprintf("consul:service/s%d", i), "10.0.0.2")
	}
	agent.do(func() {
		if agent.peak > 40 {
			t.Errorf("%d requests at once, and an agent allows 200 to two daemons and all other clients", agent.peak)
		}
	})
}
