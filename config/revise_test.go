package config_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
)

var worlds = flag.Uint64("worlds", 12, "how many seeds TestRevisionsEqualAPlanFromScratch tries")

// partsOf returns all that comes of some inputs, by name.
func partsOf(p *plan.Plan) map[string]any {
	parts := map[string]any{
		"frontends": p.Frontends, "listeners": p.Listeners, "UDP listeners": p.UDPListeners, "clusters": p.Clusters, "names": p.Names, "NamesGuard": p.NamesGuard,
		"assigned": p.Assigned, "peers": p.Peers, "workloads": p.Workloads, "runtime": p.Runtime,
		"runtime trees": p.RuntimeTrees, "rate limits": p.RateLimits,
	}
	if p.Security != nil {
		parts["AsksForTunnels"] = p.Security.AsksForTunnels
		for _, labels := range []model.Labels{nil, {"app": "x"}, {"app": "y", "v": "1"}} {
			for _, namespace := range []string{"default", "other"} {
				parts[fmt.Sprint("the protection of ", labels, " in ", namespace)] = p.Security.For(model.Caller{Namespace: namespace, Labels: labels}, nil)
			}
		}
	}
	return parts
}

// withoutLines is partsOf as text, with no line numbers.
func withoutLines(t *testing.T, p *plan.Plan) map[string]any {
	parts, line := partsOf(p), regexp.MustCompile(`(?i)"line": \d+|\.yaml:\d+`)
	for name, part := range parts {
		text, err := json.MarshalIndent(part, "", " ")
		if err != nil {
			t.Fatal(err)
		}
		parts[name] = strings.Split(line.ReplaceAllString(string(text), ""), "\n")
	}
	return parts
}

// remarksOf leaves out the reasons for which a conflict keeps a version out, which depend on what else was tried with it.
func remarksOf(store *config.Store, needs model.Needs) map[string]any {
	conflict := regexp.MustCompile("one Protocol|form a loop|needs an HTTP protocol|has no subset|would break")
	var problems []string
	for _, d := range store.Diagnostics() {
		if d.Severity != model.Error || !conflict.MatchString(d.Message) {
			problems = append(problems, d.String())
		}
	}
	return map[string]any{"problems": problems, "needs": fmt.Sprint(needs)}
}

// difference returns "" if there is none.
func difference(got, want map[string]any) string {
	for name, part := range want {
		if !reflect.DeepEqual(got[name], part) {
			a, _ := json.MarshalIndent(part, "", " ")
			b, _ := json.MarshalIndent(got[name], "", " ")
			return name + " (-from scratch +revised):\n" + cmp.Diff(strings.Split(string(a), "\n"), strings.Split(string(b), "\n"))
		}
	}
	return ""
}

// unannounced returns a cluster that differs in more than its endpoints between two revisions of one Serial, or "".
// The proxy gives such a one only its endpoints, and so would keep its old TLS and limits.
func unannounced(last, next *plan.Revision) (found plan.ClusterID) {
	if last == nil || last.Serial != next.Serial {
		return ""
	}
	plan.Changes(last.Clusters, next.Clusters, func(id plan.ClusterID, old, c *plan.Cluster) {
		if old != nil && c != nil {
			same := *old
			if same.Endpoints, same.Lookups = c.Endpoints, c.Lookups; reflect.DeepEqual(&same, c) {
				return
			}
		}
		found = id
	})
	return found
}

func TestRevisionsEqualAPlanFromScratch(t *testing.T) {
	compared, frontends := 0, 0
	try := func(t *testing.T, seed uint64) {
		w := newWorld(seed)
		opts := config.Options{NodeName: "here", AssignAddresses: seed%2 == 0, Identity: seed%3 > 0, GatewayNamespaces: []string{"*"}}
		store := config.NewStore(opts)
		var last *plan.Revision
		var lastParts map[string]any
		var needs model.Needs
		var next config.Step
		for step := range 60 {
			var changed []string
			for range 1 + w.IntN(3) {
				input := w.change()
				if changed = append(changed, input.Name); input.Data == nil {
					store.Delete(input.Name)
				} else {
					store.Put(input)
				}
			}
			fail := func(problem string) {
				t.Helper()
				for _, name := range slices.Sorted(maps.Keys(w.inputs)) {
					t.Logf("%s (from an API: %t)\n%s", name, w.inputs[name].FromAPI, w.inputs[name].Data)
				}
				t.Fatalf("seed %d, step %d, after changes to %q: %s", seed, step, changed, problem)
			}
			revise := func() {
				before := next.Revision
				if next = store.Revise(); next.NewNeeds {
					needs = store.Needs()
				}
				if id := unannounced(before, next.Revision); id != "" {
					fail(fmt.Sprintf("the cluster %s has come, gone or changed under the same Serial", id))
				}
			}
			revise()
			early := next.Revision
			if store.Moved() && w.IntN(2) == 0 {
				continue // More edits meet lines that are out of date.
			}
			for store.RenumberShown(2) > 0 {
				revise()
			}
			remarks := remarksOf(store, needs)
			for store.Renumber(25) > 0 {
				revise()
			}
			if last != nil {
				if diff := difference(partsOf(last.Plan()), lastParts); diff != "" {
					fail("an earlier revision has changed in its " + diff)
				}
			}
			got := next.Plan()
			opts.Assigned = got.Assigned
			fresh, want := fromScratch(opts, store, w)
			if fresh == nil {
				continue
			}
			last, lastParts = next.Revision, partsOf(want)
			if diff := difference(partsOf(got), lastParts); diff != "" {
				fail(diff)
			}
			if early != next.Revision {
				if diff := difference(withoutLines(t, early.Plan()), withoutLines(t, want)); diff != "" {
					fail("while lines were out of date, " + diff)
				}
			}
			if diff := difference(remarks, remarksOf(fresh, fresh.Needs())); diff != "" {
				fail(diff)
			}
			compared, frontends = compared+1, frontends+len(got.Frontends)
		}
	}
	for seed := range *worlds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { try(t, seed) })
	}
	if steps := int(*worlds) * 60; compared < steps/2 || frontends < compared {
		t.Errorf("only %d of %d steps were compared, with %d frontends", compared, steps, frontends)
	}
}

// fromScratch loads the versions that a store has in force, and then offers those that it has turned down.
// It returns nil where history decides what is in force: a deletion is never refused, and so may leave errors behind.
func fromScratch(opts config.Options, store *config.Store, w *world) (*config.Store, *plan.Plan) {
	fresh := config.NewStore(opts)
	for _, input := range store.Inputs() {
		fresh.Put(input)
	}
	fresh.Revise()
	for _, input := range w.inputs {
		fresh.Put(input)
	}
	fresh.Update()
	if !reflect.DeepEqual(fresh.Inputs(), store.Inputs()) {
		return nil, nil
	}
	return fresh, fresh.Revise().Plan()
}

// fleet is a kind of configuration, as the inputs of its service number i in some generation.
type fleet func(i, generation int) []string

func address(i int) string { return fmt.Sprintf("%d.%d", i/250, i%250+1) }

func entryOf(i int, addresses string, generation int) string {
	return configtest.Istio("ServiceEntry", fmt.Sprint("s", i), fmt.Sprintf("{hosts: [s%d.test], %sports: [{number: 80, name: http, protocol: HTTP}], "+
		"resolution: STATIC, endpoints: [{address: 10.%d.%s}]}", i, addresses, 20+generation, address(i)))
}

func routeOf(i int, host, more string, generation int) string {
	return configtest.Istio("VirtualService", fmt.Sprint("s", i), fmt.Sprintf("{hosts: [%s]%s, http: [{timeout: %ds, route: [{destination: {host: %[1]s}}]}]}", host, more, generation+1))
}

func serviceOf(i int, clusterIP string, port int) string {
	return fmt.Sprintf("---\n{apiVersion: v1, kind: Service, metadata: {name: s%d}, spec: {clusterIP: %s, selector: {app: s%[1]d}, ports: [{name: http, port: %[3]d}]}}\n", i, clusterIP, port)
}

func podOf(i, generation int) string {
	return fmt.Sprintf("---\n{apiVersion: v1, kind: Pod, metadata: {name: s%d, labels: {app: s%[1]d}}, status: {podIP: 10.%d.%s}}\n", i, 20+generation, address(i))
}

func consulOf(kind string, i int, spec string) string {
	return fmt.Sprintf("---\n{apiVersion: consul.hashicorp.com/v1alpha1, kind: %s, metadata: {name: s%d}, spec: {%s}}\n", kind, i, spec)
}

func catalogOf(i, generation int) string {
	return fmt.Sprintf("---\n{service: {name: s%d, port: 80, address: 10.%d.%s}}\n", i, 20+generation, address(i))
}

var fleets = map[string]fleet{
	"a VirtualService": func(i, n int) []string {
		return []string{routeOf(i, fmt.Sprintf("s%d.test", i), "", n), entryOf(i, "addresses: [10.97."+address(i)+"], ", 0)}
	},
	"a VirtualService of a host with no address": func(i, n int) []string {
		return []string{routeOf(i, fmt.Sprintf("s%d.test", i), "", n), entryOf(i, "", 0)}
	},
	"a VirtualService at a Gateway": func(i, n int) []string {
		return []string{routeOf(i, fmt.Sprintf("s%d.test", i), ", gateways: [edge]", n), entryOf(i, "addresses: [10.97."+address(i)+"], ", 0)}
	},
	"a ServiceEntry": func(i, n int) []string {
		return []string{entryOf(i, fmt.Sprintf("addresses: [10.%d.%s], ", 97+n, address(i)), n)}
	},
	"a WorkloadEntry": func(i, n int) []string {
		return []string{configtest.Istio("WorkloadEntry", fmt.Sprint("s", i), fmt.Sprintf("{address: 10.%d.%s, labels: {app: s%d}}", 20+n, address(i), i)), serviceOf(i, "10.96."+address(i), 80)}
	},
	"a DestinationRule": func(i, n int) []string {
		return []string{
			configtest.Istio("DestinationRule", fmt.Sprint("s", i), fmt.Sprintf("{host: s%d, trafficPolicy: {connectionPool: {tcp: {maxConnections: %d}}}}", i, n+1)),
			serviceOf(i, "10.96."+address(i), 80),
		}
	},
	"a Service": func(i, n int) []string { return []string{serviceOf(i, "10.96."+address(i), 80+n), podOf(i, 0)} },
	"a headless Service's endpoints": func(i, n int) []string {
		return []string{fmt.Sprintf("---\n{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, addressType: IPv4, metadata: {name: s%d, labels: {kubernetes.io/service-name: s%[1]d}}, "+
			"endpoints: [{addresses: [10.%d.%s]}]}\n", i, 20+n, address(i)), serviceOf(i, "None", 80), routeOf(i, fmt.Sprint("s", i), "", 0)}
	},
	"an HTTPRoute": func(i, n int) []string {
		return []string{"---\n" + gatewayKind("HTTPRoute", fmt.Sprint("s", i), fmt.Sprintf("{parentRefs: [{group: '', kind: Service, name: s%d}], "+
			"rules: [{backendRefs: [{name: s%[1]d, port: 80, weight: %d}]}]}", i, n+1)) + "\n", serviceOf(i, "10.96."+address(i), 80)}
	},
	"a policy": func(i, n int) []string {
		return []string{
			configtest.Security("AuthorizationPolicy", fmt.Sprint("s", i), fmt.Sprintf("{selector: {matchLabels: {app: s%d}}, rules: [{from: [{source: {namespaces: [n%d]}}]}]}", i, n)),
			serviceOf(i, "10.96."+address(i), 80), podOf(i, 0),
		}
	},
	"a Consul instance": func(i, n int) []string {
		return []string{catalogOf(i, n), consulOf("ServiceDefaults", i, "protocol: http")}
	},
	"a Consul entry": func(i, n int) []string {
		return []string{consulOf("ServiceResolver", i, fmt.Sprintf("connectTimeout: %ds", n+1)), catalogOf(i, 0)}
	},
}

// costs returns the work of editing, deleting and adding the first input of one service, in inputs of their own or all in one.
func (f fleet) costs(t *testing.T, size int, oneFile bool) (work [3]uint64) {
	store := config.NewStore(config.Options{AssignAddresses: true, Identity: true})
	store.Put(file("common", configtest.Istio("Gateway", "edge", "{servers: [{port: {number: 8080, name: http, protocol: HTTP}, hosts: ['*']}]}")+
		configtest.Istio("DestinationRule", "all, namespace: istio-system", "{host: '*.elsewhere'}")))
	var documents []string
	for i := range size {
		documents = append(documents, f(i, 0)...)
	}
	const changed = 3
	at := changed * len(f(0, 0))
	put := func(i int) {
		if oneFile {
			store.Put(file("all", strings.Join(documents, "")))
		} else {
			store.Put(file(fmt.Sprint(i), documents[i]))
		}
	}
	for i := range documents {
		if put(i); oneFile {
			break
		}
	}
	last := store.Revise()
	for i, text := range []string{f(changed, 1)[0] + "# One more line.\n", "", f(changed, 2)[0]} {
		before := store.Work()
		documents[at] = text
		put(at)
		next := store.Revise()
		if diags := store.Diagnostics(); diags.HasErrors() || next.Revision == last.Revision {
			t.Fatalf("change %d had no effect: %v", i, diags)
		}
		// What the later stages do is what differs between the revisions.
		work[i] = store.Work() - before
		plan.Changes(last.Frontends, next.Frontends, func(plan.FrontendKey, *plan.Frontend, *plan.Frontend) { work[i]++ })
		plan.Changes(last.Clusters, next.Clusters, func(plan.ClusterID, *plan.Cluster, *plan.Cluster) { work[i]++ })
		next.ChangedTables(last.Revision, func(_, _ []*plan.RouteTable) { work[i]++ })
		last = next
	}
	return work
}

func TestAChangeCostsTheSameAtAnySize(t *testing.T) {
	for name, f := range fleets {
		for _, oneFile := range []bool{false, true} {
			if small, large := f.costs(t, 50, oneFile), f.costs(t, 200, oneFile); small != large {
				t.Errorf("%s, in one file %t: an edit, a deletion and an addition take %v among 50 services and %v among 200", name, oneFile, small, large)
			}
		}
	}
}
