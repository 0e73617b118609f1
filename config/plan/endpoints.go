package plan

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"

	"shunt/config/model"
)

// located is an endpoint whose priority and weight may still depend on where it is.
type located struct {
	Endpoint
	locality   model.Locality
	node       string
	remoteness uint32
}

func (c *Cluster) listsEndpoints() bool {
	return c.Refusal == "" && c.Algorithm != model.OriginalDestination
}

// endpoints lists a cluster's backends: those with an address, and those with a name.
func (p *Planner) endpoints(s *service, recipe *clusterRecipe) (static, lookups []Endpoint) {
	c := recipe.cluster
	if !c.listsEndpoints() {
		return nil, nil
	}
	all := p.scratch[:0]
	add := func(part *model.Service, e *model.Endpoint, port model.Port, key string) {
		number, listed := e.Ports[key]
		if !listed && e.OnlyListedPorts || !selects(recipe.selectors[0], e) || !selects(recipe.selectors[1], e) {
			return
		}
		address := netip.AddrPortFrom(e.Address.Unmap(), cmp.Or(number, e.Port, port.TargetPort, port.Number))
		all = append(all, located{Endpoint{address, e.Hostname, max(e.Weight, 1), e.Priority, e.Labels, p.listedPeer(part, e)}, e.Locality, e.Node, e.Remoteness})
	}
	for _, part := range s.parts {
		port, ok := partPort(part, recipe.port.Port)
		if !ok {
			continue
		}
		for e := range part.AllEndpoints() {
			add(part, e, port, port.Name)
		}
		for _, instance := range p.selected(part) {
			if _, named := instance.Ports[port.TargetName]; named && port.TargetName != "" {
				add(part, &instance.Endpoint, port, port.TargetName)
			} else if !instance.Pod {
				add(part, &instance.Endpoint, port, port.Name)
			} else if port.TargetName == "" { // A pod's own names count only where the service asks for one.
				nameless := instance.Endpoint
				nameless.Ports = nil
				add(part, &nameless, port, "")
			}
		}
	}
	p.scratch = all
	defer clear(all)
	all = p.applyLocality(distinct(all), c.Policy, recipe.near)
	if len(p.callerKeys(c.Policy)) > 0 {
		recipe.places = slices.Clone(all)
	}
	slices.SortStableFunc(all, func(a, b located) int { return cmp.Compare(a.Priority, b.Priority) })

	tier, static := uint32(0), p.listed[:0]
	for i, e := range all {
		if i > 0 && e.Priority != all[i-1].Priority {
			tier++
		}
		if e.Priority = tier; e.Address.Addr().IsValid() {
			static = append(static, e.Endpoint)
		} else {
			lookups = append(lookups, e.Endpoint)
		}
	}
	if p.listed = static; len(static) == 0 {
		return nil, lookups
	}
	defer clear(static)
	// Ports often lead to one target port, and callers with different policies to the same endpoints.
	for _, other := range s.clusters[:min(len(s.clusters), mostCompared)] {
		if known := other.cluster.Endpoints; len(known) == len(static) && known[0].Address == static[0].Address && reflect.DeepEqual(known, static) {
			return known, lookups
		}
	}
	return slices.Clip(slices.Clone(static)), lookups
}

// mostCompared bounds the clusters of a service in which a list of endpoints is sought.
const mostCompared = 8

// distinct sorts endpoints by address, and keeps the most preferred of those that share one.
func distinct(all []located) []located {
	compare := func(a, b located) int {
		return cmp.Or(a.Address.Compare(b.Address), cmp.Compare(a.Hostname, b.Hostname))
	}
	slices.SortStableFunc(all, func(a, b located) int {
		return cmp.Or(compare(a, b), cmp.Compare(a.Priority, b.Priority), cmp.Compare(a.remoteness, b.remoteness))
	})
	return slices.CompactFunc(all, func(a, b located) bool { return compare(a, b) == 0 })
}
