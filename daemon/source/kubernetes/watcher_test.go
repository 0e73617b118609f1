package kubernetes

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"shunt/config/model"
	"shunt/daemon/source"
	"shunt/internal/apisim"
)

func TestListsAreInProtobufAndNeverAskedForWhole(t *testing.T) {
	eitherWay(t, func(t *testing.T, opts apisim.Options) {
		const count = 2*pageSize + 1
		s := simulate(t, opts, func(s *simulated) {
			s.putApp("web", podOf("web", 1, "v1"))
			for n := 1; n < count; n++ {
				s.api.Put(apisim.Service("shop", fmt.Sprint("s", n), "10.96.0.2"))
			}
		})
		needs := labelsOf("web")
		needs.Nodes = true
		s.want(needs)
		equal(t, "Services", len(strings.Fields(s.names("Service/"))), count)
		pages := 0
		for _, r := range s.api.Requests() {
			if r.Resource == "" {
				continue
			}
			whole := slices.Contains([]string{"services", "endpointslices", "pods"}, r.Resource) && !othersPods(r)
			if !r.Protobuf || r.MetadataOnly == whole || !r.Watch && (opts.Streams || !r.Query().Has("limit")) {
				t.Errorf("%s: protobuf %t, only metadata %t", r.URL, r.Protobuf, r.MetadataOnly)
			}
			if r.Resource == "services" && !r.Watch {
				pages++
			}
		}
		equal(t, "pages of Services", pages, map[bool]int{false: 3}[opts.Streams])
	})
}

func TestAnIdleSourceOnlyRenewsItsWatches(t *testing.T) {
	eitherWay(t, func(t *testing.T, opts apisim.Options) {
		s := simulate(t, opts, func(s *simulated) {
			s.pace.watch, s.pace.pulse = 500*time.Millisecond, 500*time.Millisecond
			s.api.Define(apisim.Istio("VirtualService"))
			s.putApp("web", podOf("web", 1, "v1"))
		})
		s.want(labelsOf("web"))
		before := len(s.api.Requests())
		s.until("three renewals", func() bool {
			return len(slices.DeleteFunc(s.api.Requests()[before:], func(r *apisim.Request) bool { return r.Resource != "services" })) >= 3
		})
		for _, r := range s.api.Requests()[before:] {
			if !r.Watch || r.Query().Get("resourceVersion") == "" {
				t.Errorf("an idle source asked for %s", r.URL)
			}
		}
		equal(t, "health", s.Health(), source.Health{})
	})
}

func TestWhatWasMissedIsFoundByANewList(t *testing.T) {
	eitherWay(t, func(t *testing.T, opts apisim.Options) {
		s := simulate(t, opts, func(s *simulated) {
			s.putApp("web", podOf("web", 1, "v1"))
			s.putApp("old")
		})
		s.want(labelsOf("web"))
		s.api.Gate(func(*apisim.Request) error { return apierrors.NewServiceUnavailable("restarting") })
		s.api.Disconnect()
		s.untilStale(source.Unreachable, "restarting")
		s.api.Delete(apisim.Service("shop", "old", ""))
		s.putApp("web", podOf("web", 1, "v2"), podOf("web", 2, "v2"))
		s.api.Compact()
		s.api.Gate(nil)
		s.untilGone("Service/shop/old")
		s.untilHas("Pod/shop/web-1", "v2")
		s.untilHas(sliceOf("web"), "10.1.0.2")
		s.until("health", func() bool { return s.Health() == source.Health{} })
	})
}

func TestAServerThatFailsToStreamIsListed(t *testing.T) {
	s := simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
		s.putApp("web")
		s.api.Gate(func(r *apisim.Request) error {
			if r.Query().Has("sendInitialEvents") {
				return apierrors.NewInternalError(fmt.Errorf("etcd cannot tell its progress"))
			}
			return nil
		})
	})
	equal(t, "inputs", s.names(""), "Node/here Service/shop/web")
}

func TestASourceThatIsToldNoNeedsDeliversEverything(t *testing.T) {
	s := simulate(t, apisim.Options{}, func(s *simulated) {
		s.cluster = newCluster(s.Source)
		s.putApp("web", podOf("web", 1, "v1"))
	})
	equal(t, "inputs", s.names(""), sliceOf("web")+" Node/far Node/here Pod/shop/web-1 Service/shop/web")
	s.want(model.Needs{})
	equal(t, "inputs once it is told", s.names(""), "Node/here Service/shop/web")
}

func TestAServicesProblemBecomesAnEvent(t *testing.T) {
	s := simulate(t, apisim.Options{}, func(s *simulated) { s.putApp("web") })
	s.Report("kubernetes:Service/shop/web", model.Diagnostics{{Severity: model.Warning, Message: "odd"}})
	s.until("the Event", func() bool {
		return slices.ContainsFunc(s.api.Requests(), func(r *apisim.Request) bool { return r.Path == "/api/v1/namespaces/shop/events" })
	})
}
