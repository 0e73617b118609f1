package kubernetes

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"shunt/config"
	"shunt/config/model"
	"shunt/daemon/source/kubernetes/internal/status"
	"shunt/internal/apisim"
)

func (r *running) standForElection() {
	r.opts.StatusLease, r.opts.Rules.GatewayNamespaces = model.ObjectName{Namespace: "shunt-system", Name: "writer"}, []string{"shop"}
	r.pace.election, r.pace.status = 10*time.Millisecond, time.Millisecond
}

func simulateWriter(t *testing.T, prepare func(*simulated)) *simulated {
	return simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
		s.standForElection()
		s.api.Define(leases.GroupVersion().WithKind(leases.kind))
		for _, kind := range []string{"GatewayClass", "Gateway", "HTTPRoute"} {
			s.api.Define(gatewayKind(kind))
		}
		s.api.Put(apisim.Service("shop", "web", "10.96.0.1"))
		prepare(s)
	})
}

// untilStatus waits until an object's status has a summary, such as "Accepted=True@7", with addresses, controllers and parents before their conditions.
func (s *simulated) untilStatus(like apisim.Object, want ...string) {
	s.t.Helper()
	s.until(fmt.Sprintf("a status with %q", want), func() bool {
		var stored status.Status
		text, _ := json.Marshal(s.api.Custom(like).Object["status"])
		if err := json.Unmarshal(text, &stored); err != nil {
			s.t.Error(err)
		}
		summary := fmt.Sprint(stored.Addresses)
		for _, c := range stored.Conditions {
			summary += fmt.Sprintf(" %s=%s@%d", c.Type, c.Status, c.ObservedGeneration)
		}
		for _, p := range stored.Parents {
			for _, c := range p.Conditions {
				summary += fmt.Sprintf(" %s:%s:%s=%s@%d", p.ControllerName, p.ParentRef.Name, c.Type, c.Status, c.ObservedGeneration)
			}
		}
		for _, text := range want {
			if text, absent := strings.CutPrefix(text, "no "); strings.Contains(summary, text) == absent {
				return false
			}
		}
		return true
	})
}

const ours = config.GatewayController + ":"

func TestStatusFollowsTheObjectsAndSparesOtherControllers(t *testing.T) {
	const old = `conditions: [{type: Accepted, status: "True", reason: Accepted, observedGeneration: 1, lastTransitionTime: "2020-01-01T00:00:00Z"}]`
	route := webRoute("web-v2", `parents: [{parentRef: {name: theirs}, controllerName: other.example/c, `+old+`},
 {parentRef: {name: former}, controllerName: `+config.GatewayController+`, `+old+`}]`)
	s := simulateWriter(t, func(s *simulated) { s.api.Put(route) })
	s.untilStatus(route, "other.example/c:theirs:Accepted=True@1", ours+"web:Accepted=True@7", ours+"web:ResolvedRefs=False@7", "no former")
	s.api.Put(apisim.Service("shop", "web-v2", "10.96.0.2"))
	s.untilStatus(route, "other.example/c:theirs", ours+"web:ResolvedRefs=True@7")

	// The class is written in a later pass than the route, which that pass must leave alone.
	writes, class := s.count(inPath("httproutes/web/status")), gatewayObject("GatewayClass", "shunt", "spec: {controllerName: "+config.GatewayController+"}")
	s.api.Put(class)
	s.untilStatus(class, "Accepted=True@7")
	equal(t, "writes with no change", s.count(inPath("httproutes/web/status"))-writes, 0)
}

func TestAGatewayHasTheNodesAddressesUntilItsClassGoes(t *testing.T) {
	class := gatewayObject("GatewayClass", "public", "spec: {controllerName: "+config.GatewayController+"}")
	gateway := gatewayObject("Gateway", "edge", "spec: {gatewayClassName: public, listeners: [{name: http, port: 80, protocol: HTTP}]}")
	s := simulateWriter(t, func(s *simulated) {
		for i := range 3 {
			pod := apisim.Pod("shunt-system", fmt.Sprint("shunt-", i), "far", fmt.Sprint("10.0.0.", i), map[string]string{"app.kubernetes.io/name": "shunt"})
			if pod.Spec.HostNetwork = true; i == 0 {
				pod.Status.Conditions = nil
			}
			s.api.Put(pod)
		}
		s.api.Put(class, gateway)
	})
	s.untilStatus(gateway, "[{IPAddress 10.0.0.1} {IPAddress 10.0.0.2}]", "Programmed=True@7")
	s.api.Delete(class)
	s.untilStatus(gateway, "no IPAddress", "Programmed=Unknown@7")
}

func TestAGatewayKeepsItsAddressFromTheRanges(t *testing.T) {
	gateway := gatewayObject("Gateway", "edge", `spec: {gatewayClassName: shunt, listeners: [{name: http, port: 80, protocol: HTTP}]},
 status: {addresses: [{type: IPAddress, value: 10.0.0.1}, {type: IPAddress, value: 192.0.2.77}]}`)
	s := simulateWriter(t, func(s *simulated) {
		s.opts.Rules.GatewayAddresses = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
		s.api.Put(gateway)
	})
	s.untilHas("Gateway.gateway.networking.k8s.io/shop/edge", `"status":{"addresses":[{"type":"IPAddress","value":"192.0.2.77"}]}`)
	s.untilStatus(gateway, "[{IPAddress 192.0.2.77}]", "Programmed=True@7")
}

func TestAVirtualServiceThatWinsShowsInTheRoute(t *testing.T) {
	route := webRoute("web", "")
	s := simulateWriter(t, func(s *simulated) { s.api.Put(route) })
	s.untilStatus(route, ours+"web:Accepted=True@7")
	s.api.Define(apisim.Istio("VirtualService"))
	s.api.Put(apisim.Rule("VirtualService", "shop", "web", "{hosts: [web], http: [{route: [{destination: {host: web}}]}]}"))
	s.untilStatus(route, ours+"web:Accepted=False@7")
}

func TestAWriterThatIsRefusedSaysSoAndStillDelivers(t *testing.T) {
	for _, refused := range []string{"/leases", "/web/status"} {
		t.Run(refused, func(t *testing.T) {
			s := simulateWriter(t, func(s *simulated) { s.forbid(inPath(refused)) })
			route := webRoute("web", "")
			s.api.Put(route)
			s.untilHas("HTTPRoute/shop/web", "")
			s.until("word of it", func() bool { return strings.Contains(s.Health().Unwritten, "not allowed") })
			equal(t, "why the source is stale", s.Health().Reason, "")
			s.api.Gate(nil)
			s.untilStatus(route, ours+"web:Accepted=True@7")
			s.until("the end of the trouble", func() bool { return s.Health().Unwritten == "" })
		})
	}
}

func TestTheNextWriterRewritesNothing(t *testing.T) {
	route := webRoute("web", "")
	s := simulateWriter(t, func(s *simulated) {
		s.api.Put(route)
		first := newRunning(t, s.api.Kubeconfig())
		first.standForElection()
		ctx, cancel := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { _ = first.Run(ctx, first.take) })
		defer running.Wait()
		defer cancel()
		s.untilStatus(route, ours+"web:Accepted=True@7")
	})
	writes, class := s.count(inPath("httproutes/web/status")), gatewayObject("GatewayClass", "shunt", "spec: {controllerName: "+config.GatewayController+"}")
	s.api.Put(class)
	s.untilStatus(class, "Accepted=True@7")

	// The election ends with the CRDs.
	for _, kind := range []string{"GatewayClass", "Gateway", "HTTPRoute"} {
		s.api.Undefine(gatewayKind(kind))
	}
	s.until("the end of the election", func() bool {
		return !s.Health().Writer && s.Health().Unwritten == "" && s.count(func(r *apisim.Request) bool { return r.Resource == "leases" && !r.Ended.Load() }) == 0
	})
	equal(t, "writes by the second", s.count(inPath("httproutes/web/status"))-writes, 0)
}
