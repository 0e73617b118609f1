// Package kubetest plays shunt's installation and removal on a simulated API server. test/kube has a real one.
package kubetest

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"sigs.k8s.io/yaml"

	"shunt/internal/apisim"
)

// The names in an installation.
const (
	Namespace = "shunt-system"
	Node      = "worker"
	// Release names the DaemonSet and the service account.
	Release  = "shunt"
	Revision = Release + "-5d8f"
)

// Server also has the kinds that an installation is made of.
type Server struct {
	*apisim.Server
	// Kubeconfig is the path of a file that leads to it.
	Kubeconfig string
}

// Start serves in the calling thread's network namespace, until the test ends.
func Start(t testing.TB) (*Server, error) {
	s := &Server{Server: apisim.Start(apisim.Options{Streams: true}), Kubeconfig: filepath.Join(t.TempDir(), "kubeconfig")}
	t.Cleanup(s.Close)
	for _, kind := range []string{"ServiceAccount", "DaemonSet", "ControllerRevision"} {
		s.Define(schema.FromAPIVersionAndKind(versionOf(kind), kind))
	}
	return s, os.WriteFile(s.Kubeconfig, s.Server.Kubeconfig(), 0o600)
}

func versionOf(kind string) string {
	if kind == "DaemonSet" || kind == "ControllerRevision" {
		return "apps/v1"
	}
	return "v1"
}

// Object returns one of shunt's namespace, if its kind has one. metadata and rest are fields of YAML's flow mappings.
func Object(kind, name, metadata, rest string) apisim.Object {
	object := map[string]apisim.Object{"Namespace": new(corev1.Namespace), "Node": new(corev1.Node), "Pod": new(corev1.Pod)}[kind]
	if object == nil {
		object = new(unstructured.Unstructured)
	}
	text := fmt.Sprintf("{apiVersion: %s, kind: %s, metadata: {name: %s, %s}, %s}", versionOf(kind), kind, name, metadata, rest)
	if err := yaml.UnmarshalStrict([]byte(text), object); err != nil {
		panic(fmt.Sprintf("%v in %s", err, text))
	}
	if kind != "Namespace" && kind != "Node" && object.GetNamespace() == "" {
		object.SetNamespace(Namespace)
	}
	return object
}

// Remove deletes an object by its kind and name.
func (s *Server) Remove(kind, name string) { s.Delete(Object(kind, name, "", "")) }

// Refuse answers each new request with a status, or with 0 serves them again. Open watches go on.
func (s *Server) Refuse(status int) {
	if status == 0 {
		s.Gate(nil)
		return
	}
	s.Gate(func(*apisim.Request) error {
		return apierrors.NewGenericServerResponse(status, http.MethodGet, schema.GroupResource{}, "", "refused", 0, false)
	})
}

// Watches returns how many of a resource are open, and have sent something.
func (s *Server) Watches(resource string) (open int) {
	for _, r := range s.Requests() {
		if r.Watch && r.Resource == resource && r.Bytes.Load() > 0 && !r.Ended.Load() {
			open++
		}
	}
	return open
}

// Install adds what the chart and the controllers would, but for the pods. uid is the DaemonSet's.
func (s *Server) Install(uid string) {
	s.Refuse(0)
	s.Put(Object("Namespace", Namespace, "", ""))
	s.Put(Object("Node", Node, "labels: {pool: a}", ""))
	s.Put(Object("ServiceAccount", Release, "", ""))
	s.Put(Object("ControllerRevision", Revision, ownedBy(uid), ""))
	s.Put(Object("DaemonSet", Release, "uid: "+uid, "spec: {template: {spec: {nodeSelector: {pool: a}}}}"))
}

// Uninstall goes in Helm's order, and the garbage collector has yet to come.
func (s *Server) Uninstall() {
	s.Remove("DaemonSet", Release)
	s.Refuse(http.StatusForbidden)
	s.Remove("ServiceAccount", Release)
}

// DaemonPod returns a pod of the DaemonSet with a uid. metadata is more of its fields.
func DaemonPod(name, owner, metadata string) apisim.Object {
	return Object("Pod", name, fmt.Sprintf(
		"uid: %s, labels: {controller-revision-hash: 5d8f}, %s, %s",
		name, ownedBy(owner), metadata), "spec: {serviceAccountName: "+Release+", hostNetwork: true, terminationGracePeriodSeconds: 600}")
}

func ownedBy(uid string) string {
	return fmt.Sprintf("ownerReferences: [{apiVersion: apps/v1, kind: DaemonSet, name: %s, uid: %s, controller: true}]", Release, uid)
}

// Deleting is the metadata of an object that is being deleted.
const Deleting = `deletionTimestamp: "2026-01-02T03:04:05Z"`
