package consul

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"
)

// standIn is a Consul agent as far as the HTTP API's documentation describes
// one: blocking queries with X-Consul-Index, and ACL tokens.
type standIn struct {
	mu      sync.Mutex
	index   uint64
	tables  map[string]table // By path, then "?ns=" and "?dc=" if given.
	changed chan struct{}
	token   string
	down    bool
	// filters says that the token may read nothing.
	filters bool

	requests   []*url.URL
	open, peak int
}

type table struct {
	body  string
	index uint64
}

func newStandIn() *standIn {
	return &standIn{index: 100, tables: map[string]table{}, changed: make(chan struct{})}
}

// do changes the agent and wakes its blocked queries.
func (a *standIn) do(change func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	change()
	close(a.changed)
	a.changed = make(chan struct{})
}

func (a *standIn) set(key, body string) {
	a.do(func() {
		a.index++
		a.tables[key] = table{body, a.index}
	})
}

// count returns the number of requests so far whose URL has the text.
func (a *standIn) count(text string) (n int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, u := range a.requests {
		if strings.Contains(u.String(), text) {
			n++
		}
	}
	return n
}

func (a *standIn) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	key, params := r.URL.Path, r.URL.Query()
	for _, name := range []string{"ns", "dc"} {
		if params.Has(name) {
			key += "?" + name + "=" + params.Get(name)
		}
	}
	after, _ := strconv.ParseUint(params.Get("index"), 10, 64)
	wait, _ := time.ParseDuration(params.Get("wait"))
	timeout := time.After(cmp.Or(wait, 5*time.Minute))

	a.mu.Lock()
	defer a.mu.Unlock()
	a.requests = append(a.requests, r.URL)
	a.open++
	a.peak = max(a.peak, a.open)
	defer func() { a.open-- }()
	for waiting := true; waiting && !a.down && cmp.Or(a.tables[key].index, 1) <= after; {
		changed := a.changed
		a.mu.Unlock()
		select {
		case <-changed:
		case <-timeout:
			waiting = false
		case <-r.Context().Done():
			waiting = false
		}
		a.mu.Lock()
	}

	t, known := a.tables[key]
	switch token := r.Header.Get("X-Consul-Token"); {
	case a.down:
		http.Error(w, "No cluster leader", http.StatusInternalServerError)
		return
	case token != a.token:
		http.Error(w, fmt.Sprintf("ACL not found: %s", token), http.StatusForbidden)
		return
	case a.filters && strings.Count(strings.TrimPrefix(key, entriesPath), "/") == 1:
		http.Error(w, "Permission denied", http.StatusForbidden)
		return
	case !known && params.Has("dc"):
		http.Error(w, "No path to datacenter", http.StatusInternalServerError)
		return
	case !known && r.URL.Path == servicesPath:
		t.body = "{}"
	case !known:
		t.body = "[]"
	}
	w.Header().Set("X-Consul-Index", strconv.FormatUint(cmp.Or(t.index, 1), 10))
	if known && a.filters {
		w.Header().Set("X-Consul-Results-Filtered-By-ACLs", "true")
	}
	w.Header().Set("X-Consul-LastContact", "0")
	w.Header().Set("X-Consul-KnownLeader", "true")
	_, _ = io.WriteString(w, t.body)
}

// health returns a health API entry, with the fields that a real one has beside those that matter.
func health(name, address, version, status string) string {
	return fmt.Sprintf(`{
		"Node": {"ID": "", "Node": "node-%[2]s", "Address": %[2]q, "Datacenter": "dc1", "TaggedAddresses": null, "Meta": {}, "CreateIndex": 5, "ModifyIndex": 6},
		"Service": {"ID": %[1]q, "Service": %[1]q, "Tags": [], "Address": "", "Meta": {"version": %[3]q}, "Port": 8080,
			"Weights": {"Passing": 3, "Warning": 1}, "EnableTagOverride": false, "Proxy": {"Mode": "", "MeshGateway": {}, "Expose": {}}, "Connect": {}},
		"Checks": [{"CheckID": "serfHealth", "Status": "passing", "Output": "alive"}, {"CheckID": "web", "Status": %[4]q, "Output": "took 1ms", "Definition": {}}]
	}`, name, address, version, status)
}

func sidecar(name, node, upstreams string) string {
	return fmt.Sprintf(`{
		"Node": {"Node": %[2]q, "Address": "10.0.0.9", "Datacenter": "dc1"},
		"Service": {"Kind": "connect-proxy", "ID": "%[1]s-sidecar-proxy", "Service": "%[1]s-sidecar-proxy", "Port": 21000,
			"TaggedAddresses": {"consul-virtual": {"Address": "240.0.0.7", "Port": 21000}},
			"Proxy": {"DestinationServiceName": %[1]q, "Upstreams": [%[3]s]}},
		"Checks": []
	}`, name, node, upstreams)
}

func list(items ...string) string { return "[" + strings.Join(items, ",") + "]" }
