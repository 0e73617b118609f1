package kubernetes

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"sync/atomic"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"

	"shunt/config/model"
	"shunt/daemon/source/kubernetes/internal/wire"
)

const (
	pageSize = 500
	// maxBrokenStreams is how many streamed lists may fail in a row before pages are asked for.
	maxBrokenStreams = 2
)

var (
	errNotStreamed = errors.New("the server did not stream the list")
	errNoList      = errors.New("the answer is no list; check what stands between this node and the API server")
)

// watcher lists and watches one resource. It cuts each object down as it arrives, so no list is ever held whole.
type watcher struct {
	resource
	source *Source
	trim   trimmer
	// changed hears of each change. Either object may be nil.
	changed func(old, next *object)
	// within, if set, runs each step that alters objects, so that others can read them.
	within func(step func())
	// afterList, if set, runs in the step of each list.
	afterList func()
	// excused, if set, hears how each request went, and reports true for an error that is no trouble.
	excused func(error) bool
	// pulse makes its watches short, so that their renewal shows soon whether the server answers and still allows them.
	pulse bool

	objects map[model.ObjectName]*object
	listed  atomic.Bool
	// gaveUp says that it has stopped with no list, which its owner does without.
	gaveUp atomic.Bool
	// opened is when the server granted the watch, and nil while there is none.
	opened  atomic.Pointer[time.Time]
	stop    context.CancelFunc
	stopped chan struct{}

	// version is the last that was seen, and current says that objects are as of it.
	version string
	current bool
	// unstreamed says that the next list is to be asked for apart from the watch.
	unstreamed bool
	// brokenStreams counts the streamed lists that have failed since the last list.
	brokenStreams int
	// action is what is being asked for.
	action string
}

// start runs the watcher until ctx ends or stop is called.
func (s *Source) start(ctx context.Context, w *watcher) *watcher {
	watching, stop := context.WithCancel(ctx)
	w.source, w.stop, w.stopped = s, stop, make(chan struct{})
	s.running.Go(func() {
		defer close(w.stopped)
		w.run(watching)
		// A watcher that is no longer needed is no trouble, but the end of the source is no recovery.
		if ctx.Err() == nil {
			s.troubles.Clear(w.part())
		}
	})
	return w
}

// part is the watcher's name among the source's troubles.
func (w *watcher) part() string { return fmt.Sprintf("%p", w) }

func (w *watcher) run(ctx context.Context) {
	for failures := 0; ctx.Err() == nil; {
		err := w.follow(ctx)
		lasted, granted := w.hasLasted(w.source.pace.retry), w.opened.Swap(nil) != nil
		tooNew := apierrors.HasStatusCause(err, metav1.CauseTypeResourceVersionTooLarge)
		_, answered := errors.AsType[*apierrors.StatusError](err)
		if tooNew {
			w.version = ""
		}
		switch {
		case errors.Is(err, errNotStreamed):
			w.unstreamed = true
			continue
		case err == nil:
		// A watch that has lost its place is no trouble, but a list that has is.
		case w.current && (tooNew || apierrors.IsResourceExpired(err) || apierrors.IsGone(err)):
			w.current = false
		// A connection that breaks is no trouble unless the next cannot be had.
		case !granted || answered || errors.Is(err, errOverdue) || errors.Is(err, errUnreadable):
			w.note(ctx, err)
		}
		if lasted {
			failures = 0
		}
		if !lasted || err != nil {
			sleep(ctx, w.source.pace.after(err, failures))
			failures++
		}
	}
}

// hasLasted reports whether a watch has been open for a time.
func (w *watcher) hasLasted(d time.Duration) bool {
	opened := w.opened.Load()
	return opened != nil && time.Since(*opened) >= d
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

func (w *watcher) note(ctx context.Context, err error) {
	if w.excused != nil && w.excused(err) {
		err = nil
	}
	w.source.note(ctx, w.part(), w.action+" "+w.GroupResource().String(), err)
	if w.pulse {
		w.source.notePulse(err)
	}
}

// follow lists if need be, and then watches until the server ends that.
func (w *watcher) follow(ctx context.Context) error {
	if !w.current && (w.unstreamed || w.source.unstreamed.Load()) {
		if err := w.list(ctx); err != nil {
			return err
		}
	}
	streamed := !w.current
	err := w.watch(ctx)
	switch {
	case !streamed || w.current:
	case apierrors.IsInvalid(err) || apierrors.IsBadRequest(err) || errors.Is(err, errNotStreamed):
		w.source.unstreamed.Store(true)
		return errNotStreamed
	case err == nil || apierrors.IsInternalError(err): // As with an etcd that is too old for it.
		return errNotStreamed
	case !wouldStopPages(err):
		w.brokenStreams++
		w.unstreamed = w.brokenStreams >= maxBrokenStreams
	}
	return err
}

// wouldStopPages reports whether an error says that the server is away, busy or unwilling, however it is asked.
func wouldStopPages(err error) bool {
	_, away := errors.AsType[*url.Error](err)
	return away || apierrors.IsTooManyRequests(err) || apierrors.IsServiceUnavailable(err) ||
		apierrors.IsForbidden(err) || apierrors.IsUnauthorized(err) || apierrors.IsNotFound(err)
}

func (w *watcher) request(ctx context.Context, query url.Values) (*http.Response, error) {
	for name, selector := range map[string]string{"fieldSelector": w.fields, "labelSelector": w.labels} {
		if selector != "" {
			query.Set(name, selector)
		}
	}
	return w.source.get(ctx, w.path(), query, w.accept(!query.Has("watch")))
}

// firstPage asks for no version, since a server before 1.34 pages only what it reads from etcd. For a selection
// of pods, it would read them all from there. So those come from its cache, where it may ignore the limit.
func (w *watcher) firstPage() url.Values {
	query := url.Values{"limit": {strconv.Itoa(pageSize)}}
	switch {
	case w.kind != "Pod":
	case !w.listed.Load():
		query.Set("resourceVersion", "0")
	case w.version != "":
		return url.Values{"resourceVersion": {w.version}, "resourceVersionMatch": {string(metav1.ResourceVersionMatchNotOlderThan)}}
	}
	return query
}

// list does not end a trouble: only a watch keeps the objects up to date.
func (w *watcher) list(ctx context.Context) error {
	w.action = "list"
	all := map[model.ObjectName]*object{}
	for query := w.firstPage(); ; {
		answer, err := w.request(ctx, query)
		if err != nil {
			return err
		}
		meta, err := wire.List(answer, func(item wire.Object) error { return w.gather(all, item) })
		if _ = answer.Body.Close(); err != nil {
			return err
		}
		if meta.ResourceVersion == "" { // Taken for an empty list, it would delete everything.
			return errNoList
		}
		if meta.Continue == "" {
			w.replace(ctx, all, meta.ResourceVersion)
			return nil
		}
		query = url.Values{"limit": {strconv.Itoa(pageSize)}, "continue": {meta.Continue}}
	}
}

var errUnreadable = errors.New("cannot read an object")

func (w *watcher) read(item wire.Object) (*object, error) {
	o, err := w.trim(w.resource, item)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errUnreadable, err)
	}
	if old := w.objects[o.ObjectName]; old != nil && bytes.Equal(old.data, o.data) {
		o.data = old.data // Others hold that one.
	}
	return o, nil
}

func (w *watcher) gather(all map[model.ObjectName]*object, item wire.Object) error {
	o, err := w.read(item)
	if err != nil {
		return err
	}
	// So a list that is made again takes little memory beside the last.
	if old := w.objects[o.ObjectName]; old != nil && old.version == o.version && old.uid == o.uid && bytes.Equal(old.data, o.data) {
		o = old
	}
	all[o.ObjectName] = o
	return nil
}

// watch has the server send the objects first, unless they are current.
func (w *watcher) watch(ctx context.Context) error {
	w.action = "watch"
	lasts := w.source.pace.watch
	if w.pulse {
		lasts = w.source.pace.pulse
	}
	seconds := max(1, (lasts+rand.N(lasts))/time.Second)
	query := url.Values{"watch": {"true"}, "allowWatchBookmarks": {"true"}, "timeoutSeconds": {strconv.Itoa(int(seconds))}}
	var initial map[model.ObjectName]*object
	if w.current {
		query.Set("resourceVersion", w.version)
	} else {
		query.Set("sendInitialEvents", "true")
		query.Set("resourceVersionMatch", string(metav1.ResourceVersionMatchNotOlderThan))
		initial = map[model.ObjectName]*object{}
	}
	bounded, cancel := context.WithTimeoutCause(ctx, seconds*time.Second+w.source.pace.answer, errOverdue)
	defer cancel()
	answer, err := w.request(bounded, query)
	if err == nil {
		defer answer.Body.Close()
		if w.current {
			w.granted(ctx)
		}
		err = wire.Watch(answer, func(event watch.EventType, item wire.Object) error {
			if w.current {
				initial = nil
				return w.take(ctx, event, item)
			}
			return w.takeInitial(ctx, initial, event, item)
		})
	}
	if err != nil && errors.Is(context.Cause(bounded), errOverdue) {
		return errOverdue
	}
	return err
}

func (w *watcher) granted(ctx context.Context) {
	w.opened.Store(new(time.Now()))
	w.note(ctx, nil)
}

func (w *watcher) takeInitial(ctx context.Context, initial map[model.ObjectName]*object, event watch.EventType, item wire.Object) error {
	if event == watch.Added || event == watch.Modified {
		return w.gather(initial, item)
	}
	var d document
	switch err := item.Decode(&d); {
	case err != nil:
		return err
	case event == watch.Deleted:
		delete(initial, model.ObjectName{Namespace: d.Metadata.Namespace, Name: d.Metadata.Name})
	case d.Metadata.Annotations[metav1.InitialEventsAnnotationKey] == "true":
		w.granted(ctx)
		w.replace(ctx, initial, d.Metadata.ResourceVersion)
	default: // A server that streams lists sends no other bookmark first.
		return errNotStreamed
	}
	return nil
}

func (w *watcher) take(ctx context.Context, event watch.EventType, item wire.Object) error {
	next, err := w.read(item)
	if err != nil {
		return err
	}
	if w.version = next.version; event == watch.Bookmark {
		return nil
	}
	w.step(ctx, func() {
		old := w.objects[next.ObjectName]
		if event != watch.Deleted {
			w.objects[next.ObjectName] = next
			w.changed(old, next)
		} else if old != nil {
			delete(w.objects, next.ObjectName)
			w.changed(old, nil)
		}
	})
	return nil
}

func (w *watcher) replace(ctx context.Context, all map[model.ObjectName]*object, version string) {
	w.version, w.current, w.unstreamed, w.brokenStreams = version, true, false, 0
	w.step(ctx, func() {
		w.become(all)
		if w.listed.Store(true); w.afterList != nil {
			w.afterList()
		}
	})
	poke(w.source.listed)
}

// abandon stops the watcher, and tells of its objects as gone. It is for a step of within.
func (w *watcher) abandon() {
	w.stop()
	for _, old := range w.objects {
		w.changed(old, nil)
	}
}

// become tells of the differences.
func (w *watcher) become(all map[model.ObjectName]*object) {
	before := w.objects
	w.objects = all
	for name, old := range before {
		if all[name] == nil {
			w.changed(old, nil)
		}
	}
	for name, next := range all {
		if before[name] != next {
			w.changed(before[name], next)
		}
	}
}

// step does nothing once the watcher has been stopped.
func (w *watcher) step(ctx context.Context, do func()) {
	unlessStopped := func() {
		if ctx.Err() == nil {
			do()
		}
	}
	if w.within == nil {
		unlessStopped()
	} else {
		w.within(unlessStopped)
	}
}

func poke(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
