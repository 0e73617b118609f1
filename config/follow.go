package config

import (
	"maps"
	"reflect"
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/model"
	"shunt/config/plan"
)

// swap is an object's old and new version. One of them may be absent.
type swap struct{ old, next object }

// followEndpoints applies changes that leave the rules as they are to the current
// plan. If it reports false, the planner is spent and a new one is needed.
func (s *Store) followEndpoints(changed map[string]*unit) (update Update, _ bool) {
	var inCluster [][2]dialect.Object
	for _, u := range changed {
		swaps, ok := s.swaps(u)
		if !ok {
			return Update{}, false
		}
		for _, change := range swaps {
			switch max(change.old.reader, change.next.reader) {
			case kubeReader:
				inCluster = append(inCluster, [2]dialect.Object{change.old.Object, change.next.Object})
			case gatewayReader:
				if !s.isForeign(change.old) || !s.isForeign(change.next) {
					return Update{}, false
				}
			case istioReader:
				if services, ok := s.newEndpoints(change); !ok || !s.setEndpoints(services, &update) {
					return Update{}, false
				}
			default:
				return Update{}, false
			}
		}
	}
	if len(inCluster) > 0 && !s.followCluster(inCluster, &update) {
		return Update{}, false
	}
	update.Spared = s.planner.TakeSpared()
	// Keep the last version of a cluster that changed more than once.
	seen := map[plan.ClusterID]bool{}
	slices.Reverse(update.Clusters)
	update.Clusters = slices.DeleteFunc(update.Clusters, func(c *plan.Cluster) bool {
		repeated := seen[c.ID]
		seen[c.ID] = true
		return repeated
	})
	return update, true
}

// swaps pairs up the objects of a unit that differ. It reports false if any is not alone in having its ID.
func (s *Store) swaps(u *unit) ([]swap, bool) {
	before := map[objectKey]object{}
	if u.good != nil {
		for _, o := range u.good.objects {
			if owner := s.linked.owners[o.key()]; owner.object == nil || owner.disputed {
				return nil, false
			}
			before[o.key()] = o
		}
	}
	var swaps []swap
	for i, o := range u.next.objects {
		old, existed := before[o.key()]
		delete(before, o.key())
		if !existed && (s.linked.owners[o.key()].object != nil || o.ID().Name == "") {
			return nil, false
		}
		s.linked.owners[o.key()] = owner{object: &u.next.objects[i]}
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

func (s *Store) followCluster(swaps [][2]dialect.Object, update *Update) bool {
	changes, ok := s.kube.SwapAll(swaps)
	if !ok || !s.planner.SetNodeLabels(changes.NodeLabels) {
		return false
	}
	for _, pods := range changes.Pods {
		update.Clusters = append(update.Clusters, s.planner.SwapPods(pods.Namespace, pods.Removed, pods.Added)...)
		if s.planner.Outgrown() || s.copiesAny(pods.Removed) || s.copiesAny(pods.Added) {
			return false
		}
	}
	update.Peers = s.planner.ChangedPeers()
	for _, pair := range changes.Redefined {
		if !s.swapBystander(pair[0], pair[1], update) {
			return false
		}
	}
	return s.setEndpoints(changes.Services, update)
}

func (s *Store) swapBystander(old, next *model.Service, update *Update) bool {
	names, ok := s.planner.SwapBystander(old, next)
	if update.Names == nil && len(names) > 0 {
		update.Names = names
	} else {
		maps.Copy(update.Names, names)
	}
	return ok
}

func (s *Store) setEndpoints(services []*model.Service, update *Update) bool {
	for _, service := range services {
		// The endpoints of a headless service are what its names mean.
		if service.Headless && s.planner.IsBystander(service) {
			if !s.swapBystander(service, service, update) {
				return false
			}
			continue
		}
		clusters, ok := s.planner.SetEndpoints(service)
		if update.Clusters = append(update.Clusters, clusters...); !ok || s.linked.copied[service.Name] != nil {
			return false
		}
	}
	return true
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
