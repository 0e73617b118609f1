package config

import (
	"reflect"
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/model"
	"shunt/config/plan"
)

// swap is an object's old and new version. One of them may be absent.
type swap struct{ old, next object }

// followEndpoints applies changes that touch only endpoints to the current
// plan. If it reports false, the planner is spent and a new one is needed.
func (s *Store) followEndpoints(changed map[string]*unit) ([]*plan.Cluster, bool) {
	var clusters []*plan.Cluster
	for _, u := range changed {
		swaps, ok := s.swaps(u)
		if !ok {
			return nil, false
		}
		for _, change := range swaps {
			more, ok := s.follow(change)
			if !ok {
				return nil, false
			}
			clusters = append(clusters, more...)
		}
	}
	// Keep the last version of a cluster that changed more than once.
	seen := map[plan.ClusterID]bool{}
	slices.Reverse(clusters)
	return slices.DeleteFunc(clusters, func(c *plan.Cluster) bool {
		repeated := seen[c.ID]
		seen[c.ID] = true
		return repeated
	}), true
}

// swaps pairs up the objects of a unit that differ. It reports false if any is not alone in having its ID.
func (s *Store) swaps(u *unit) ([]swap, bool) {
	before := map[objectKey]object{}
	if u.good != nil {
		for _, o := range u.good.objects {
			if s.linked.owners[o.key()] != 1 {
				return nil, false
			}
			before[o.key()] = o
		}
	}
	var swaps []swap
	for _, o := range u.next.objects {
		old, existed := before[o.key()]
		delete(before, o.key())
		if !existed {
			if s.linked.owners[o.key()]++; s.linked.owners[o.key()] > 1 || o.ID().Name == "" {
				return nil, false
			}
		}
		if !reflect.DeepEqual(old, o) {
			swaps = append(swaps, swap{old, o})
		}
	}
	for key, old := range before {
		delete(s.linked.owners, key)
		swaps = append(swaps, swap{old: old})
	}
	return swaps, true
}

func (s *Store) follow(change swap) ([]*plan.Cluster, bool) {
	var clusters []*plan.Cluster
	var services []*model.Service
	var ok bool
	switch max(change.old.reader, change.next.reader) {
	case kubeReader:
		effect, followed := s.kube.Swap(change.old.Object, change.next.Object)
		clusters = s.planner.SwapPods(effect.Namespace, effect.Removed, effect.Added)
		services, ok = effect.Services, followed && !s.planner.Outgrown() && !s.copiesAny(effect.Removed) && !s.copiesAny(effect.Added)
	case istioReader:
		services, ok = s.newEndpoints(change)
	default:
	}
	for _, service := range services {
		more, followed := s.planner.SetEndpoints(service)
		clusters, ok = append(clusters, more...), ok && followed && s.linked.copied[service.Name] == nil
	}
	return clusters, ok
}

// copiesAny reports whether a service that others were built from selects any of the instances.
func (s *Store) copiesAny(instances []*model.Instance) bool {
	for _, instance := range instances {
		for _, service := range s.linked.copied {
			if service.Namespace == instance.Namespace && len(service.Selector) > 0 && service.Selector.Selects(instance.Labels) {
				return true
			}
		}
	}
	return false
}

// newEndpoints returns the services of an object that defines only services, if only their endpoints changed.
func (s *Store) newEndpoints(change swap) ([]*model.Service, bool) {
	if change.old.Object == nil || change.next.Object == nil {
		return nil, false
	}
	link := func(o object) (withEndpoints []*model.Service, without model.Config) {
		readers[o.reader].link([]dialect.Object{o.Object}, s.opts.forReaders(false), &without, new(model.Diagnostics))
		withEndpoints, without.Services = without.Services, nil
		for _, service := range withEndpoints {
			bare := *service
			bare.Endpoints = nil
			without.Services = append(without.Services, &bare)
		}
		return withEndpoints, without
	}
	_, before := link(change.old)
	services, after := link(change.next)
	return services, len(services) > 0 && reflect.DeepEqual(before, after)
}
