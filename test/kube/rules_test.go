package kube

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

func TestCRDsInstalledLater(t *testing.T) {
	s := newShop(t, "late")
	for _, name := range []string{"virtualservices", "destinationrules"} { // An earlier test may have installed them.
		path := crds + name + ".networking.istio.io"
		if _, err := cluster.Request(http.MethodDelete, path, ""); !cluster.IsNotFound(err) {
			must(t, errors.Join(err, cluster.AwaitGone(path)))
		}
	}
	for _, client := range s.clients {
		awaitState(t, client, "")
	}
	must(t, s.allReach(unsteered)())
	s.pin(t, "v2")
}

func split(first, second int) string {
	return fmt.Sprintf("route: [{destination: {host: web, subset: v1}, weight: %d}, {destination: {host: web, subset: v2}, weight: %d}]", first, second)
}

func TestRouting(t *testing.T) {
	t.Parallel()
	s := newShop(t, "routing")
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
			got := client.Send(app.Order{URL: url, Count: n})
			if got["v1"]+got["v2"] != n || math.Abs(float64(got["v2"])-n*share) > 5*math.Sqrt(n*share*(1-share)) {
				t.Errorf("%s asked %s: got %v, want %v of them at v2", client, url, got, share)
			}
		}
	}
	step("a full shift", "http: [{"+split(0, 100)+"}], tcp: [{"+split(0, 100)+"}]", s.allReach("v2"))

	bySource := "[{match: [{sourceLabels: {role: a}}], " + to("v2") + "}, {" + to("v1") + "}]"
	a, b := s.clients[0], s.clients[1]
	step("a sourceLabels route", "http: "+bySource+", tcp: "+bySource, func() error {
		return errors.Join(a.Reaches(s.http, "v2"), a.Reaches(s.tcp, "v2"), b.Reaches(s.http, "v1"), b.Reaches(s.tcp, "v1"))
	})

	remove(t, s.route(t, "http: [{"+to("v1")+"}]"))
	eventually(t, s.allReach("v1", "v2"))
}

func TestConsulResources(t *testing.T) {
	t.Parallel()
	s := newShop(t, "consul")
	defineCRD(t, "consul.hashicorp.com", "v1alpha1", "ServiceResolver")
	apply(t, `{apiVersion: consul.hashicorp.com/v1alpha1, kind: ServiceResolver, metadata: {name: web, namespace: consul},
 spec: {defaultSubset: new, subsets: {new: {filter: "Service.Meta.version == v2"}}}}`)
	for _, client := range s.clients {
		await(t, client, s.tcp, "v2")
	}
}

// It is not parallel, as it counts the errors of the whole cluster.
func TestBadObject(t *testing.T) {
	s := newShop(t, "bad")
	s.pin(t, "v1")
	awaitErrors := func(want float64) {
		t.Helper()
		eventually(t, func() error {
			got, exported := metrics(t, cluster.A)[`shunt_config_problems{severity="error"}`]
			return unless(exported && got == want, "the metric counts %v errors, want %v", got, want)
		})
	}
	awaitErrors(0)
	bad := s.route(t, `http: [{match: [{uri: {regex: "("}}], `+to("v2")+"}, {"+to("v2")+"}]")
	for _, n := range cluster.Nodes {
		awaitDiagnostic(t, n, bad, "error: spec.http[0].match[0].uri.regex")
	}
	awaitErrors(1)
	must(t, s.allReach("v1")())

	other := "http://" + s.service(t, "other", "")[0]
	s.name(t, "other")
	await(t, s.clients[0], other, "v1", "v2")

	oneEvent := func() error {
		events := get[corev1.EventList](t, "/api/v1/namespaces/bad/events?fieldSelector=reason=RuleRejected,involvedObject.uid="+string(bad.UID)).Items
		return unless(len(events) == 1 && strings.Contains(events[0].Message, "regex"), "the Events are %v", events)
	}
	eventually(t, oneEvent)
	time.Sleep(3 * time.Second) // The other node's attempt comes up to 2.5 seconds later.
	must(t, oneEvent())
}
