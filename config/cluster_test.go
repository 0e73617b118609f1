package config_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
)

func object(name, text string) config.Input {
	return config.Input{Name: name, Data: []byte(text), FromAPI: true}
}

func apiService(name, spec string) config.Input {
	return object("service "+name, "{apiVersion: v1, kind: Service, metadata: {name: "+name+"}, spec: {ports: [{name: http, port: 80}], "+spec+"}}")
}

func apiSlice(service, endpoints string) config.Input {
	return object("slice "+service, fmt.Sprintf(`{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, addressType: IPv4,
		metadata: {name: %s, labels: {kubernetes.io/service-name: %[1]s}}, endpoints: [%s]}`, service, endpoints))
}

func apiNode(name, labels string) config.Input {
	return object("node "+name, "{apiVersion: v1, kind: Node, metadata: {name: "+name+", labels: {"+labels+"}}}")
}

func apiRule(kind, name, spec string) config.Input {
	return object(kind+" "+name, configtest.Istio(kind, name, spec))
}

const ejecting = "trafficPolicy: {outlierDetection: {consecutive5xxErrors: 1}}"

func TestWhatNoRuleConcernsMakesNoPlan(t *testing.T) {
	store := config.NewStore(config.Options{NodeName: "here", AssignAddresses: true})
	for _, input := range []config.Input{
		apiNode("here", "topology.kubernetes.io/region: r"), apiService("web", "clusterIP: 10.0.0.1"),
		apiSlice("web", "{addresses: [10.1.0.1], nodeName: here}, {addresses: [10.1.0.2], nodeName: far}"),
		apiRule("DestinationRule", "web", "{host: web, "+ejecting+"}"),
		apiRule("VirtualService", "web", "{hosts: [web], http: [{route: [{destination: {host: web}}], mirror: {host: later}}]}"),
	} {
		store.Put(input)
	}
	first := store.Revise()
	for _, step := range []struct {
		input      config.Input
		deleted    bool
		host, want string
	}{
		{input: apiNode("new", "topology.kubernetes.io/region: r")},
		{input: apiNode("new", ""), deleted: true},
		{input: apiNode("here", "topology.kubernetes.io/region: r, disk: ssd")},
		{input: apiService("db", "clusterIP: 10.0.0.2"), host: "db.default", want: "[10.0.0.2]"},
		{input: apiService("db", "clusterIP: 10.0.0.3"), host: "db", want: "[10.0.0.3]"},
		{input: apiService("alias", "type: ExternalName, externalName: db.default.svc.cluster.local"), host: "alias", want: "[10.0.0.3]"},
		{input: apiService("outside", "type: ExternalName, externalName: example.com"), host: "outside", want: "[]"},
		{input: apiService("db", ""), deleted: true, host: "alias", want: "[]"},
		{input: apiService("set", "clusterIP: None"), host: "set", want: "[]"},
		{input: apiSlice("set", "{addresses: [10.1.0.7], hostname: set-0}"), host: "set-0.set", want: "[10.1.0.7]"},
	} {
		if store.Put(step.input); step.deleted {
			store.Delete(step.input.Name)
		}
		next := store.Revise()
		if !next.SameRules(first.Revision) || next.Clusters != first.Clusters {
			t.Fatalf("%s changed the rules or the clusters", step.input.Data)
		}
		if meaning, _ := next.Names.Meaning(step.host, model.Caller{Namespace: "default"}); step.host != "" {
			configtest.Equal(t, step.host, fmt.Sprint(meaning.Addresses), step.want)
		}
	}

	store.Put(apiNode("far", "topology.kubernetes.io/region: r"))
	if update := store.Update(); update.Plan != nil || len(update.Clusters) != 1 || configtest.Endpoints(update.Clusters[0]) != "10.1.0.1:80 10.1.0.2:80" {
		t.Errorf("the node of an endpoint gave %+v, want its cluster in one tier", update)
	}
	for _, concerned := range []config.Input{apiService("later", "clusterIP: 10.0.0.9"), apiNode("here", "topology.kubernetes.io/region: s")} {
		if store.Put(concerned); store.Update().Plan == nil {
			t.Errorf("%s made no plan", concerned.Data)
		}
	}
}

// Each of these captures the Services' port at every address, or in a range.
func TestAServiceIsSparedWithNoPlan(t *testing.T) {
	entry := func(spec string) config.Input {
		return apiRule("ServiceEntry", "e", "{ports: [{number: 80, name: http, protocol: HTTP}], "+spec+"}")
	}
	for name, rule := range map[string]config.Input{
		"an outside host":          entry("hosts: [e.test]"),
		"a range":                  entry("hosts: [e.test], addresses: [10.0.0.0/8, 'fd00::/8']"),
		"a wildcard over the name": entry("hosts: ['*.svc.cluster.local', '*.local', '*.default']"),
		"a route":                  apiRule("VirtualService", "e", "{hosts: [e.test], http: [{directResponse: {status: 204}}]}"),
	} {
		store := config.NewStore(config.Options{AssignAddresses: true})
		store.Put(rule)
		store.Put(apiService("old", "clusterIP: 10.0.0.1"))
		last := store.Revise()
		for _, step := range []struct {
			input   config.Input
			deleted bool
			changes int
			want    string
		}{
			{input: apiService("new", "clusterIPs: [10.0.0.2, 'fd00::2']"), changes: 2, want: "old new new"},
			{input: apiService("old", "clusterIP: 10.0.0.3"), changes: 2, want: "- new new"},
			{input: apiService("new", "clusterIP: 10.0.0.1"), changes: 3, want: "new - -"},
			{input: apiService("new", ""), deleted: true, changes: 1, want: "- - -"},
			{input: apiService("set", "clusterIP: None"), want: "- - -"},
		} {
			if store.Put(step.input); step.deleted {
				store.Delete(step.input.Name)
			}
			next, changes := store.Revise(), 0
			plan.Changes(last.Frontends, next.Frontends, func(plan.FrontendKey, *plan.Frontend, *plan.Frontend) { changes++ })
			if next.Serial != last.Serial || changes != step.changes {
				t.Fatalf("under %s, %s changed %d frontends, in revision %d", name, step.input.Data, changes, next.Serial)
			}
			last = next
			var got []string
			for _, address := range []string{"10.0.0.1:80", "10.0.0.2:80", "[fd00::2]:80"} {
				service := "-"
				if f := next.Frontend(model.TCP, netip.MustParseAddrPort(address)); f.Spared {
					service, _, _ = strings.Cut(f.Service, ".")
				}
				got = append(got, service)
			}
			configtest.Equal(t, name, strings.Join(got, " "), step.want)
		}
	}
}

func TestNeeds(t *testing.T) {
	route := apiRule("VirtualService", "a", "{hosts: [a], http: [{route: [{destination: {host: b, subset: one}}]}]}")
	for name, c := range map[string]struct {
		all   bool
		rules []config.Input
		want  string
	}{
		"no rule":      {want: "map[] [] false"},
		"all Services": {all: true, want: "map[{default a}:false {default b}:false] [] false"},
		"a policy":     {rules: []config.Input{apiRule("DestinationRule", "a", "{host: a}")}, want: "map[{default a}:false] [] false"},
		"locality":     {rules: []config.Input{apiRule("DestinationRule", "a", "{host: a, "+ejecting+"}")}, want: "map[{default a}:true] [] true"},
		"a subset": {rules: []config.Input{route, apiRule("DestinationRule", "b", "{host: b, subsets: [{name: one, labels: {v: '1'}}]}")},
			want: "map[{default b}:true] [] false"},
		"a subset by place": {rules: []config.Input{route, apiRule("DestinationRule", "b", "{host: b, subsets: [{name: one, labels: {topology.kubernetes.io/region: r}}]}")},
			want: "map[{default b}:true] [] true"},
		"a workload selector": {rules: []config.Input{apiRule("ServiceEntry", "e",
			"{hosts: [e.test], ports: [{number: 80, name: http}], resolution: STATIC, workloadSelector: {labels: {app: e}}}")}, want: "map[] [{default app=e}] false"},
		"a Consul subset": {rules: []config.Input{object("resolver", resolver)}, want: "map[{default a}:true] [] true"},
	} {
		store := config.NewStore(config.Options{AllServices: c.all})
		for _, input := range append(c.rules, apiService("a", "clusterIP: 10.0.0.1"), apiService("b", "clusterIP: 10.0.0.2")) {
			store.Put(input)
		}
		store.Update()
		needs := store.Needs()
		configtest.Equal(t, name, fmt.Sprint(needs.Endpoints, needs.Pods, needs.Nodes), c.want)
	}
}
