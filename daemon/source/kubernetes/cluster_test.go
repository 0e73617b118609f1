package kubernetes

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	discoveryv1 "k8s.io/api/discovery/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"shunt/config/model"
	"shunt/daemon/source"
	"shunt/internal/apisim"
)

// withWeb has the Service web, whose labels are wanted. The test fails if an endpoint is ever delivered without its pod's.
func withWeb(t *testing.T, patience time.Duration) *simulated {
	s := simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
		s.pace.labels = patience
		s.putApp("web", podOf("web", 1, "v1"))
		s.check = func(inputs map[string]string) {
			var d sliceDocument
			_ = json.Unmarshal([]byte(inputs[sliceOf("web")]), &d) // There may be none.
			for _, e := range d.Endpoints {
				if inputs["Pod/shop/"+e.TargetRef.Name] == "" {
					t.Errorf("%s is delivered without its labels", e.TargetRef.Name)
				}
			}
		}
	})
	s.want(labelsOf("web"))
	return s
}

func TestOnlyWhatIsNeededIsWatchedAndDelivered(t *testing.T) {
	eitherWay(t, func(t *testing.T, opts apisim.Options) {
		s := simulate(t, opts, func(s *simulated) {
			s.putApp("web", podOf("web", 1, "v1"))
			s.putApp("db", podOf("db", 2, "v1"))
			s.api.Put(apisim.Service("shop", "set", "None"), apisim.Slice("shop", "set", podOf("set", 3, "v1")))
		})
		const always = "Node/here Service/shop/db Service/shop/set Service/shop/web"
		equal(t, "with no rule", s.names(""), sliceOf("set")+" "+always)
		s.want(model.Needs{Endpoints: map[model.ObjectName]bool{{Namespace: "shop", Name: "db"}: false}})
		equal(t, "for endpoints alone", s.names(""), sliceOf("db")+" "+sliceOf("set")+" "+always)
		for _, r := range s.api.Requests() {
			if othersPods(r) || r.Resource == "nodes" && r.Query().Get("fieldSelector") != "metadata.name=here" {
				t.Errorf("nothing needs %s", r.URL)
			}
		}

		needs := labelsOf("web")
		needs.Nodes = true
		s.want(needs)
		equal(t, "pods", s.names("Pod/"), "Pod/shop/web-1")
		equal(t, "nodes", s.names("Node/"), "Node/far Node/here")
		s.untilPodWatches("pods app in (web)")

		s.want(model.Needs{})
		equal(t, "with no rule again", s.names(""), sliceOf("set")+" "+always)
		s.untilPodWatches()
	})
}

func TestALabelChangeArrives(t *testing.T) {
	s := withWeb(t, time.Hour)
	s.api.Put(podOf("web", 1, "v2"))
	s.untilHas("Pod/shop/web-1", "v2")
}

func TestANewEndpointWaitsForItsPod(t *testing.T) {
	s := withWeb(t, time.Hour)
	resume := s.stall(othersPods)
	s.putApp("web", podOf("web", 2, "v2"))
	s.settleSlices()
	s.untilHas(sliceOf("web"), "10.1.0.1")
	resume()
	s.untilHas(sliceOf("web"), "10.1.0.2")
	s.untilGone("Pod/shop/web-1")
}

func TestAPodOfTheSameNameIsNotTakenForTheOneBefore(t *testing.T) {
	s := withWeb(t, time.Hour)
	resume := s.stall(othersPods)
	successor := podOf("web", 2, "v2")
	successor.Name = "web-1"
	s.putApp("web", successor)
	s.settleSlices()
	s.untilHas(sliceOf("web"), "10.1.0.1")
	resume()
	s.untilHas(sliceOf("web"), "10.1.0.2")
	s.untilHas("Pod/shop/web-1", "v2")
}

func TestAnEndpointWhosePodNeverComesHoldsUpNoOther(t *testing.T) {
	s := withWeb(t, time.Millisecond)
	s.api.Put(podOf("web", 2, "v1"), apisim.Slice("shop", "web", podOf("web", 2, "v1"), podOf("web", 3, "v1")))
	s.untilHas(sliceOf("web"), "10.1.0.2")
	s.api.Put(podOf("web", 3, "v1"))
	s.untilHas(sliceOf("web"), "10.1.0.3")
}

// losePods ends the watches on other nodes' pods, and refuses them until the gate is taken away.
func (s *simulated) losePods() {
	s.api.Gate(func(r *apisim.Request) error {
		if othersPods(r) {
			return apierrors.NewServiceUnavailable("no pods")
		}
		return nil
	})
	s.api.Restart()
	s.untilStale(source.Unreachable, "no pods")
}

func TestEndpointsStayWhileThePodsCannotBeWatched(t *testing.T) {
	s := withWeb(t, time.Millisecond)
	s.losePods()
	s.putApp("web", podOf("web", 2, "v1"))
	s.settleSlices()
	tries := len(s.api.Requests())
	s.until("more tries, which outlast the patience", func() bool { return len(s.api.Requests()) > tries+3 })
	s.untilHas(sliceOf("web"), "10.1.0.1")
	s.api.Gate(nil)
	s.untilHas(sliceOf("web"), "10.1.0.2")
}

func TestAnEndpointThatHasGoneIsDroppedWhileThePodsCannotBeWatched(t *testing.T) {
	s := withWeb(t, time.Millisecond)
	s.putApp("web", podOf("web", 1, "v1"), podOf("web", 2, "v1"))
	s.untilHas(sliceOf("web"), "10.1.0.2")
	s.losePods()
	s.putApp("web", podOf("web", 2, "v1"), podOf("web", 3, "v1"))
	s.untilGone("Pod/shop/web-1")
	s.api.Gate(nil)
	s.untilHas(sliceOf("web"), "10.1.0.3")
}

func TestADeletedPodKeepsItsLabelsWhileItIsAnEndpoint(t *testing.T) {
	s := withWeb(t, time.Millisecond)
	s.api.Delete(podOf("web", 1, "v1"))
	s.putApp("web", podOf("web", 2, "v1"))
	s.untilGone("Pod/shop/web-1")
}

func TestANewSelectorNeverLeavesAServiceEmpty(t *testing.T) {
	s := withWeb(t, time.Hour)
	resume := s.stall(othersPods)
	green, switched := podOf("green", 2, "v2"), apisim.Service("shop", "web", "10.96.0.1")
	switched.Spec.Selector["app"] = "green"
	s.api.Put(green, apisim.Slice("shop", "web", green), switched)
	s.settleSlices()
	s.untilHas(sliceOf("web"), "10.1.0.1")
	resume()
	s.untilHas(sliceOf("web"), "10.1.0.2")
	s.untilPodWatches("pods app in (green)")
}

func TestSlicesThatNoSelectorExplains(t *testing.T) {
	s := withWeb(t, time.Hour)
	other, bare := podOf("other", 2, "v2"), apisim.Service("shop", "manual", "10.96.0.2")
	added, byAddress := apisim.Slice("shop", "web", other), apisim.Slice("shop", "manual", other, podOf("outside", 9, ""))
	added.Name, bare.Spec.Selector = "added", nil
	delete(added.Labels, discoveryv1.LabelManagedBy)
	delete(byAddress.Labels, discoveryv1.LabelManagedBy)
	byAddress.Endpoints[0].TargetRef, byAddress.Endpoints[1].TargetRef = nil, nil

	s.api.Put(other, added)
	s.untilHas("EndpointSlice/shop/added", "10.1.0.2")
	s.untilHas("Pod/shop/other-2", "v2")

	s.want(model.Needs{})
	s.api.Put(bare, byAddress)
	s.untilHas("Service/shop/manual", "")
	s.settleSlices()
	s.want(labelsOf("manual"))
	equal(t, "pods", s.names("Pod/"), "Pod/shop/other-2 Pod/shop/web-1")
	s.untilHas("Pod/shop/other-2", "10.1.0.2")
	s.untilHas(sliceOf("manual"), "10.1.0.9")
}

func TestASliceMovesToAnotherService(t *testing.T) {
	s := withWeb(t, time.Hour)
	s.want(labelsOf("web", "next"))
	s.api.Put(apisim.Service("shop", "next", "10.96.0.2"))
	for _, owner := range []string{"next", "web", "next", "web"} {
		moved := apisim.Slice("shop", "web", podOf("web", 1, "v1"))
		moved.Labels[discoveryv1.LabelServiceName] = owner
		s.api.Put(moved)
		s.untilHas(sliceOf("web"), `service-name":"`+owner)
	}
}

func TestSelectedPodsAreWhole(t *testing.T) {
	s := simulate(t, apisim.Options{}, func(s *simulated) { s.api.Put(podOf("vm", 1, "v1"), podOf("vm", 2, "v2")) })
	// No pod can have the second's labels, and the server would refuse to look for them.
	s.want(model.Needs{Pods: []model.PodSelector{
		{Namespace: "shop", Labels: model.Labels{"app": "vm", "version": "v1"}}, {Namespace: "shop", Labels: model.Labels{"app": "*"}},
	}})
	equal(t, "pods", s.names("Pod/"), "Pod/shop/vm-1")
	s.untilHas("Pod/shop/vm-1", "10.1.0.1")
	s.api.Put(podOf("vm", 1, "v2"), podOf("vm", 2, "v1"))
	s.untilHas("Pod/shop/vm-2", "10.1.0.2")
	s.untilGone("Pod/shop/vm-1")
}

func TestWatchesStayFewAsRulesAreAdded(t *testing.T) {
	var apps []string
	s := simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
		for n := range 200 {
			apps = append(apps, fmt.Sprintf("%s-%d", strings.Repeat("a", 40), n))
			s.putApp(apps[n], podOf(apps[n], n, "v1"))
		}
	})
	for n := 1; n <= len(apps); n += 1 + n/20 {
		s.want(labelsOf(apps[:n]...))
		equal(t, "pods", len(strings.Fields(s.names("Pod/"))), n)
	}
	s.until("few watches", func() bool { return len(s.podWatches()) <= 4+maxSmall })
	if slices.ContainsFunc(s.api.Requests(), func(r *apisim.Request) bool { return len(r.RawQuery) > 8000 }) {
		t.Error("a URL is longer than a proxy allows")
	}
	s.want(labelsOf(apps[0]))
	s.untilPodWatches("pods app in (" + apps[0] + ")")
}

func TestACommonLabelIsWatchedInItsNamespace(t *testing.T) {
	s := simulate(t, apisim.Options{}, func(s *simulated) {
		s.putApp("web", podOf("web", 1, "v1"))
		for n := range crowded {
			s.api.Put(apisim.Service(fmt.Sprint("tenant-", n), "web", "10.96.0.2"))
		}
	})
	s.want(labelsOf("web"))
	s.untilPodWatches("namespaces/shop/pods app in (web)")
}
