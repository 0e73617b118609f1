package consul

import (
	"maps"
	"path"
	"slices"

	"github.com/hashicorp/consul/api"
)

// wanted returns the queries that the answers so far call for.
func (st *state) wanted() map[query]bool {
	wanted := map[query]bool{}
	var links []link
	hides, services := false, 0
	want := func(q query) []string {
		if wanted[q] {
			return nil
		}
		if wanted[q] = true; q.isHealth() {
			services++
		}
		if w := st.watches[q]; w != nil {
			links, hides = append(links, w.links...), hides || w.hides && q.isDirectory()
			return w.names
		}
		return nil
	}
	wantService := func(s service) {
		if isFollowed(s.name) {
			want(query{path: healthPath, subject: s.name, namespace: s.namespace})
		}
	}
	global := query{path: entriesPath, subject: api.ProxyDefaults}
	namespaces := st.opts.Namespaces
	if namespaces[0] != "" {
		global.namespace = "default"
	}
	want(global)
	want(query{path: nodesPath})
	if slices.Contains(namespaces, "*") {
		namespaces = want(query{path: namespacesPath, namespace: global.namespace})
	}
	for _, namespace := range namespaces {
		names := slices.Clone(want(query{path: servicesPath, namespace: namespace}))
		for _, kind := range []string{api.ServiceDefaults, api.ServiceResolver, api.ServiceSplitter, api.ServiceRouter, api.ServiceIntentions} {
			names = append(names, want(query{path: entriesPath, subject: kind, namespace: namespace})...)
		}
		for _, name := range names {
			wantService(service{namespace, name})
		}
	}
	for _, l := range links {
		if l.datacenter == "" && slices.Contains(namespaces, l.to.namespace) {
			wantService(l.to)
		}
	}
	// What a filtered list leaves out may only be hidden. Its own query finds out, and ends once it has nothing.
	for q, w := range st.watches {
		if hides && q.datacenter == "" && len(w.documents) > 0 {
			want(q)
		}
	}
	for _, q := range remoteQueries(links) {
		want(q)
		want(query{sidecarsPath, q.subject, q.namespace, q.datacenter})
	}
	if services > maxWatched {
		for _, namespace := range namespaces {
			want(query{path: checksPath, namespace: namespace})
		}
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
