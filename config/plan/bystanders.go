package plan

import (
	"net/netip"
	"slices"

	"shunt/config/model"
)

// A bystander is a service that is not steered and that no rule refers to. All that a plan has
// of one is its names, and its addresses where a range must spare them. So it can come, change and go without a new plan.

// SwapBystander replaces a definition, where either side may be nil, and returns the names whose meanings changed.
// One with no meaning is gone. It reports false if the change needs a new plan. TakeSpared has what it does to the frontends.
func (p *Planner) SwapBystander(old, next *model.Service) (map[string][]Name, bool) {
	changed := map[string][]Name{}
	for i, definition := range []*model.Service{old, next} {
		if definition == nil {
			continue
		}
		root := rootOf(definition)
		before := p.services.family(root)
		after := slices.DeleteFunc(slices.Clone(before), func(d *model.Service) bool { return d.Name == definition.Name })
		if removing := i == 0; !removing {
			if p.services.byName[definition.Name] != nil || p.services.aliasOf[definition.Name] != "" {
				return nil, false
			}
			after = append(after, definition)
		}
		if !p.areBystanders(root, before) || !p.areBystanders(root, after) || !p.replaceFamily(root, before, after, changed) {
			return nil, false
		}
		if !p.respare(definition, i > 0) {
			return nil, false
		}
	}
	return changed, true
}

// IsBystander reports whether the service of a planned definition is one.
func (p *Planner) IsBystander(definition *model.Service) bool {
	root := rootOf(definition)
	return p.areBystanders(root, p.services.family(root))
}

// rootOf returns the name that a definition has in common with its aliases.
func rootOf(definition *model.Service) string {
	if definition.AliasOf != "" {
		return definition.AliasOf
	}
	return definition.Name
}

// family returns the definitions of a name, and the aliases that stand for it.
func (r *registry) family(root string) (all []*model.Service) {
	for _, s := range r.byName[root] {
		all = append(all, s.parts...)
	}
	return append(all, r.aliases[root]...)
}

func (p *Planner) areBystanders(root string, family []*model.Service) bool {
	if p.isReferredTo(root) {
		return false
	}
	names := map[string]bool{}
	for _, d := range family {
		chained := d.AliasOf != "" && (d.Name == root || p.services.aliasOf[root] != "" || p.services.aliases[d.Name] != nil)
		ambiguous := names[d.Name] || len(p.services.byName[d.Name]) > 1 || d.AliasOf != "" && p.services.defines(d.Name)
		if names[d.Name] = true; chained || ambiguous || p.isReferredTo(d.Name) || p.isUnderWildcard(d.Name) || !p.isInert(d) {
			return false
		}
	}
	return true
}

func (p *Planner) isReferredTo(name string) bool {
	return p.services.asked[name] || p.services.asked["*"] || p.isRuled(name)
}

// isInert reports whether a definition, while no rule names it, leaves the steered frontends and the assigned addresses as they are.
func (p *Planner) isInert(d *model.Service) bool {
	switch {
	case d.Capture == model.CaptureAlways, d.Capture == model.CaptureInKernel && !d.Headless:
		return false
	case len(d.Aliases)+len(d.LocalAliases) > 0, model.IsWildcard(d.Name), p.declaresPorts(d), p.mayListCovered(d), p.needsCapture(d):
		return false
	case len(d.Addresses) == 0:
		return d.Headless || d.AliasOf != ""
	case d.AliasOf != "": // Its addresses count only while its target does not exist.
		return false
	}
	reserved := func(prefix netip.Prefix) bool {
		for _, addr := range p.plan.Assigned {
			if addr == prefix.Addr() {
				return true
			}
		}
		return !prefix.IsSingleIP() || AssignedRange().Overlaps(prefix)
	}
	return !slices.ContainsFunc(d.Addresses, reserved)
}

// replaceFamily also adds the names that change. It reports false if one of them is another service's too.
func (p *Planner) replaceFamily(root string, before, after []*model.Service, changed map[string][]Name) bool {
	alone := func(family []*model.Service) *Planner {
		small := &Planner{opts: p.opts, plan: &Plan{}, services: newRegistry(family, p.opts.ClusterDomain)}
		small.buildNames()
		return small
	}
	set := func(host string, meanings []Name) {
		if p.renamed[host], changed[host] = meanings, meanings; len(meanings)+len(p.plan.Names[host]) == 0 {
			delete(p.renamed, host)
		}
	}
	for host := range alone(before).plan.Names {
		set(host, those(p.meanings(host), func(name Name) bool { return name.Service != root }))
	}
	next := alone(after)
	for host, meanings := range next.plan.Names {
		others := p.meanings(host)
		if slices.ContainsFunc(others, func(other Name) bool { return seenTogether(other.VisibleTo, meanings[0].VisibleTo) }) {
			return false
		}
		set(host, slices.Concat(others, meanings))
	}

	r := &p.services
	for _, d := range before {
		for _, s := range r.byName[d.Name] {
			delete(r.selectingPods[s.Namespace], s)
		}
		delete(r.byName, d.Name)
		delete(r.aliasOf, d.Name)
	}
	for _, d := range after {
		if own := next.services.byName[d.Name]; own != nil {
			r.byName[d.Name] = own
			p.watchForCover(d)
		} else {
			r.aliasOf[d.Name] = root
		}
	}
	if r.aliases[root] = next.services.aliases[root]; r.aliases[root] == nil {
		delete(r.aliases, root)
	}
	return true
}

func (p *Planner) meanings(host string) []Name {
	if meanings, ok := p.renamed[host]; ok {
		return meanings
	}
	return p.plan.Names[host]
}

// isUnderWildcard reports whether a wildcard answers for a name that nothing else does.
func (p *Planner) isUnderWildcard(name string) bool {
	for meanings := range hostIndex[Name](p.plan.Names).covering(name) {
		if slices.ContainsFunc(meanings, func(meaning Name) bool { return model.IsWildcard(meaning.Service) }) {
			return true
		}
	}
	return false
}

func seenTogether(a, b model.Visibility) bool {
	return !a.Private || !b.Private || slices.ContainsFunc(a.Namespaces, b.Includes)
}
