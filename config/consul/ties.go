package consul

import (
	"strings"

	"shunt/config/internal/dialect"
)

// What the whole catalog has, as the starts of facts.
const (
	hasNamespace  = "namespace "
	hasDatacenter = "datacenter "
	isHome        = "home "
)

// Ties joins all that is about the services of a name, in any namespace, with the services that their chains and
// upstreams lead to and with those that have, or had, one of their virtual addresses.
func Ties(object dialect.Object, opts dialect.Options) (ties dialect.Ties) {
	tie := func(name string) {
		if name != "" {
			ties.Keys = append(ties.Keys, name)
		}
	}
	switch o := object.(type) {
	case *registration:
		tie(o.service.name)
		for _, address := range o.virtual {
			tie(address.Addr().String())
		}
		for _, u := range o.upstreams {
			tie(u.to.name)
		}
		ties.Facts = o.facts()
	case *router:
		for _, r := range o.routes {
			tie(r.to.name)
		}
	case *splitter:
		for _, s := range o.splits {
			tie(s.to.name)
		}
	case *resolver:
		if o.redirect != nil {
			tie(o.redirect.name)
		}
		for _, references := range o.failover {
			for _, to := range references {
				tie(to.name)
			}
		}
	case *defaults:
		if o.kind == kindProxyDefaults {
			return dialect.Ties{Common: true}
		}
	}
	if e, isEntry := object.(interface{ base() *entry }); isEntry {
		name := e.base().service
		tie(name.name)
		for _, name.namespace = range []string{name.namespace, defaultScope} {
			for n := 0; opts.Remembered[virtualKey(name, n)].IsValid(); n++ {
				tie(opts.Remembered[virtualKey(name, n)].String())
			}
		}
	}
	return ties
}

func (r *registration) facts() []string {
	facts := []string{hasNamespace + r.service.namespace}
	if i := r.instance; i != nil {
		if facts = append(facts, hasDatacenter+i.Node.Datacenter); i.listed && !i.remote {
			facts = append(facts, isHome+i.Node.Datacenter)
		}
	}
	return facts
}

// learn takes what the registrations of other groups say.
func (l *linker) learn(facts map[string]int) {
	for fact := range facts {
		if name, is := strings.CutPrefix(fact, hasNamespace); is {
			l.namespaces[name] = true
		} else if name, is := strings.CutPrefix(fact, hasDatacenter); is {
			l.datacenters[name] = true
		} else {
			l.home[strings.TrimPrefix(fact, isHome)] = true
		}
	}
}

// SortName returns what orders one of the services that Link adds, among those of other groups.
func SortName(name string) string { return strings.TrimPrefix(name, discoveryPrefix) }
