package consul

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"shunt/daemon/source"
)

// watch is a running query. Its goroutine reads only the query and the channels.
type watch struct {
	query
	// hints say that the answer may have changed, and news that it has. They matter only to a query that polls.
	hints, news chan struct{}
	stop        context.CancelFunc
	result
	// tried says that a request has ended since the query was last started.
	awaited, tried, failing bool
}

// state is what one Run knows.
type state struct {
	*Source
	deliver source.Sink
	answers chan answer
	running sync.WaitGroup

	// lists are those of the watches that are not one service's.
	watches, lists map[query]*watch
	changes        []source.Change // Not yet delivered.
	// These count watches: those whose answer the state is not whole without, and those with any node's upstreams.
	awaited, withUpstreams int
	// blind says that the token may read no service or no node.
	blind bool
	// sawServices says that it has read some, so that an empty list may mean that they have left.
	sawServices bool
	// synced says that a batch has been Synced, and sighted that one of those was not Blind.
	synced, sighted bool
	// unsure is that of the last Synced batch.
	unsure []string
}

// take applies an answer and delivers what it changes.
func (st *state) take(ctx context.Context, a answer) {
	w := a.watch
	if st.watches[w.query] != w || ctx.Err() != nil {
		return
	}
	old, wasFailing := w.result, w.failing
	if w.tried = true; a.err == nil {
		st.settle(w, a.result)
	}
	if a.err == nil || w.isOptional() {
		st.await(w, false)
	}
	st.noteAnswer(w, a.err)
	if !slices.Equal(old.names, w.names) || !slices.Equal(old.links, w.links) || old.hides != w.hides && w.isDirectory() ||
		len(old.documents) > 0 && len(w.documents) == 0 {
		st.reconcile(ctx)
	}
	if !w.isHealth() || old.withheld != w.withheld {
		st.reviewSight()
	}
	if !w.isHealth() {
		st.reviewHints()
		st.passOn(w, old)
		if w.isDirectory() && showsOtherACLs(old, w.result) {
			st.refresh(ctx, func(other *watch) bool { return other != w })
		} else if wasFailing && !w.failing {
			st.refresh(ctx, func(other *watch) bool { return other.failing && other.tried })
		}
	}
	st.reviewNode()
	st.flush()
}

// showsOtherACLs reports whether a list has changed as only a change of permissions explains.
func showsOtherACLs(old, next result) bool {
	changed := !slices.Equal(old.names, next.names)
	return old.index > 0 && (old.hides != next.hides || changed && (old.index == next.index || old.hides && len(old.names) == 0))
}

func (st *state) flush() {
	syncs := false
	if st.awaited == 0 && (!st.sighted || len(st.unsure) > 0) {
		unsure := st.findUnsure()
		syncs = !st.synced || !st.blind && (!st.sighted || !slices.Equal(unsure, st.unsure))
		if syncs {
			st.unsure = unsure
		}
	}
	if !syncs && (!st.synced || len(st.changes) == 0) {
		return
	}
	st.deliver(source.Batch{Changes: st.changes, Synced: syncs, Blind: syncs && st.blind, Unsure: st.unsure})
	if !st.synced {
		st.opts.Logger.Info("following Consul; traffic goes to each instance's own port, without Connect's mutual TLS or intentions")
	}
	st.changes, st.synced, st.sighted = nil, true, st.sighted || syncs && !st.blind
}

// findUnsure names the services that another datacenter has not answered for, and those that the token may not read.
func (st *state) findUnsure() (names []string) {
	for q, w := range st.watches {
		if q.isHealth() && (w.version == version{} || w.withheld != "" && !w.isOptional()) {
			names = append(names, healthInput(q))
		}
	}
	slices.Sort(names)
	return names
}

var oneIf = map[bool]int{true: 1}

// settle replaces a watch's result, and notes the changes.
func (st *state) settle(w *watch, next result) {
	for _, name := range slices.Sorted(maps.Keys(w.documents)) {
		if next.documents[name] == nil {
			st.changes = append(st.changes, source.Change{Name: name, Deleted: true})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(next.documents)) {
		if data := next.documents[name]; !bytes.Equal(data, w.documents[name]) {
			st.changes = append(st.changes, source.Change{Name: name, Data: data, FromAPI: true})
		}
	}
	st.withUpstreams += oneIf[next.hasUpstreams] - oneIf[w.hasUpstreams]
	w.result = next
}

func (st *state) await(w *watch, awaited bool) {
	st.awaited += oneIf[awaited] - oneIf[w.awaited]
	w.awaited = awaited
}

// reconcile starts the queries that the answers call for, and stops the rest.
func (st *state) reconcile(ctx context.Context) {
	wanted := st.wanted()
	for q, w := range st.watches {
		if !wanted[q] {
			w.stop()
			st.settle(w, result{})
			st.await(w, false)
			st.noteAnswer(w, nil)
			delete(st.watches, q)
			delete(st.lists, q)
		}
	}
	for q := range wanted {
		if st.watches[q] == nil {
			st.start(ctx, watch{query: q})
		}
	}
}

// refresh has some queries ask the servers again, without waiting for an index to move or a pause to end.
func (st *state) refresh(ctx context.Context, which func(*watch) bool) {
	for _, w := range slices.Collect(maps.Values(st.watches)) {
		if which(w) {
			w.stop()
			st.start(ctx, *w)
		}
	}
}

// start runs a query. It replaces any watch that the query had, whose answers are then dropped.
func (st *state) start(ctx context.Context, w watch) {
	ctx, w.stop = context.WithCancel(ctx)
	w.hints, w.news, w.tried = make(chan struct{}, 1), make(chan struct{}, 1), false
	st.await(&w, w.datacenter == "" && !w.isIntentions())
	if st.watches[w.query] = &w; !w.isHealth() {
		st.lists[w.query] = &w
	}
	f := &repeater{Source: st.Source, watch: &w, held: w.result, born: time.Now()}
	st.running.Go(func() { f.run(ctx, st.answers) })
}
