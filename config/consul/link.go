package consul

import (
	"cmp"
	"maps"
	"net/netip"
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

	instances []*instance
	// addresses are the virtual ones. Where another service has one of them too, only the port tells them apart.
	addresses     []netip.Prefix
	sharesAddress bool
	// ports are those of the model.Services that are made for this one.
	ports []model.Port
	// pinned holds the ports that lead only to the instances which are registered with them.
	pinned map[uint16]bool
	// portMatters says that the dialled port has a say in which instance is reached, or on what port.
	portMatters bool
	// lead is the service whose protocol this one's chain has, once that is known.
	lead *service
}

// hasFront reports whether the service is Consul's own, and not one of Kubernetes or a mere name.
func (s *service) hasFront() bool {
	return s.kube == nil && (len(s.registrations) > 0 || s.rules() != nil)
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
	home        map[string]bool           // The agent's own datacenter.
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
	Relink(nil, objects, opts, cfg, diags)
}

// Relink is Link with a memory of virtual addresses, which outlast a service's
// instances. It takes what the last call returned, and ignores any other keys.
func Relink(earlier map[string]netip.Addr, objects []dialect.Object, opts dialect.Options, cfg *model.Config, diags *model.Diagnostics) map[string]netip.Addr {
	if len(objects) == 0 {
		return nil
	}
	opts.ClusterDomain = cmp.Or(opts.ClusterDomain, "cluster.local")
	l := &linker{
		opts: opts, cfg: cfg, diags: diags, said: map[model.Diagnostic]bool{},
		services: map[serviceName]*service{}, global: map[string]*defaults{},
		namespaces: map[string]bool{}, datacenters: map[string]bool{}, home: map[string]bool{},
		kube: map[string]*model.Service{}, made: map[string]*model.Service{},
	}
	for _, s := range slices.Backward(cfg.Services) {
		l.kube[s.Name] = s
	}
	l.learn(opts.Facts)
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
	kept := l.chooseAddresses(all, earlier)
	for _, s := range all {
		if s.hasFront() {
			l.gatherInstances(s)
			l.choosePorts(s)
		}
	}
	for _, s := range all {
		l.checkTuning(s)
		switch {
		case s.kube != nil && s.rules() != nil:
			l.steerKubernetes(s)
		case s.hasFront():
			l.front(s)
		}
	}
	for _, r := range registrations {
		for _, u := range r.upstreams {
			l.listen(r.service, u)
		}
	}
	for _, s := range all {
		l.checkResolver(s)
	}
	return kept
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
	if i := r.instance; i != nil {
		l.datacenters[i.Node.Datacenter] = true
		if i.listed && !i.remote {
			l.home[i.Node.Datacenter] = true
		}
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

// lead returns the service whose protocol a chain has. That is the dialled one, unless the chain
// starts at a splitter: Consul does not ask what that service speaks, only what its destinations do.
func (l *linker) lead(s *service) *service {
	if s.lead != nil {
		return s.lead
	}
	s.lead = s
	var legs []leg
	if s.router != nil || s.splitter == nil || s.kube != nil || !l.flatten(leg{target: target{serviceName: s.name}}, nil, &legs, ignore) {
		return s
	}
	own, _ := l.protocol(s)
	first := l.service(legs[0].serviceName)
	theirs, _ := l.protocol(first)
	differs := func(other leg) bool {
		speaks, stated := l.protocol(l.service(other.serviceName))
		return speaks != theirs || stated == nil
	}
	if theirs != own && theirs.isHTTP() && !slices.ContainsFunc(legs, differs) {
		s.lead = first
	}
	return s.lead
}

// A reporter takes a problem across entries: errorf, warnf or ignore.
type reporter func(at place, format string, args ...any)

func ignore(place, string, ...any) {}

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
	asError := d
	asError.Severity = model.Error
	if !l.said[d] && !l.said[asError] {
		l.said[d] = true
		*l.diags = append(*l.diags, d)
	}
}
