package kubernetes

import (
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"shunt/config/model"
	"shunt/daemon/source"
	"shunt/daemon/workload/pods"
	"shunt/internal/apisim"
)

// running is a Source with the inputs that it has delivered.
type running struct {
	*Source
	t *testing.T

	mu     sync.Mutex
	inputs map[string]string
	synced bool
	met    uint64
	// check, if set, sees the inputs after each batch.
	check func(inputs map[string]string)
}

func newRunning(t *testing.T, kubeconfig []byte) *running {
	path, log := filepath.Join(t.TempDir(), "kubeconfig"), slog.New(slog.DiscardHandler)
	if err := os.WriteFile(path, kubeconfig, 0o600); err != nil {
		t.Fatal(err)
	}
	s, err := New(Options{Kubeconfig: path, NodeName: "here", Logger: log})
	if err != nil {
		t.Fatal(err)
	}
	s.Pods = pods.New(pods.Options{Logger: log})
	s.pace.retry, s.pace.maxRetry, s.pace.answer = 10*time.Millisecond, 100*time.Millisecond, time.Minute
	s.Want(model.Needs{})
	return &running{Source: s, t: t, inputs: map[string]string{}}
}

func (r *running) run() {
	done := make(chan error)
	go func() { done <- r.Run(r.t.Context(), r.take) }()
	r.t.Cleanup(func() {
		if err := <-done; err != nil {
			r.t.Error(err)
		}
	})
}

func (r *running) take(batch source.Batch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, change := range batch.Changes {
		name := strings.TrimPrefix(change.Name, "kubernetes:")
		if r.inputs[name] = string(change.Data); change.Deleted {
			delete(r.inputs, name)
		}
	}
	if r.synced, r.met = r.synced || batch.Synced, max(r.met, batch.Meets); r.check != nil {
		r.check(r.inputs)
	}
}

// until calls holds with the inputs locked.
func (r *running) until(what string, holds func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		r.mu.Lock()
		held := holds()
		r.mu.Unlock()
		if held {
			return
		} else if time.Now().After(deadline) {
			r.t.Fatalf("waited in vain for %s; the health is %+v, and the inputs are %.2000s", what, r.Health(), r.names(""))
		}
	}
}

func (r *running) untilHas(input, text string) {
	r.t.Helper()
	r.until(input+" with "+text, func() bool { return r.inputs[input] != "" && strings.Contains(r.inputs[input], text) })
}

func (r *running) untilGone(input string) {
	r.t.Helper()
	r.until("the end of "+input, func() bool { return r.inputs[input] == "" })
}

func (r *running) untilStale(cause source.Cause, reason string) {
	r.t.Helper()
	r.until(reason, func() bool {
		h := r.Health()
		return h.Cause == cause && strings.Contains(h.Reason, reason) && !h.Since.IsZero()
	})
}

// names lists the inputs that begin with a prefix.
func (r *running) names(prefix string) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return strings.Join(slices.DeleteFunc(slices.Sorted(maps.Keys(r.inputs)), func(name string) bool { return !strings.HasPrefix(name, prefix) }), " ")
}

// want returns once the needs are met.
func (r *running) want(needs model.Needs) {
	r.t.Helper()
	serial := r.Want(needs)
	r.until("what is needed", func() bool { return r.met >= serial })
}

// simulated is a Source that runs against a simulated API server.
type simulated struct {
	*running
	api *apisim.Server
}

// simulate returns once the source has synced.
func simulate(t *testing.T, opts apisim.Options, prepare func(*simulated)) *simulated {
	t.Parallel()
	s := &simulated{api: apisim.Start(opts)}
	t.Cleanup(s.api.Close)
	s.running = newRunning(t, s.api.Kubeconfig())
	s.api.Put(apisim.Node("here", "a"), apisim.Node("far", "b"))
	prepare(s)
	s.run()
	s.until("the first lists", func() bool { return s.synced })
	return s
}

// eitherWay runs a test against a server that streams lists, and against one that does not.
func eitherWay(t *testing.T, test func(*testing.T, apisim.Options)) {
	for name, streams := range map[string]bool{"streamed": true, "paged": false} {
		t.Run(name, func(t *testing.T) { test(t, apisim.Options{Streams: streams}) })
	}
}

// podOf returns the nth of an app in the namespace shop, on the other node.
func podOf(app string, n int, version string) *corev1.Pod {
	return apisim.Pod("shop", fmt.Sprint(app, "-", n), "far", fmt.Sprint("10.1.0.", n), map[string]string{"app": app, "version": version})
}

// putApp adds a Service with its pods and their slice.
func (s *simulated) putApp(app string, pods ...*corev1.Pod) {
	for _, pod := range pods {
		s.api.Put(pod)
	}
	s.api.Put(apisim.Service("shop", app, "10.96.0.1"), apisim.Slice("shop", app, pods...))
}

func sliceOf(app string) string { return "EndpointSlice/shop/" + app + "-x7k2p" }

func labelsOf(apps ...string) model.Needs {
	needs := model.Needs{Endpoints: map[model.ObjectName]bool{}}
	for _, app := range apps {
		needs.Endpoints[model.ObjectName{Namespace: "shop", Name: app}] = true
	}
	return needs
}

// othersPods reports whether a request is for pods, and not just for this node's.
func othersPods(r *apisim.Request) bool {
	return r.Resource == "pods" && !strings.Contains(r.Query().Get("fieldSelector"), "spec.nodeName=here")
}

// podWatches returns the selectors of the open watches on other nodes' pods.
func (s *simulated) podWatches() (selectors []string) {
	for _, r := range s.api.Requests() {
		if othersPods(r) && r.Watch && !r.Ended.Load() {
			selectors = append(selectors, strings.TrimPrefix(r.Path, "/api/v1/")+" "+r.Query().Get("labelSelector"))
		}
	}
	slices.Sort(selectors)
	return selectors
}

func (s *simulated) untilPodWatches(want ...string) {
	s.t.Helper()
	s.until(fmt.Sprintf("the watches %q", want), func() bool { return slices.Equal(s.podWatches(), want) })
}

// stall holds up the answers and the changes of some requests, until resume is called.
func (s *simulated) stall(which func(*apisim.Request) bool) (resume func()) {
	resumed := make(chan struct{})
	s.api.Gate(func(r *apisim.Request) error {
		if which(r) {
			select {
			case <-resumed:
			case <-r.Done:
			}
		}
		return nil
	})
	return func() { close(resumed) }
}

// settleSlices returns once every change of slices so far has been taken.
func (s *simulated) settleSlices() {
	s.t.Helper()
	name := fmt.Sprint("marker-", time.Now().UnixNano())
	s.api.Put(apisim.Service("shop", name, "None"), apisim.Slice("shop", name))
	s.untilHas(sliceOf(name), "")
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
