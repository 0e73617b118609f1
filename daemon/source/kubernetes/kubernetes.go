// Package kubernetes is the source of rules, services and pods in a cluster.
//
// It watches the API server with client-go informers, trims each object to
// what shunt uses, and delivers it as an input of its own, so that one bad
// object holds up no other. It goes through the dynamic client: the typed
// ones would cost every daemon, in a cluster or not, tens of megabytes.
package kubernetes

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/go-logr/logr"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	"k8s.io/klog/v2"

	"shunt/config/model"
	"shunt/daemon/internal/stale"
	"shunt/daemon/source"
	"shunt/daemon/workload/pods"
)

// pace is the timing of requests.
type pace struct {
	survey time.Duration // About how often the API server is asked for newly installed CRDs, which also shows that it is there.
	answer time.Duration // How long it may take over that.
}

// maxSilence is how long a list or a watch may carry nothing. A watch gets a bookmark about once a minute.
const maxSilence = 150 * time.Second

// Options say which cluster to watch, and for which node.
type Options struct {
	// Kubeconfig is a path. Empty means the pod's service account, else $KUBECONFIG.
	Kubeconfig string
	NodeName   string
	// SecretNamespaces are those whose Secrets are read. "*" is all.
	SecretNamespaces []string
	Logger           *slog.Logger
}

// Source is a source.Source, a source.Reporter and a source.Monitor.
type Source struct {
	opts   Options
	rest   *rest.RESTClient
	client dynamic.Interface
	events *events
	pace   pace

	troubles *stale.Tracker
	silence  *silence
	// hung says that a survey has timed out, and none has succeeded since.
	hung bool

	// Pods, if set before Run, is told of this node's pods and of namespaces.
	Pods *pods.Provider
}

// New does not connect: its error is a wrong setting.
func New(opts Options) (*Source, error) {
	if opts.NodeName == "" {
		return nil, errors.New("--kubernetes needs the node's name; set --node-name")
	}
	rules := clientcmd.NewDefaultClientConfigLoadingRules()
	rules.ExplicitPath = opts.Kubeconfig
	config, err := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, nil).ClientConfig()
	if clientcmd.IsEmptyConfig(err) {
		return nil, errors.New("--kubernetes found neither a service account nor a kubeconfig; set --kubeconfig")
	} else if err != nil {
		return nil, fmt.Errorf("read the kubeconfig: %w", err)
	}
	config = dynamic.ConfigFor(config)
	config.UserAgent, config.QPS, config.Burst = "shunt", 50, 100
	config.WarningHandler = rest.NoWarnings{} // Of deprecated versions, which are for whoever writes the objects.
	silence := &silence{limit: maxSilence, open: map[*guardedBody]bool{}}
	config.Wrap(silence.guard)
	client, err := rest.UnversionedRESTClientFor(config)
	if err != nil {
		return nil, fmt.Errorf("set up the Kubernetes client: %w", err)
	}
	s := &Source{opts: opts, rest: client, client: dynamic.New(client), silence: silence, pace: pace{survey: 5 * time.Second, answer: 10 * time.Second}}
	s.troubles = &stale.Tracker{Log: opts.Logger, Lost: "cannot follow the API server; the last state stays in force", Regained: "the API server is followed again"}
	s.events = newEvents(s.client, opts)
	return s, nil
}

// Name implements source.Source.
func (s *Source) Name() string { return "kubernetes" }

// Report implements source.Reporter: a problem becomes an Event on its object.
func (s *Source) Report(name string, diagnostics model.Diagnostics) {
	s.events.report(name, diagnostics)
}

// NamespaceLabels reads a namespace's labels from the API server, not from a cache.
func (s *Source) NamespaceLabels(ctx context.Context, name string) (map[string]string, error) {
	namespace, err := s.client.Resource(namespaces.GroupVersionResource).Get(ctx, name, metav1.GetOptions{})
	if err != nil {
		return nil, err
	}
	return labelsOf(namespace), nil
}

// Run implements source.Source.
func (s *Source) Run(ctx context.Context, deliver source.Sink) error {
	ctx = klog.NewContext(ctx, logr.FromSlogHandler(s.opts.Logger.With("source", s.Name()).Handler()))
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { s.events.run(ctx) })

	watched := map[string]*watcher{}
	for first := true; ; {
		wait := s.pace.survey/2 + rand.N(s.pace.survey)
		served, err := s.survey(ctx, watched)
		if err == nil {
			if first {
				served = append(s.builtIn(), served...)
			} else {
				stopRemoved(watched, served)
			}
			// Resources that appear together are released together: a route is of no use without its subsets.
			gate := &gate{deliver: deliver}
			if !s.watchAll(ctx, &running, watched, served, gate) {
				return nil
			}
			if gate.open(first); first && s.Pods != nil {
				s.Pods.Synced()
			}
			first = false
		} else if first {
			wait = time.Second
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(wait):
		}
	}
}

// watchAll starts the watchers that are missing, and waits for their first lists. It reports false if ctx ended.
func (s *Source) watchAll(ctx context.Context, running *sync.WaitGroup, watched map[string]*watcher, served []resource, gate *gate) bool {
	var started []*watcher
	for _, r := range served {
		if watched[r.key()] == nil {
			w := s.newWatcher(r, gate)
			watched[r.key()], started = w, append(started, w)
			own, stop := context.WithCancel(ctx)
			w.stop = stop
			running.Go(func() { w.run(own) })
		}
	}
	for _, w := range started {
		for watched[w.key()] == w && !w.controller.HasSynced() {
			select {
			case <-ctx.Done():
				return false
			case <-w.controller.HasSyncedChecker().Done():
			case <-time.After(s.pace.survey):
				// A CRD that was removed after it was discovered would never be listed.
				if served, err := s.survey(ctx, watched); err == nil {
					stopRemoved(watched, served)
				}
			}
		}
	}
	return true
}

// stopRemoved ends the watch of a CRD that is no longer served, or no longer in that version.
// Discovery alone never removes a rule: a CRD's objects are deleted before it is.
func stopRemoved(watched map[string]*watcher, served []resource) {
	for key, w := range watched {
		at := slices.IndexFunc(served, func(r resource) bool { return r.key() == key })
		gone := at < 0 && len(w.store.ListKeys()) == 0
		if w.custom && (gone || at >= 0 && served[at].Version != w.Version) {
			w.stop()
			w.source.troubles.Clear(w.accessPart())
			delete(watched, key)
		}
	}
}

// gate holds changes back until every cache behind it is whole.
type gate struct {
	deliver source.Sink

	mu     sync.Mutex
	isOpen bool
	held   []source.Change
}

func (g *gate) send(change source.Change) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.isOpen {
		g.deliver(source.Batch{Changes: []source.Change{change}})
	} else {
		g.held = append(g.held, change)
	}
}

func (g *gate) open(synced bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.held) > 0 || synced {
		g.deliver(source.Batch{Changes: g.held, Synced: synced})
	}
	g.isOpen, g.held = true, nil
}
