package route

import (
	"math/rand/v2"
	"slices"
	"sync"

	"shunt/config/model"
	"shunt/config/plan"
)

// scanLimit is the number of routes up to which trying each beats an index.
const scanLimit = 4

// Router matches requests against the tables of one plan. It indexes a table
// when it first meets it. It is safe for concurrent use.
type Router struct {
	runtime map[string]int64
	indexes sync.Map // *plan.RouteTable to func() *index.
}

// NewRouter returns a Router that reads runtime keys from the map, which must not change.
func NewRouter(runtime map[string]int64) *Router { return &Router{runtime: runtime} }

// Match returns the first route that takes the request, or nil.
func (r *Router) Match(table *plan.RouteTable, req *Request) *plan.Route {
	var route *plan.Route
	if len(table.Routes) <= scanLimit {
		route = r.scan(table.Routes, req)
	} else {
		route = r.search(table, req)
	}
	if route == nil {
		return defaultFor(table, req.Caller)
	}
	return route
}

func (r *Router) scan(routes []*plan.Route, req *Request) *plan.Route {
	for _, route := range routes {
		if r.takes(route, req) {
			return route
		}
	}
	return nil
}

func (r *Router) search(table *plan.RouteTable, req *Request) *plan.Route {
	build, ok := r.indexes.Load(table)
	if !ok {
		build, _ = r.indexes.LoadOrStore(table, sync.OnceValue(func() *index { return newIndex(table.Routes) }))
	}
	var room [16][]int32
	lists, ok := build.(func() *index)().candidates(room[:0], req.Target)
	if !ok {
		return r.scan(table.Routes, req)
	}
	for i := popLowest(lists); i >= 0; i = popLowest(lists) {
		if r.takes(table.Routes[i], req) {
			return table.Routes[i]
		}
	}
	return nil
}

func defaultFor(table *plan.RouteTable, caller model.Caller) *plan.Route {
	if table.Default == nil || slices.ContainsFunc(table.Routes, func(r *plan.Route) bool { return r.Match.Source.Admits(caller) }) {
		return nil
	}
	return table.Default
}

func (r *Router) takes(route *plan.Route, req *Request) bool {
	failed, _ := firstMiss(route.Match, req)
	return failed == noCondition && (route.Match.Chance == nil || r.Draw(*route.Match.Chance))
}

// condition is a kind of test in a match.
type condition uint8

const (
	noCondition condition = iota
	pathCondition
	callerCondition
	methodCondition
	headerCondition
	queryCondition
)

// firstMiss returns a condition that fails, with its index among those of its kind. It draws no Chance.
func firstMiss(m *model.HTTPMatch, req *Request) (condition, int) {
	switch {
	case !m.Path.Matches(pathSeenBy(m, req)):
		return pathCondition, 0
	case !m.Source.IsZero() && !m.Source.Admits(req.Caller):
		return callerCondition, 0
	case len(m.Methods) > 0 && !slices.Contains(m.Methods, req.Method):
		return methodCondition, 0
	}
	if i := req.failing(m.Headers); i >= 0 {
		return headerCondition, i
	}
	if i := req.failingQuery(m.Query); i >= 0 {
		return queryCondition, i
	}
	return noCondition, 0
}

func pathSeenBy(m *model.HTTPMatch, req *Request) string {
	if m.PathSeesQuery {
		return req.Target
	}
	return req.Path()
}

// Draw reports whether a chance comes up.
func (r *Router) Draw(chance model.Chance) bool {
	percent := r.percent(chance)
	return percent >= 100 || percent > 0 && rand.Float64()*100 < percent
}

func (r *Router) percent(chance model.Chance) float64 {
	percent := chance.Percent
	if value, ok := r.value(chance.RuntimeKey); ok {
		if percent = float64(value); chance.RuntimeScale > 0 {
			percent *= 100 / float64(chance.RuntimeScale)
		}
	}
	return min(percent, 100)
}

// value reads a runtime key. A negative number counts as unset.
func (r *Router) value(key string) (int64, bool) {
	if key == "" {
		return 0, false
	}
	value, ok := r.runtime[key]
	return value, ok && value >= 0
}

// Target draws the destination of a forwarding route. It fails if the route's
// header names none of its choices, which is a 404. If every weight is 0 the
// target has no Cluster, like one that is not defined.
func (r *Router) Target(route *plan.Route, req *Request) (target plan.Target, ok bool) {
	switch {
	case route.Rule.ByHeader != nil:
		value, _ := req.Get(route.Rule.ByHeader.Header)
		target, ok = route.Choices[value]
		return target, ok
	case len(route.Targets) == 0:
		return plan.Target{}, false
	case len(route.Targets) == 1:
		return route.Targets[0], true
	}
	return r.Weighted(route.Targets), true
}

// Weighted draws one of some targets, of which there must be at least one.
func (r *Router) Weighted(targets []plan.Target) plan.Target {
	var room [16]uint64
	weights, total := r.weights(room[:0], targets)
	if total == 0 {
		return plan.Target{Spec: targets[0].Spec}
	}
	i := 0
	for n := rand.Uint64N(total); n >= weights[i]; i++ {
		n -= weights[i]
	}
	return targets[i]
}

// weights appends the weights in force. With a runtime value among them they
// are percentages, and the one that crosses 100 takes the rest.
func (r *Router) weights(weights []uint64, targets []plan.Target) (_ []uint64, total uint64) {
	overridden := false
	for i := range targets {
		weight := uint64(targets[i].Weight)
		if value, ok := r.value(targets[i].Spec.WeightKey); ok {
			weight, overridden = uint64(value), true
		}
		weights = append(weights, weight)
	}
	for i := range weights {
		if overridden {
			weights[i] = min(weights[i], 100-total)
		}
		total += weights[i]
	}
	return weights, total
}

// Shares returns the fraction of draws that each cluster of some targets gets.
func (r *Router) Shares(targets []plan.Target) map[plan.ClusterID]float64 {
	shares := map[plan.ClusterID]float64{}
	if len(targets) == 1 {
		shares[targets[0].Cluster] = 1
		return shares
	}
	weights, total := r.weights(nil, targets)
	for i, weight := range weights {
		shares[targets[i].Cluster] += float64(weight) / float64(max(total, 1))
	}
	return shares
}
