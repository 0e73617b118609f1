// Package kubetest stands in for an API server, in tests that need no cluster. test/kube has a real one.
package kubetest

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/watch"
	"sigs.k8s.io/yaml"
)

// kinds are those that are served, by resource.
var kinds = map[string]string{
	"namespaces": "Namespace", "nodes": "Node", "pods": "Pod", "services": "Service", "serviceaccounts": "ServiceAccount",
	"endpointslices": "EndpointSlice", "daemonsets": "DaemonSet", "controllerrevisions": "ControllerRevision",
	"customresourcedefinitions": "CustomResourceDefinition",
}

// Server gets, lists and watches objects, in JSON. Their names must be unique for each kind. The zero value is ready.
type Server struct {
	mu sync.Mutex
	// history is all that has happened. An event's resource version is its index, plus two.
	history []event
	changed chan struct{}
	status  int
	asked   []string
	open    map[string]int
}

type event struct {
	Type   watch.EventType            `json:"type"`
	Object *unstructured.Unstructured `json:"object"`
}

// Put adds or replaces an object, given in YAML.
func (s *Server) Put(text string) {
	object := new(unstructured.Unstructured)
	if err := yaml.Unmarshal([]byte(text), object); err != nil {
		panic(fmt.Sprintf("%v in %s", err, text))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.current(object.GetKind(), object.GetName())) > 0 {
		s.record(watch.Modified, object)
	} else {
		s.record(watch.Added, object)
	}
}

// Delete removes an object.
func (s *Server) Delete(kind, name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.record(watch.Deleted, s.current(kind, name)[0].DeepCopy())
}

// Refuse answers each new request with a status, or with 0 serves them again. Open watches go on, as a real server's do.
func (s *Server) Refuse(status int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.status = status
}

// Watches returns how many are open on a kind.
func (s *Server) Watches(kind string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.open[kind]
}

// Asked returns the path of each request so far.
func (s *Server) Asked() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.asked)
}

func (s *Server) version() int { return len(s.history) + 1 }

func (s *Server) record(what watch.EventType, object *unstructured.Unstructured) {
	s.history = append(s.history, event{what, object})
	object.SetResourceVersion(strconv.Itoa(s.version()))
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

func (e event) concerns(kind, name string) bool {
	return e.Object.GetKind() == kind && (name == "" || e.Object.GetName() == name)
}

// current returns the objects of a kind that have a name, or any.
func (s *Server) current(kind, name string) []*unstructured.Unstructured {
	all := []*unstructured.Unstructured{}
	for _, e := range s.history {
		if e.concerns(kind, name) {
			all = slices.DeleteFunc(all, func(old *unstructured.Unstructured) bool { return old.GetName() == e.Object.GetName() })
			if e.Type != watch.Deleted {
				all = append(all, e.Object)
			}
		}
	}
	return all
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.asked = append(s.asked, r.URL.Path)
	w.Header().Set("Content-Type", "application/json")
	dir, last := path.Split(r.URL.Path)
	query, out := r.URL.Query(), json.NewEncoder(w)
	var name string
	if selector, err := fields.ParseSelector(query.Get("fieldSelector")); err == nil {
		name, _ = selector.RequiresExactMatch("metadata.name")
	}
	switch listed, named := kinds[last], kinds[path.Base(dir)]; {
	case s.status != 0:
		fail(w, s.status, "")
	case query.Has("sendInitialEvents"):
		fail(w, http.StatusUnprocessableEntity, "")
	case listed != "" && query.Has("watch"):
		s.watch(w, r, listed, name)
	case listed != "":
		_ = out.Encode(struct {
			metav1.TypeMeta
			Metadata metav1.ListMeta              `json:"metadata"`
			Items    []*unstructured.Unstructured `json:"items"`
		}{metav1.TypeMeta{APIVersion: "v1", Kind: listed + "List"}, metav1.ListMeta{ResourceVersion: strconv.Itoa(s.version())}, s.current(listed, name)})
	case named == "":
		fmt.Fprintln(w, "{}") // Discovery finds no custom resource.
	case len(s.current(named, last)) == 0:
		fail(w, http.StatusNotFound, last)
	default:
		_ = out.Encode(s.current(named, last)[0])
	}
}

func fail(w http.ResponseWriter, code int, name string) {
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(metav1.Status{
		TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Status"}, Status: metav1.StatusFailure, Code: int32(code),
		Message: strings.ToLower(http.StatusText(code)), Details: &metav1.StatusDetails{Name: name},
	})
}

// watch holds the lock, but for its waits.
func (s *Server) watch(w http.ResponseWriter, r *http.Request, kind, name string) {
	if s.open == nil {
		s.open = map[string]int{}
	}
	s.open[kind]++
	defer func() { s.open[kind]-- }()
	out := json.NewEncoder(w)
	seen, _ := strconv.Atoi(r.URL.Query().Get("resourceVersion"))
	if seen == 0 {
		for _, object := range s.current(kind, name) {
			_ = out.Encode(event{watch.Added, object})
		}
		seen = s.version()
	}
	for r.Context().Err() == nil {
		for _, e := range s.history[seen-1:] {
			if e.concerns(kind, name) {
				_ = out.Encode(e)
			}
		}
		if seen = s.version(); s.changed == nil {
			s.changed = make(chan struct{})
		}
		changed := s.changed
		s.mu.Unlock()
		_ = http.NewResponseController(w).Flush()
		select {
		case <-changed:
		case <-r.Context().Done():
		}
		s.mu.Lock()
	}
}
