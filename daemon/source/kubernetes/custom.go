package kubernetes

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"shunt/config/model"
	"shunt/daemon/source"
)

// customGroups lists the custom resources that are read where their CRDs are
// installed. Some are read only to warn that shunt does not enforce them.
// The chart's ClusterRole must allow each.
var customGroups = []struct {
	name      string
	versions  []string // Best first.
	resources []string
}{
	{
		"networking.istio.io", []string{"v1", "v1beta1", "v1alpha3"},
		[]string{"virtualservices", "destinationrules", "serviceentries", "workloadentries", "gateways", "sidecars", "envoyfilters"},
	},
	{"security.istio.io", []string{"v1", "v1beta1"}, []string{"authorizationpolicies", "peerauthentications", "requestauthentications"}},
	{"config.istio.io", []string{"v1alpha2"}, []string{"routerules", "destinationpolicies", "egressrules"}},
	{
		"consul.hashicorp.com", []string{"v1alpha1"},
		[]string{"servicerouters", "servicesplitters", "serviceresolvers", "servicedefaults", "proxydefaults", "serviceintentions"},
	},
	{
		gatewayGroup, []string{"v1", "v1beta1", "v1alpha3", "v1alpha2"},
		[]string{
			"gatewayclasses", "gateways", "httproutes", "grpcroutes", "tlsroutes", "tcproutes", "udproutes",
			"referencegrants", "backendtlspolicies", "listenersets", "backendlbpolicies",
		},
	},
	{experimentalGatewayGroup, []string{"v1alpha1"}, []string{"xlistenersets", "xbackends", "xbackendtrafficpolicies"}},
}

// isRead reports whether the CRD of a name defines one of them.
func isRead(definition string) bool {
	name := schema.ParseGroupResource(definition)
	for _, group := range customGroups {
		if group.name == name.Group {
			return slices.Contains(group.resources, name.Resource)
		}
	}
	return false
}

// maxDoubts bounds how often discovery is asked again when it disagrees with the CRDs. It follows them late,
// and never agrees about one that serves no version that is read.
const maxDoubts = 8

// customs keeps a watcher for each custom resource that is served. It watches only the CRDs' metadata,
// since their schemas are large, and asks discovery for the versions when one changes.
type customs struct {
	*Source
	deliver source.Sink
	// due wakes it to ask discovery.
	due      chan struct{}
	defined  *watcher
	watchers map[schema.GroupResource]*watcher
	closed   []*gate
	// surveyed says that discovery has answered once.
	surveyed bool
	retry    <-chan time.Time
	doubts   int
	// refused are the optional resources that were not allowed. They are tried again together, at a survey.
	refused map[schema.GroupResource]resource

	mu sync.Mutex // Guards the objects of defined.
}

func (s *Source) watchCustoms(ctx context.Context, deliver source.Sink) *customs {
	c := &customs{Source: s, deliver: deliver, due: make(chan struct{}, 1), watchers: map[schema.GroupResource]*watcher{}}
	c.refused = map[schema.GroupResource]resource{}
	c.defined = &watcher{
		resource: definitions, trim: trimToName,
		within: func(step func()) {
			c.mu.Lock()
			defer c.mu.Unlock()
			step()
		},
		changed: func(old, next *object) {
			if c.defined.listed.Load() && isRead(nameOf(old, next).Name) {
				poke(c.due)
			}
		},
		afterList: func() { poke(c.due) },
		// The chart of an earlier release does not allow this watch. Each refusal then brings a look at discovery.
		excused: func(err error) bool {
			refused := apierrors.IsForbidden(err) || apierrors.IsNotFound(err)
			if refused {
				poke(c.due)
			}
			if (refused || err == nil) && s.polling.Swap(refused) != refused && refused {
				s.opts.Logger.Warn("the source kubernetes is limited: " + s.Health().Limited)
			}
			return refused
		},
	}
	s.start(ctx, c.defined)
	return c
}

// definition reports whether a resource has a CRD, and whether that can be known.
func (c *customs) definition(r schema.GroupResource) (exists, known bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.defined.objects[model.ObjectName{Name: r.String()}] != nil, c.defined.listed.Load() && !c.polling.Load()
}

// survey starts and stops watchers by what discovery says.
func (c *customs) survey(ctx context.Context) {
	served, err := c.discover(ctx)
	c.note(ctx, "discovery", "ask the API server", err)
	if c.retry = nil; err != nil || c.doubts < maxDoubts && !c.agrees(served) {
		c.retry = time.After(c.pace.backoff(c.doubts))
		c.doubts++
	}
	if err != nil {
		return
	}
	c.surveyed = true
	for name, r := range c.refused {
		if _, ok := served[name]; !ok {
			c.refusals.set(r, false)
		}
	}
	clear(c.refused)
	for name, w := range c.watchers {
		// Discovery alone never removes a rule.
		exists, known := c.definition(name)
		if _, ok := served[name]; !ok && (known && !exists || c.isEmpty(w)) {
			w.within(w.abandon)
			delete(c.watchers, name)
		}
	}
	// Resources that appear together are released together: a route is of no use without its subsets.
	gate := &gate{deliver: c.deliver}
	for name, r := range served {
		old := c.watchers[name]
		if old != nil && old.gaveUp.Load() {
			old = nil
		} else if old != nil && old.Version == r.Version {
			continue
		}
		w := c.newWatcher(r, gate, old == nil && r.isGatewayAPI())
		if old != nil {
			old.stop()
			<-old.stopped
			w.objects = old.objects
		}
		c.watchers[name], gate.watchers = c.start(ctx, w), append(gate.watchers, w)
	}
	if len(gate.watchers) > 0 {
		c.closed = append(c.closed, gate)
	}
}

func (c *customs) isEmpty(w *watcher) (empty bool) {
	w.within(func() { empty = len(w.objects) == 0 })
	return empty
}

func (c *customs) agrees(served map[schema.GroupResource]resource) bool {
	for _, group := range customGroups {
		for _, plural := range group.resources {
			name := schema.GroupResource{Group: group.name, Resource: plural}
			_, isServed := served[name]
			if exists, known := c.definition(name); known && exists != isServed {
				return false
			}
		}
	}
	return true
}

// newWatcher returns one that, if it is optional, gives up when its first list is not allowed.
func (c *customs) newWatcher(r resource, gate *gate, optional bool) *watcher {
	w := &watcher{
		resource: r, trim: c.trimmerOf(r), within: gate.step, afterList: func() { c.refusals.set(r, false) },
		changed: func(old, next *object) { gate.held = append(gate.held, c.changeOf(r, old, next)...) },
	}
	missed := false
	w.excused = func(err error) bool {
		if optional && !w.listed.Load() && apierrors.IsForbidden(err) {
			w.stop()
			w.gaveUp.Store(true)
			poke(c.listed)
			return true
		}
		// The first sign of a CRD that was removed, or that serves this version no longer.
		again := missed
		if missed = apierrors.IsNotFound(err); missed {
			poke(c.due)
		}
		return missed && !again
	}
	return w
}

// forStatus returns the resources that the status of Gateway API's objects follows from.
func (c *customs) forStatus() (all []resource) {
	for name, w := range c.watchers {
		if name.Group == gatewayGroup && name.Resource != "listenersets" && name.Resource != "backendlbpolicies" {
			all = append(all, w.resource)
		}
	}
	if w := c.watchers[schema.GroupResource{Group: "networking.istio.io", Resource: "virtualservices"}]; w != nil && len(all) > 0 {
		all = append(all, w.resource) // One can displace a route.
	}
	slices.SortFunc(all, func(a, b resource) int { return strings.Compare(a.Resource, b.Resource) })
	return all
}

// release opens the gates whose resources have all been listed, and reports whether none is left.
func (c *customs) release() bool {
	for name, w := range c.watchers {
		if w.gaveUp.Load() {
			delete(c.watchers, name)
			c.refused[name] = w.resource
			c.refusals.set(w.resource, true)
		}
	}
	if len(c.refused) > 0 && c.retry == nil {
		c.retry = time.After(c.pace.refused + rand.N(c.pace.refused))
	}
	awaited := func(w *watcher) bool { return !w.listed.Load() && c.watchers[w.GroupResource()] == w }
	// In order, since a resource's next version carries on from the last.
	for len(c.closed) > 0 && !slices.ContainsFunc(c.closed[0].watchers, awaited) {
		gate := c.closed[0]
		gate.step(func() { gate.isOpen = true })
		c.closed = c.closed[1:]
	}
	return c.surveyed && len(c.closed) == 0
}

// gate holds changes back until every watcher behind it has its list.
type gate struct {
	deliver  source.Sink
	watchers []*watcher

	mu     sync.Mutex
	isOpen bool
	held   []source.Change
}

func (g *gate) step(do func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if do(); g.isOpen && len(g.held) > 0 {
		g.deliver(source.Batch{Changes: g.held})
		g.held = nil
	}
}

// discover returns the custom resources that the API server serves, each in its best version.
func (s *Source) discover(ctx context.Context) (map[schema.GroupResource]resource, error) {
	ctx, cancel := context.WithTimeout(ctx, s.pace.answer)
	defer cancel()
	// A server that is still starting may not know its CRDs yet.
	if answer, err := s.get(ctx, "/readyz", nil, "*/*"); err == nil {
		_ = answer.Body.Close()
	} else if !apierrors.IsForbidden(err) {
		return nil, fmt.Errorf("not ready: %w", err)
	}
	var groups metav1.APIGroupList
	if err := s.getJSON(ctx, "/apis", &groups); err != nil {
		return nil, err
	}
	offered := map[string]bool{}
	for _, group := range groups.Groups {
		for _, version := range group.Versions {
			offered[version.GroupVersion] = true
		}
	}
	served := map[schema.GroupResource]resource{}
	for _, group := range customGroups {
		missing := slices.Clone(group.resources)
		for _, version := range group.versions {
			gv := schema.GroupVersion{Group: group.name, Version: version}
			if !offered[gv.String()] || len(missing) == 0 {
				continue
			}
			var list metav1.APIResourceList
			if err := s.getJSON(ctx, "/apis/"+gv.String(), &list); err != nil && !apierrors.IsNotFound(err) {
				return nil, err
			}
			for _, r := range list.APIResources {
				if at := slices.Index(missing, r.Name); at >= 0 {
					missing = slices.Delete(missing, at, at+1)
					found := resource{GroupVersionResource: gv.WithResource(r.Name), kind: r.Kind, custom: true}
					served[found.GroupResource()] = found
				}
			}
		}
	}
	return served, nil
}

func (s *Source) getJSON(ctx context.Context, path string, into any) error {
	answer, err := s.get(ctx, path, nil, "application/json")
	if err == nil {
		defer answer.Body.Close()
		err = json.NewDecoder(answer.Body).Decode(into)
	}
	if err != nil {
		return fmt.Errorf("get %s: %w", path, err)
	}
	return nil
}
