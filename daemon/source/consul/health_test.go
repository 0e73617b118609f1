package consul

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"shunt/daemon/source"
)

// test/consul has these cases and more against a real agent.

func monitored(t *testing.T, opts Options, adjust ...func(*Source)) (f *follower, s *Source) {
	f = run(t, opts, append(adjust, func(made *Source) { s = made })...)
	return f, s
}

func (f *follower) untilCause(t *testing.T, s *Source, cause source.Cause, reason string) {
	t.Helper()
	f.until(t, fmt.Sprintf("the cause %q with %q", cause, reason), func() bool {
		health := s.Health()
		return health.Cause == cause && strings.Contains(health.Reason, reason)
	})
}

// hide answers as Consul does once the token may read nothing, and moves no index.
func (a *standIn) hide() (restore func()) {
	var old map[string]table
	a.do(func() {
		old, a.tables, a.filters = a.tables, map[string]table{}, true
		for key, t := range old {
			a.tables[key] = table{map[bool]string{true: "{}", false: "[]"}[key == servicesPath], t.index}
		}
	})
	return func() { a.do(func() { a.tables, a.filters = old, false }) }
}

func TestSaysWhyItIsStale(t *testing.T) {
	agent := agentWithWeb()
	agent.token = "secret"
	agent.set(nodesPath, `[{"Node": "HERE"}]`)
	f, s := monitored(t, Options{Address: serve(t, agent), Token: "secret"}, shortWait)
	f.untilHas(t, "consul:service/web", "10.0.0.1")
	agent.do(func() { agent.down = true })
	f.untilCause(t, s, source.Unreachable, "No cluster leader")
	agent.do(func() { agent.down, agent.token = false, "another" })
	f.untilCause(t, s, source.Denied, "ACL not found: [token]")
	agent.do(func() { agent.token = "secret" })
	f.untilCause(t, s, "", "")
	agent.set(nodesPath, `[{"Node": "there"}]`)
	f.untilCause(t, s, source.Misconfigured, `no node "here"`)
}

func TestWhatIsHiddenStays(t *testing.T) {
	agent := agentWithWeb()
	f, s := monitored(t, Options{Address: serve(t, agent)}, shortWait)
	f.untilHas(t, "consul:service/web", "10.0.0.1")
	restore := agent.hide()
	f.untilCause(t, s, source.Denied, "(and 2 more)") // The list, the service and the entry.
	restore()
	f.untilCause(t, s, "", "")
	if _, batches, _ := f.snapshot(); len(batches) != 1 {
		t.Errorf("something changed: %+v", batches)
	}
}

func TestBlindUntilThePolicyIsCorrected(t *testing.T) {
	agent := agentWithWeb()
	restore := agent.hide()
	f := run(t, Options{Address: serve(t, agent)}, shortWait)
	f.until(t, "a blind batch", func() bool { return len(f.batches) > 0 && f.batches[0].Synced && f.batches[0].Blind })
	restore()
	sighted := func(b source.Batch) bool { return b.Synced && !b.Blind }
	f.until(t, "a whole batch", func() bool { return slices.ContainsFunc(f.batches, sighted) })
	_, batches, _ := f.snapshot()
	named := 0
	for _, b := range batches[:slices.IndexFunc(batches, sighted)+1] {
		named += len(b.Changes)
	}
	if named != 2 {
		t.Errorf("saved inputs would be dropped before all are named: %+v", batches)
	}
}

func TestRotatedTokenEndsTheWait(t *testing.T) {
	narrow, wide := newStandIn(), agentWithWeb()
	narrow.token, wide.token = "narrow", "wide"
	token := write(t, filepath.Join(t.TempDir(), "token"), []byte("narrow"))
	address := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		map[string]*standIn{"narrow": narrow, "wide": wide}[r.Header.Get("X-Consul-Token")].ServeHTTP(w, r)
	}))
	f := run(t, Options{Address: address, TokenFile: token}, func(s *Source) { s.pace.wait = time.Hour })
	f.until(t, "every query to block", func() bool { return narrow.count("index=") == 8 })
	write(t, token, []byte("wide"))
	f.untilHas(t, "consul:service/web", "10.0.0.1")
}

func TestFollowsAServiceThatOnlyAnEntryNames(t *testing.T) {
	agent := agentWithWeb()
	agent.set(entriesPath+"service-resolver", `[{"Kind": "service-resolver", "Name": "web", "Failover": {"*": {"Service": "spare"}}}]`)
	agent.set(healthPath+"spare", list(health("spare", "10.0.0.2", "v1", "passing")))
	run(t, Options{Address: serve(t, agent)}).untilHas(t, "consul:service/spare", "10.0.0.2")
}

// With so long a wait, only a hint can bring a change.
func TestServicesWithNoSlotAreWokenByTheLists(t *testing.T) {
	agent := newStandIn()
	agent.set(nodesPath, `[{"Node": "here"}]`)
	agent.set(healthPath+"web", list(health("web", "10.0.0.1", "v1", "passing")))
	services := `{"web": []`
	for i := range maxWatched {
		services += fmt.Sprintf(`, "s%d": []`, i)
	}
	agent.set(servicesPath, services+"}")
	f, s := monitored(t, Options{Address: serve(t, agent)}, func(s *Source) {
		s.pace.wait, s.budget.watched = time.Hour, make(chan struct{})
	})
	f.until(t, "hints", s.hinting.Load)
	for i, hint := range [][2]string{
		{servicesPath, services + "}"}, {nodesPath, `[{"Node": "here"}]`},
		{checksPath, `[{"ServiceName": "web", "Status": "warning"}]`}, {checksPath, `[]`}, {checksPath, `[{"Node": "here", "Status": "critical"}]`},
	} {
		f.until(t, "the polls to stop", func() bool {
			before := agent.count(healthPath)
			time.Sleep(10 * s.pace.poll)
			return agent.count(healthPath) == before
		})
		address := fmt.Sprint("10.0.1.", i)
		agent.set(healthPath+"web", list(health("web", address, "v1", "passing")))
		agent.set(hint[0], hint[1])
		f.untilHas(t, "consul:service/web", address)
	}
}

func TestTheAgentsCacheDoesNotHideALostDatacenter(t *testing.T) {
	agent := agentWithWeb()
	agent.set(entriesPath+"service-resolver", `[{"Kind": "service-resolver", "Name": "web", "Redirect": {"Datacenter": "dc2"}}]`)
	agent.set(healthPath+"web?dc=dc2", list(health("web", "10.2.0.1", "v1", "passing")))
	var lost atomic.Bool
	address := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if params := r.URL.Query(); lost.Load() && params.Has("dc") && !params.Has("cached") {
			http.Error(w, "No path to datacenter", http.StatusInternalServerError)
		} else {
			agent.ServeHTTP(w, r)
		}
	}))
	f, s := monitored(t, Options{Address: address}, shortWait, func(s *Source) { s.budget.watched = make(chan struct{}) })
	f.untilHas(t, "consul:service/web@dc2", "10.2.0.1")
	lost.Store(true)
	f.untilCause(t, s, source.Unreachable, "in the datacenter dc2")
}

func TestAFailingCheckDoesNotQueueBehindPolls(t *testing.T) {
	agent := agentWithWeb()
	services := `{"web": []`
	for i := range 2 * maxWatched {
		services += fmt.Sprintf(`, "s%d": []`, i)
	}
	agent.set(servicesPath, services+"}")
	var stuck atomic.Int32
	address := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Has("cached") && !strings.HasSuffix(r.URL.Path, "web") {
			stuck.Add(1)
			<-r.Context().Done()
		} else {
			agent.ServeHTTP(w, r)
		}
	}))
	f := run(t, Options{Address: address}, func(s *Source) { s.pace.grace, s.budget.watched = time.Hour, make(chan struct{}) })
	f.until(t, "the polls to queue", func() bool { return stuck.Load() >= maxPolls && agent.count(checksPath) > 1 })
	agent.set(healthPath+"web", list(health("web", "10.0.0.1", "v1", "critical")))
	agent.set(checksPath, `[{"ServiceName": "web", "Status": "critical"}]`)
	f.untilHas(t, "consul:service/web", "critical")
}

func TestPermissionThatComesBackDuringTheInquiry(t *testing.T) {
	agent := agentWithWeb()
	restores := make(chan func(), 1)
	var once sync.Once
	var restored atomic.Bool
	address := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == entriesPath+"service-defaults/web" {
			once.Do(func() { (<-restores)(); restored.Store(true) })
		}
		agent.ServeHTTP(w, r)
	}))
	f := run(t, Options{Address: address}, shortWait)
	f.untilHas(t, "consul:service/web", "10.0.0.1")
	restores <- agent.hide()
	f.until(t, "the inquiry", restored.Load)
	agent.set(healthPath+"web", list(health("web", "10.0.0.1", "v2", "passing")))
	agent.set(entriesPath+"service-defaults", `[{"Kind": "service-defaults", "Name": "web", "Protocol": "grpc"}]`)
	f.untilHas(t, "consul:service/web", "v2")
	f.untilHas(t, "consul:service-defaults/web", "grpc")
	_, batches, _ := f.snapshot()
	for _, b := range batches {
		if i := slices.IndexFunc(b.Changes, func(c source.Change) bool { return c.Deleted }); i >= 0 {
			t.Errorf("%s was dropped", b.Changes[i].Name)
		}
	}
}
