package kube

import (
	"cmp"
	"maps"
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/model"
)

// Changes is what some swaps of objects do to the model.
type Changes struct {
	// Services are those that Add may now define otherwise. Some may not be loaded.
	Services []dialect.ID
	// Removed and Added are the instances that go and come. One may do both.
	Removed, Added []*model.Instance
}

// Effect is what a change of one object does to the model.
type Effect struct {
	// Services replace the ones of their names, from which they differ in endpoints only.
	Services []*model.Service
	// Removed and Added are instances in Namespace.
	Namespace      string
	Removed, Added []*model.Instance
}

// Swap replaces an object by its next version. Either may be nil. It reports
// false unless the object is a slice or a pod; the index is then out of date.
func (x *Index) Swap(old, next dialect.Object) (effect Effect, ok bool) {
	switch cmp.Or(old, next).(type) {
	case *slice, *pod:
		changes := x.SwapAll([][2]dialect.Object{{old, next}})
		for _, id := range changes.Services {
			if s := x.services[key{id.Namespace, id.Name}]; s != nil && s.definition.AliasOf == "" {
				effect.Services = append(effect.Services, x.define(s))
			}
		}
		if p, isPod := cmp.Or(old, next).(*pod); isPod {
			effect.Namespace = p.namespace
		}
		effect.Removed, effect.Added, ok = changes.Removed, changes.Added, true
	}
	return effect, ok
}

// StandsAlone reports whether an object is one that Add takes.
func StandsAlone(object dialect.Object) bool {
	switch object.(type) {
	case *service, *secret:
		return true
	}
	return false
}

// Add adds a Secret to a model, or a Service with its present endpoints, which may be Replicas.
func (x *Index) Add(object dialect.Object, cfg *model.Config) {
	switch o := object.(type) {
	case *service:
		def := x.define(o)
		if replicas := model.Replicate(def.Endpoints); replicas != nil {
			def.Endpoints, def.Replicas = nil, replicas
		}
		cfg.Services = append(cfg.Services, def)
	case *secret:
		cfg.Secrets = append(cfg.Secrets, &o.Secret)
	}
}

// Node describes this one, as far as it is known.
func (x *Index) Node() (name string, labels model.Labels, at model.Locality) {
	if own := x.nodes[x.nodeName]; own != nil {
		labels, at = own.labels, own.locality()
	}
	return x.nodeName, labels, at
}

// swapping gathers the outcome of SwapAll.
type swapping struct {
	*Index
	Changes
	touched map[key]bool
	// moved holds the nodes whose place has changed.
	moved map[string]bool
}

// SwapAll replaces objects by their next versions, where either may be nil.
func (x *Index) SwapAll(swaps [][2]dialect.Object) Changes {
	s := &swapping{Index: x, touched: map[key]bool{}, moved: map[string]bool{}}
	// Nodes come first, so that new pods are made in their places.
	for _, pair := range swaps {
		if _, isNode := cmp.Or(pair[0], pair[1]).(*node); isNode {
			s.swapNode(pair[0], pair[1])
		}
	}
	for _, pair := range swaps {
		s.swap(pair[0], pair[1])
	}
	s.followNodes()
	byName := func(a, b key) int { return cmp.Or(cmp.Compare(a.namespace, b.namespace), cmp.Compare(a.name, b.name)) }
	for _, k := range slices.SortedFunc(maps.Keys(s.touched), byName) {
		s.Services = append(s.Services, k.id("Service"))
	}
	return s.Changes
}

func (s *swapping) swap(old, next dialect.Object) {
	switch o := old.(type) {
	case *slice:
		s.touched[o.serviceKey()] = true
		s.removeSlice(o)
	case *pod:
		s.touchPod(o)
		s.Removed = append(s.Removed, s.removePod(o)...)
	case *service:
		delete(s.services, o.key)
	}
	switch o := next.(type) {
	case *slice:
		s.touched[o.serviceKey()] = true
		s.addSlice(o)
	case *pod:
		s.touchPod(o)
		s.Added = append(s.Added, s.addPod(o)...)
	case *service:
		s.services[o.key] = o
	}
}

func (s *swapping) touchPod(p *pod) {
	for _, ref := range p.refs() {
		for user := range s.users.Get(ref.hash()) {
			s.touched[user.serviceKey()] = true
		}
	}
}

func (s *swapping) swapNode(old, next dialect.Object) {
	before, _ := old.(*node)
	after, _ := next.(*node)
	name := cmp.Or(before, after).name
	if s.nodes[name] = after; after == nil {
		delete(s.nodes, name)
	}
	moved := before.locality() != after.locality()
	if name == s.nodeName && (moved || before.hintZone() != after.hintZone()) { // That changes how far everything is.
		for k := range s.services {
			s.touched[k] = true
		}
	}
	if moved && s.onNode[name] > 0 {
		s.moved[name] = true
	}
}

// followNodes looks through everything, which only a node that moves with endpoints on it calls for.
func (s *swapping) followNodes() {
	if len(s.moved) == 0 {
		return
	}
	for owner, own := range s.slices {
		for _, slice := range own {
			if slices.ContainsFunc(slice.endpoints, func(e endpoint) bool { return s.moved[e.node()] }) {
				s.touched[owner] = true
			}
		}
	}
	for _, p := range slices.Collect(maps.Values(s.pods)) {
		if !s.moved[p.node] {
			continue
		}
		s.touchPod(p)
		place := p.locality(s.nodes[p.node])
		for i, instance := range s.instances[p.key] {
			if instance.Locality == place {
				continue
			}
			next := *instance
			next.Locality, s.instances[p.key][i] = place, &next
			s.Removed, s.Added = append(s.Removed, instance), append(s.Added, &next)
		}
	}
}
