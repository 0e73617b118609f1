package consul

import (
	"fmt"
	"net/netip"
	"testing"

	"shunt/config/internal/dialect"
	"shunt/config/model"
	"shunt/config/plan"
)

func resourceFor(kind, namespace, name, spec string) string {
	return fmt.Sprintf("apiVersion: consul.hashicorp.com/v1alpha1\nkind: Service%s\nmetadata: {name: %s, namespace: %s}\nspec: %s", kind, name, namespace, spec)
}

// cluster has web, which lists its endpoints, and db, which selects a pod.
func cluster(namespace string) *model.Config {
	endpoint := func(address string, labels model.Labels) model.Endpoint {
		return model.Endpoint{
			Address: netip.MustParseAddr(address), Labels: labels,
			Ports: map[string]uint16{"http": 8080, "admin": 9090}, OnlyListedPorts: true,
		}
	}
	return &model.Config{
		Services: []*model.Service{{
			Name: "web." + namespace + ".svc.cluster.local", Namespace: namespace, Capture: model.CaptureIfNamed,
			Addresses: []netip.Prefix{netip.MustParsePrefix("240.0.0.1/32")},
			Ports:     []model.Port{{Name: "http", Number: 80, Protocol: model.HTTP1}, {Name: "admin", Number: 90, Protocol: model.Opaque}},
			Endpoints: []model.Endpoint{
				endpoint("10.0.0.1", model.Labels{"version": "v1"}),
				endpoint("10.0.0.2", model.Labels{"version": "v1", metaLabelPrefix + "version": "v2"}),
			},
		}, {
			Name: "db." + namespace + ".svc.cluster.local", Namespace: namespace, Capture: model.CaptureIfNamed,
			Ports: []model.Port{{Number: 54, TargetName: "sql"}}, Selector: model.Labels{"app": "db"},
		}},
		Instances: []*model.Instance{{Namespace: namespace, Pod: true, Endpoint: model.Endpoint{
			Address: netip.MustParseAddr("10.0.0.3"), Labels: model.Labels{"app": "db"}, Ports: map[string]uint16{"sql": 5432},
		}}},
	}
}

func TestChainOnKubernetesServices(t *testing.T) {
	w := build(cluster("team"), dialect.Options{},
		resourceFor("Router", "team", "web", `{routes: [{match: {http: {pathExact: /a}}, destination: {serviceSubset: v2}},
  {match: {http: {pathExact: /b}}, destination: {service: db}}]}`),
		resourceFor("Resolver", "team", "web", `{defaultSubset: v1, failover: {v2: {service: db}},
  subsets: {v1: {filter: Service.Meta.version == v1}, v2: {filter: Service.Meta.version == v2}}}`))
	equal(t, "diagnostics", fmt.Sprint(w.diags), "[]")
	routes := w.frontend(t, "240.0.0.1:80").Server.HTTP.Table(model.Caller{}, "web.team").Routes
	w.reaches(t, routes, "100: .2 | .3:5432", "100: .3:5432", "100: .1")
	rule := w.frontend(t, "240.0.0.1:90").Rules[0]
	equal(t, "verdict on the tcp port", rule.Verdict, plan.Balance)
	equal(t, "targets of the tcp port", w.reach(rule.Targets), "1: .1:9090")
}

func TestResourceStaysInItsNamespace(t *testing.T) {
	redirect := resourceFor("Resolver", "other", "web", "{redirect: {service: db}}")
	for _, files := range [][]string{{redirect}, {redirect, catalog("api 9 v1")}} {
		w := build(cluster("default"), dialect.Options{}, files...)
		equal(t, "frontend of default/web", w.plan.Frontend(model.TCP, netip.MustParseAddrPort("240.0.0.1:80")), nil)
	}
}
