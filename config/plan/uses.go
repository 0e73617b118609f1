package plan

import (
	"hash/maphash"
	"strings"

	"shunt/config/model"
)

// Use is what a plan reads of a definition's endpoints, beside their addresses.
type Use struct {
	*model.Service
	// Labels and Places say that it tells them apart by their labels, and by where they are.
	Labels, Places bool
	// Accounts says that it checks their identities, whether or not a policy selects them.
	Accounts bool
}

// Uses returns the definitions that have clusters in the plan, in no order.
func (p *Planner) Uses() (uses []Use) {
	for _, services := range p.services.byName {
		for _, s := range services {
			use, listed := s.use()
			for _, use.Service = range s.parts {
				if listed || p.mayListCovered(use.Service) {
					uses = append(uses, use)
				}
			}
		}
	}
	return uses
}

// use reports false if no cluster lists the service's endpoints.
func (s *service) use() (use Use, listed bool) {
	for _, recipe := range s.clusters {
		checks := recipe.tunnel != nil && recipe.tunnel.Always && !recipe.tunnel.OnlyNames
		if !recipe.cluster.listsEndpoints() && !checks {
			continue
		}
		listed, use.Accounts = true, use.Accounts || checks
		for _, selector := range recipe.selectors {
			for key := range selector {
				use.Labels, use.Places = true, use.Places || strings.HasPrefix(key, "topology.")
			}
		}
		if usesLocality(recipe.cluster.Policy) {
			use.Labels, use.Places = true, true // A label can say where its endpoint is.
		}
	}
	return use, listed
}

// TakeNewUses reports whether Uses or CoveredPods may differ from what they were at the last call.
func (p *Planner) TakeNewUses() (differ bool) {
	differ, p.newUses = p.newUses, false
	return differ
}

// noteUses has a host looked at once the units have run.
func (p *Planner) noteUses(h *host) {
	if !h.reused {
		h.reused, p.reused = true, append(p.reused, h)
	}
}

func (p *Planner) compareUses() {
	type summary struct {
		Use
		listed, listsPods   bool
		namespace, selector string
	}
	for _, h := range p.reused {
		var sum uint64
		for _, s := range p.services.byName[h.name] {
			use, listed := s.use()
			for _, d := range s.parts {
				if listed || p.mesh != nil && listsAnyPod(d) {
					sum += maphash.Comparable(hashSeed, summary{use, listed, d.ListsPods, d.Namespace, d.Selector.String()})
				}
			}
		}
		// Its needs also depend on whether one of its definitions is a cluster's.
		for i := 0; sum != 0 && i < len(h.definitions); i++ {
			d := definitionOf(h.definitions[i])
			sum += maphash.String(hashSeed, d.Origin.File) + uint64(h.definitions[i].Rank) + uint64(count(d.Carried))
		}
		h.uses, h.reused, p.newUses = sum, false, p.newUses || sum != h.uses
		p.forgetIfUnused(h)
	}
	p.reused = nil
}
