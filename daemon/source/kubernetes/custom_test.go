package kubernetes

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"shunt/daemon/source"
	"shunt/internal/apisim"
)

const routeInput = "VirtualService/shop/web"

func TestCRDsComeChangeAndGo(t *testing.T) {
	s := simulate(t, apisim.Options{Streams: true}, func(*simulated) {})
	kind := apisim.Istio("VirtualService")
	older := kind
	older.Version = "v1beta1"
	s.api.Define(older)
	s.api.Put(apisim.Rule(kind.Kind, "shop", "web", "{hosts: [web]}"))
	s.untilHas(routeInput, `"networking.istio.io/v1beta1"`)

	s.until("the check", func() bool {
		s.check = func(inputs map[string]string) {
			equal(t, "the rule outlasts its version", inputs[routeInput] != "", true)
		}
		return true
	})
	s.api.Define(kind)
	s.untilHas(routeInput, `"networking.istio.io/v1"`)
	s.until("the end of the check", func() bool { s.check = nil; return true })

	s.api.Undefine(kind)
	s.untilGone(routeInput)
	s.until("health", func() bool { return s.Health() == source.Health{} })
}

func TestDiscoveryThatLagsIsAskedAgain(t *testing.T) {
	s := simulate(t, apisim.Options{}, func(*simulated) {})
	var asked atomic.Int32
	s.api.Gate(func(r *apisim.Request) error {
		if r.Path == "/apis/networking.istio.io/v1" && asked.Add(1) < 3 {
			return apierrors.NewNotFound(definitions.GroupResource(), "")
		}
		return nil
	})
	s.api.Define(apisim.Istio("VirtualService"))
	s.api.Put(apisim.Rule("VirtualService", "shop", "web", "{hosts: [web]}"))
	s.untilHas(routeInput, "")
}

func TestARoleThatHidesCRDsMeansPolling(t *testing.T) {
	s := simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
		s.api.Gate(func(r *apisim.Request) error {
			if r.Resource == definitions.Resource {
				return apierrors.NewForbidden(definitions.GroupResource(), "", errors.New("no"))
			}
			return nil
		})
	})
	s.api.Define(apisim.Istio("VirtualService"))
	s.api.Put(apisim.Rule("VirtualService", "shop", "web", "{hosts: [web]}"))
	s.untilHas(routeInput, "")
	if health := s.Health(); health.Cause != "" || !strings.Contains(health.Limited, "upgrade the chart") {
		t.Errorf("the health is %+v", health)
	}
	s.api.Gate(nil)
	s.until("the end of the limit", func() bool { return s.Health() == source.Health{} })
}
