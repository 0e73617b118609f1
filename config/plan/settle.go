package plan

import (
	"cmp"
	"slices"

	"shunt/config/model"
)

// host is a name that a definition or a rule has. To settle it is to make its services afresh, so that all that has read it runs again.
type host struct {
	name                string
	definitions, routes []*Entry

	// offer makes its claims and its names for DNS, and list puts it into the tables of hosts.
	offer, list unit
	// watch follows its endpoints, and unanswered keeps wildcards from answering for it. Either may be nil.
	watch, unanswered *unit
	claims            []*claim
	names             []string
	listed            []listedHost
	// ruled has the ports on which it has HTTP rules and is no service, once for each set.
	ruled []ruledPort
	// uses is a hash of what Uses says of it.
	uses uint64

	unsettled, fresh, reused bool
}

func (p *Planner) host(name string) *host {
	h := p.hosts[name]
	if h == nil {
		h = &host{name: name}
		h.offer = unit{phase: offering, redo: func() { p.offer(h) }}
		h.list = unit{phase: listing, redo: func() { p.listHost(h) }}
		p.hosts[name] = h
	}
	return h
}

func (p *Planner) unsettle(name string) *host {
	h := p.host(name)
	if !h.unsettled {
		h.unsettled, p.unsettled = true, append(p.unsettled, h)
	}
	return h
}

func (p *Planner) fileService(e *Entry, d *model.Service, add bool) {
	h := p.unsettle(d.Name)
	if add {
		h.definitions = filed(h.definitions, e, true)
	}
	p.noteDoor(h, d)
	if !add {
		h.definitions = filed(h.definitions, e, false)
	}
	if d.AliasOf != "" {
		if p.unsettle(d.AliasOf); add {
			p.aliases.Add(d.AliasOf, e)
		} else {
			p.aliases.Remove(d.AliasOf, e)
		}
	}
	p.reserve(d, add)
}

// settle brings the services up to date with the entries, and reports whether there was anything to do.
func (p *Planner) settle() bool {
	var hosts []*host
	for len(p.unsettled) > 0 || p.mesh.isStale() {
		for _, h := range p.register() {
			if !h.fresh {
				h.fresh, hosts = true, append(hosts, h)
			}
		}
		p.reviseSecurity()
	}
	p.assignAddresses(hosts)
	for _, h := range hosts {
		for _, s := range p.services.byName[h.name] {
			s.covered = p.isCovered(s)
		}
		h.fresh = false
		p.watch(h)
		p.schedule(&h.offer)
		p.noteUses(h)
	}
	return len(hosts) > 0
}

// register makes the services of the unsettled hosts, of their aliases and of the hosts that they cover, and returns all those.
func (p *Planner) register() []*host {
	var definitions, routes []*Entry
	for i := 0; i < len(p.unsettled); i++ {
		h := p.unsettled[i]
		p.unsettleKin(h)
		p.retire(h)
		definitions, routes = append(definitions, h.definitions...), append(routes, h.routes...)
	}
	hosts := p.unsettled
	p.unsettled = nil
	for _, h := range hosts {
		h.unsettled = false
	}
	slices.SortFunc(definitions, func(a, b *Entry) int {
		return cmp.Or(definitionOf(a).Created.Compare(definitionOf(b).Created), a.Compare(b.Order))
	})
	p.services.addAll(definitions, p.opts.ClusterDomain)
	slices.SortFunc(routes, func(a, b *Entry) int { return a.Compare(b.Order) })
	for _, e := range routes {
		p.attachPortRoutes(e.Item.(*model.PortRoutes))
	}
	for _, h := range hosts {
		p.mesh.fileHost(h, p.services.byName[h.name], true)
	}
	return hosts
}

func definitionOf(e *Entry) *model.Service { return e.Item.(*model.Service) }

// isOneDefinition reports whether two services are hosts of one document. Their origins cannot tell
// alone, since a document that has moved keeps its line for a while, and a new one may be on that line.
func (p *Planner) isOneDefinition(a, b *model.Service) bool {
	position := func(d *model.Service) uint64 {
		for _, e := range p.hosts[d.Name].definitions {
			if e.Item == d && e.Group == d.Origin.File && e.Group != "" {
				return e.Major
			}
		}
		return 0
	}
	return a.Origin == b.Origin && position(a) == position(b)
}

func (p *Planner) unsettleKin(h *host) {
	for _, e := range h.definitions {
		if target := definitionOf(e).AliasOf; target != "" {
			p.unsettle(target)
		}
	}
	for e := range p.aliases.Get(h.name) {
		p.unsettle(definitionOf(e).Name)
	}
	if model.IsWildcard(h.name) && len(p.unsettled) < len(p.hosts) {
		for name, other := range p.hosts {
			if !other.unsettled && model.HostCovers(h.name, name) {
				p.unsettle(name)
			}
		}
	}
}

// retire drops a host's services and their clusters.
func (p *Planner) retire(h *host) {
	services := p.services.byName[h.name]
	for _, s := range services {
		for _, recipe := range s.clusters {
			p.dropCluster(recipe)
		}
	}
	p.mesh.fileHost(h, services, false)
	delete(p.services.byName, h.name)
	delete(p.services.aliasOf, h.name)
	if p.readers.Len() > 0 {
		p.touch(about(aboutHost, h.name))
		for pattern := range patternsOf(h.name) {
			p.touch(about(aboutHostsUnder, pattern))
		}
	}
}

// offer says what a host's services add to the frontends, to DNS and to the tables of hosts.
func (p *Planner) offer(h *host) {
	p.claimAddresses(h)
	p.answerNames(h)
	p.schedule(&h.list)
	for _, s := range p.services.byName[h.name] {
		p.lintLeftAlone(s)
	}
}

// forgetIfUnused lets go of a host that nothing has any longer. Its units have withdrawn what they had added.
func (p *Planner) forgetIfUnused(h *host) {
	if len(h.definitions)+len(h.routes)+len(p.sets.mesh[h.name])+len(p.policies.byHost[h.name]) == 0 {
		for _, u := range []*unit{&h.offer, &h.list, h.watch, h.unanswered} {
			p.drop(u)
		}
		delete(p.hosts, h.name)
	}
}
