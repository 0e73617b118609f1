package consul

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// resolve follows redirects and default subsets to the target that has the instances.
func (l *linker) resolve(t target, at place, report reporter) target {
	var path []target
	for {
		r := l.service(t.serviceName).resolver
		if r == nil {
			if t.subset != "" {
				l.warnf(at, "no service-resolver for %s is loaded, so its subset %q takes no traffic; define it", t.serviceName, t.subset)
			}
			return t
		}
		if i := slices.Index(path, t); i >= 0 {
			report(at, "the redirects form a loop, %s; remove one of them", arrows(append(path[i:], t)))
			return t
		}
		path = append(path, t)
		if r.redirect != nil && t.follow(*r.redirect) != t {
			t, at = t.follow(*r.redirect), r.redirect.place
			continue
		}
		t.subset = cmp.Or(t.subset, r.defaultSubset)
		if t.subset != "" && !r.defines(t.subset) {
			report(at, "%s has no subset %q; add it to the Subsets of the service-resolver at %s, or correct the name", t.serviceName, t.subset, r.origin)
		}
		return t
	}
}

// failover returns where a resolved target turns when it has no healthy instance. Failover is not recursive.
func (l *linker) failover(t target) []reference {
	r := l.service(t.serviceName).resolver
	if r == nil {
		return nil
	}
	if references, ok := r.failover[t.subset]; ok {
		return references
	}
	return r.failover["*"]
}

// tiers returns a resolved target and then those that it fails over to.
func (l *linker) tiers(t target) []target {
	tiers := []target{t}
	for _, to := range l.failover(t) {
		if next := l.resolve(t.follow(to), to.place, ignore); !slices.Contains(tiers, next) {
			tiers = append(tiers, next)
		}
	}
	return tiers
}

// use resolves a target that the chain leads to, and refuses what is wrong with it or with its failover.
func (c *chain) use(t target, at place) target {
	lead := c.lead(c.dialled)
	t = c.resolve(t, at, c.errorf)
	c.checkProtocol(lead, t, at, c.errorf)
	for _, to := range c.failover(t) {
		c.checkProtocol(lead, c.resolve(t.follow(to), to.place, c.errorf), to.place, c.errorf)
	}
	return t
}

// resolveSelf returns the answer of the dialled service's resolver, which a splitter may leave out of the chain.
func (c *chain) resolveSelf(at place) target {
	switch r := c.dialled.resolver; {
	case c.dialled.splitter != nil:
		return c.resolve(c.self(), at, ignore)
	case r != nil && r.redirect != nil:
		return c.use(c.self(), r.redirect.place)
	}
	return c.use(c.self(), at)
}

// checkResolver warns of what is wrong with a resolver's targets. Consul refuses only those that a chain uses.
func (l *linker) checkResolver(s *service) {
	if s.resolver == nil {
		return
	}
	check := func(to reference) {
		t := l.resolve(target{serviceName: s.name}.follow(to), to.place, l.warnf)
		l.checkProtocol(s, t, to.place, l.warnf)
		l.checkReachable(t, to.place)
	}
	if s.resolver.redirect != nil {
		check(*s.resolver.redirect)
	}
	for _, key := range sortedKeys(s.resolver.failover) {
		for _, to := range s.resolver.failover[key] {
			check(to)
		}
	}
}

// checkProtocol reports a target that speaks another protocol than the service which leads to it.
func (l *linker) checkProtocol(from *service, t target, at place, report reporter) {
	other := l.service(t.serviceName)
	want, wantStated := l.protocol(from)
	got, gotStated := l.protocol(other)
	switch {
	case got == want || t.peer != "":
	case wantStated != nil && gotStated != nil:
		report(at, "%s speaks %s (%s) and %s speaks %s (%s); give all the services of a chain one Protocol",
			from.name, want, wantStated.origin, other.name, got, gotStated.origin)
	case from.kube == nil && other.kube == nil:
		l.warnf(at, "%s speaks %s and %s speaks %s, which Consul refuses; give both one Protocol in a service-defaults or proxy-defaults",
			from.name, want, other.name, got)
	}
}

// checkReachable warns of a target that nothing loaded can serve.
func (l *linker) checkReachable(t target, at place) {
	s := l.service(t.serviceName)
	switch {
	case t.peer != "":
		l.warnf(at, "cluster peering is not implemented, so %s in peer %s has no instances", s.name, t.peer)
	case t.datacenter != "" && !l.datacenters[t.datacenter]:
		l.warnf(at, "no instance in datacenter %s is loaded, so %s takes no traffic there", t.datacenter, s.name)
	case len(s.registrations) == 0 && s.kube == nil:
		l.warnf(at, "no instance of %s is loaded, so it takes no traffic; register it or correct the name", s.name)
	}
}

func arrows[T fmt.Stringer](path []T) string {
	names := make([]string, len(path))
	for i, step := range path {
		names[i] = step.String()
	}
	return strings.Join(names, " -> ")
}
