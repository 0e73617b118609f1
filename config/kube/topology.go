package kube

import (
	"cmp"
	"maps"
	"slices"

	"shunt/config/model"
)

const (
	zoneLabel = "topology.kubernetes.io/zone"

	// What adds to an endpoint's Remoteness.
	otherNode, otherZone = 1, 2
)

// hints name the nodes and the zones whose traffic an endpoint is meant for.
type hints struct{ nodes, zones []string }

func (h *hints) equal(other *hints) bool {
	return h == other || h != nil && other != nil && slices.Equal(h.nodes, other.nodes) && slices.Equal(h.zones, other.zones)
}

// hintGroup is the endpoints that kube-proxy judges together: those of one port and address family.
type hintGroup struct {
	port string
	ipv6 bool
}

// hintTally sums up the hints of a group's ready endpoints.
type hintTally struct{ lacksNode, lacksZone, forThisNode, forThisZone bool }

// topology ranks a Service's endpoints as this node sees them.
type topology struct {
	node, zone string
	// tallies is nil if nothing has written hints, or could have. The Service's own preference then holds.
	tallies map[hintGroup]hintTally
}

// groups yields those that an endpoint is in.
func (e *endpoint) groups(yield func(hintGroup) bool) {
	if len(e.ports) == 0 {
		yield(hintGroup{ipv6: e.address.Is6()})
	}
	for port := range e.ports {
		if !yield(hintGroup{port, e.address.Is6()}) {
			return
		}
	}
}

func (x *Index) topologyOf(own []*slice) topology {
	t := topology{node: x.nodeName, zone: x.nodes[x.nodeName].hintZone()}
	if !slices.ContainsFunc(own, func(s *slice) bool { return s.hinted }) {
		if slices.ContainsFunc(own, func(s *slice) bool { return s.controlled }) {
			t.tallies = map[hintGroup]hintTally{}
		}
		return t
	}
	t.tallies = map[hintGroup]hintTally{}
	for _, s := range own {
		for i := range s.endpoints {
			e := &s.endpoints[i]
			if e.draining || s.legacy {
				continue
			}
			h := cmp.Or(e.hints, new(hints))
			for group := range e.groups {
				was := t.tallies[group]
				t.tallies[group] = hintTally{
					lacksNode: was.lacksNode || len(h.nodes) == 0, forThisNode: was.forThisNode || slices.Contains(h.nodes, t.node),
					lacksZone: was.lacksZone || len(h.zones) == 0, forThisZone: was.forThisZone || slices.Contains(h.zones, t.zone),
				}
			}
		}
	}
	return t
}

// remoteness is 0 for the endpoints that kube-proxy would use. Hints of a kind
// count only if every ready endpoint has one, and one of them is for here.
func (t topology) remoteness(e *endpoint, group hintGroup) (remoteness uint32) {
	if e.draining || e.hints == nil {
		return 0
	}
	tally := t.tallies[group]
	if tally.forThisNode && !tally.lacksNode {
		if slices.Contains(e.hints.nodes, t.node) {
			return 0
		}
		remoteness += otherNode
	}
	if tally.forThisZone && !tally.lacksZone && !slices.Contains(e.hints.zones, t.zone) {
		remoteness += otherZone
	}
	return remoteness
}

// appendHinted adds an endpoint: once, or once for each port if they rank it differently.
func (t topology) appendHinted(all []model.Endpoint, result model.Endpoint, e *endpoint) []model.Endpoint {
	least, most := ^uint32(0), uint32(0)
	for group := range e.groups {
		r := t.remoteness(e, group)
		least, most = min(least, r), max(most, r)
	}
	if result.Remoteness = most; least == most {
		return append(all, result)
	}
	for _, port := range slices.Sorted(maps.Keys(e.ports)) {
		result.Ports, result.Remoteness = map[string]uint16{port: e.ports[port]}, t.remoteness(e, hintGroup{port, e.address.Is6()})
		all = append(all, result)
	}
	return all
}

// preferred is the remoteness that a Service's trafficDistribution gives an endpoint.
func (x *Index) preferred(s *service, e *model.Endpoint) (remoteness uint32) {
	if s.reach == preferNode && x.isElsewhere(e.Node) {
		remoteness += otherNode
	}
	if zone := x.nodes[x.nodeName].locality().Zone; s.reach != reachAll && zone != "" && zone != e.Locality.Zone {
		remoteness += otherZone
	}
	return remoteness
}

func (x *Index) isElsewhere(node string) bool { return x.nodeName != "" && node != x.nodeName }
