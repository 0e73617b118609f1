package rules

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"shunt/config"
	"shunt/config/model"
	"shunt/config/plan"
	"shunt/daemon/internal/journal"
	"shunt/daemon/source"
	"shunt/daemon/source/kubernetes"
	"shunt/internal/apisim"
)

// node is a pipeline that follows a simulated cluster. It is its own planes, and fails the test if a cluster is ever left empty.
type node struct {
	*Pipeline
	t    *testing.T
	stop func()

	mu       sync.Mutex
	clusters map[plan.ClusterID]string
	applied  *plan.Revision
	spared   map[plan.FrontendKey]bool
	// room, if it is set, is how many addresses can be spared.
	room int
}

func (n *node) Apply(next *plan.Revision) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	spared := map[plan.FrontendKey]bool{}
	for key, f := range next.Frontends.All() {
		if f.Spared {
			spared[key] = true
		}
	}
	if n.room > 0 && len(spared) > n.room {
		return errors.New("no room")
	}
	n.clusters, n.applied, n.spared = map[plan.ClusterID]string{}, next, spared
	for _, c := range next.Clusters.All() {
		n.note(c)
	}
	return nil
}

// untilSpared waits until the planes, and the plan that explain reads, spare just some addresses on port 80.
func (n *node) untilSpared(addresses ...string) {
	n.t.Helper()
	n.until(fmt.Sprint("the sparing of ", addresses), func() bool {
		inPlan := slices.DeleteFunc(slices.Clone(n.Plan().Frontends), func(f *plan.Frontend) bool { return !f.Spared })
		return len(n.spared) == len(addresses) && slices.EqualFunc(inPlan, addresses, func(f *plan.Frontend, address string) bool {
			return n.spared[f.Key] && f.Key.String() == "tcp "+address+":80"
		})
	})
}

func (n *node) note(c *plan.Cluster) {
	var addresses []string
	for _, e := range c.Endpoints {
		addresses = append(addresses, e.Address.Addr().String())
	}
	if len(addresses) == 0 && c.ID != plan.OriginalDestination && !c.RealName {
		n.t.Errorf("%s is in force with no endpoint", c.ID)
	}
	n.clusters[plan.ClusterID(strings.Replace(string(c.ID), ".shop.svc.cluster.local:80", "", 1))] = strings.Join(addresses, " ")
}

func (n *node) until(what string, holds func() bool) {
	n.t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		n.mu.Lock()
		held, clusters := holds(), fmt.Sprint(n.clusters)
		n.mu.Unlock()
		if held {
			return
		} else if time.Now().After(deadline) {
			n.t.Fatalf("waited in vain for %s, with the clusters %s and the state %+v", what, clusters, n.State())
		}
	}
}

func (n *node) untilCluster(id plan.ClusterID, addresses string) {
	n.t.Helper()
	n.until(fmt.Sprint(id, " at ", addresses), func() bool { return n.clusters[id] == addresses })
}

func startNode(t *testing.T, api *apisim.Server, dir string, all bool) *node {
	return startNodeWith(t, api, dir, all, func(cluster *kubernetes.Source) source.Source { return cluster })
}

func startNodeWith(t *testing.T, api *apisim.Server, dir string, all bool, wrap func(*kubernetes.Source) source.Source) *node {
	kubeconfig := filepath.Join(dir, "kubeconfig")
	must(t, os.WriteFile(kubeconfig, api.Kubeconfig(), 0o600))
	cluster, err := kubernetes.New(kubernetes.Options{Kubeconfig: kubeconfig, NodeName: "here", Logger: slog.New(slog.DiscardHandler)})
	must(t, err)
	return startWith(t, wrap(cluster), config.Options{NodeName: "here", AllServices: all}, dir)
}

func must(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

func startWith(t *testing.T, src source.Source, opts config.Options, dir string) *node {
	n := &node{t: t, Pipeline: New(Options{Config: opts, Journal: filepath.Join(dir, "journal"), ResolveInterval: time.Hour, Log: slog.New(slog.DiscardHandler)})}
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	n.stop = sync.OnceFunc(func() { cancel(); running.Wait(); n.Close() })
	t.Cleanup(n.stop)
	must(t, n.Load(ctx, []source.Source{src}, func() bool { return true }))
	must(t, n.Start(n, true))
	running.Go(func() { _ = n.Run(ctx) }) // The source never fails.
	return n
}

func podOf(app string, n int, version string) *corev1.Pod {
	return apisim.Pod("shop", fmt.Sprint(app, "-", n), "far", fmt.Sprint("10.1.0.", n), map[string]string{"app": app, "version": version})
}

// newShop has the Services web and db, each with two versions. A rule sends web's traffic to v1.
func newShop(t *testing.T) *apisim.Server {
	t.Parallel()
	api := apisim.Start(apisim.Options{})
	t.Cleanup(api.Close)
	api.Define(apisim.Istio("VirtualService"))
	api.Define(apisim.Istio("DestinationRule"))
	api.Put(apisim.Node("here", "a"), apisim.Node("far", "b"))
	for i, app := range []string{"web", "db"} {
		one, two := podOf(app, 10*i+1, "v1"), podOf(app, 10*i+2, "v2")
		api.Put(one, two, apisim.Service("shop", app, fmt.Sprint("10.96.0.", i+1)), apisim.Slice("shop", app, one, two))
	}
	api.Put(subsetsOf("web"), routeToV1("web"))
	return api
}

func subsetsOf(app string) apisim.Object {
	return apisim.Rule("DestinationRule", "shop", app, "{host: "+app+", subsets: [{name: v1, labels: {version: v1}}], trafficPolicy: {outlierDetection: {}}}")
}

func routeToV1(app string) apisim.Object {
	return apisim.Rule("VirtualService", "shop", app, "{hosts: ["+app+"], http: [{route: [{destination: {host: "+app+", subset: v1}}]}]}")
}

// stall holds up the requests whose URL has a text, until resume is called. asked reports whether there has been one.
func stall(api *apisim.Server, text string) (asked func() bool, resume func()) {
	resumed, matches := make(chan struct{}), func(r *apisim.Request) bool { return strings.Contains(r.String(), text) }
	before := len(api.Requests())
	api.Gate(func(r *apisim.Request) error {
		if matches(r) {
			select {
			case <-resumed:
			case <-r.Done:
			}
		}
		return nil
	})
	return func() bool { return slices.ContainsFunc(api.Requests()[before:], matches) }, func() { close(resumed) }
}

func TestARuleThatNewlyNamesAServiceTakesEffectWhole(t *testing.T) {
	api := newShop(t)
	n := startNode(t, api, t.TempDir(), false)
	n.untilCluster("web/v1", "10.1.0.1")

	asked, resume := stall(api, "%28db%29")
	api.Put(subsetsOf("db"))
	n.until("the request for db's pods", asked)
	api.Put(routeToV1("db"), podOf("web", 2, "v1"))
	n.untilCluster("web/v1", "10.1.0.1 10.1.0.2") // The rules in force go on following their endpoints.
	n.untilCluster("db", "")
	resume()
	n.untilCluster("db/v1", "10.1.0.11")
}

func TestNoPlanForWhatNoRuleConcerns(t *testing.T) {
	api := newShop(t)
	n := startNode(t, api, t.TempDir(), false)
	n.untilCluster("web/v1", "10.1.0.1")
	n.until("the first report", func() bool { return n.State().Sources[0].Synced })
	before := n.State()

	api.Put(apisim.Node("new", "c"), apisim.Slice("shop", "db"), apisim.Service("shop", "cache", "10.96.0.3"))
	api.Delete(apisim.Service("shop", "db", ""))
	api.Put(apisim.Service("shop", "set", "None"), apisim.Slice("shop", "set", podOf("set", 7, "")))
	meanings := func(names map[string][]plan.Name) (text string) {
		for _, host := range []string{"db.shop", "cache.shop", "set.shop"} {
			meaning, _ := plan.Meaning(names, host, model.Caller{})
			text += fmt.Sprint(meaning.Addresses)
		}
		return text
	}
	const want = "[][10.96.0.3][10.1.0.7]"
	n.until("the new names, in DNS and in the plan", func() bool { return meanings(n.applied.Plan().Names) == want && meanings(n.Plan().Names) == want })
	n.until("the Node", func() bool { return n.State().Sources[0].Inputs == before.Sources[0].Inputs+3 })
	if after := n.State(); after.Plans != before.Plans || after.Generation != before.Generation {
		t.Errorf("the state went from %+v to %+v", before, after)
	}
}

func TestServicesAreSparedByDifference(t *testing.T) {
	api := newShop(t)
	api.Put(apisim.Rule("VirtualService", "shop", "outside", "{hosts: [outside.test], http: [{directResponse: {status: 204}}]}"))
	n := startNode(t, api, t.TempDir(), false)
	n.untilSpared("10.96.0.2")
	n.until("the first report", func() bool { return n.State().Sources[0].Synced })
	before := n.State()
	if before.KernelPorts != 0 || before.Services != 2 {
		t.Errorf("a spared Service counts as steered: %+v", before)
	}

	api.Put(apisim.Service("shop", "cache", "10.96.0.3"), apisim.Service("shop", "queue", "10.96.0.4"))
	n.untilSpared("10.96.0.2", "10.96.0.3", "10.96.0.4")
	api.Delete(apisim.Service("shop", "queue", ""))
	n.untilSpared("10.96.0.2", "10.96.0.3")

	// One that does not fit is reported, and is spared once there is room.
	n.mu.Lock()
	n.room = 2
	n.mu.Unlock()
	api.Put(apisim.Service("shop", "late", "10.96.0.5"))
	n.until("the refusal", func() bool { return n.State().Refused == "no room" })
	api.Delete(apisim.Service("shop", "cache", ""))
	n.untilSpared("10.96.0.2", "10.96.0.5")
	n.until("good health", func() bool { return n.State().Refused == "" })
	if plans := n.State().Plans - before.Plans; plans != 0 {
		t.Errorf("that took %d plans", plans)
	}

	// The rules in force spare a new Service while newer ones wait for their pods.
	asked, resume := stall(api, "%28db%29")
	api.Put(subsetsOf("db"))
	n.until("the request for db's pods", asked)
	api.Delete(apisim.Service("shop", "late", ""))
	api.Put(apisim.Service("shop", "later", "10.96.0.6"))
	n.untilSpared("10.96.0.2", "10.96.0.6")
	resume()
	n.untilSpared("10.96.0.6")
}

func TestAllServicesHaveTheirEndpoints(t *testing.T) {
	api := newShop(t)
	n := startNode(t, api, t.TempDir(), true)
	n.untilCluster("db", "10.1.0.11 10.1.0.12")
	api.Put(apisim.Slice("shop", "db", podOf("db", 13, "")))
	n.untilCluster("db", "10.1.0.13")
}

// growing is a cluster that, while it is busy, gets a new Service in the time of each plan.
type growing struct {
	*kubernetes.Source
	busy    atomic.Bool
	deliver atomic.Pointer[source.Sink]
	count   int
}

func (g *growing) Run(ctx context.Context, deliver source.Sink) error {
	g.deliver.Store(&deliver)
	return g.Source.Run(ctx, deliver)
}

func (g *growing) Want(needs model.Needs) uint64 {
	if g.busy.Load() {
		g.count++
		data := fmt.Appendf(nil, `{apiVersion: v1, kind: Service, metadata: {name: s%d}, spec: {clusterIP: 10.97.0.1, ports: [{port: 80}]}}
---
{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: s, labels: {kubernetes.io/service-name: s%[1]d}},
 addressType: IPv4, endpoints: [{addresses: [10.2.0.1]}]}`, g.count)
		(*g.deliver.Load())(source.Batch{Changes: []source.Change{{Name: "newest", Data: data, FromAPI: true}}})
	}
	return g.Source.Want(needs)
}

func TestChangesTakeEffectWhileServicesComeFasterThanPlans(t *testing.T) {
	api, cluster := newShop(t), new(growing)
	n := startNodeWith(t, api, t.TempDir(), true, func(s *kubernetes.Source) source.Source { cluster.Source = s; return cluster })
	n.untilCluster("web/v1", "10.1.0.1")
	cluster.busy.Store(true)
	defer cluster.busy.Store(false)
	api.Put(apisim.Slice("shop", "cache", podOf("cache", 21, "")), apisim.Slice("shop", "db", podOf("db", 13, "")))
	n.untilCluster("db", "10.1.0.13") // So the slice before it has come too.
	api.Put(apisim.Service("shop", "cache", "10.96.0.3"))
	n.untilCluster("cache", "10.1.0.21")
	api.Put(podOf("web", 2, "v1"))
	n.untilCluster("web/v1", "10.1.0.1 10.1.0.2")
}

func TestARestartKeepsItsEndpointsWhileTheServerIsSlow(t *testing.T) {
	for name, slow := range map[string]string{"with everything": "/api", "with pods": "labelSelector"} {
		t.Run(name, func(t *testing.T) {
			api, dir := newShop(t), t.TempDir()
			first := startNode(t, api, dir, false)
			first.untilCluster("web/v1", "10.1.0.1")
			first.stop()

			_, resume := stall(api, slow)
			api.Put(podOf("web", 2, "v1"))
			n := startNode(t, api, dir, false)
			n.untilCluster("web/v1", "10.1.0.1")
			if state := n.State().Sources[0]; state.Synced || !state.Restored {
				t.Errorf("the source is %+v", state)
			}
			resume()
			n.untilCluster("web/v1", "10.1.0.1 10.1.0.2")
			n.until("good health", func() bool { return n.State().Sources[0].Synced && n.State().Refused == "" })
		})
	}
}

// The last release saved every pod, slice and node, with the fields that it read.
func TestTheReleasedJournalOpensAndShrinks(t *testing.T) {
	api, dir := newShop(t), t.TempDir()
	entries := []journal.Entry{{Name: syncedEntry + "kubernetes"}}
	for name, data := range map[string]string{
		"Service/shop/web": `{"apiVersion":"v1","kind":"Service","metadata":{"name":"web","namespace":"shop"},"spec":{"clusterIP":"10.96.0.1",` +
			`"ipFamilies":["IPv4"],"ports":[{"name":"http","port":80,"protocol":"TCP","targetPort":8080}],"selector":{"app":"web"}}}`,
		"EndpointSlice/shop/web-old": `{"apiVersion":"discovery.k8s.io/v1","kind":"EndpointSlice","metadata":{"name":"web-old","namespace":"shop",` +
			`"labels":{"kubernetes.io/service-name":"web"}},"addressType":"IPv4","ports":[{"name":"http","port":8080}],` +
			`"endpoints":[{"addresses":["10.1.0.9"],"conditions":{"ready":true},"nodeName":"far","targetRef":{"kind":"Pod","name":"web-9"}}]}`,
		"Pod/shop/web-9": `{"apiVersion":"v1","kind":"Pod","metadata":{"name":"web-9","namespace":"shop","labels":{"version":"v1"}},"spec":{"nodeName":"far"},` +
			`"status":{"phase":"Running","podIPs":[{"ip":"10.1.0.9"}],"conditions":[{"type":"Ready","status":"True"}]}}`,
		"DestinationRule/shop/web": `{"apiVersion":"networking.istio.io/v1","kind":"DestinationRule","metadata":{"name":"web","namespace":"shop"},` +
			`"spec":{"host":"web","subsets":[{"labels":{"version":"v1"},"name":"v1"}]}}`,
		"VirtualService/shop/web": `{"apiVersion":"networking.istio.io/v1","kind":"VirtualService","metadata":{"name":"web","namespace":"shop"},` +
			`"spec":{"hosts":["web"],"http":[{"route":[{"destination":{"host":"web","subset":"v1"}}]}]}}`,
	} {
		entries = append(entries, journal.Entry{Name: "kubernetes:" + name, Source: "kubernetes", FromAPI: true, Data: []byte(data)})
	}
	path := filepath.Join(dir, "journal")
	journal.Create(path, entries, slog.New(slog.DiscardHandler)).Close()

	_, resume := stall(api, "/api")
	n := startNode(t, api, dir, false)
	n.untilCluster("web/v1", "10.1.0.9")
	resume()
	n.untilCluster("web/v1", "10.1.0.1")
	n.stop()
	if saved, err := journal.Read(path); err != nil || saved["kubernetes:Pod/shop/web-9"].Name != "" || saved["kubernetes:Pod/shop/web-1"].Name == "" {
		t.Errorf("the journal has %v (%v)", slices.Sorted(maps.Keys(saved)), err)
	}
}
