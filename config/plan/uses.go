package plan

import (
	"slices"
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

// Uses returns the definitions that have clusters in the plan.
func (p *Planner) Uses() (uses []Use) {
	for _, s := range p.services.all {
		var use Use
		listed := false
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
		for _, use.Service = range s.parts {
			if listed || p.mayListCovered(use.Service) {
				uses = append(uses, use)
			}
		}
	}
	return uses
}

// SetNodeLabels takes new labels of this node. It reports false if they need a new plan.
func (p *Planner) SetNodeLabels(labels model.Labels) bool {
	before := p.nodeLabels
	p.nodeLabels = labels
	return !slices.ContainsFunc(p.nodeKeys, func(key string) bool { return before[key] != labels[key] })
}
