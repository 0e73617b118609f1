package gatewayapi

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"shunt/config/model"
)

// hostTable holds routes, oldest first, by the host patterns that they serve.
type hostTable map[string][]*binding

func (t hostTable) add(b *binding, hosts []string) {
	for _, host := range hosts {
		if !slices.ContainsFunc(t[host], func(other *binding) bool { return other.route == b.route }) {
			t[host] = append(t[host], b)
		}
	}
}

// patterns returns the most specific first.
func (t hostTable) patterns() []string {
	return slices.SortedFunc(maps.Keys(t), func(a, b string) int {
		return cmp.Or(cmp.Compare(strings.Count(a, "*"), strings.Count(b, "*")), cmp.Compare(len(b), len(a)), cmp.Compare(a, b))
	})
}

// requests returns the rules for a pattern: those of its own routes, and then those of each wider pattern's.
func (t hostTable) requests(host string) (all []*model.HTTPRoute) {
	taken := map[*route]bool{}
	var levels [][]*binding
	mixed := false
	for _, pattern := range covering(host) {
		own := slices.DeleteFunc(slices.Clone(t[pattern]), func(b *binding) bool { return taken[b.route] })
		for _, b := range own {
			taken[b.route], mixed = true, mixed || b.id.Kind == httpKind
		}
		levels = append(levels, own)
	}
	for _, level := range levels {
		for i, b := range level {
			if mixed && b.id.Kind == grpcKind {
				level[i] = onlyForGRPC(b)
			}
		}
		all = append(all, byPrecedence(level)...)
	}
	return all
}

// onlyForGRPC keeps a GRPCRoute from taking the other requests for a host that it shares with an HTTPRoute.
func onlyForGRPC(b *binding) *binding {
	isGRPC := model.HeaderMatch{Name: "content-type", StringMatch: model.StringMatch{Kind: model.MatchPrefix, Value: "application/grpc"}}
	narrowed := *b
	narrowed.requests = slices.Clone(b.requests)
	for i, c := range b.requests {
		own, m := *c.HTTPRoute, c.Matches[0]
		m.Headers = append(slices.Clip(m.Headers), isGRPC)
		own.Matches, narrowed.requests[i].HTTPRoute = []model.HTTPMatch{m}, &own
	}
	return &narrowed
}

// streams returns a rule for each pattern, the most specific first. The oldest route has it, and with none it refuses.
func (t hostTable) streams() (all []*model.StreamRoute) {
	for _, host := range t.patterns() {
		own := t.stream(host)
		own.Matches = []model.StreamMatch{{Origin: own.Origin, SNI: []string{host}}}
		all = append(all, own)
	}
	return all
}

func (t hostTable) stream(host string) *model.StreamRoute {
	if len(t[host]) == 0 {
		return &model.StreamRoute{Name: "unmatched"}
	}
	return new(*t[host][0].stream)
}

// sharedHosts returns the narrower of a listener's pattern and each of a route's that overlaps it.
func sharedHosts(listener string, hosts []string) (both []string) {
	if len(hosts) == 0 {
		return []string{listener}
	}
	for _, host := range hosts {
		if model.HostCovers(listener, host) {
			both = append(both, host)
		} else if model.HostCovers(host, listener) {
			both = append(both, listener)
		}
	}
	return both
}
