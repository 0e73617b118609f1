package apisim

import (
	"strconv"

	corev1 "k8s.io/api/core/v1"
	discoveryv1 "k8s.io/api/discovery/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// Object is one of k8s.io/api, or an unstructured one of a custom resource.
type Object interface {
	runtime.Object
	metav1.Object
}

var scheme = func() *runtime.Scheme {
	s := runtime.NewScheme()
	// Neither fails on a new scheme.
	_ = corev1.AddToScheme(s)
	_ = discoveryv1.AddToScheme(s)
	return s
}()

var definitionKind = schema.GroupVersionKind{Group: "apiextensions.k8s.io", Version: "v1", Kind: "CustomResourceDefinition"}

// entry is one version of an object. It never changes.
type entry struct {
	key     string
	version int64
	labels  labels.Set
	fields  attributes
	// build makes the object, which is the caller's to change. A large cluster would not fit in memory otherwise.
	build func() Object
}

// attributes are the fields that a selector can name.
type attributes struct{ namespace, name, node, phase, secretType string }

func (a *attributes) lookup(field string) *string {
	switch field {
	case "metadata.namespace":
		return &a.namespace
	case "metadata.name":
		return &a.name
	case "spec.nodeName":
		return &a.node
	case "status.phase":
		return &a.phase
	case "type":
		return &a.secretType
	}
	return nil
}

func (a *attributes) Has(field string) bool   { return a.lookup(field) != nil }
func (a *attributes) Get(field string) string { return *a.lookup(field) }

var _ fields.Fields = (*attributes)(nil)

type change struct {
	version   int64
	old, next *entry
}

// table is one resource.
type table struct {
	kind    schema.GroupVersionKind
	custom  bool
	entries map[string]*entry
	// history has the changes after the version oldest, and grew is closed by the next.
	history []change
	oldest  int64
	grew    chan struct{}
	removed bool
}

func newTable(kind schema.GroupVersionKind) *table {
	return &table{kind: kind, entries: map[string]*entry{}, grew: make(chan struct{})}
}

func (t *table) wake() {
	close(t.grew)
	t.grew = make(chan struct{})
}

func resourceOf(kind schema.GroupVersionKind) schema.GroupResource {
	plural, _ := meta.UnsafeGuessKindToResource(kind)
	if kind.Kind == "Gateway" {
		plural.Resource = "gateways"
	}
	return plural.GroupResource()
}

func builtIn() map[schema.GroupResource]*table {
	kinds := []schema.GroupVersionKind{definitionKind, discoveryv1.SchemeGroupVersion.WithKind("EndpointSlice")}
	for _, kind := range []string{"Namespace", "Node", "Pod", "Service", "Secret", "ConfigMap"} {
		kinds = append(kinds, corev1.SchemeGroupVersion.WithKind(kind))
	}
	tables := map[schema.GroupResource]*table{}
	for _, kind := range kinds {
		tables[resourceOf(kind)] = newTable(kind)
	}
	return tables
}

func kindOf(o Object) schema.GroupVersionKind {
	if kind := o.GetObjectKind().GroupVersionKind(); !kind.Empty() {
		return kind
	}
	kinds, _, _ := scheme.ObjectKinds(o) // One of no known type is a mistake in a test.
	return kinds[0]
}

// Put adds or replaces objects. They must not change afterwards.
func (s *Server) Put(objects ...Object) {
	for _, o := range objects {
		s.PutLazily(o, func() Object { return o.DeepCopyObject().(Object) })
	}
}

// PutLazily is Put for an object that is built each time that it is sent. The outline has what selectors see of it.
func (s *Server) PutLazily(outline Object, build func() Object) {
	e := &entry{labels: outline.GetLabels(), fields: attributes{namespace: outline.GetNamespace(), name: outline.GetName()}, build: build}
	switch o := outline.(type) {
	case *corev1.Pod:
		e.fields.node, e.fields.phase = o.Spec.NodeName, string(o.Status.Phase)
	case *corev1.Secret:
		e.fields.secretType = string(o.Type)
	}
	s.store(outline, e)
}

// Delete removes the objects of these kinds and names.
func (s *Server) Delete(objects ...Object) {
	for _, o := range objects {
		s.store(o, nil)
	}
}

func (s *Server) store(o Object, next *entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t, key := s.tables[resourceOf(kindOf(o))], o.GetNamespace()+"/"+o.GetName()
	s.version++
	t.history = append(t.history, change{s.version, t.entries[key], next})
	if t.entries[key] = next; next == nil {
		delete(t.entries, key)
	} else {
		next.key, next.version = key, s.version
	}
	t.wake()
}

// Compact forgets all changes, so that a watch which has missed one must list again.
func (s *Server) Compact() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.tables {
		if len(t.history) > 0 {
			t.history, t.oldest = nil, t.history[len(t.history)-1].version
		}
	}
}

// Restart breaks the connections, and makes every watch list again.
func (s *Server) Restart() {
	s.mu.Lock()
	s.version++
	for _, t := range s.tables {
		t.history, t.oldest = nil, s.version
	}
	s.mu.Unlock()
	s.Disconnect()
}

func definitionOf(kind schema.GroupVersionKind) Object {
	d := &metav1.PartialObjectMetadata{ObjectMeta: metav1.ObjectMeta{Name: resourceOf(kind).String()}}
	d.SetGroupVersionKind(definitionKind)
	return d
}

// Define installs a CRD that serves one version, or changes the version of one.
func (s *Server) Define(kind schema.GroupVersionKind) {
	t := newTable(kind)
	t.custom = true
	s.replaceTable(resourceOf(kind), t)
	s.Put(definitionOf(kind))
}

// Undefine removes a CRD with its objects. It ends their watches without telling of them.
func (s *Server) Undefine(kind schema.GroupVersionKind) {
	s.replaceTable(resourceOf(kind), nil)
	s.Delete(definitionOf(kind))
}

func (s *Server) replaceTable(name schema.GroupResource, next *table) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.tables[name]
	if s.tables[name] = next; next == nil {
		delete(s.tables, name)
	} else if old != nil {
		next.entries = old.entries
	}
	if old != nil {
		old.removed = true
		old.wake()
	}
}

func (t *table) object(e *entry, version int64) Object {
	o := e.build()
	o.GetObjectKind().SetGroupVersionKind(t.kind)
	o.SetResourceVersion(strconv.FormatInt(version, 10))
	return o
}
