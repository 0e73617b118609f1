package plan

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"shunt/config/model"
)

// applyLocality ranks or weighs endpoints by where they are, as seen from this node by a caller with some labels.
// Ranking needs outlier detection, without which nothing would ever fail over.
func (p *Planner) applyLocality(all []located, policy model.TrafficPolicy, near model.Labels) []located {
	settings, written := localityOf(policy)
	for _, d := range settings.Distribute {
		if !settings.Disabled && inLocality(d.From, p.locality) {
			return distribute(all, d.To)
		}
	}
	ranked := usesLocality(policy) && len(settings.Distribute) == 0
	if !ranked || !written {
		for i := range all {
			all[i].Priority = all[i].Priority*(model.MaxRemoteness+1) + all[i].remoteness
		}
	}
	if ranked {
		const distances = 5
		ranks := uint32(len(settings.FailoverLabels)+1) * distances
		for i := range all {
			e := &all[i]
			rank := p.labelDistance(e, settings.FailoverLabels, near) * distances
			if len(settings.FailoverLabels) == 0 || len(settings.Failover) > 0 {
				rank += distance(p.locality, e.locality, settings.Failover)
			}
			e.Priority = e.Priority*ranks + rank
		}
	}
	return all
}

func localityOf(policy model.TrafficPolicy) (settings model.LocalityPolicy, written bool) {
	if policy.Balancer == nil || policy.Balancer.Locality == nil {
		return settings, false
	}
	return *policy.Balancer.Locality, true
}

// usesLocality reports whether a policy treats endpoints by where they are.
func usesLocality(policy model.TrafficPolicy) bool {
	settings, _ := localityOf(policy)
	return !settings.Disabled && (len(settings.Distribute) > 0 || policy.Outlier != nil)
}

// distance is 0 for the node's own subzone, then rises through its zone,
// its region and the region it fails over to, up to 4.
func distance(node, endpoint model.Locality, failover map[string]string) uint32 {
	switch next, ok := failover[node.Region]; {
	case node == model.Locality{}, node == endpoint:
		return 0
	case node.Region == endpoint.Region && node.Zone == endpoint.Zone:
		return 1
	case node.Region == endpoint.Region:
		return 2
	case !ok || next == endpoint.Region:
		return 3
	}
	return 4
}

// labelDistance counts the labels from the first one that the endpoint does not share with the caller, or else its node.
func (p *Planner) labelDistance(e *located, labels []string, near model.Labels) uint32 {
	for i, entry := range labels {
		key, want, given := strings.Cut(entry, "=")
		if !given {
			want = cmp.Or(near[key], p.nodeLabel(key))
		}
		if topologyLabel(key, e.Labels, e.locality, e.node) != want {
			return uint32(len(labels) - i)
		}
	}
	return 0
}

func (p *Planner) nodeLabel(key string) string {
	p.nodeKeys = appendNew(p.nodeKeys, key)
	return topologyLabel(key, p.nodeLabels, p.locality, p.nodeName)
}

// topologyLabel reads a label, for which a place can stand in.
func topologyLabel(key string, labels model.Labels, at model.Locality, node string) string {
	switch key {
	case "topology.kubernetes.io/region":
		return cmp.Or(labels[key], at.Region)
	case "topology.kubernetes.io/zone":
		return cmp.Or(labels[key], at.Zone)
	case "topology.istio.io/subzone":
		return cmp.Or(labels[key], at.Subzone)
	case "kubernetes.io/hostname":
		return cmp.Or(labels[key], node)
	}
	return labels[key]
}

// selects reports whether an endpoint has some labels, its place counted among them.
func selects(labels model.Labels, e *model.Endpoint) bool {
	for key, want := range labels {
		if _, has := e.Labels[key]; topologyLabel(key, e.Labels, e.Locality, e.Node) != want || want == "" && !has {
			return false
		}
	}
	return true
}

// distribute shares each locality's weight among its endpoints, and drops those in no listed locality.
func distribute(all []located, shares map[string]uint32) []located {
	const precision = 1000
	// Longest first, so that an endpoint counts in its most specific pattern.
	patterns := slices.SortedFunc(maps.Keys(shares), func(a, b string) int {
		return cmp.Or(cmp.Compare(len(b), len(a)), cmp.Compare(a, b))
	})
	home := func(e located) int {
		return slices.IndexFunc(patterns, func(pattern string) bool { return inLocality(pattern, e.locality) })
	}
	all = slices.DeleteFunc(all, func(e located) bool { i := home(e); return i < 0 || shares[patterns[i]] == 0 })
	totals := make([]uint64, len(patterns))
	for _, e := range all {
		totals[home(e)] += uint64(e.Weight)
	}
	for i, e := range all {
		at := home(e)
		all[i].Weight = uint32(max(1, uint64(shares[patterns[at]])*precision*uint64(e.Weight)/totals[at]))
	}
	return all
}

// inLocality matches a pattern such as "us-east/a/*". Parts that it leaves out match anything.
func inLocality(pattern string, at model.Locality) bool {
	actual := []string{at.Region, at.Zone, at.Subzone}
	for i, part := range strings.SplitN(pattern, "/", len(actual)) {
		if part != "*" && part != "" && part != actual[i] {
			return false
		}
	}
	return true
}
