package plan

import (
	"cmp"
	"net/netip"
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
	var all []located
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
		for i := range part.Endpoints {
			add(part, &part.Endpoints[i], port, port.Name)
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
	all = p.applyLocality(distinct(all), c.Policy, recipe.near)
	if len(p.callerKeys(c.Policy)) > 0 {
		recipe.places = all
	}
	slices.SortStableFunc(all, func(a, b located) int { return cmp.Compare(a.Priority, b.Priority) })

	tier := uint32(0)
	for i, e := range all {
		if i > 0 && e.Priority != all[i-1].Priority {
			tier++
		}
		if e.Priority = tier; e.Address.Addr().IsValid() {
			static = append(slices.Grow(static, len(all)-i), e.Endpoint)
		} else {
			lookups = append(lookups, e.Endpoint)
		}
	}
	return slices.Clip(static), lookups
}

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
