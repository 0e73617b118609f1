package consul

import (
	"cmp"
	"math"
	"slices"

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
	// byPort says that callers dial the service's own ports, and not an upstream's.
	byPort bool
}

// leg is one destination of a flattened splitter.
type leg struct {
	target
	at                place
	share             float64
	nested            bool // It comes from another splitter than the first.
	request, response []model.HeaderOp
}

func (c *chain) self() target { return target{serviceName: c.dialled.name, datacenter: c.datacenter} }

// speaks returns the protocol of the whole chain.
func (c *chain) speaks() protocol {
	own, _ := c.protocol(c.lead(c.dialled))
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
	speaks, stated := l.protocol(l.lead(s))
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
		c.flatten(first, nil, &legs, c.errorf)
	}
	weights := weigh(legs)
	for i, leg := range legs {
		t := c.use(leg.target, leg.at)
		rule.Destinations = append(rule.Destinations, model.WeightedDestination{
			Destination: c.destination(t, leg.at), Weight: weights[i],
			RequestHeaders: leg.request, ResponseHeaders: leg.response,
		})
	}
	if len(legs) > 1 {
		rule.Hash = c.hashKeys(legs)
	}
	return &rule
}

// hashKeys returns the keys of the first hashing resolver under a splitter, which hold for all of its splits.
// Consul looks at the splitter's own splits only. Where it finds no keys any endpoint will do, so those of a nested one serve.
func (l *linker) hashKeys(legs []leg) []model.HashKey {
	for _, nested := range []bool{false, true} {
		for _, leg := range legs {
			r := l.service(l.resolve(leg.target, leg.at, ignore).serviceName).resolver
			if leg.nested == nested && r != nil && r.balancer != nil && len(r.balancer.Hash) > 0 {
				return r.balancer.Hash
			}
		}
	}
	return nil
}

// flatten appends the legs that a service's splitter makes of one, and reports whether it could.
func (l *linker) flatten(from leg, path []serviceName, legs *[]leg, report reporter) bool {
	s := l.service(from.serviceName)
	if s.splitter == nil {
		if len(*legs) == maxLegs {
			report(l.service(path[0]).splitter.place, "nested splitters make more than %d destinations; use fewer splits", maxLegs)
			return false
		}
		*legs = append(*legs, from)
		return true
	}
	if i := slices.Index(path, s.name); i >= 0 {
		report(from.at, "the splitters form a loop, %s; name a ServiceSubset or remove a split", arrows(append(path[i:], s.name)))
		return false
	}
	for _, split := range s.splitter.splits {
		next := leg{
			target: from.follow(split.to), at: split.to.place, share: from.share * float64(split.weight) / wholeWeight,
			nested: len(path) > 0,
			// A request passes the outer splitter first, and a response passes it last.
			request: mergeOps(from.request, split.request), response: mergeOps(split.response, from.response),
		}
		if next.serviceName == s.name || next.subset != "" {
			*legs = append(*legs, next)
		} else if !l.flatten(next, append(path, s.name), legs, report) {
			return false
		}
	}
	return true
}

// mergeOps joins the header changes of two splits. For one header the later wins.
func mergeOps(earlier, later []model.HeaderOp) []model.HeaderOp {
	merged := slices.DeleteFunc(slices.Clone(earlier), func(e model.HeaderOp) bool {
		return slices.ContainsFunc(later, func(l model.HeaderOp) bool { return l.Action == e.Action && l.Name == e.Name })
	})
	merged = append(merged, later...)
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
