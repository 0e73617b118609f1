package kubernetes

import (
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"shunt/config/model"
	"shunt/internal/apisim"
)

func TestAWorkloadIsNamedAfterWhatMadeItsPod(t *testing.T) {
	for _, c := range []struct {
		owner       owner
		label, want string
	}{
		{owner{"ReplicaSet", "web-7d9f", true}, "pod-template-hash", "web"},
		{owner{"ReplicaSet", "web-7d9f", true}, "rollouts-pod-template-hash", "web"},
		{owner{"ReplicaSet", "web-7d9f", true}, "other", "web-7d9f"},
		{owner{"ReplicationController", "web-3", true}, "deploymentconfig", "7d9f"},
		{owner{"StatefulSet", "db", true}, "", "db"},
		{owner{"Job", "report-29123456", true}, "", "report"},
		{owner{"Job", "migrate-2", true}, "", "migrate-2"},
		{owner{"Node", "here", true}, "", "pod"},
		{owner{"ConfigMap", "notes", false}, "", "pod"},
	} {
		m := metadata{Name: "pod", Labels: map[string]string{c.label: "7d9f"}, OwnerReferences: []owner{c.owner}}
		equal(t, "the workload of a pod of "+c.owner.Kind+" "+c.owner.Name, m.workloadName(), c.want)
	}
}

func TestWorkloadNamesArriveAndHoldNoEndpointBack(t *testing.T) {
	s := simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
		s.opts.WorkloadNames, s.pace.labels = true, time.Hour
		s.putApp("web", podOf("web", 1, "v1"))
		s.putApp("db", podOf("db", 3, "v1"))
	})
	s.want(model.Needs{Endpoints: map[model.ObjectName]bool{{Namespace: "shop", Name: "web"}: false}})
	s.untilHas("Pod/shop/web-1", `"service.istio.io/workload-name":"web-1"`)
	s.untilPodWatches("pods app in (web)")

	resume, owned := s.stall(othersPods), podOf("web", 2, "v2")
	owned.OwnerReferences = []metav1.OwnerReference{{Kind: "StatefulSet", Name: "front", Controller: new(true)}}
	s.putApp("web", owned)
	s.untilHas(sliceOf("web"), "10.1.0.2")
	resume()
	s.untilHas("Pod/shop/web-2", `"service.istio.io/workload-name":"front"`)

	s.want(model.Needs{})
	equal(t, "the pods with no rule", s.names("Pod/"), "")
	s.untilPodWatches()
}
