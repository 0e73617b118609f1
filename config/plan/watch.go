package plan

import (
	"maps"
	"reflect"
	"slices"
	"strings"

	"shunt/config/model"
)

// Endpoints change far more often than rules, and few rules depend on them. So a change of them only lists the
// endpoints of a host's clusters again, and settles the host if that shows that its rules would differ.

// SetEndpoints takes a definition that differs from a planned one in its
// Endpoints and ListsPods alone, and returns the clusters that changed. It
// reports false if the change needs a new plan.
func (p *Planner) SetEndpoints(definition *model.Service) ([]*Cluster, bool) {
	s := p.services.find(definition.Name, definition.Namespace)
	if s == nil || definition.Headless && (p.opts.AssignAddresses || p.isCaptured(s)) {
		return nil, false
	}
	h := p.hosts[s.Name]
	i := slices.IndexFunc(h.definitions, func(e *Entry) bool { return definitionOf(e).Origin == definition.Origin })
	if i < 0 || !p.replacePart(h, h.definitions[i], &Entry{h.definitions[i].Order, definition}) {
		return nil, false
	}
	changed := p.refreshDue()
	return changed, !h.unsettled
}

// SwapPods replaces pods of one namespace that the model had, and returns the clusters that changed.
func (p *Planner) SwapPods(_ string, removed, added []*model.Instance) []*Cluster {
	p.ReplacePods(removed, added)
	p.movePeers()
	return p.refreshDue()
}

// ReplacePods takes pods out and puts others in, for the next revision. They have no order, and so need no entries.
func (p *Planner) ReplacePods(removed, added []*model.Instance) {
	// In this order, since one may have come and gone.
	for _, instance := range added {
		p.fileInstance(instance, true)
	}
	for _, instance := range removed {
		p.fileInstance(instance, false)
	}
}

func (p *Planner) refreshDue() (changed []*Cluster) {
	before := p.clusters.Done()
	p.runPhase(watching)
	Changes(before, p.clusters.Done(), func(_ ClusterID, _, c *Cluster) { changed = append(changed, c) })
	return changed
}

func (p *Planner) replaceEndpoints(old, next *Entry) {
	// The endpoints of a headless service are its addresses, and what its names mean.
	if d := definitionOf(next); d.Headless || d.AliasOf != "" || old.Order != next.Order || !p.replacePart(p.host(d.Name), old, next) {
		p.file(old, false)
		p.file(next, true)
	}
}

// replacePart reports false if no service has been made of the old definition.
func (p *Planner) replacePart(h *host, old, next *Entry) bool {
	was, d := definitionOf(old), definitionOf(next)
	s := p.services.find(was.Name, was.Namespace)
	if s == nil || !slices.Contains(s.parts, was) {
		return false
	}
	for _, port := range s.ports {
		if port.part == was {
			port.part = d
		}
	}
	s.parts[slices.Index(s.parts, was)], h.definitions[slices.Index(h.definitions, old)] = d, next
	if s.Service = s.parts[0]; was.ListsPods != d.ListsPods {
		p.noteUses(h)
	}
	p.schedule(p.watchOf(h))
	return true
}

// label is one of an instance, or of a selector.
type label struct{ namespace, key, value string }

func (p *Planner) watchOf(h *host) *unit {
	if h.watch == nil {
		h.watch = &unit{phase: watching, redo: func() {
			if !h.unsettled {
				p.readInstances(h)
				p.refresh(h)
			}
		}}
	}
	return h.watch
}

// watch has the endpoints of a host that has just been settled follow its instances.
func (p *Planner) watch(h *host) {
	selects := func(e *Entry) bool { return len(definitionOf(e).Selector) > 0 }
	if p.drop(h.watch); len(h.definitions) > 0 && (p.mesh != nil || slices.ContainsFunc(h.definitions, selects)) {
		p.record(p.watchOf(h), func() { p.readInstances(h) })
	}
}

func (p *Planner) readInstances(h *host) {
	for _, e := range h.definitions {
		d := definitionOf(e)
		if len(d.Selector) > 0 {
			p.read(about(aboutLabel, selectorLabel(d)))
		}
		if p.mesh == nil {
			continue
		}
		for e := range d.AllEndpoints() {
			if len(d.Selector) == 0 && d.ListsPods || e.ServiceAccount != "" && (len(d.Selector) == 0 || !d.Selector.Selects(e.Labels)) {
				p.read(about(aboutPodAt, e.Address))
			}
		}
	}
}

// selectorLabel returns the label of a selector that fewest others are likely to have: the one that is most like the service's name.
func selectorLabel(d *model.Service) label {
	best, likeness := label{namespace: d.Namespace}, -1
	for key, value := range d.Selector {
		if own := count(strings.Contains(d.Name, value)) * len(value); own > likeness || own == likeness && key < best.key {
			best.key, best.value, likeness = key, value, own
		}
	}
	return best
}

func (p *Planner) fileInstance(instance *model.Instance, add bool) {
	if add {
		p.addInstance(instance)
	} else {
		p.removeInstance(instance)
	}
	p.mesh.notePod(instance, add)
	p.touchInstance(instance)
}

// touchInstance schedules the watches of the hosts that may select an instance.
func (p *Planner) touchInstance(instance *model.Instance) {
	if p.readers.Len() > 0 {
		for key, value := range instance.Labels {
			p.touch(about(aboutLabel, label{instance.Namespace, key, value}))
		}
	}
}

func (p *Planner) refresh(h *host) {
	outgrown := false
	for _, s := range p.services.byName[h.name] {
		for _, recipe := range s.clusters {
			c := *recipe.cluster
			c.Endpoints, c.Lookups = p.endpoints(s, recipe)
			if !reflect.DeepEqual(c.Endpoints, recipe.cluster.Endpoints) || !reflect.DeepEqual(c.Lookups, recipe.cluster.Lookups) {
				recipe.cluster = &c
				p.clusters.Set(c.ID, &c)
			}
			outgrown = outgrown || !slices.EqualFunc(p.ranksOf(recipe), recipe.ranked, maps.Equal) || (c.Tunnel != nil) != recipe.tunnel.isUsedBy(&c)
		}
		outgrown = outgrown || s.covered != p.isCovered(s)
	}
	if p.recheckSharing(h); outgrown {
		p.unsettle(h.name)
	}
}
