package kube

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"
	"testing"
	"time"
)

func testLateCRDs(t *testing.T, c *cluster) {
	s := newShop(t, c, "late")
	for _, client := range s.clients {
		client.awaitState(t, "")
	}
	must(t, s.allReach(unsteered)())
	s.pin(t, "v2")
}

func split(first, second int) string {
	return fmt.Sprintf("route: [{destination: {host: web, subset: v1}, weight: %d}, {destination: {host: web, subset: v2}, weight: %d}]", first, second)
}

func testRouting(t *testing.T, c *cluster) {
	s := newShop(t, c, "routing")
	s.pin(t, "v1")
	step := func(name, spec string, check func() error) {
		t.Helper()
		s.route(t, spec)
		t.Logf("%s was seen on both nodes after %v", name, eventually(t, check))
	}
	step("a canary and a TCP split", "http: [{"+split(75, 25)+"}], tcp: [{"+split(25, 75)+"}]", s.allReach("v1", "v2"))
	for _, client := range s.clients {
		for url, share := range map[string]float64{s.http: 0.25, s.tcp: 0.75} {
			const n = 400
			got := client.tally(order{URL: url, Count: n})
			if got["v1"]+got["v2"] != n || math.Abs(float64(got["v2"])-n*share) > 5*math.Sqrt(n*share*(1-share)) {
				t.Errorf("%s asked %s: got %v, want %v of them at v2", client.name, url, got, share)
			}
		}
	}
	step("a full shift", "http: [{"+split(0, 100)+"}], tcp: [{"+split(0, 100)+"}]", s.allReach("v2"))

	bySource := "[{match: [{sourceLabels: {role: a}}], " + to("v2") + "}, {" + to("v1") + "}]"
	a, b := s.clients[0], s.clients[1]
	step("a sourceLabels route", "http: "+bySource+", tcp: "+bySource, func() error {
		return errors.Join(a.reaches(s.http, "v2"), a.reaches(s.tcp, "v2"), b.reaches(s.http, "v1"), b.reaches(s.tcp, "v1"))
	})

	s.remove(t, s.route(t, "http: [{"+to("v1")+"}]"))
	eventually(t, s.allReach("v1", "v2"))
}

func testServiceSemantics(t *testing.T, c *cluster) {
	s := newShop(t, c, "services")
	s.name(t, "web")
	eventually(t, s.allReach("v1", "v2"))
	for _, step := range [][3]string{{ready, notReady, "v1"}, {terminating, ready, "v2"}, {terminating, notReady, "v1"}} {
		s.endpoints(t, "web", s.v1.endpoint(0, step[0]), s.v2.endpoint(0, step[1]))
		eventually(t, s.allReach(step[2]))
	}
	a, b := s.clients[0], s.clients[1]
	add := func(name, spec string) []string {
		s.name(t, name)
		s.endpoints(t, name, s.v1.endpoint(0, ready), s.v2.endpoint(0, ready))
		return s.service(t, name, spec)
	}
	for name, spec := range map[string]string{"local": "internalTrafficPolicy: Local", "zone": "trafficDistribution: PreferSameZone"} {
		url := "http://" + add(name, spec)[0]
		a.await(t, url, "v1")
		b.await(t, url+":90", "v2")
	}

	sticky := "http://" + add("sticky", "sessionAffinity: ClientIP")[0] + ":90"
	eventually(t, func() error {
		got := a.tally(order{URL: sticky, Count: 40})
		return unless(got["v1"] == 40 || got["v2"] == 40, "with affinity, got %v", got)
	})

	dual := add("dual", "ipFamilyPolicy: RequireDualStack")
	s.endpoints(t, "dual", s.v1.endpoint(1, ready), s.v2.endpoint(1, ready))
	for _, url := range []string{"http://" + dual[0], "http://[" + dual[1] + "]", "http://[" + dual[1] + "]:90"} {
		a.await(t, url, "v1", "v2")
	}

	add("headless", "clusterIP: None")
	s.apply(t, "{apiVersion: v1, kind: Service, metadata: {name: alias, namespace: %s}, spec: {type: ExternalName, externalName: local.%[1]s.svc.cluster.local, ports: [{name: http, port: 80}]}}", s.ns)
	s.route(t, "http: [{route: [{destination: {host: headless, subset: v2}}]}]")
	a.await(t, s.http, "v2")
	s.route(t, "http: [{route: [{destination: {host: alias}}]}]")
	a.await(t, s.http, "v1")
}

func testConsulResources(t *testing.T, c *cluster) {
	s := newShop(t, c, "consul")
	c.defineCRD(t, "consul.hashicorp.com", "v1alpha1", "ServiceResolver")
	c.apply(t, `{apiVersion: consul.hashicorp.com/v1alpha1, kind: ServiceResolver, metadata: {name: web, namespace: consul},
 spec: {defaultSubset: new, subsets: {new: {filter: "Service.Meta.version == v2"}}}}`)
	eventually(t, func() error { return errors.Join(s.clients[0].reaches(s.tcp, "v2"), s.clients[1].reaches(s.tcp, "v2")) })
}

func testBadObject(t *testing.T, c *cluster) {
	s := newShop(t, c, "bad")
	s.pin(t, "v1")
	const errorCount = `shunt_config_problems{severity="error"}`
	before := c.a.metrics(t)[errorCount]
	bad := s.route(t, `http: [{match: [{uri: {regex: "("}}], `+to("v2")+"}, {"+to("v2")+"}]")
	defer c.remove(t, bad)
	for _, n := range c.nodes {
		n.awaitDiagnostic(t, bad, "error: spec.http[0].match[0].uri.regex")
	}
	if after := c.a.metrics(t)[errorCount]; after != before+1 {
		t.Errorf("%s went from %v to %v", errorCount, before, after)
	}
	must(t, s.allReach("v1")())

	other := "http://" + s.service(t, "other", "")[0]
	s.endpoints(t, "other", s.v2.endpoint(0, ready))
	s.name(t, "other")
	s.clients[0].await(t, other, "v2")

	type event struct{ Reason, Message string }
	oneEvent := func() error {
		events := call[struct{ Items []event }](t, c.apiServer, http.MethodGet,
			"/api/v1/namespaces/bad/events?fieldSelector=reason=RuleRejected,involvedObject.uid="+bad.Metadata.UID, "").Items
		return unless(len(events) == 1 && strings.Contains(events[0].Message, "regex"), "the Events are %v", events)
	}
	eventually(t, oneEvent)
	time.Sleep(3 * time.Second) // The other node's attempt comes up to 2.5 seconds later.
	must(t, oneEvent())
}
