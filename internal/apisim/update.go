package apisim

import (
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
)

// update replaces a custom object or its status, if the request names its latest version. With no version it makes one, as for a Lease.
func (s *Server) update(a *answer, r *http.Request, table *table, t target) error {
	next := new(unstructured.Unstructured)
	body, err := io.ReadAll(r.Body)
	if err := errors.Join(err, next.UnmarshalJSON(body)); err != nil {
		return err
	}
	s.updating.Lock()
	defer s.updating.Unlock()
	s.mu.Lock()
	e := table.entries[t.namespace+"/"+t.name]
	s.mu.Unlock()
	switch version := next.GetResourceVersion(); {
	case e == nil && version != "":
		return apierrors.NewNotFound(t.GroupResource(), t.name)
	case e != nil && version != strconv.FormatInt(e.version, 10):
		return apierrors.NewConflict(t.GroupResource(), t.name, errors.New("the object has been modified"))
	case e != nil && strings.HasSuffix(r.URL.Path, "/status"):
		status := next.Object["status"]
		next = e.build().(*unstructured.Unstructured)
		next.Object["status"] = status
		next.SetManagedFields([]metav1.ManagedFieldsEntry{{Manager: a.Query().Get("fieldManager"), Subresource: "status"}})
	}
	s.Put(next)
	return s.get(a, table, t)
}

// Custom returns the custom object with the kind and name of another, or nil.
func (s *Server) Custom(like Object) *unstructured.Unstructured {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.tables[resourceOf(kindOf(like))].entries[like.GetNamespace()+"/"+like.GetName()]; e != nil {
		return e.build().(*unstructured.Unstructured)
	}
	return nil
}
