// Package apisim is a simulated Kubernetes API server, for clusters that are too large to run in a test.
//
// It lists and watches as the real one does: by label and field selectors, in pages, streamed or not, whole or
// as metadata, and through Kubernetes' own serializers in protobuf or JSON. It records every request.
package apisim

import (
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// Options say what kind of server it is.
type Options struct {
	// Streams allows a watch to begin with a list, as Kubernetes does by default from 1.34.
	Streams bool
}

// Server is safe for concurrent use.
type Server struct {
	Options
	http *httptest.Server
	gate atomic.Pointer[func(*Request) error]

	// updating makes a PUT one step.
	updating sync.Mutex

	mu        sync.Mutex
	version   int64
	tables    map[schema.GroupResource]*table
	snapshots []snapshot
	requests  []*Request
}

// Request is one that the server has had.
type Request struct {
	*url.URL
	// Resource is the plural of what it lists or watches, and empty for any other request.
	Resource               string
	Watch                  bool
	Protobuf, MetadataOnly bool
	// Bytes counts the answer's, before any compression.
	Bytes atomic.Int64
	Ended atomic.Bool
	// Done is closed when the client has left.
	Done <-chan struct{}
}

// Start serves HTTP/2 over TLS, on loopback.
func Start(opts Options) *Server {
	s := &Server{Options: opts, version: 1, tables: builtIn()}
	s.http = httptest.NewUnstartedServer(http.HandlerFunc(s.serve))
	s.http.EnableHTTP2 = true
	s.http.StartTLS()
	return s
}

// Close ends every request.
func (s *Server) Close() {
	_ = s.http.Listener.Close()
	s.Disconnect()
	s.http.Close()
}

// Disconnect breaks the clients' connections.
func (s *Server) Disconnect() { s.http.CloseClientConnections() }

// Kubeconfig returns a file that leads to the server.
func (s *Server) Kubeconfig() []byte {
	authority := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.http.Certificate().Raw})
	return fmt.Appendf(nil, `{apiVersion: v1, kind: Config, current-context: c, contexts: [{name: c, context: {cluster: c}}],
		clusters: [{name: c, cluster: {server: %q, certificate-authority-data: %s}}]}`, s.http.URL, base64.StdEncoding.EncodeToString(authority))
}

// Gate has a function called before each answer, which its error replaces. It is also called
// before a watch sends changes, with its error ignored. It may block until the request is Done.
func (s *Server) Gate(gate func(*Request) error) { s.gate.Store(&gate) }

func (s *Server) pass(r *Request) error {
	if gate := s.gate.Load(); gate != nil && *gate != nil {
		return (*gate)(r)
	}
	return nil
}

// Requests returns all so far, in order.
func (s *Server) Requests() []*Request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.requests)
}

// target is what a path names.
type target struct {
	schema.GroupVersionResource
	namespace, name string
}

func parsePath(path string) (t target) {
	parts := append(strings.Split(strings.Trim(path, "/"), "/"), make([]string, 7)...)
	if parts[0] == "apis" {
		t.Group, parts = parts[1], parts[1:]
	}
	if t.Version, parts = parts[1], parts[2:]; parts[0] == "namespaces" && parts[2] != "" {
		t.namespace, parts = parts[1], parts[2:]
	}
	t.Resource, t.name = parts[0], parts[1]
	return t
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	t := parsePath(r.URL.Path)
	request := &Request{URL: r.URL, Watch: r.URL.Query().Get("watch") == "true", Done: r.Context().Done()}
	if r.Method == http.MethodGet && t.name == "" {
		request.Resource = t.Resource
	}
	defer request.Ended.Store(true)
	s.mu.Lock()
	table := s.tables[t.GroupResource()]
	if table != nil && table.kind.Version != t.Version {
		table = nil
	}
	a, err := negotiate(w, r, request, table)
	s.requests = append(s.requests, request)
	s.mu.Unlock()

	if err == nil {
		err = s.pass(request)
	}
	switch {
	case err != nil:
	case r.URL.Path == "/readyz":
	case t.Resource == "":
		err = s.discover(a, t)
	case r.Method == http.MethodPost:
		w.WriteHeader(http.StatusCreated)
		_, _ = io.Copy(a, r.Body)
	case table == nil:
		err = apierrors.NewNotFound(t.GroupResource(), "")
	case r.Method == http.MethodPut:
		err = s.update(a, r, table, t)
	case t.name != "":
		err = s.get(a, table, t)
	case request.Watch:
		err = s.watch(a, table, t)
	default:
		err = s.list(a, table, t)
	}
	if err != nil {
		status := statusOf(err)
		w.WriteHeader(int(status.Code))
		a.send(status)
	}
}

func statusOf(err error) *metav1.Status {
	known, ok := err.(apierrors.APIStatus)
	if !ok {
		known = apierrors.NewBadRequest(err.Error())
	}
	status := known.Status()
	status.APIVersion, status.Kind = "v1", "Status"
	return &status
}

func (s *Server) discover(a *answer, t target) error {
	s.mu.Lock()
	groups, resources := &metav1.APIGroupList{}, &metav1.APIResourceList{GroupVersion: t.GroupVersion().String()}
	for name, table := range s.tables {
		version := metav1.GroupVersionForDiscovery{GroupVersion: table.kind.GroupVersion().String(), Version: table.kind.Version}
		at := slices.IndexFunc(groups.Groups, func(g metav1.APIGroup) bool { return g.Name == name.Group })
		if at < 0 {
			at, groups.Groups = len(groups.Groups), append(groups.Groups, metav1.APIGroup{Name: name.Group})
		}
		if !slices.Contains(groups.Groups[at].Versions, version) {
			groups.Groups[at].Versions = append(groups.Groups[at].Versions, version)
		}
		if table.kind.GroupVersion() == t.GroupVersion() {
			resources.APIResources = append(resources.APIResources, metav1.APIResource{Name: name.Resource, Kind: table.kind.Kind})
		}
	}
	s.mu.Unlock()
	switch {
	case t.Group == "":
		a.send(groups)
	case len(resources.APIResources) == 0:
		return apierrors.NewNotFound(t.GroupResource(), "")
	default:
		a.send(resources)
	}
	return nil
}
