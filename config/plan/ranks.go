package plan

import (
	"maps"
	"slices"
	"strings"

	"shunt/config/model"
)

// A policy can rank endpoints by the labels that they share with the caller. The plan
// does not know its callers, so it has a cluster for each set of values that an endpoint has.

// maxRanked bounds those sets for one cluster, since each costs a copy of its endpoints.
const maxRanked = 64

// callerKeys returns the labels, in order, for which a policy takes the value from the caller.
// Where a workload runs is for its node to say, if that does.
func (p *Planner) callerKeys(policy model.TrafficPolicy) (keys []string) {
	if policy.Outlier == nil || policy.Balancer == nil || policy.Balancer.Locality == nil || policy.Balancer.Locality.Disabled {
		return nil
	}
	for _, key := range policy.Balancer.Locality.FailoverLabels {
		isPlace := strings.HasPrefix(key, "topology.") || key == "kubernetes.io/hostname"
		if !strings.Contains(key, "=") && (!isPlace || p.nodeLabel(key) == "") {
			keys = append(keys, key)
		}
	}
	return keys
}

// rankingLabels returns those of a caller's labels that a policy ranks endpoints by.
func (p *Planner) rankingLabels(policy model.TrafficPolicy, labels model.Labels) (near model.Labels) {
	for _, key := range p.callerKeys(policy) {
		if value := labels[key]; value != "" {
			if near == nil {
				near = model.Labels{}
			}
			near[key] = value
		}
	}
	return near
}

// ranksOf returns what a caller can share with an endpoint of a cluster: the first key, the first two, and so on.
// It stops at one more than maxRanked.
func (p *Planner) ranksOf(recipe *clusterRecipe) (all []model.Labels) {
	keys := p.callerKeys(recipe.cluster.Policy)
	if len(keys) == 0 {
		return nil
	}
	for _, e := range recipe.places {
		shared := model.Labels{}
		for _, key := range keys {
			value := topologyLabel(key, e.Labels, e.locality, e.node)
			if value == "" {
				continue
			}
			if shared[key] = value; !hasLabels(all, shared) {
				if all = append(all, maps.Clone(shared)); len(all) > maxRanked {
					return all
				}
			}
		}
	}
	return all
}

func hasLabels(all []model.Labels, labels model.Labels) bool {
	return slices.ContainsFunc(all, func(other model.Labels) bool { return maps.Equal(other, labels) })
}

func (p *Planner) findRanked(recipe *clusterRecipe) {
	if recipe.ranked = p.ranksOf(recipe); len(recipe.ranked) > maxRanked {
		p.warnf(recipe.cluster.Origin, "the endpoints of %s differ in more than %d ways in the labels of failoverPriority, "+
			"so callers beyond those get no preference; rank by labels that many endpoints share", recipe.cluster.Service, maxRanked)
	}
}

// noteRanked records the callers for whom a cluster of a service would rank its endpoints otherwise.
func (v *view) noteRanked(recipe *clusterRecipe) {
	for _, labels := range recipe.ranked {
		v.note(model.Source{Labels: labels})
	}
}
