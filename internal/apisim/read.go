package apisim

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apimachinery/pkg/watch"
)

const bookmarkEvery = time.Minute

// snapshot is the entries that a request selects, as of a version.
type snapshot struct {
	entries []*entry
	version int64
}

func selectorOf(a *answer, t target) (func(*entry) bool, error) {
	query := a.Query()
	byLabel, err := labels.Parse(query.Get("labelSelector"))
	if err != nil {
		return nil, err
	}
	byField, err := fields.ParseSelector(query.Get("fieldSelector"))
	if err != nil {
		return nil, err
	}
	for _, r := range byField.Requirements() {
		if !new(attributes).Has(r.Field) {
			return nil, fmt.Errorf("field label not supported: %s", r.Field)
		}
	}
	return func(e *entry) bool {
		return e != nil && (t.namespace == "" || t.namespace == e.fields.namespace) && byField.Matches(&e.fields) && byLabel.Matches(e.labels)
	}, nil
}

func (s *Server) snapshot(t *table, selects func(*entry) bool) snapshot {
	s.mu.Lock()
	entries, version := slices.Collect(maps.Values(t.entries)), s.version
	s.mu.Unlock()
	entries = slices.DeleteFunc(entries, func(e *entry) bool { return !selects(e) })
	slices.SortFunc(entries, func(a, b *entry) int { return cmp.Compare(a.key, b.key) })
	return snapshot{slices.Clone(entries), version}
}

func (s *Server) get(a *answer, table *table, t target) error {
	s.mu.Lock()
	e := table.entries[t.namespace+"/"+t.name]
	s.mu.Unlock()
	if e == nil {
		return apierrors.NewNotFound(t.GroupResource(), t.name)
	}
	a.send(a.shape(table.object(e, e.version)))
	return nil
}

// list ignores the limit for the version 0, as a server does that answers from its cache.
func (s *Server) list(a *answer, table *table, t target) error {
	selects, err := selectorOf(a, t)
	if err != nil {
		return err
	}
	query := a.Query()
	var rest snapshot
	if number, err := strconv.Atoi(query.Get("continue")); err != nil {
		rest = s.snapshot(table, selects)
	} else if query.Has("resourceVersion") {
		return apierrors.NewBadRequest("specifying resource version is not allowed when using continue")
	} else {
		s.mu.Lock()
		rest = s.snapshots[number]
		s.mu.Unlock()
	}
	page, listMeta := rest.entries, metav1.ListMeta{ResourceVersion: strconv.FormatInt(rest.version, 10)}
	if limit, _ := strconv.Atoi(query.Get("limit")); limit > 0 && limit < len(page) && query.Get("resourceVersion") != "0" {
		page, rest.entries = page[:limit], page[limit:]
		s.mu.Lock()
		listMeta.Continue, s.snapshots = strconv.Itoa(len(s.snapshots)), append(s.snapshots, rest)
		s.mu.Unlock()
	}
	return a.sendList(table, page, listMeta)
}

func (s *Server) watch(a *answer, table *table, t target) error {
	selects, err := selectorOf(a, t)
	if err != nil {
		return err
	}
	query := a.Query()
	streamed := query.Get("sendInitialEvents") == "true"
	if streamed && (!s.Streams || query.Get("resourceVersionMatch") != string(metav1.ResourceVersionMatchNotOlderThan)) {
		refusal := field.Forbidden(field.NewPath("sendInitialEvents"), "needs the WatchList feature gate, and resourceVersionMatch")
		return apierrors.NewInvalid(metav1.SchemeGroupVersion.WithKind("ListOptions").GroupKind(), "", field.ErrorList{refusal})
	}
	seconds, _ := strconv.Atoi(query.Get("timeoutSeconds"))
	timeout, bookmarks := time.After(time.Duration(cmp.Or(seconds, math.MaxInt32))*time.Second), time.NewTicker(bookmarkEvery)
	defer bookmarks.Stop()
	seen, _ := strconv.ParseInt(query.Get("resourceVersion"), 10, 64)
	bookmark := func(annotations map[string]string) {
		if query.Get("allowWatchBookmarks") == "true" {
			o := table.object(&entry{build: table.empty}, seen)
			o.SetAnnotations(annotations)
			a.sendEvent(watch.Bookmark, a.shape(o))
		}
	}
	if streamed || seen == 0 {
		initial := s.snapshot(table, selects)
		for _, e := range initial.entries {
			a.sendEvent(watch.Added, a.shape(table.object(e, e.version)))
		}
		if seen = initial.version; streamed {
			bookmark(map[string]string{metav1.InitialEventsAnnotationKey: "true"})
		}
	}
	for {
		s.mu.Lock()
		history, oldest, grew, removed := table.history, table.oldest, table.grew, table.removed
		s.mu.Unlock()
		if seen < oldest {
			a.sendEvent(watch.Error, statusOf(apierrors.NewResourceExpired("too old resource version")))
		}
		if seen < oldest || removed {
			return nil
		}
		first, _ := slices.BinarySearchFunc(history, seen+1, func(c change, version int64) int { return cmp.Compare(c.version, version) })
		for _, c := range history[first:] {
			seen = c.version
			a.sendChange(table, c, selects)
		}
		a.flush()
		select {
		case <-grew:
			_ = s.pass(a.Request) // An open watch outlives its permission.
		case <-bookmarks.C:
			bookmark(nil)
		case <-timeout:
			bookmark(nil)
			return nil
		case <-a.Done:
			return nil
		}
	}
}

// sendChange tells of an object that enters or leaves the selection as added or deleted.
func (a *answer) sendChange(t *table, c change, selects func(*entry) bool) {
	switch was, is := selects(c.old), selects(c.next); {
	case was && is:
		a.sendEvent(watch.Modified, a.shape(t.object(c.next, c.version)))
	case is:
		a.sendEvent(watch.Added, a.shape(t.object(c.next, c.version)))
	case was:
		a.sendEvent(watch.Deleted, a.shape(t.object(c.old, c.version)))
	}
}

func (t *table) empty() Object {
	if o, err := scheme.New(t.kind); err == nil {
		return o.(Object)
	}
	return &unstructured.Unstructured{}
}
