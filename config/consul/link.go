package consul

import (
	"cmp"
	"maps"
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/model"
)

// service is everything that is known under one name.
type service struct {
	name          serviceName
	registrations []*registration
	router        *router
	splitter      *splitter
	resolver      *resolver
	defaults      *defaults
	// kube is the Kubernetes Service that stands in for a service that the catalog lacks.
	kube *model.Service
	// ports are those of every model.Service that is made for this one.
	ports []model.Port
}

// rules returns the first entry of the service's discovery chain, or nil.
func (s *service) rules() *entry {
	switch {
	case s.router != nil:
		return &s.router.entry
	case s.splitter != nil:
		return &s.splitter.entry
	case s.resolver != nil:
		return &s.resolver.entry
	}
	return nil
}

// linker compiles discovery chains into a model.
type linker struct {
	opts  dialect.Options
	cfg   *model.Config
	diags *model.Diagnostics
	said  map[model.Diagnostic]bool

	services    map[serviceName]*service
	global      map[string]*defaults // By partition.
	namespaces  map[string]bool      // Those that the catalog has.
	datacenters map[string]bool
	kube        map[string]*model.Service // What the earlier readers defined, by name.
	pods        map[string][]*model.Instance
	// made holds the services that have been added to cfg, by name.
	made map[string]*model.Service
}

// Link compiles each service's discovery chain (router, splitter, resolver) into cfg.
// Kubernetes Services that cfg already has stand in for those that the catalog lacks.
//
// What Consul refuses across entries is an error only if all the entries
// involved are loaded. If one may merely not have arrived, it is a warning.
func Link(objects []dialect.Object, opts dialect.Options, cfg *model.Config, diags *model.Diagnostics) {
	if len(objects) == 0 {
		return
	}
	opts.ClusterDomain = cmp.Or(opts.ClusterDomain, "cluster.local")
	l := &linker{
		opts: opts, cfg: cfg, diags: diags, said: map[model.Diagnostic]bool{},
		services: map[serviceName]*service{}, global: map[string]*defaults{},
		namespaces: map[string]bool{}, datacenters: map[string]bool{},
		kube: map[string]*model.Service{}, made: map[string]*model.Service{},
	}
	for _, s := range slices.Backward(cfg.Services) {
		l.kube[s.Name] = s
	}
	var registrations []*registration
	for _, object := range objects {
		if r, ok := object.(*registration); ok {
			registrations = append(registrations, r)
			l.register(r)
		}
	}
	for _, object := range objects {
		l.addEntry(object)
	}

	all := slices.SortedFunc(maps.Values(l.services), func(a, b *service) int { return a.name.compare(b.name) })
	l.choosePorts(all)
	for _, s := range all {
		l.checkResolver(s)
		l.checkTuning(s)
		switch {
		case s.kube != nil && s.rules() != nil:
			l.steerKubernetes(s)
		case s.kube == nil && (len(s.registrations) > 0 || s.rules() != nil):
			l.front(s)
		}
	}
	for _, r := range registrations {
		for _, u := range r.upstreams {
			l.listen(r.service, u)
		}
	}
}

// service returns what is known under a name, which may be nothing.
func (l *linker) service(name serviceName) *service {
	s := l.services[name]
	if s == nil {
		s = &service{name: name, kube: l.kubeService(name)}
		l.services[name] = s
	}
	return s
}

func (l *linker) register(r *registration) {
	s := l.service(r.service)
	s.registrations, s.kube = append(s.registrations, r), nil
	l.namespaces[r.service.namespace] = true
	if r.instance != nil {
		l.datacenters[r.instance.Node.Datacenter] = true
	}
}

func (l *linker) addEntry(object dialect.Object) {
	switch e := object.(type) {
	case *router:
		assign(l, &l.owner(&e.entry).router, e)
	case *splitter:
		assign(l, &l.owner(&e.entry).splitter, e)
	case *resolver:
		assign(l, &l.owner(&e.entry).resolver, e)
	case *defaults:
		if e.kind == kindProxyDefaults {
			l.global[e.service.partition] = e
		} else {
			assign(l, &l.owner(&e.entry).defaults, e)
		}
	}
}

func (e *entry) base() *entry { return e }

// assign fills a service's slot for one kind. Two entries meet there only
// when a Kubernetes namespace was folded into Consul's default one.
func assign[E interface {
	comparable
	base() *entry
}](l *linker, slot *E, next E) {
	var none E
	if old := *slot; old != none {
		l.warnf(old.base().place, "the %s at %s is for the same service, and replaces this one", next.base().kind, next.base().origin)
	}
	*slot = next
}

// owner returns the service that an entry is for. Consul without namespaces
// files the resources of every Kubernetes namespace under its default one.
func (l *linker) owner(e *entry) *service {
	name := e.service
	if !e.resource || len(l.namespaces) == 0 || l.namespaces[name.namespace] {
		return l.service(name)
	}
	folded := name
	folded.namespace = defaultScope
	registered := l.services[folded] != nil && len(l.services[folded].registrations) > 0
	if registered || l.kubeService(name) == nil && l.kubeService(folded) == nil {
		name = folded
	}
	return l.service(name)
}

// protocol returns what a service speaks, and the entry that says so, if any does.
func (l *linker) protocol(s *service) (protocol, *defaults) {
	if s.defaults != nil {
		// As in Consul, an entry with no Protocol does not inherit the global one.
		return cmp.Or(s.defaults.protocol, protocolTCP), s.defaults
	}
	if global := l.global[s.name.partition]; global != nil && global.protocol != "" {
		return global.protocol, global
	}
	if s.kube != nil && slices.ContainsFunc(s.kube.Ports, mayCarryHTTP) {
		return "http", nil
	}
	return protocolTCP, nil
}

// errorf and warnf report a problem once, however many chains meet it.
func (l *linker) errorf(at place, format string, args ...any) {
	var one model.Diagnostics
	one.Errorf(at.origin, at.field, format, args...)
	l.say(one[0])
}

func (l *linker) warnf(at place, format string, args ...any) {
	var one model.Diagnostics
	one.Warnf(at.origin, at.field, format, args...)
	l.say(one[0])
}

func (l *linker) say(d model.Diagnostic) {
	if !l.said[d] {
		l.said[d] = true
		*l.diags = append(*l.diags, d)
	}
}
