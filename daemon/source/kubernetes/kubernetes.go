// Package kubernetes is the source of rules, services and pods in a cluster.
//
// It watches the API server, in protobuf where that can be had, cuts each object down to what shunt
// uses, and delivers it as an input of its own, so that one bad object holds up no other. Of other
// nodes and their pods it watches only what the rules need.
package kubernetes

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-logr/logr"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/rest"
	"k8s.io/klog/v2"

	"shunt/config"
	"shunt/config/model"
	"shunt/daemon/internal/kubeapi"
	"shunt/daemon/internal/kubeconfig"
	"shunt/daemon/internal/stale"
	"shunt/daemon/source"
	"shunt/daemon/source/kubernetes/internal/wire"
	"shunt/daemon/workload/pods"
)

// pace is the timing of requests.
type pace struct {
	// watch is how long a watch is asked to last, up to twice as long, and pulse the same for that of this node.
	watch, pulse time.Duration
	// answer is how long the API server may take over discovery, and over ending a watch.
	answer time.Duration
	// retry is the first pause after a failure. It doubles up to maxRetry.
	retry, maxRetry time.Duration
	// labels is how long a Service's endpoints stay as they were while the pod of a new one is not known.
	labels time.Duration
	// refused is how long a resource that has never been allowed is left alone, up to twice as long.
	refused time.Duration
	// election is the longest wait before a free Lease is asked for, and status the wait from a change until status is written.
	election, status time.Duration
}

var usualPace = pace{
	watch: 5 * time.Minute, pulse: 20 * time.Second, answer: 10 * time.Second,
	retry: 500 * time.Millisecond, maxRetry: 15 * time.Second, labels: 2 * time.Second,
	refused: time.Minute, election: 3 * time.Second, status: 200 * time.Millisecond,
}

// backoff adds up to as much again, so that the nodes do not come back all at once.
func (p pace) backoff(failures int) time.Duration {
	pause := min(p.retry<<min(failures, 16), p.maxRetry)
	return pause + rand.N(pause)
}

// maxRetryAfter bounds the pause that a server may ask for. Kubernetes' own asks for up to 32 s.
const maxRetryAfter = time.Minute

// after returns the pause after an error. What the server asks for is spread too, since it asks the same of every node.
func (p pace) after(err error, failures int) time.Duration {
	seconds, _ := apierrors.SuggestsClientDelay(err)
	asked := min(time.Duration(max(seconds, 0))*time.Second, maxRetryAfter)
	return max(p.backoff(failures), asked+rand.N(asked+1))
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
	// Identity delivers the pods that are steered with their service accounts.
	Identity bool
	// WorkloadNames delivers the labels of the pods of every Service in use, with the name of their workload among them.
	// No endpoint waits for those unless a rule needs them.
	WorkloadNames bool
	// StatusLease elects the daemon that writes the status of Gateway API objects. With none, it is not written.
	StatusLease model.ObjectName
	// Rules are the settings that the status follows from.
	Rules  config.Options
	Logger *slog.Logger
}

// Source is a source.Source, a source.Selective, a source.Reporter and a source.Monitor.
type Source struct {
	opts    Options
	http    *http.Client
	server  *url.URL
	client  dynamic.Interface
	events  *events
	cluster *cluster
	writer  *writer
	pace    pace

	running sync.WaitGroup
	// listed wakes Run when a watcher has its list.
	listed chan struct{}
	// unstreamed says that the server refuses a watch that begins with a list.
	unstreamed atomic.Bool

	troubles *stale.Tracker
	refusals refusals
	silence  *silence
	// polling says that CRDs may not be watched.
	polling atomic.Bool
	// hung says that the short watch was overdue, and has not been granted since. It belongs to that watcher.
	hung bool

	// Pods, if set before Run, is told of this node's pods and of namespaces.
	Pods *pods.Provider
}

// New does not connect: its error is a wrong setting.
func New(opts Options) (*Source, error) {
	if opts.NodeName == "" {
		return nil, errors.New("--kubernetes needs the node's name; set --node-name")
	}
	config, err := kubeconfig.Load(opts.Kubeconfig)
	if err != nil {
		return nil, err
	}
	config.QPS, config.Burst = 50, 100
	config.WarningHandler = rest.NoWarnings{} // Of deprecated versions, which are for whoever writes the objects.
	silence := &silence{limit: maxSilence, open: map[*guardedBody]bool{}}
	config.Wrap(silence.guard)
	s := &Source{opts: opts, silence: silence, pace: usualPace, listed: make(chan struct{}, 1)}
	if s.server, _, err = rest.DefaultServerUrlFor(config); err == nil {
		s.http, err = rest.HTTPClientFor(config)
	}
	if err == nil {
		s.client, err = dynamic.NewForConfigAndClient(config, s.http)
	}
	if err != nil {
		return nil, fmt.Errorf("set up the Kubernetes client: %w", err)
	}
	api, err := kubeapi.New(config)
	if err != nil {
		return nil, err
	}
	s.refusals.log, s.refusals.names = opts.Logger, map[string]bool{}
	s.troubles = &stale.Tracker{Log: opts.Logger, Lost: "cannot follow the API server; the last state stays in force", Regained: "the API server is followed again"}
	s.events, s.cluster, s.writer = newEvents(s.client, opts), newCluster(s), newWriter(s, api)
	return s, nil
}

// Name implements source.Source.
func (s *Source) Name() string { return "kubernetes" }

// Report implements source.Reporter: a problem becomes an Event on its object.
func (s *Source) Report(name string, diagnostics model.Diagnostics) {
	// Services are many and rarely at fault, so they are tracked only then.
	if o := s.cluster.serviceOf(name); o != nil {
		s.events.track(name, o.asSubject(services))
	}
	s.events.report(name, diagnostics)
}

func (o *object) asSubject(r resource) subject {
	return subject{r, o.Namespace, o.Name, types.UID(o.uid), o.generation}
}

// NamespaceLabels reads a namespace's labels from the API server, not from a cache.
func (s *Source) NamespaceLabels(ctx context.Context, name string) (map[string]string, error) {
	namespace, err := s.client.Resource(namespaces.GroupVersionResource).Get(ctx, name, metav1.GetOptions{})
	if err != nil {
		return nil, err
	}
	if labels := namespace.GetLabels(); labels != nil {
		return labels, nil
	}
	return map[string]string{}, nil
}

// Run implements source.Source.
func (s *Source) Run(ctx context.Context, deliver source.Sink) error {
	ctx = klog.NewContext(ctx, logr.FromSlogHandler(s.opts.Logger.With("source", s.Name()).Handler()))
	c := s.cluster
	c.step(func() { c.ctx, c.deliver = ctx, deliver })
	defer s.running.Wait()
	defer c.step(func() { c.deliver = nil })
	s.running.Go(func() { s.events.run(ctx) })

	base := append(s.watchForEnrolment(ctx),
		c.watch(&watcher{resource: nodes.where("metadata.name", s.opts.NodeName), trim: trimOwnNode, pulse: true}),
		c.watch(&watcher{resource: services, trim: trimService, changed: c.serviceChanged}),
		s.start(ctx, &watcher{resource: endpointSlices, trim: trimSlice, changed: c.sliceChanged, within: c.step}),
	)
	for _, r := range secretsIn(s.opts.SecretNamespaces) {
		c.secrets = append(c.secrets, c.watch(&watcher{resource: r, trim: trimSecret}))
	}
	base = append(base, c.secrets...)
	customs := s.watchCustoms(ctx, deliver)
	for ready := false; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-s.listed:
		case <-customs.due:
			customs.doubts = 0
			customs.survey(ctx)
		case <-customs.retry:
			customs.survey(ctx)
		}
		released := customs.release()
		if released && !ready && !slices.ContainsFunc(base, func(w *watcher) bool { return !w.listed.Load() }) {
			ready = true
			if c.step(func() { c.ready, c.needsDiffer = true, true }); s.Pods != nil {
				s.Pods.Synced()
			}
		}
		if released && ready {
			s.writer.follow(ctx, customs.forStatus())
		}
	}
}

// watchForEnrolment follows this node's pods, and the labels of namespaces.
func (s *Source) watchForEnrolment(ctx context.Context) []*watcher {
	if s.Pods == nil {
		return nil
	}
	namespaceChanged := func(old, next *object) {
		if s.cluster.pods.namespaceChanged(old, next); next == nil {
			s.Pods.SetNamespace(old.Name, nil)
		} else {
			s.Pods.SetNamespace(next.Name, next.labels)
		}
	}
	podChanged := func(old, next *object) {
		if old != nil && (next == nil || next.uid != old.uid) { // It may have been made again while the watch was broken.
			s.Pods.DeletePod(old.uid)
		}
		if next != nil {
			s.Pods.SetPod(*next.pod)
		}
	}
	return []*watcher{
		s.start(ctx, &watcher{resource: namespaces, trim: trimNamespace, changed: namespaceChanged}),
		s.start(ctx, &watcher{resource: livePods().where("spec.nodeName", s.opts.NodeName), trim: trimOwnPod, changed: podChanged}),
	}
}

// changeOf returns what an object's change means for its input. Most touch nothing that is kept, and mean nothing.
func (s *Source) changeOf(r resource, old, next *object) []source.Change {
	name := inputName(r.inputKind(), nameOf(old, next))
	var before, after []byte
	if old != nil {
		before = old.data
	}
	if next == nil {
		s.events.forget(name)
	} else if after = next.data; r.custom {
		s.events.track(name, next.asSubject(r))
	}
	if bytes.Equal(before, after) {
		return nil
	}
	return []source.Change{{Name: name, Data: after, FromAPI: true, Deleted: after == nil}}
}

// get returns an answer that is a success. The caller closes its body.
func (s *Source) get(ctx context.Context, path string, query url.Values, accept string) (*http.Response, error) {
	address := s.server.JoinPath(path)
	address.RawQuery = query.Encode()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address.String(), nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", accept)
	answer, err := s.http.Do(request)
	if err == nil && answer.StatusCode != http.StatusOK {
		defer answer.Body.Close()
		return nil, wire.Failure(answer)
	}
	return answer, err
}
