package consul

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"shunt/config/model"
)

// maxLegs bounds the destinations that nested splitters multiply into.
const maxLegs = 1024

// chain compiles the rules for callers of one service.
type chain struct {
	*linker
	dialled *service
	// datacenter is where targets are sought unless they say otherwise. Empty is the local one.
	datacenter string
	tuning     tuning
}

// leg is one destination of a flattened splitter.
type leg struct {
	target
	at                place
	share             float64
	request, response []model.HeaderOp
}

func (c *chain) self() target { return target{serviceName: c.dialled.name, datacenter: c.datacenter} }

// speaks returns the protocol of the whole chain.
func (c *chain) speaks() protocol {
	own, _ := c.protocol(c.dialled)
	return cmp.Or(c.tuning.protocol, own)
}

// routes returns the rules of the service's router and splitter, or nil if it has neither in force.
func (c *chain) routes() []*model.HTTPRoute {
	s := c.dialled
	if s.router == nil && s.splitter == nil {
		return nil
	}
	usable := s.router == nil || c.needsHTTP(s, &s.router.entry)
	usable = (s.splitter == nil || c.needsHTTP(s, &s.splitter.entry)) && usable
	var routes []*model.HTTPRoute
	if s.router != nil {
		for _, r := range s.router.routes {
			routes = append(routes, c.route(r.rule, r.to))
		}
	}
	last := model.HTTPRoute{Origin: s.rules().origin, Name: "default", Implicit: true}
	setTimeouts(&last, 0, 0)
	routes = append(routes, c.route(last, reference{place: s.rules().place}))
	if !usable || !c.speaks().isHTTP() {
		return nil // They were compiled only to find their other faults.
	}
	return routes
}

// needsHTTP reports whether a router or splitter can act on its service.
func (l *linker) needsHTTP(s *service, e *entry) bool {
	speaks, stated := l.protocol(s)
	switch {
	case speaks.isHTTP():
		return true
	case stated != nil:
		l.errorf(e.place, "a %s needs an HTTP protocol, and the %s at %s makes %s tcp; set its Protocol to http, http2 or grpc",
			e.kind, stated.kind, stated.origin, s.name)
	default:
		l.warnf(e.place, "this %s does nothing while the protocol of %s is tcp; set it to http, http2 or grpc in a service-defaults or proxy-defaults",
			e.kind, s.name)
	}
	return false
}

// route gives a rule its destinations.
func (c *chain) route(rule model.HTTPRoute, to reference) *model.HTTPRoute {
	first := leg{target: c.self().follow(to), at: to.place, share: 1}
	legs := []leg{first}
	if first.subset == "" {
		legs = nil
		c.flatten(first, nil, &legs)
	}
	weights := weigh(legs)
	for i, leg := range legs {
		t := c.resolve(leg.target, leg.at)
		c.checkProtocol(t, leg.at)
		rule.Destinations = append(rule.Destinations, model.WeightedDestination{
			Destination: c.destination(t, leg.at), Weight: weights[i],
			RequestHeaders: leg.request, ResponseHeaders: leg.response,
		})
		if r := c.service(t.serviceName).resolver; len(legs) > 1 && rule.Hash == nil && r != nil && r.balancer != nil {
			rule.Hash = r.balancer.Hash
		}
	}
	return &rule
}

// flatten appends the legs that a service's splitter makes of one, and reports whether it could.
func (c *chain) flatten(from leg, path []serviceName, legs *[]leg) bool {
	s := c.service(from.serviceName)
	if s.splitter == nil {
		if len(*legs) == maxLegs {
			c.errorf(c.dialled.rules().place, "nested splitters make more than %d destinations; use fewer splits", maxLegs)
			return false
		}
		*legs = append(*legs, from)
		return true
	}
	if i := slices.Index(path, s.name); i >= 0 {
		c.errorf(from.at, "the splitters form a loop, %s; name a ServiceSubset or remove a split", arrows(append(path[i:], s.name)))
		return false
	}
	c.checkProtocol(from.target, from.at)
	for _, split := range s.splitter.splits {
		next := leg{
			target: from.follow(split.to), at: split.to.place, share: from.share * float64(split.weight) / wholeWeight,
			request: mergeOps(from.request, split.request), response: mergeOps(from.response, split.response),
		}
		if next.serviceName == s.name || next.subset != "" {
			*legs = append(*legs, next)
		} else if !c.flatten(next, append(path, s.name), legs) {
			return false
		}
	}
	return true
}

// mergeOps joins the header changes of an outer and an inner split. For one header the inner wins.
func mergeOps(outer, inner []model.HeaderOp) []model.HeaderOp {
	merged := slices.DeleteFunc(slices.Clone(outer), func(o model.HeaderOp) bool {
		return slices.ContainsFunc(inner, func(i model.HeaderOp) bool { return i.Action == o.Action && i.Name == o.Name })
	})
	merged = append(merged, inner...)
	slices.SortStableFunc(merged, func(a, b model.HeaderOp) int { return cmp.Compare(a.Action, b.Action) })
	return merged
}

// weigh turns shares into whole numbers: percentages where that is exact.
func weigh(legs []leg) []uint32 {
	weights := make([]uint32, len(legs))
	for _, total := range []float64{1e2, 1e4, 1e6} {
		exact := true
		for i, leg := range legs {
			weight := math.Round(leg.share * total)
			exact = exact && math.Abs(weight-leg.share*total) < 1e-9
			if weights[i] = uint32(weight); leg.share > 0 {
				weights[i] = max(weights[i], 1)
			}
		}
		if exact {
			break
		}
	}
	return weights
}

// resolve follows redirects and default subsets to the target that has the instances.
func (l *linker) resolve(t target, at place) target {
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
			l.errorf(at, "the redirects form a loop, %s; remove one of them", arrows(append(path[i:], t)))
			return t
		}
		path = append(path, t)
		if r.redirect != nil && t.follow(*r.redirect) != t {
			t, at = t.follow(*r.redirect), r.redirect.place
			continue
		}
		t.subset = cmp.Or(t.subset, r.defaultSubset)
		if _, defined := r.subsets[t.subset]; !defined && t.subset != "" {
			l.errorf(at, "%s has no subset %q; add it to the Subsets of the service-resolver at %s, or correct the name", t.serviceName, t.subset, r.origin)
		}
		return t
	}
}

// tiers returns a resolved target and then those that it fails over to. Failover is not recursive.
func (l *linker) tiers(t target) []target {
	tiers := []target{t}
	r := l.service(t.serviceName).resolver
	if r == nil {
		return tiers
	}
	references, ok := r.failover[t.subset]
	if !ok {
		references = r.failover["*"]
	}
	for _, to := range references {
		if next := l.resolve(t.follow(to), to.place); !slices.Contains(tiers, next) {
			tiers = append(tiers, next)
		}
	}
	return tiers
}

// checkResolver reports what is wrong with the targets of a resolver, whether or not a route uses them.
func (l *linker) checkResolver(s *service) {
	if s.resolver == nil {
		return
	}
	c := &chain{linker: l, dialled: s}
	check := func(from target, to reference) {
		t := l.resolve(from.follow(to), to.place)
		c.checkProtocol(t, to.place)
		l.checkReachable(t, to.place)
	}
	if s.resolver.redirect != nil {
		check(c.self(), *s.resolver.redirect)
	}
	for _, key := range sortedKeys(s.resolver.failover) {
		for _, to := range s.resolver.failover[key] {
			check(c.self(), to)
		}
	}
}

// checkProtocol reports a service in the chain that speaks another protocol than the dialled one.
func (c *chain) checkProtocol(t target, at place) {
	other := c.service(t.serviceName)
	want, wantStated := c.protocol(c.dialled)
	got, gotStated := c.protocol(other)
	switch {
	case got == want || t.peer != "":
	case wantStated != nil && gotStated != nil:
		c.errorf(at, "%s speaks %s (%s) and %s speaks %s (%s); give all the services of a chain one Protocol",
			c.dialled.name, want, wantStated.origin, other.name, got, gotStated.origin)
	case c.dialled.kube == nil && other.kube == nil:
		c.warnf(at, "%s speaks %s and %s speaks %s, which Consul refuses; give both one Protocol in a service-defaults or proxy-defaults",
			c.dialled.name, want, other.name, got)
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
