package plan

import (
	"cmp"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"shunt/config/model"
)

// Item is a pointer to an element of one of the lists of a model.Config that a plan reads, to Extras, or to a Reminder.
type Item any

// Reminder is an address that is kept among a plan's Assigned for someone else.
type Reminder struct {
	Name    string
	Address netip.Addr
}

// Order is an item's place in its list, which settles ties. No two have the same.
type Order struct {
	Group string
	Major uint64
	Minor uint32
	Rank  uint8
}

// Compare goes by Rank, Group, Major and Minor.
func (o Order) Compare(other Order) int {
	return cmp.Or(cmp.Compare(o.Rank, other.Rank), cmp.Compare(o.Group, other.Group), cmp.Compare(o.Major, other.Major), cmp.Compare(o.Minor, other.Minor))
}

// Entry is an item with its place. It must not change once a Planner has it.
type Entry struct {
	Order
	Item Item
}

// Items calls visit for those of a model, each list in its order.
func Items(cfg *model.Config, visit func(Item)) {
	each(cfg.Services, visit)
	each(cfg.Instances, visit)
	each(cfg.RouteSets, visit)
	each(cfg.PortRoutes, visit)
	each(cfg.Policies, visit)
	each(cfg.Gateways, visit)
	each(cfg.Listeners, visit)
	each(cfg.UDPListeners, visit)
	each(cfg.Secrets, visit)
	each(cfg.PeerPolicies, visit)
	each(cfg.AccessPolicies, visit)
	each(cfg.TokenPolicies, visit)
	if len(cfg.Workloads)+len(cfg.RuntimeTrees)+len(cfg.RateLimits) > 0 || cfg.Runtime != nil {
		visit(&Extras{cfg.Workloads, cfg.Runtime, cfg.RuntimeTrees, cfg.RateLimits})
	}
}

func each[T any](list []*T, visit func(Item)) {
	for _, item := range list {
		visit(item)
	}
}

// SameButEndpoints reports whether two items are services that differ at most in their Endpoints, Replicas and ListsPods.
func SameButEndpoints(old, next Item) bool {
	a, isService := old.(*model.Service)
	b, isToo := next.(*model.Service)
	if !isService || !isToo {
		return false
	}
	same := *a
	same.Endpoints, same.Replicas, same.ListsPods = b.Endpoints, b.Replicas, b.ListsPods
	return reflect.DeepEqual(&same, b)
}

// Replace takes an entry out and puts another in, for the next revision. Either may be nil.
func (p *Planner) Replace(old, next *Entry) {
	if old != nil && next != nil && SameButEndpoints(old.Item, next.Item) {
		p.replaceEndpoints(old, next)
		return
	}
	if old != nil {
		p.file(old, false)
	}
	if next != nil {
		p.file(next, true)
	}
}

// file adds an entry to the indexes or takes it out, and touches what it bears on.
func (p *Planner) file(e *Entry, add bool) {
	switch item := e.Item.(type) {
	case *model.Service:
		p.fileService(e, item, add)
	case *model.Instance:
		p.fileInstance(item, add)
	case *model.RouteSet:
		p.fileRule(e, add, func() { p.fileRouteSet(item, add) })
	case *model.Policy:
		p.fileRule(e, add, func() { p.filePolicy(item, add) })
	case *model.PortRoutes:
		h := p.unsettle(item.Hosts[0])
		p.fileRule(e, add, func() { h.routes = filed(h.routes, e, add) })
	case *model.Gateway:
		p.fileGateway(e, item, add)
	case *model.Listener:
		p.fileRule(e, add, func() { p.fileListener(e, item, add) })
	case *model.UDPListener:
		p.udpListeners = filed(p.udpListeners, e, add)
		p.schedule(&p.udp)
	case *model.Secret:
		name := item.Namespace + "/" + item.Name
		if p.touch(about(aboutSecret, name)); add {
			p.secrets[name] = item
		} else if p.secrets[name] == item {
			delete(p.secrets, name)
		}
	case *model.PeerPolicy, *model.AccessPolicy, *model.TokenPolicy:
		if p.mesh != nil {
			p.fileRule(e, add, func() { p.fileSecurity(e, add) })
		}
	case *Extras:
		p.extras = filed(p.extras, e, add)
		p.joinExtras()
	case *Reminder:
		if add {
			p.assigned.Set(item.Name, item.Address)
		} else if p.assigned.Get(item.Name) == item.Address {
			p.assigned.Delete(item.Name)
		}
	}
}

// filed returns a list of entries, which is in order, with or without one.
func filed(list []*Entry, e *Entry, add bool) []*Entry {
	return sorted(list, e, add, func(a, b *Entry) int { return a.Compare(b.Order) })
}

// sorted returns a sorted list with or without an element. An empty one is nil.
func sorted[T comparable](list []T, element T, add bool, compare func(a, b T) int) []T {
	at, _ := slices.BinarySearchFunc(list, element, compare)
	i := at
	for i < len(list) && list[i] != element && compare(list[i], element) == 0 {
		i++
	}
	switch has := i < len(list) && list[i] == element; {
	case add && !has:
		return slices.Insert(list, i, element)
	case add || !has:
		return list
	case len(list) == 1:
		return nil
	}
	return slices.Delete(list, i, i+1)
}

// setOrDelete keeps empty lists out of an index.
func setOrDelete[K comparable, V any](index map[K][]V, key K, list []V) {
	if index[key] = list; len(list) == 0 {
		delete(index, key)
	}
}

// rule is an entry with the unit that checks it.
type rule struct {
	*Entry
	unit
	// ruled is what a RouteSet has added to hosts that are no service.
	ruled []ruledHost
}

// fileRule keeps the entry's order at hand while index runs.
func (p *Planner) fileRule(e *Entry, add bool, index func()) {
	if add {
		r := &rule{Entry: e}
		r.unit, p.rules[e.Item] = unit{phase: ruling, redo: func() { p.lint(r) }}, r
		p.schedule(&r.unit)
		index()
	} else if r := p.rules[e.Item]; r != nil {
		index()
		p.forgetRuleHosts(r)
		p.drop(&r.unit)
		delete(p.rules, e.Item)
	}
}

// inOrder compares two rules by their places.
func (p *Planner) inOrder(a, b Item) int { return p.rules[a].Compare(p.rules[b].Order) }

func (p *Planner) joinExtras() {
	var all Extras
	for _, e := range p.extras {
		own := e.Item.(*Extras)
		all.Workloads, all.RuntimeTrees = append(all.Workloads, own.Workloads...), append(all.RuntimeTrees, own.RuntimeTrees...)
		if all.RateLimits = append(all.RateLimits, own.RateLimits...); own.Runtime != nil && all.Runtime == nil {
			all.Runtime = map[string]int64{}
		}
		maps.Copy(all.Runtime, own.Runtime)
	}
	p.editCommon().Extras = all
}
