package kubernetes

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"shunt/config"
	"shunt/daemon/source/kubernetes/internal/status"
	"shunt/daemon/source/kubernetes/internal/wire"
	"shunt/daemon/workload/pods"
)

// term is what the elected writer knows. It watches Gateway API's objects a second
// time, with their status, so that no other daemon has to hold that.
type term struct {
	*writer
	resources []resource

	mu       sync.Mutex // Guards the watchers' objects.
	watchers []*watcher
	// daemons is started once a Gateway needs the nodes' addresses.
	daemons *watcher

	// computed is the status of the inputs.
	inputs   []config.Input
	computed []config.GatewayStatus
	// sent has the last write to each object, by its input's name.
	sent map[string]write
}

// held is an object with its resource.
type held struct {
	resource
	*object
}

func newTerm(w *writer) *term {
	return &term{writer: w, resources: *w.served.Load(), sent: map[string]write{}}
}

func (t *term) watch(ctx context.Context, r resource, trim trimmer) *watcher {
	w := t.excuse(&watcher{resource: r, trim: trim, changed: func(_, _ *object) { t.wake() }, afterList: t.wake, within: func(step func()) {
		t.mu.Lock()
		defer t.mu.Unlock()
		step()
	}})
	t.watchers = append(t.watchers, w)
	return t.source.start(ctx, w)
}

// run returns when ctx ends, or other resources are served.
func (t *term) run(ctx context.Context) {
	defer func() { t.dismiss(t.watchers...) }()
	for _, r := range t.resources {
		t.watch(ctx, r, withStatus(t.source.trimmerOf(r)))
	}
	var retry <-chan time.Time
	for failures := 0; ; {
		select {
		case <-ctx.Done():
		case <-t.due:
		case <-retry:
		}
		// Objects that are applied together arrive meanwhile, and the plan asks for those that they name.
		if sleep(ctx, t.source.pace.status); ctx.Err() != nil || !slices.Equal(t.resources, *t.served.Load()) {
			return
		}
		objects, nodes, whole := t.survey(ctx)
		if !whole {
			continue
		}
		err := t.writeAll(ctx, objects, nodes)
		if ctx.Err() == nil {
			t.note(writing, err)
		}
		if retry = nil; err == nil {
			failures = 0
		} else {
			retry = time.After(t.source.pace.after(err, failures))
			failures++
		}
	}
}

// survey brings computed up to date, unless something has yet to be listed.
func (t *term) survey(ctx context.Context) (objects map[string]held, nodes []status.Address, whole bool) {
	if slices.ContainsFunc(t.watchers, func(w *watcher) bool { return !w.listed.Load() }) {
		return nil, nil, false
	}
	objects, nodes = t.snapshot()
	inputs, whole := t.source.cluster.referents(namesIn(objects))
	if !whole {
		return nil, nil, false
	}
	for name, o := range objects {
		inputs = append(inputs, config.Input{Name: name, Data: o.data, FromAPI: true})
	}
	slices.SortFunc(inputs, func(a, b config.Input) int { return strings.Compare(a.Name, b.Name) })
	if !slices.EqualFunc(inputs, t.inputs, func(a, b config.Input) bool { return a.Name == b.Name && bytes.Equal(a.Data, b.Data) }) {
		start := time.Now()
		t.inputs, t.computed = inputs, config.GatewayStatuses(t.source.opts.Rules, inputs)
		sleep(ctx, time.Since(start)) // This node's traffic comes first.
	}
	if t.daemons == nil && slices.ContainsFunc(t.computed, func(s config.GatewayStatus) bool { return s.Everywhere }) {
		r := livePods()
		r.namespace, r.labels = t.source.opts.StatusLease.Namespace, "app.kubernetes.io/name=shunt"
		t.daemons = t.watch(ctx, r, trimDaemon)
		return nil, nil, false
	}
	return objects, nodes, true
}

func (t *term) snapshot() (objects map[string]held, nodes []status.Address) {
	t.mu.Lock()
	defer t.mu.Unlock()
	objects = map[string]held{}
	addresses := map[netip.Addr]bool{}
	for _, w := range t.watchers {
		for _, o := range w.objects {
			if w != t.daemons {
				objects[inputName(w.inputKind(), o.ObjectName)] = held{w.resource, o}
			} else if o.pod != nil {
				for _, addr := range o.pod.Addresses {
					addresses[addr] = true
				}
			}
		}
	}
	for _, addr := range slices.SortedFunc(maps.Keys(addresses), netip.Addr.Compare) {
		nodes = append(nodes, status.Address{Type: "IPAddress", Value: addr.String()})
	}
	return objects, nodes
}

// namesIn returns the value of every field "name". The Services that the objects refer to are among those.
func namesIn(objects map[string]held) map[string]bool {
	names := map[string]bool{}
	for _, o := range objects {
		for rest := range bytes.SplitSeq(o.data, []byte(`"name":"`)) {
			name, _, _ := bytes.Cut(rest, []byte(`"`))
			names[string(name)] = true
		}
	}
	return names
}

// referents returns the Services of some names, and the Secrets, ConfigMaps and Namespaces. It reports whether those that are needed have come.
func (c *cluster) referents(names map[string]bool) (inputs []config.Input, whole bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	add := func(kind string, o *object) {
		if o != nil && o.data != nil && (names[o.Name] || kind == namespaces.kind) {
			inputs = append(inputs, config.Input{Name: inputName(kind, o.ObjectName), Data: o.data, FromAPI: true})
		}
	}
	for _, s := range c.services {
		add(services.kind, s.object)
	}
	watchers := slices.Clone(c.secrets)
	for _, w := range c.named {
		watchers = append(watchers, w.watcher)
	}
	for _, w := range watchers {
		for _, o := range w.objects {
			add(w.kind, o)
		}
	}
	return inputs, c.hasNamed()
}

// stored is what the writer needs of an object beside its input.
type stored struct {
	Metadata struct {
		ManagedFields []struct {
			Manager string `json:"manager"`
		} `json:"managedFields"`
	} `json:"metadata"`
	Spec struct {
		Class string `json:"gatewayClassName"`
	} `json:"spec"`
	Status json.RawMessage `json:"status"`
}

func withStatus(trim trimmer) trimmer {
	return func(r resource, whole wire.Object) (*object, error) {
		o, err := trim(r, whole)
		if err == nil {
			o.stored = new(stored)
			_ = whole.Decode(o.stored) // A field of another type stays empty, and must not stop the watch.
		}
		return o, err
	}
}

// trimDaemon keeps the addresses of a pod of shunt's that serves.
var trimDaemon = trimming(func(d *podDocument, o *object) bool {
	if d.Spec.HostNetwork && d.Metadata.DeletionTimestamp.IsZero() && slices.Contains(d.Status.Conditions, condition{"Ready", "True"}) {
		o.pod = &pods.Pod{Addresses: d.addresses()}
	}
	return false
})
