package config_test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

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
	names := maps.Clone(store.Update().Plan.Names)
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
		update := store.Update()
		if update.Plan != nil || len(update.Clusters) > 0 {
			t.Fatalf("%s gave %+v", step.input.Data, update)
		}
		maps.Copy(names, update.Names)
		if meaning, _ := plan.Meaning(names, step.host, model.Caller{Namespace: "default"}); step.host != "" {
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
		base, spared := store.Update().Plan, plan.Spared{}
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
			update := store.Update()
			if update.Plan != nil || len(update.Spared) != step.changes {
				t.Fatalf("under %s, %s gave %+v", name, step.input.Data, update)
			}
			spared.Add(base, update.Spared)
			var got []string
			for _, address := range []string{"10.0.0.1:80", "10.0.0.2:80", "[fd00::2]:80"} {
				service := "-"
				if f := spared.Frontend(base, model.TCP, netip.MustParseAddrPort(address)); f.Spared {
					service, _, _ = strings.Cut(f.Service, ".")
				}
				got = append(got, service)
			}
			configtest.Equal(t, name, strings.Join(got, " "), step.want)
		}
		configtest.Equal(t, "the changes that are kept", len(spared), 2)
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

// randomClusterObject is as randomObject, with the ways in which a rule can concern a Service or a Node.
func randomClusterObject(t *rapid.T) config.Input {
	pick := func(choices ...string) string { return rapid.SampledFrom(choices).Draw(t, "choice") }
	name, other, node := pick("a", "b", "c"), pick("a", "b", "c"), pick("here", "far")
	const domain = ".default.svc.cluster.local"
	switch pick("service", "service", "service", "service", "slice", "slice", "pod", "node", "node", "rule") {
	case "service":
		return apiService(name, pick(fmt.Sprint("clusterIP: 10.0.0.", name[0]), fmt.Sprint("selector: {app: x}, clusterIP: 10.0.1.", name[0]), "clusterIP: None",
			fmt.Sprintf("clusterIPs: [10.0.0.%d, 'fd00::%[1]d']", other[0]), "clusterIP: 10.2.0.1",
			"type: ExternalName, externalName: "+other+domain, "type: ExternalName, externalName: e.test"))
	case "slice":
		return apiSlice(name, fmt.Sprintf("{addresses: [%s], hostname: h, nodeName: %s, targetRef: {name: p}}, {addresses: [10.1.0.9], nodeName: here}", pick("10.1.0.1", "10.1.0.2"), node))
	case "pod":
		return object("pod", fmt.Sprintf(`{apiVersion: v1, kind: Pod, metadata: {name: p, labels: {v: '%s'}}, spec: {nodeName: %s},
			status: {podIP: 10.1.0.1, conditions: [{type: Ready, status: 'True'}]}}`, pick("1", "2"), node))
	case "node":
		return apiNode(node, "topology.kubernetes.io/region: "+pick("r", "r", "s")+", v: '"+pick("1", "2")+"'")
	}
	entry := func(spec string) string {
		return configtest.Istio("ServiceEntry", "e", "{ports: [{number: 80, name: http, protocol: HTTP}], "+spec+"}")
	}
	return object(pick("rule 1", "rule 2"), pick(
		configtest.Istio("DestinationRule", name, "{host: "+pick(name, name, "'*.local'")+", "+ejecting+"}"),
		configtest.Istio("DestinationRule", name, "{host: "+name+", trafficPolicy: {outlierDetection: {}, loadBalancer: {localityLbSetting: {failoverPriority: [v]}}}}"),
		configtest.Istio("VirtualService", name, "{hosts: ["+name+"], http: [{route: [{destination: {host: "+other+"}}]}]}"),
		entry("hosts: ["+pick("e.test", name+domain, name+".default", "'*.default'")+"], addresses: [10.2.0.1]"),
		entry("hosts: [e.test]"),
		entry("hosts: ["+pick("e.test", "'*.local'", "'*"+domain+"'")+"]"+pick("", ", addresses: [10.0.0.0/24]")),
		configtest.Istio("VirtualService", "e", "{hosts: [e.test], http: [{route: [{destination: {host: "+other+"}}]}]}"),
		entry("hosts: [e.test], addresses: [10.2.0.1], resolution: STATIC, workloadSelector: {labels: {v: '1'}}")+
			configtest.Istio("DestinationRule", "e", "{host: e.test, trafficPolicy: {loadBalancer: {localityLbSetting: {distribute: [{from: '*', to: {r: 100}}]}}}}"),
		"{apiVersion: config.istio.io/v1alpha2, kind: RouteRule, metadata: {name: r}, spec: {destination: {name: "+name+"}, match: {source: {name: "+other+"}}, httpReqTimeout: {simpleTimeout: {timeout: 1s}}}}",
		resolver,
	))
}

// describeCluster has all that a change of Services or Nodes can alter.
func describeCluster(p *plan.Plan, spared plan.Spared, clusters map[plan.ClusterID]*plan.Cluster, names map[string][]plan.Name, diags model.Diagnostics) string {
	var text strings.Builder
	for _, id := range slices.Sorted(maps.Keys(clusters)) {
		if !strings.Contains(string(id), "near:") { // One that no caller needs any more is left in place.
			fmt.Fprintln(&text, id, clusters[id].Endpoints, clusters[id].Lookups)
		}
	}
	for _, address := range strings.Fields("10.0.0.97:80 10.0.0.98:80 10.0.1.99:80 [fd00::97]:80 10.2.0.1:80 10.0.0.97:81") {
		if f := spared.Frontend(p, model.TCP, netip.MustParseAddrPort(address)); f != nil {
			fmt.Fprintln(&text, address, "is in", f.Key, f.Service)
		}
	}
	for _, f := range spared.Frontends(p) {
		fmt.Fprintln(&text, f.Key, f.Service, f.Namespace, f.Spared, f.Reason)
		if f.Spared {
			fmt.Fprintln(&text, " ", f.Origin, *f.Rules[0])
		}
		if f.Server == nil || f.Server.HTTP == nil {
			continue
		}
		for _, host := range slices.Sorted(maps.Keys(f.Server.HTTP.Hosts)) {
			if tables := f.Server.HTTP.Hosts[host]; len(tables[len(tables)-1].Routes) > 0 {
				fmt.Fprintln(&text, " ", host, tables[len(tables)-1].Routes[0].Match.Source)
			}
		}
	}
	for _, host := range slices.Sorted(maps.Keys(names)) {
		if meaning, ok := plan.Meaning(names, host, model.Caller{Namespace: "default"}); ok && len(names[host]) > 0 {
			fmt.Fprintln(&text, host, meaning.Service, slices.SortedFunc(slices.Values(meaning.Addresses), netip.Addr.Compare))
		}
	}
	return text.String() + fmt.Sprint(diags)
}

func TestClusterUpdatesAddUpToAFreshLoad(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		opts := config.Options{NodeName: "here", AssignAddresses: true}
		store := config.NewStore(opts)
		var base *plan.Plan
		var clusters map[plan.ClusterID]*plan.Cluster
		var names map[string][]plan.Name
		var spared plan.Spared
		for range 40 {
			for range rapid.IntRange(1, 3).Draw(t, "changes") {
				if input := randomClusterObject(t); rapid.IntRange(0, 4).Draw(t, "delete") == 4 {
					store.Delete(input.Name)
				} else {
					store.Put(input)
				}
			}
			update := store.Update()
			if update.Plan != nil {
				base, clusters, names = update.Plan, maps.Clone(update.Plan.Clusters), maps.Clone(update.Plan.Names)
				spared = plan.Spared{}
			}
			spared.Add(base, update.Spared)
			for _, c := range update.Clusters {
				clusters[c.ID] = c
			}
			maps.Copy(names, update.Names)
			if diags := store.Diagnostics(); diags.HasErrors() {
				t.Fatal(diags)
			}
			again := config.NewStore(opts)
			for _, input := range store.Inputs() {
				again.Put(input)
			}
			fresh := again.Update().Plan
			got := describeCluster(base, spared, clusters, names, store.Diagnostics())
			if want := describeCluster(fresh, nil, fresh.Clusters, fresh.Names, again.Diagnostics()); got != want {
				t.Fatalf("after the updates:\n%s\nloaded afresh:\n%s\nfrom %s", got, want, texts(store))
			}
		}
	})
}

func texts(store *config.Store) (all [][]byte) {
	for _, input := range store.Inputs() {
		all = append(all, input.Data)
	}
	return all
}
