package kubetest

import (
	"fmt"
	"net/http"
)

// The names in an installation.
const (
	Namespace = "shunt-system"
	Node      = "worker"
	// Release names the DaemonSet and the service account.
	Release  = "shunt"
	Revision = Release + "-5d8f"
)

// Install adds what the chart and the controllers would, but for the pods. uid is the DaemonSet's.
func (s *Server) Install(uid string) {
	s.Refuse(0)
	s.Put(Object("Namespace", Namespace, "", ""))
	s.Put(Object("Node", Node, "labels: {pool: a}", ""))
	s.Put(Object("ServiceAccount", Release, "", ""))
	s.Put(Object("ControllerRevision", Revision, "", ""))
	s.Put(Object("DaemonSet", Release, "uid: "+uid, "spec: {template: {spec: {nodeSelector: {pool: a}}}}"))
}

// Uninstall goes in Helm's order, and the garbage collector has yet to come.
func (s *Server) Uninstall() {
	s.Delete("DaemonSet", Release)
	s.Refuse(http.StatusForbidden)
	s.Delete("ServiceAccount", Release)
}

// DaemonPod returns a pod of the DaemonSet with a uid. metadata is more of its fields.
func DaemonPod(name, owner, metadata string) string {
	return Object("Pod", name, fmt.Sprintf(
		"namespace: %s, uid: %s, labels: {controller-revision-hash: 5d8f}, ownerReferences: [{apiVersion: apps/v1, kind: DaemonSet, name: %s, uid: %s, controller: true}], %s",
		Namespace, name, Release, owner, metadata), "spec: {serviceAccountName: "+Release+", hostNetwork: true, terminationGracePeriodSeconds: 600}")
}

// Deleting is the metadata of an object that is being deleted.
const Deleting = `deletionTimestamp: "2026-01-02T03:04:05Z"`

// Object returns one in YAML. metadata and rest are fields of flow mappings.
func Object(kind, name, metadata, rest string) string {
	return fmt.Sprintf("{apiVersion: v1, kind: %s, metadata: {name: %s, %s}, %s}", kind, name, metadata, rest)
}
