package plan

import (
	"net/netip"
	"slices"
	"strings"

	"shunt/config/model"
)

// shadowWindow bounds how many earlier matches each one is compared with.
const shadowWindow = 2048

// lintShadowed warns of each match that an earlier one leaves nothing to.
func lintShadowed[M any](p *Planner, matches []*M, origin func(*M) model.Origin, covers func(earlier, later *M) bool) {
	for i, later := range matches {
		at := origin(later)
		for _, earlier := range matches[:min(i, shadowWindow)] {
			if covers(earlier, later) && at != origin(earlier) {
				p.warnf(at, "this rule can never match: the one at %s takes all of its traffic; move it up or remove it", origin(earlier))
				break
			}
		}
	}
}

func (p *Planner) lintShadowedRequests(routes []*model.HTTPRoute) {
	var matches []*model.HTTPMatch
	for _, route := range routes {
		if route.Implicit {
			continue
		}
		if len(route.Matches) == 0 {
			matches = append(matches, &model.HTTPMatch{Origin: route.Origin})
		}
		for i := range route.Matches {
			matches = append(matches, &route.Matches[i])
		}
	}
	lintShadowed(p, matches, func(m *model.HTTPMatch) model.Origin { return m.Origin }, coversRequests)
}

func (p *Planner) lintShadowedStreams(routes []*model.StreamRoute) {
	var matches []*model.StreamMatch
	for _, route := range routes {
		if len(route.Matches) == 0 {
			matches = append(matches, &model.StreamMatch{Origin: route.Origin})
		}
		for i := range route.Matches {
			matches = append(matches, &route.Matches[i])
		}
	}
	lintShadowed(p, matches, func(m *model.StreamMatch) model.Origin { return m.Origin }, coversStreams)
}

// coversRequests reports whether a surely matches every request that b does.
func coversRequests(a, b *model.HTTPMatch) bool {
	anyPath := isCatchAll(&model.HTTPMatch{Path: a.Path})
	if !anyPath && (a.PathSeesQuery != b.PathSeesQuery && a.Path.Kind != model.MatchPrefix || !coversStrings(&a.Path, &b.Path)) {
		return false
	}
	if a.Chance != nil || !coversScope(a.Scope, b.Scope) || !coversList(a.Methods, b.Methods, equal) {
		return false
	}
	for _, wide := range a.Headers {
		implies := func(narrow model.HeaderMatch) bool {
			if wide.Cookie != narrow.Cookie {
				return false
			}
			if wide.Invert && narrow.Invert {
				return wide.Name == narrow.Name && wide.Kind == narrow.Kind && wide.MissingAsEmpty == narrow.MissingAsEmpty &&
					coversStrings(&narrow.StringMatch, &wide.StringMatch)
			}
			return wide.Name == narrow.Name && !wide.Invert && !narrow.Invert && !narrow.MissingAsEmpty &&
				coversStrings(&wide.StringMatch, &narrow.StringMatch)
		}
		if !slices.ContainsFunc(b.Headers, implies) {
			return false
		}
	}
	for _, wide := range a.Query {
		implies := func(narrow model.QueryMatch) bool {
			return wide.Name == narrow.Name && wide.Absent == narrow.Absent && coversStrings(&wide.StringMatch, &narrow.StringMatch)
		}
		if !slices.ContainsFunc(b.Query, implies) {
			return false
		}
	}
	return true
}

func coversStrings(a, b *model.StringMatch) bool {
	switch {
	case a.Kind == model.MatchAny:
		return true
	case b.IgnoreCase && !a.IgnoreCase && strings.ToLower(b.Value) != strings.ToUpper(b.Value):
		return false
	case b.Kind == model.MatchExact:
		return a.Matches(b.Value)
	case b.Kind == model.MatchSegments:
		return (a.Kind == model.MatchSegments || a.Kind == model.MatchPrefix) && a.Matches(b.Value)
	case a.Kind != b.Kind:
		return false
	case a.Kind == model.MatchPrefix || a.Kind == model.MatchSuffix:
		return a.Matches(b.Value)
	}
	return a.Pattern.Equal(b.Pattern) && a.Min <= b.Min && b.Max <= a.Max
}

func coversStreams(a, b *model.StreamMatch) bool {
	subnet := func(a, b netip.Prefix) bool { return a.Bits() <= b.Bits() && a.Contains(b.Addr()) }
	ports := func(a, b model.PortRange) bool { return a.First <= b.First && b.Last <= a.Last }
	return coversScope(a.Scope, b.Scope) && coversList(a.SNI, b.SNI, model.HostCovers) &&
		coversList(a.DestinationSubnets, b.DestinationSubnets, subnet) && coversList(a.SourceSubnets, b.SourceSubnets, subnet) &&
		coversList(a.DestinationPorts, b.DestinationPorts, ports) && coversList(a.SourcePorts, b.SourcePorts, ports)
}

func coversScope(a, b model.Scope) bool {
	return (a.Port == 0 || a.Port == b.Port) && a.Source.Admits(b.Source.Caller()) &&
		(len(a.Gateways) == 0) == (len(b.Gateways) == 0) && coversList(a.Gateways, b.Gateways, equal)
}

// coversList compares two lists of alternatives, of which an empty one allows everything.
func coversList[T any](as, bs []T, covers func(a, b T) bool) bool {
	if len(as) == 0 || len(bs) == 0 {
		return len(as) == 0
	}
	for _, b := range bs {
		if !slices.ContainsFunc(as, func(a T) bool { return covers(a, b) }) {
			return false
		}
	}
	return true
}

func equal(a, b string) bool { return a == b }
