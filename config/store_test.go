package config_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
)

func file(name, text string) config.Input { return config.Input{Name: name, Data: []byte(text)} }

func storeOf(t testing.TB, inputs ...config.Input) (*config.Store, *plan.Plan) {
	t.Helper()
	store := config.NewStore(config.Options{})
	for _, input := range inputs {
		store.Put(input)
	}
	p := store.Update().Plan
	if diags := store.Diagnostics(); diags.HasErrors() {
		t.Fatal(diags)
	}
	return store, p
}

func entry(name, address, endpoint string) string {
	return configtest.Istio("ServiceEntry", name, fmt.Sprintf(
		"{hosts: [%s.test], addresses: [%s], ports: [{number: 80, name: p, protocol: TCP}], resolution: STATIC, endpoints: [{address: %s}]}",
		name, address, endpoint))
}

func TestBrokenFileKeepsItsLastGoodVersion(t *testing.T) {
	good := file("a.yaml", entry("a", "10.0.0.1", "10.1.0.1"))
	store, _ := storeOf(t, good)
	for _, broken := range []string{"spec: [", entry("a", "10.0.0.999", "10.1.0.2")} {
		store.Put(file("a.yaml", broken))
		if update := store.Update(); update.Plan != nil || update.Clusters != nil {
			t.Errorf("a broken file changed something: %+v", update)
		}
		configtest.Says(t, store.Diagnostics(), model.Error, "a.yaml:")
	}

	store.Put(file("b.yaml", entry("b", "10.0.0.2", "10.1.0.2")))
	p := store.Update().Plan
	configtest.Equal(t, "a", configtest.Endpoints(p.Clusters["a.test:80"]), "10.1.0.1:80")
	configtest.Equal(t, "b", configtest.Endpoints(p.Clusters["b.test:80"]), "10.1.0.2:80")
	inForce, _ := store.Input("a.yaml")
	configtest.Equal(t, "the version in force", inForce, good)

	store.Put(good)
	store.Update()
	configtest.Equal(t, "diagnostics once mended", store.Diagnostics(), nil)
}

func TestDeletingABrokenFileRemovesItsGoodVersion(t *testing.T) {
	store, _ := storeOf(t, file("a.yaml", entry("a", "10.0.0.1", "10.1.0.1")))
	store.Put(file("a.yaml", "spec: ["))
	store.Update()
	store.Delete("a.yaml")
	if p := store.Update().Plan; len(p.Frontends)+len(store.Inputs())+len(store.Diagnostics()) != 0 {
		t.Errorf("left: %v, %v, %v", p.Frontends, store.Inputs(), store.Diagnostics())
	}
}

func TestVersionThatBreaksAnotherFileWaits(t *testing.T) {
	protocol := func(name string) config.Input {
		return file("defaults.hcl", `Kind = "service-defaults"`+"\n"+`Name = "web"`+"\n"+`Protocol = "`+name+`"`)
	}
	router := file("router.hcl", `Kind = "service-router"`+"\n"+`Name = "web"`)
	store, _ := storeOf(t, protocol("http"), router)

	store.Put(protocol("tcp"))
	store.Update()
	configtest.Says(t, store.Diagnostics(), model.Error, "defaults.hcl")
	configtest.Equal(t, "in force", store.Inputs(), []config.Input{protocol("http"), router})

	store.Delete(router.Name)
	configtest.Equal(t, "admitted", store.Update().Admitted, []string{"defaults.hcl"})
	configtest.Equal(t, "in force with the router gone", store.Inputs(), []config.Input{protocol("tcp")})
}

func TestLaterFileWinsOneIdentity(t *testing.T) {
	store, p := storeOf(t, file("2.yaml", entry("a", "10.0.0.1", "10.1.0.2")), file("1.yaml", entry("a", "10.0.0.1", "10.1.0.1")))
	configtest.Equal(t, "endpoints", configtest.Endpoints(p.Clusters["a.test:80"]), "10.1.0.2:80")
	configtest.Says(t, store.Diagnostics(), model.Warning, "1.yaml:2: warning: ServiceEntry default/a is also defined at 2.yaml:2")
	store.Delete("2.yaml")
	configtest.Equal(t, "endpoints", configtest.Endpoints(store.Update().Plan.Clusters["a.test:80"]), "10.1.0.1:80")
}

func TestEndpointChangeNeedsNoNewPlan(t *testing.T) {
	store, before := storeOf(t, file("a.yaml", entry("a", "10.0.0.1", "10.1.0.1")), file("b.yaml", entry("b", "10.0.0.2", "10.1.0.2")))
	store.Put(file("a.yaml", entry("a", "10.0.0.1", "10.1.0.9")))
	update := store.Update()
	if update.Plan != nil || len(update.Clusters) != 1 {
		t.Fatalf("got %+v, want one cluster", update)
	}
	configtest.Equal(t, "the new cluster", configtest.Endpoints(update.Clusters[0]), "10.1.0.9:80")
	configtest.Equal(t, "the old plan", configtest.Endpoints(before.Clusters["a.test:80"]), "10.1.0.1:80")

	store.Put(file("a.yaml", entry("a", "10.0.0.7", "10.1.0.9")))
	if store.Update().Plan == nil {
		t.Error("a new address needs a new plan")
	}
}

func TestSliceChangeCostsTheSameAtAnySize(t *testing.T) {
	allocations := func(services int) float64 {
		store, _ := storeOf(t, kubeFleet(services)...)
		generation := 0
		return testing.AllocsPerRun(20, func() {
			generation++
			store.Put(kubeSlice(3, generation))
			if update := store.Update(); update.Plan != nil || len(update.Clusters) != 1 {
				t.Fatalf("got %+v, want one cluster", update)
			}
		})
	}
	if small, large := allocations(10), allocations(1000); large > small*1.1 {
		t.Errorf("one change allocates %v times among 10 services and %v times among 1000", small, large)
	}
}

// resolver makes a service of some of the endpoints of the Service a.
const resolver = `{apiVersion: consul.hashicorp.com/v1alpha1, kind: ServiceResolver, metadata: {name: a},
  spec: {defaultSubset: one, subsets: {one: {filter: "Service.Meta.v == 1"}}}}`

func TestConsulEntryLeavesOtherServicesOnTheShortPath(t *testing.T) {
	named := file("a", "{apiVersion: v1, kind: Service, metadata: {name: a}, spec: {clusterIP: 10.0.0.1, ports: [{port: 80}]}}")
	store, _ := storeOf(t, named, file("resolver", resolver), kubeService(0), kubeSlice(0, 0))
	store.Put(kubeSlice(0, 1))
	if update := store.Update(); update.Plan != nil || len(update.Clusters) != 1 {
		t.Fatalf("got %+v, want one cluster", update)
	}
}

// randomObject is one of a few objects that refer to each other, in one of a few states.
func randomObject(t *rapid.T) (name, text string) {
	pick := func(choices ...string) string { return rapid.SampledFrom(choices).Draw(t, "choice") }
	id, app, address := pick("x", "y"), pick("a", "b"), pick("10.1.0.1", "10.1.0.2", "10.1.0.3")
	switch kind := pick("service", "slice", "slice", "pod", "pod", "entry", "rule", "resolver"); kind {
	case "service":
		return kind + app, fmt.Sprintf("{apiVersion: v1, kind: Service, metadata: {name: %s}, spec: {clusterIP: %s, selector: {app: %[1]s}, ports: [{port: 80}]}}",
			app, pick("10.0.0."+fmt.Sprint(app[0]), "None"))
	case "slice":
		return kind + id, fmt.Sprintf(`{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: %s, labels: {kubernetes.io/service-name: %s}},
			addressType: IPv4, endpoints: [{addresses: [%s], conditions: {ready: %s}, targetRef: {name: %s}}]}`, id, app, address, pick("true", "false"), pick("x", "y"))
	case "pod":
		return kind + id, fmt.Sprintf("{apiVersion: v1, kind: Pod, metadata: {name: %s, labels: {app: %s, v: %s}}, status: {podIP: %s}}", id, app, pick("1", "2"), address)
	case "resolver":
		return kind, resolver
	case "entry":
		return kind + id, entry(id, "10.2.0."+fmt.Sprint(id[0]), address)
	}
	return "rule" + app, configtest.Istio("DestinationRule", app, "{host: "+app+", subsets: [{name: one, labels: {v: 1}}]}") +
		configtest.Istio("VirtualService", app, "{hosts: ["+app+"], tcp: [{route: [{destination: {host: "+app+", subset: one}}]}]}")
}

func TestUpdatesAddUpToAFreshLoad(t *testing.T) {
	describe := func(clusters map[plan.ClusterID]*plan.Cluster, frontends []*plan.Frontend) string {
		var text strings.Builder
		for _, id := range slices.Sorted(maps.Keys(clusters)) {
			fmt.Fprintln(&text, id, clusters[id].Endpoints)
		}
		for _, f := range frontends {
			fmt.Fprintln(&text, f.Key)
		}
		return text.String()
	}
	rapid.Check(t, func(t *rapid.T) {
		store := config.NewStore(config.Options{})
		var clusters map[plan.ClusterID]*plan.Cluster
		var frontends []*plan.Frontend
		for range 40 {
			for range rapid.IntRange(1, 2).Draw(t, "changes") {
				if name, text := randomObject(t); rapid.IntRange(0, 4).Draw(t, "delete") == 4 {
					store.Delete(name)
				} else {
					store.Put(file(name, text))
				}
			}
			update := store.Update()
			if update.Plan != nil {
				clusters, frontends = maps.Clone(update.Plan.Clusters), update.Plan.Frontends
			}
			for _, c := range update.Clusters {
				clusters[c.ID] = c
			}
			fresh, _ := config.Load(config.Options{}, store.Inputs()...)
			if diags := store.Diagnostics(); diags.HasErrors() {
				t.Fatal(diags)
			}
			if got, want := describe(clusters, frontends), describe(fresh.Clusters, fresh.Frontends); got != want {
				t.Fatalf("after the updates:\n%s\nloaded afresh:\n%s", got, want)
			}
		}
	})
}
