package kube

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"shunt/config/model"
	"shunt/daemon/source"
	"shunt/daemon/source/kubernetes"
	"shunt/test/kube/internal/cluster"
)

// reader is a daemon's source, run here, with a proxy that sees what the API server answers it.
type reader struct {
	mu     sync.Mutex
	inputs map[string]string
	// lists and pages count the requests that are no watch, and those that continue a list.
	lists, pages int
}

// readCluster reads web's endpoints with their labels. Unless streamed, the proxy plays an older server, and asks for tiny pages.
func readCluster(t *testing.T, s *shop, streamed bool) *reader {
	r, proxy := &reader{inputs: map[string]string{}}, cluster.APIProxy()
	proxy.ErrorLog = log.New(io.Discard, "", 0) // Of the watches that are called off.
	proxy.ModifyResponse = func(answer *http.Response) error {
		path, query := answer.Request.URL.Path, answer.Request.URL.Query()
		if !query.Has("watch") && !query.Has("limit") || strings.Contains(path, ".istio.io/") || strings.Contains(path, "hashicorp.com/") {
			return nil
		}
		if kind := answer.Header.Get("Content-Type"); answer.StatusCode != http.StatusOK || !strings.HasPrefix(kind, "application/vnd.kubernetes.protobuf") {
			t.Errorf("%s got %s in %s", answer.Request.URL, answer.Status, kind)
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		if query.Has("continue") {
			r.pages++
		} else if !query.Has("watch") {
			r.lists++
		}
		return nil
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		query := request.URL.Query()
		if !streamed && query.Has("sendInitialEvents") {
			http.Error(w, "forbidden for watch unless the WatchList feature gate is enabled", http.StatusUnprocessableEntity)
			return
		} else if query.Has("limit") {
			query.Set("limit", "2")
		}
		request.URL.RawQuery = query.Encode()
		proxy.ServeHTTP(w, request)
	}))
	t.Cleanup(server.Close)

	kubeconfig := filepath.Join(t.TempDir(), "kubeconfig")
	must(t, os.WriteFile(kubeconfig, fmt.Appendf(nil, `{apiVersion: v1, kind: Config, current-context: c,
 contexts: [{name: c, context: {cluster: c}}], clusters: [{name: c, cluster: {server: %q}}]}`, server.URL), 0o600))
	src, err := kubernetes.New(kubernetes.Options{Kubeconfig: kubeconfig, NodeName: cluster.A.Name, Logger: slog.New(slog.DiscardHandler)})
	must(t, err)
	src.Want(model.Needs{Endpoints: map[model.ObjectName]bool{{Namespace: s.ns, Name: "web"}: true}, Nodes: true})
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- src.Run(ctx, r.take) }()
	t.Cleanup(func() { cancel(); must(t, <-done) })
	return r
}

func (r *reader) take(batch source.Batch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, change := range batch.Changes {
		r.inputs[strings.TrimPrefix(change.Name, "kubernetes:")] = string(change.Data)
	}
}

func (r *reader) has(input, text string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return unless(strings.Contains(r.inputs[input], text), "%s is %q, want %s in it", input, r.inputs[input], text)
}

func TestListsAreProtobufAndStreamedOrPaged(t *testing.T) {
	t.Parallel()
	s := newShop(t, "lists")
	readers := map[bool]*reader{true: readCluster(t, s, true), false: readCluster(t, s, false)}
	for _, version := range []string{"v2", "v3"} { // The first is listed, and the second watched.
		kubectl(t, "-n", s.ns, "label", "--overwrite", "pod", s.v2.Name, "version="+version)
		for _, r := range readers {
			eventually(t, func() error {
				return errors.Join(r.has("Service/lists/web", `"targetPort":"api"`), r.has("Pod/lists/v2", `"version":"`+version),
					r.has("Node/"+cluster.B.Name, `"topology.kubernetes.io/zone":"b"`))
			})
		}
	}
	for streamed, r := range readers {
		r.mu.Lock()
		if streamed && r.lists > 0 || !streamed && r.pages == 0 || r.inputs["Pod/lists/client-b"] != "" {
			t.Errorf("streamed %t: %d lists and %d further pages; a pod that is no endpoint is %q", streamed, r.lists, r.pages, r.inputs["Pod/lists/client-b"])
		}
		r.mu.Unlock()
	}
}

func TestCRDRemovedAndInstalledAgain(t *testing.T) {
	t.Parallel()
	s := newShop(t, "removed")
	for _, version := range []string{"v1", "v2"} {
		crd := defineCRD(t, "config.istio.io", "v1alpha2", "RouteRule")
		apply(t, `{apiVersion: config.istio.io/v1alpha2, kind: RouteRule, metadata: {name: web, namespace: %s},
 spec: {destination: {name: web}, route: [{labels: {version: %s}}]}}`, s.ns, version)
		for _, client := range s.clients {
			await(t, client, s.http, version)
		}
		remove(t, crd)
		must(t, cluster.AwaitGone(crds+crd.Name))
		eventually(t, s.allReach(unsteered))
	}
	eventually(t, sourcesAre(t, "", ""))
	for _, n := range cluster.Nodes {
		if limited := status(t, n).Rules.Sources[0].Limited; limited != "" {
			t.Errorf("with the chart's role, node %s is limited: %s", n.Name, limited)
		}
	}
}

// The new pods are outside the watch that the old selector called for.
func TestSelectorSwitchUnderLoad(t *testing.T) {
	t.Parallel()
	s := newShop(t, "switch")
	start(t, s.ns, podSpec{node: cluster.B, name: "green", labels: "app: switched, version: v1"})
	s.pin(t, "v1")
	s.steeredUnderLoad(t, func() {
		kubectl(t, "-n", s.ns, "set", "selector", "service", "web", "app=switched")
		eventually(t, s.allReach("green"))
	})
}
