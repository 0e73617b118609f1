package kubernetes

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"path"
	"slices"
	"sync"
	"sync/atomic"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"shunt/daemon/internal/kubeapi"
	"shunt/daemon/internal/stale"
	"shunt/daemon/source"
	"shunt/daemon/source/kubernetes/internal/election"
	"shunt/daemon/source/kubernetes/internal/wire"
)

// writer stands for election while Gateway API is served, and writes its objects' status while it leads.
// It only reads of the source, and nothing that is delivered waits for it.
type writer struct {
	source   *Source
	api      *kubeapi.Client
	troubles *stale.Tracker
	// due has the leader look at the objects again.
	due     chan struct{}
	served  atomic.Pointer[[]resource]
	leading atomic.Bool
	// withdraw ends the candidacy, and waits for that. It belongs to Run.
	withdraw func()
}

func newWriter(s *Source, api *kubeapi.Client) *writer {
	return &writer{source: s, api: api, due: make(chan struct{}, 1), troubles: &stale.Tracker{
		Log: s.opts.Logger, Lost: "cannot write the status of Gateway API objects; routing is not affected", Regained: "nothing stops the writing of status any more",
	}}
}

func (w *writer) wake() { poke(w.due) }

// The parts of the writer that can be in trouble, beside its watchers.
const (
	electing = "hold an election"
	writing  = "write"
)

func (w *writer) note(part string, err error) { track(w.troubles, part, part, err) }

// excuse makes a watcher's failures the writer's, as they leave the rules up to date.
func (w *writer) excuse(of *watcher) *watcher {
	of.excused = func(err error) bool {
		track(w.troubles, of.part(), of.action+" "+of.GroupResource().String(), err)
		return true
	}
	return of
}

// dismiss stops such watchers, and waits for them.
func (w *writer) dismiss(watchers ...*watcher) {
	for _, each := range watchers {
		each.stop()
		<-each.stopped
		w.troubles.Clear(each.part())
	}
}

// follow takes the resources that are served and allowed.
func (w *writer) follow(ctx context.Context, served []resource) {
	if old := w.served.Swap(&served); old != nil && slices.Equal(*old, served) {
		return
	}
	switch w.wake(); {
	case w.source.opts.StatusLease.Name == "" && len(served) > 0:
		w.troubles.Set(electing, source.Misconfigured, errors.New("--status-lease is not set; upgrade the chart"))
	case len(served) > 0 && w.withdraw == nil:
		ctx, cancel := context.WithCancel(ctx)
		var standing sync.WaitGroup
		standing.Add(1)
		w.withdraw = func() { cancel(); standing.Wait() }
		w.source.running.Go(func() { defer standing.Done(); w.stand(ctx) })
	case len(served) == 0:
		if w.withdraw != nil {
			w.withdraw()
		}
		w.withdraw = nil
		w.note(electing, nil)
	}
}

func (w *writer) stand(ctx context.Context) {
	s := w.source
	r := leases.named(s.opts.StatusLease)
	candidate := election.New(election.Options{
		Identity: s.opts.NodeName + "_" + rand.Text()[:8], Spread: s.pace.election,
		Report: func(err error) { w.note(electing, err) },
		Put: func(ctx context.Context, lease election.Lease) (*election.Lease, error) {
			lease.TypeMeta = metav1.TypeMeta{APIVersion: r.GroupVersion().String(), Kind: r.kind}
			lease.Metadata.Namespace, lease.Metadata.Name, lease.Metadata.ManagedFields = r.namespace, r.name, nil
			// A Lease can be made by a PUT, which RBAC can tie to one name.
			return kubeapi.Send(ctx, w.api, http.MethodPut, path.Join(r.path(), r.name), nil, &lease)
		},
	})
	watch := &watcher{resource: r, trim: trimLease}
	watch.changed = func(_, next *object) {
		var lease election.Lease
		if next != nil {
			_ = wire.Object{Data: next.data}.Decode(&lease) // The server has validated it.
		}
		candidate.See(lease)
	}
	watch.afterList = func() {
		if len(watch.objects) == 0 {
			candidate.See(election.Lease{})
		}
	}
	defer w.dismiss(s.start(ctx, w.excuse(watch)))
	candidate.Run(ctx, w.lead)
}

// trimLease keeps all of it, since it is written back.
func trimLease(r resource, whole wire.Object) (*object, error) {
	o, err := trimToName(r, whole)
	if err == nil {
		o.data = slices.Clone(whole.Data)
	}
	return o, err
}

func (w *writer) lead(ctx context.Context) {
	w.source.opts.Logger.Info("elected to write the status of Gateway API objects")
	w.leading.Store(true)
	defer w.leading.Store(false)
	defer w.note(writing, nil)
	for ctx.Err() == nil {
		newTerm(w).run(ctx)
	}
}
