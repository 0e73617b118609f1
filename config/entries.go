package config

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"sort"
	"strings"

	"shunt/config/consul"
	"shunt/config/internal/dialect"
	"shunt/config/model"
	"shunt/config/plan"
)

// withdraw takes a group's entries back. Those that it or another makes again are kept, and the rest are gone.
func (l *linker) withdraw(g *group, withdrawn map[plan.Order]*plan.Entry) {
	for _, e := range g.entries {
		withdrawn[e.Order] = e
	}
	for _, t := range g.asks {
		l.askers.Remove(t, g)
	}
	l.newNeeds = l.newNeeds || g.notes.wants()
	g.entries, g.asks, g.notes = nil, nil, nil
	delete(l.noted, g)
	delete(l.failed, g)
}

func (n *groupNotes) wants() bool {
	return n != nil && (len(n.wanted.Secrets)+len(n.wanted.ConfigMaps)+len(n.copied) > 0 || n.wanted.Namespaces)
}

func (g *group) reader() readerID { return g.objects[0].reader }

// link runs a group's reader until that has been given all that it asks for.
func (l *linker) link(g *group, withdrawn map[plan.Order]*plan.Entry) {
	id, opts := g.reader(), l.opts
	r := &l.readers[id]
	opts.Facts = r.facts
	objects := make([]dialect.Object, 0, len(r.common)+len(g.objects))
	for _, o := range slices.Concat(r.common, g.objects) {
		objects = append(objects, o.Object)
	}
	given, cfg := &l.models[0], &l.models[1]
	defer clear(l.models[:])
	var diags model.Diagnostics
	var reminders map[string]netip.Addr
	for again := true; again; again = l.supply(g, cfg, given) {
		*cfg, diags = *given, nil
		cfg.Services = slices.Clone(cfg.Services) // A reader may insert.
		switch l.linked += uint64(len(objects)); id {
		case kubeReader:
			l.kube.Add(objects[0], cfg)
		case consulReader:
			reminders = consul.Relink(opts.Remembered, objects, opts, cfg, &diags)
		default:
			readers[id].link(objects, opts, cfg, &diags)
		}
	}
	for _, t := range g.asks {
		l.askers.Add(t, g)
	}
	if notes := (groupNotes{diags, cfg.Wanted, cfg.Copied}); len(diags) > 0 || notes.wants() {
		g.notes, l.noted[g], l.newNeeds = new(notes), true, l.newNeeds || notes.wants()
	}
	if diags.HasErrors() {
		l.failed[g] = true
	}
	cfg.Services, cfg.Instances, cfg.Policies = cfg.Services[len(given.Services):], cfg.Instances[len(given.Instances):], cfg.Policies[len(given.Policies):]
	cfg.Secrets, cfg.Gateways = cfg.Secrets[len(given.Secrets):], cfg.Gateways[len(given.Gateways):]
	counts, byOrigin := map[plan.Order]uint32{}, map[model.Origin]*object{}
	for _, o := range g.objects {
		byOrigin[o.origin] = o
	}
	add := func(item plan.Item) {
		first := g.placeOf(item, byOrigin)
		order := first
		order.Minor, counts[first] = first.Minor+counts[first], counts[first]+1
		g.entries, g.logged = append(g.entries, l.enter(order, item, withdrawn)), g.logged || isLogged(item)
	}
	plan.Items(cfg, add)
	for name, address := range reminders {
		add(&plan.Reminder{Name: name, Address: address})
	}
}

// placeOf returns the order of the first such item. It is the same however the objects are grouped, and whatever happens to the other groups.
func (g *group) placeOf(item plan.Item, byOrigin map[model.Origin]*object) plan.Order {
	const kindShift = 24
	var origin model.Origin
	var name string
	var kind uint32
	switch item := item.(type) {
	case *model.Service:
		kind, origin, name = 1, item.Origin, consul.SortName(item.Name)
	case *model.RouteSet:
		kind, origin, name = 2, item.Origin, item.Name
	case *model.Instance:
		kind, origin = 3, item.Origin
	case *model.PortRoutes:
		kind, origin = 4, item.Origin
	case *model.Policy:
		kind, origin = 5, item.Origin
	case *model.Gateway:
		kind, origin = 6, item.Origin
	case *model.Listener:
		kind, origin = 7, item.Origin
	case *model.UDPListener:
		kind, origin = 8, item.Origin
	case *model.Secret:
		kind, origin = 9, item.Origin
	case *model.PeerPolicy:
		kind, origin = 10, item.Origin
	case *model.AccessPolicy:
		kind, origin = 11, item.Origin
	case *model.TokenPolicy:
		kind, origin = 12, item.Origin
	case *plan.Reminder:
		kind, name = 13, item.Name
	}
	id := g.reader()
	order := plan.Order{Rank: uint8(id), Minor: kind << kindShift}
	// Where there is only one group, its reader's order can stand.
	if readers[id].makesUp && (name != "" || readers[id].ties == nil) || kind == 0 {
		order.Group = name
		return order
	}
	from := byOrigin[origin]
	if from == nil { // It lies within a document.
		after := sort.Search(len(g.objects), func(i int) bool {
			at := g.objects[i].origin
			return cmp.Or(cmp.Compare(at.File, origin.File), at.Line-origin.Line, at.Column-origin.Column) > 0
		})
		from = g.objects[max(after-1, 0)]
	}
	order.Group, order.Major = from.origin.File, from.position
	return order
}

// enter returns the entry for an item: the one that was at its place, if that is the same.
func (l *linker) enter(order plan.Order, item plan.Item, withdrawn map[plan.Order]*plan.Entry) *plan.Entry {
	old := withdrawn[order]
	delete(withdrawn, order)
	if old != nil && reflect.DeepEqual(old.Item, item) {
		return old
	}
	next := l.swaps[order].old // A version that is held back may have been tried since.
	if next == nil || !reflect.DeepEqual(next.Item, item) {
		next = &plan.Entry{Order: order, Item: item}
	}
	l.replace(old, next)
	return next
}

// replace notes a change for the planner, and schedules the groups that have asked for the entry.
func (l *linker) replace(old, next *plan.Entry) {
	order := cmp.Or(old, next).Order
	change, known := l.swaps[order]
	if change.next = next; !known {
		change.old = old
	}
	if l.swaps == nil {
		l.swaps = map[plan.Order]swap{}
	}
	if l.swaps[order] = change; change.old == next {
		delete(l.swaps, order)
	}
	onlyEndpoints := old != nil && next != nil && plan.SameButEndpoints(old.Item, next.Item)
	for _, e := range []*plan.Entry{old, next} {
		if e == nil {
			continue
		}
		for t := range topicsOf(e.Item) {
			if e == next {
				l.offers.Add(t, e)
			} else {
				l.offers.Remove(t, e)
			}
			if !onlyEndpoints {
				l.touch(t, order)
			}
		}
		switch item := e.Item.(type) {
		case *model.Instance:
			l.moveInstance(item, e == next)
		case *model.Service:
			if l.touch(endpointsOf(item), order); !onlyEndpoints {
				l.touch(topicOf(dialect.AllServices), order)
			}
		}
	}
}

func (l *linker) touch(t topic, changed plan.Order) {
	for g := range l.askers.Get(t) {
		if id := g.reader(); id > readerID(changed.Rank) {
			l.readers[id].schedule(g)
		}
	}
}

func (l *linker) moveInstance(instance *model.Instance, in bool) {
	if in {
		l.instances.Add(instance.Namespace, instance)
	} else {
		l.instances.Remove(instance.Namespace, instance)
	}
	for g := range l.askers.Get(instancesIn(instance.Namespace)) {
		if g.notes != nil && slices.ContainsFunc(g.notes.copied, func(s *model.Service) bool { return picks(s, instance) }) {
			l.readers[g.reader()].schedule(g)
		}
	}
}

func picks(s *model.Service, instance *model.Instance) bool {
	return s.Namespace == instance.Namespace && len(s.Selector) > 0 && (!s.ListsPods || !instance.Pod) && s.Selector.Selects(instance.Labels)
}

func endpointsOf(s *model.Service) topic { return topicOf(s.Name) + 1 }

func instancesIn(namespace string) topic { return topicOf(namespace) + 2 }

func secretNamed(namespace, name string) topic { return topicOf(namespace+"/"+name) + 3 }

// topicsOf yields those by which a group can ask for an item.
func topicsOf(item plan.Item) iter.Seq[topic] {
	var keys []string
	withStart := func(name string) {
		if at := strings.IndexByte(name, '/'); at >= 0 {
			keys = append(keys, name[:at+1])
		}
	}
	switch item := item.(type) {
	case *model.Service:
		keys = append(append(keys, item.Name), item.Aliases...)
		for _, address := range item.Addresses {
			keys = append(keys, dialect.ServicesAt(address))
		}
		withStart(item.Name)
	case *model.Policy:
		if withStart(item.Host); model.IsWildcard(item.Host) {
			keys = append(keys, dialect.WildcardPolicies)
		}
	case *model.Gateway:
		keys = append(keys, dialect.GatewayNamed(item.Namespace, item.Name))
	case *model.Secret:
		return slices.Values([]topic{secretNamed(item.Namespace, item.Name)})
	}
	return func(yield func(topic) bool) {
		for _, key := range keys {
			if !yield(topicOf(key)) {
				return
			}
		}
	}
}

// supply notes what a run of a group's reader has asked for, and reports whether that adds to what it was given.
func (l *linker) supply(g *group, result, given *model.Config) bool {
	known := len(g.asks)
	for _, key := range result.Sought {
		g.asks = append(g.asks, topicOf(key))
	}
	for _, name := range result.Wanted.Secrets {
		g.asks = append(g.asks, secretNamed(name.Namespace, name.Name))
	}
	var instances []*model.Instance
	for _, s := range result.Copied {
		if g.asks = append(g.asks, endpointsOf(s), instancesIn(s.Namespace)); len(s.Selector) > 0 {
			instances = append(instances, slices.DeleteFunc(slices.Collect(l.instances.Get(s.Namespace)), func(i *model.Instance) bool { return !picks(s, i) })...)
		}
	}
	slices.Sort(g.asks)
	if g.asks = slices.Clone(slices.Compact(g.asks)); len(g.asks) == known {
		return false
	}
	slices.SortFunc(instances, func(a, b *model.Instance) int {
		return cmp.Or(cmp.Compare(a.Origin.File, b.Origin.File), a.Origin.Line-b.Origin.Line, a.Origin.Column-b.Origin.Column, a.Address.Compare(b.Address))
	})
	size := func(c *model.Config) int {
		return len(c.Services) + len(c.Instances) + len(c.Policies) + len(c.Secrets) + len(c.Gateways)
	}
	before := size(given)
	*given = model.Config{Instances: slices.Clip(slices.Compact(instances))}
	for _, e := range l.offered(g) {
		switch item := e.Item.(type) {
		case *model.Service:
			given.Services = append(given.Services, item)
		case *model.Policy:
			given.Policies = append(given.Policies, item)
		case *model.Secret:
			given.Secrets = append(given.Secrets, item)
		case *model.Gateway:
			given.Gateways = append(given.Gateways, item)
		}
	}
	return size(given) != before
}

// offered returns the earlier readers' entries that a group has asked for, in order.
func (l *linker) offered(g *group) (all []*plan.Entry) {
	for _, t := range g.asks {
		all = slices.AppendSeq(all, l.offers.Get(t))
	}
	if slices.Contains(g.asks, topicOf(dialect.AllServices)) {
		for id := range g.reader() {
			for other := range l.readers[id].groups {
				for _, e := range other.entries {
					if _, isService := e.Item.(*model.Service); isService {
						all = append(all, e)
					}
				}
			}
		}
	}
	all = slices.DeleteFunc(all, func(e *plan.Entry) bool { return readerID(e.Rank) >= g.reader() })
	slices.SortFunc(all, func(a, b *plan.Entry) int { return a.Compare(b.Order) })
	return slices.Compact(all)
}

// notesOf returns those of some groups, in a fixed order.
func notesOf(groups map[*group]bool) (all []*groupNotes) {
	for _, g := range slices.SortedFunc(maps.Keys(groups), func(a, b *group) int {
		return cmp.Or(cmp.Compare(a.reader(), b.reader()), a.objects[0].compare(b.objects[0]))
	}) {
		all = append(all, g.notes)
	}
	return all
}

// handOver gives a planner the changes, and reports whether any is of more than endpoints.
func (l *linker) handOver(planner *plan.Planner) (redefined bool) {
	var added []*plan.Entry
	redefined, l.redefined = l.redefined, false
	for _, change := range l.swaps {
		if change.old != nil && change.next != nil && plan.SameButEndpoints(change.old.Item, change.next.Item) {
			planner.Replace(change.old, change.next)
			continue
		}
		if planner.Replace(change.old, nil); change.next != nil {
			added = append(added, change.next)
		}
		switch item := cmp.Or(change.next, change.old).Item.(type) {
		case *model.Instance:
		case *plan.Reminder:
			if l.opts.Remembered[item.Name] = item.Address; change.next == nil {
				delete(l.opts.Remembered, item.Name)
			}
		default:
			redefined = true
		}
	}
	slices.SortFunc(added, func(a, b *plan.Entry) int { return a.Compare(b.Order) })
	for _, e := range added {
		planner.Replace(nil, e)
	}
	planner.ReplacePods(l.podsRemoved, l.podsAdded)
	planner.SetNode(l.kube.Node())
	l.swaps, l.podsRemoved, l.podsAdded = nil, nil, nil
	return redefined
}
