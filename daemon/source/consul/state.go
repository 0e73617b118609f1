package consul

import (
	"bytes"
	"context"
	"maps"
	"path"
	"slices"
	"sync"

	"github.com/hashicorp/consul/api"

	"shunt/daemon/source"
)

// watch is a running query. Its goroutine reads only the query.
type watch struct {
	query
	stop context.CancelFunc
	result
	answered, failing bool
}

// isEssential reports whether the state is incomplete without the query's answer.
func (q query) isEssential() bool {
	return q.datacenter == "" && (q.path != entriesPath || q.subject != api.ServiceIntentions)
}

// state is what one Run knows.
type state struct {
	*Source
	deliver source.Sink
	answers chan answer
	running sync.WaitGroup

	watches map[query]*watch
	changes []source.Change // Not yet delivered.
	// awaited counts the essential queries that have no answer yet; failing, those whose last request failed.
	awaited, failing     int
	synced, warnedOfACLs bool
}

// take applies an answer and delivers what it changes.
func (st *state) take(ctx context.Context, a answer) {
	w := a.watch
	if st.watches[w.query] != w || ctx.Err() != nil {
		return
	}
	if st.setFailing(w, a.err); a.err != nil {
		return
	}
	if a.filteredByACLs && !st.warnedOfACLs {
		st.warnedOfACLs = true
		st.opts.Logger.Warn("the ACL token hides some of Consul's services or nodes; it needs service:read and node:read", "query", w.path+w.subject)
	}
	reshapes := !slices.Equal(w.names, a.names) || !slices.Equal(w.links, a.links)
	st.settle(w, a.result)
	if reshapes {
		st.reconcile(ctx)
	}
	if st.synced && len(st.changes) == 0 || !st.synced && st.awaited > 0 {
		return
	}
	st.deliver(source.Batch{Changes: st.changes, Synced: !st.synced})
	if !st.synced {
		st.opts.Logger.Info("following Consul; traffic goes to each instance's own port, without Connect's mutual TLS or intentions")
	}
	st.changes, st.synced = nil, true
}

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
	if !w.answered && w.isEssential() {
		st.awaited--
	}
	w.result, w.answered = next, true
}

// setFailing logs the start and the end of an outage, not each request in it.
func (st *state) setFailing(w *watch, err error) {
	if w.failing == (err != nil) {
		return
	}
	w.failing = err != nil
	switch {
	case !w.isEssential():
		if w.failing {
			st.opts.Logger.Warn("a Consul query fails; its last answer stays", "query", w.path+w.subject, "datacenter", w.datacenter, "error", err)
		}
	case w.failing:
		if st.failing++; st.failing == 1 {
			st.opts.Logger.Warn("cannot read from Consul; the last state stays", "query", w.path+w.subject, "error", err)
		}
	default:
		if st.failing--; st.failing == 0 {
			st.opts.Logger.Info("Consul answers again")
		}
	}
}

// reconcile starts the queries that the answers call for, and stops the rest.
func (st *state) reconcile(ctx context.Context) {
	wanted := st.wanted()
	for q, w := range st.watches {
		if !wanted[q] {
			w.stop()
			st.settle(w, result{})
			st.setFailing(w, nil)
			delete(st.watches, q)
		}
	}
	for q := range wanted {
		if st.watches[q] != nil {
			continue
		}
		ctx, stop := context.WithCancel(ctx)
		w := &watch{query: q, stop: stop}
		st.watches[q] = w
		if q.isEssential() {
			st.awaited++
		}
		st.running.Go(func() { st.follow(ctx, w, st.answers) })
	}
}

func (st *state) wanted() map[query]bool {
	wanted := map[query]bool{}
	var links []link
	want := func(q query) []string {
		wanted[q] = true
		if w := st.watches[q]; w != nil {
			links = append(links, w.links...)
			return w.names
		}
		return nil
	}
	global := query{path: entriesPath, subject: api.ProxyDefaults}
	namespaces := st.opts.Namespaces
	if namespaces[0] != "" {
		global.namespace = "default"
	}
	want(global)
	if slices.Contains(namespaces, "*") {
		namespaces = want(query{path: namespacesPath, namespace: global.namespace})
	}
	for _, namespace := range namespaces {
		for _, kind := range []string{api.ServiceDefaults, api.ServiceResolver, api.ServiceSplitter, api.ServiceRouter, api.ServiceIntentions} {
			want(query{path: entriesPath, subject: kind, namespace: namespace})
		}
		for _, name := range want(query{path: servicesPath, namespace: namespace}) {
			if isFollowed(name) {
				want(query{path: healthPath, subject: name, namespace: namespace})
			}
		}
	}
	for _, q := range remoteQueries(links) {
		wanted[q] = true
	}
	return wanted
}

// isFollowed leaves out names that no URL can carry, and Consul's own servers,
// which are registered with their RPC port and dialled on others.
func isFollowed(name string) bool {
	return name != "consul" && path.Clean(healthPath+name) == healthPath+name
}

// remoteQueries returns the health queries for the services that are sought in
// a named datacenter, and for those that their own entries lead on to there.
func remoteQueries(links []link) []query {
	onward := map[service][]service{}
	for _, l := range links {
		if l.datacenter == "" {
			onward[l.from] = append(onward[l.from], l.to)
		}
	}
	seen := map[query]bool{}
	var visit func(to service, datacenter string)
	visit = func(to service, datacenter string) {
		if q := (query{healthPath, to.name, to.namespace, datacenter}); !seen[q] && isFollowed(to.name) {
			seen[q] = true
			for _, next := range onward[to] {
				visit(next, datacenter)
			}
		}
	}
	for _, l := range links {
		if l.datacenter != "" {
			visit(l.to, l.datacenter)
		}
	}
	return slices.Collect(maps.Keys(seen))
}
