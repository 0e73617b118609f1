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
	// Services replace the ones of their names, from which they differ in endpoints only.
	Services []*model.Service
	// Redefined holds the old and the new version of each that differs in more. Either may be nil.
	Redefined [][2]*model.Service
	// Pods holds the instances that go and come, by namespace.
	Pods map[string]*Effect
	// NodeLabels are this node's.
	NodeLabels model.Labels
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
		changes, _ := x.SwapAll([][2]dialect.Object{{old, next}})
		for _, pods := range changes.Pods {
			effect = *pods
		}
		effect.Services, ok = changes.Services, true
	}
	return effect, ok
}

// swapping gathers the outcome of SwapAll.
type swapping struct {
	*Index
	Changes
	touched map[key]bool
	// replaced holds the Services that are swapped themselves, as they were.
	replaced map[key]*model.Service
	// moved holds the nodes whose place has changed.
	moved map[string]bool
}

// SwapAll replaces objects by their next versions, where either may be nil, and defines each service that
// they touch once. It reports false if a change has effects that it cannot tell; the index is then out of date.
func (x *Index) SwapAll(swaps [][2]dialect.Object) (Changes, bool) {
	s := &swapping{Index: x, touched: map[key]bool{}, replaced: map[key]*model.Service{}, moved: map[string]bool{}}
	s.Pods = map[string]*Effect{}
	for _, pair := range swaps {
		if !s.swap(pair[0], pair[1]) {
			return Changes{}, false
		}
	}
	s.followNodes()
	byName := func(a, b key) int { return cmp.Or(cmp.Compare(a.namespace, b.namespace), cmp.Compare(a.name, b.name)) }
	for _, k := range slices.SortedFunc(maps.Keys(s.touched), byName) {
		var next *model.Service
		if known := x.services[k]; known != nil {
			next = x.define(known)
		}
		if old, replaced := s.replaced[k]; replaced {
			s.Redefined = append(s.Redefined, [2]*model.Service{old, next})
		} else if next != nil && next.AliasOf == "" {
			s.Services = append(s.Services, next)
		}
	}
	if own := x.nodes[x.nodeName]; own != nil {
		s.NodeLabels = own.labels
	}
	return s.Changes, true
}

func (s *swapping) swap(old, next dialect.Object) bool {
	if _, isNode := cmp.Or(old, next).(*node); isNode {
		return s.swapNode(old, next)
	}
	switch o := old.(type) {
	case nil:
	case *slice:
		s.touched[o.serviceKey()] = true
		s.removeSlice(o)
	case *pod:
		s.dropPod(o)
	case *service:
		s.touched[o.key], s.replaced[o.key] = true, &o.definition
		delete(s.services, o.key)
	default:
		return false
	}
	switch o := next.(type) {
	case nil:
	case *slice:
		s.touched[o.serviceKey()] = true
		s.addSlice(o)
	case *pod:
		s.takePod(o)
	case *service:
		s.touched[o.key], s.services[o.key] = true, o
		if old == nil {
			s.replaced[o.key] = nil
		}
	default:
		return false
	}
	return true
}

// touchPod returns the effect on the pod's namespace.
func (s *swapping) touchPod(p *pod) *Effect {
	for _, ref := range p.refs() {
		for user := range s.users.Get(ref.hash()) {
			s.touched[user.serviceKey()] = true
		}
	}
	if s.Pods[p.namespace] == nil {
		s.Pods[p.namespace] = &Effect{Namespace: p.namespace}
	}
	return s.Pods[p.namespace]
}

func (s *swapping) dropPod(p *pod) {
	effect := s.touchPod(p)
	effect.Removed = append(effect.Removed, s.removePod(p)...)
}

func (s *swapping) takePod(p *pod) {
	effect := s.touchPod(p)
	effect.Added = append(effect.Added, s.addPod(p)...)
}

// swapNode reports false if this node has moved, which changes how far everything is.
func (s *swapping) swapNode(old, next dialect.Object) bool {
	before, _ := old.(*node)
	after, _ := next.(*node)
	name := cmp.Or(before, after).name
	if s.nodes[name] = after; after == nil {
		delete(s.nodes, name)
	}
	moved := before.locality() != after.locality()
	if name == s.nodeName {
		return !moved && before.hintZone() == after.hintZone()
	}
	if moved && s.onNode[name] > 0 {
		s.moved[name] = true
	}
	return true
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
		effect, place := s.touchPod(p), p.locality(s.nodes[p.node])
		for i, instance := range s.instances[p.key] {
			if instance.Locality == place {
				continue
			}
			next := *instance
			next.Locality, s.instances[p.key][i] = place, &next
			effect.Removed, effect.Added = append(effect.Removed, instance), append(effect.Added, &next)
		}
	}
}
