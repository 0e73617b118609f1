package istio

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"shunt/config/model"
)

// under returns a delegate's rule as it stands in the place of the root's.
// It reports false if any of its match blocks fits none of the root's.
func (rule *httpRule) under(root *httpRule) (*httpRule, bool) {
	merged := *rule
	merged.name = joinNames(root.name, rule.name)
	merged.rewrite, merged.timeout = cmp.Or(rule.rewrite, root.rewrite), cmp.Or(rule.timeout, root.timeout)
	merged.retry, merged.fault = cmp.Or(rule.retry, root.retry), cmp.Or(rule.fault, root.fault)
	merged.cors, merged.headers = cmp.Or(rule.cors, root.cors), cmp.Or(rule.headers, root.headers)
	if len(rule.mirrors) == 0 {
		merged.mirrors = root.mirrors
	}
	if len(rule.matches) == 0 || len(root.matches) == 0 {
		merged.matches = slices.Concat(root.matches, rule.matches)
		return &merged, true
	}
	merged.matches = nil
	for _, own := range rule.matches {
		before := len(merged.matches)
		for _, outer := range root.matches {
			if block, fits := own.within(outer); fits {
				merged.matches = append(merged.matches, block)
			}
		}
		if len(merged.matches) == before {
			return nil, false
		}
	}
	return &merged, true
}

// within returns the conditions of both blocks, if m is no wider than outer.
func (m matchBlock) within(outer matchBlock) (matchBlock, bool) {
	m.Name, m.StatPrefix = joinNames(outer.Name, m.Name), cmp.Or(m.StatPrefix, outer.StatPrefix)
	if m.Path.Kind == model.MatchAny {
		m.Path = outer.Path
	} else if outer.Path.Kind != model.MatchAny && !narrows(m.Path, outer.Path) {
		return m, false
	}
	var scopeFits, headersFit, queryFits bool
	m.Scope, scopeFits = scopeWithin(m.Scope, outer.Scope)
	m.Headers, headersFit = unite(m.Headers, outer.Headers, func(a, b model.HeaderMatch) (bool, bool) {
		return a.Name == b.Name && a.Invert == b.Invert, narrows(a.StringMatch, b.StringMatch)
	})
	m.Query, queryFits = unite(m.Query, outer.Query, func(a, b model.QueryMatch) (bool, bool) {
		return a.Name == b.Name, narrows(a.StringMatch, b.StringMatch)
	})
	return m, scopeFits && headersFit && queryFits && m.ignoreCase == outer.ignoreCase
}

// unite adds the outer conditions on keys that own leaves alone. On a key that both have, own must fit.
func unite[T any](own, outer []T, compare func(own, outer T) (sameKey, fits bool)) ([]T, bool) {
	united := slices.Clone(own)
	for _, condition := range outer {
		replaced := false
		for _, narrower := range own {
			sameKey, fits := compare(narrower, condition)
			if sameKey && !fits {
				return nil, false
			}
			replaced = replaced || sameKey
		}
		if !replaced {
			united = append(united, condition)
		}
	}
	return united, true
}

func narrows(own, outer model.StringMatch) bool {
	switch {
	case own.Kind == model.MatchRegex || outer.Kind == model.MatchRegex:
		return false
	case outer.Kind == model.MatchExact:
		return own.Kind == model.MatchExact && own.Value == outer.Value
	case outer.Kind == model.MatchPrefix:
		return own.Kind != model.MatchAny && strings.HasPrefix(own.Value, outer.Value)
	}
	return true
}

func scopeWithin(own, outer model.Scope) (model.Scope, bool) {
	own.Port = cmp.Or(own.Port, outer.Port)
	if len(own.Gateways) == 0 {
		own.Gateways = outer.Gateways
	}
	if len(outer.Source.Labels) > 0 {
		labels := maps.Clone(outer.Source.Labels)
		maps.Copy(labels, own.Source.Labels)
		own.Source.Labels = labels
	}
	isOutside := func(gateway string) bool { return len(outer.Gateways) > 0 && !slices.Contains(outer.Gateways, gateway) }
	return own, (outer.Port == 0 || own.Port == outer.Port) && !slices.ContainsFunc(own.Gateways, isOutside) &&
		outer.Source.Admits(own.Source.Caller())
}

func joinNames(outer, own string) string {
	if outer == "" || own == "" {
		return outer + own
	}
	return outer + "-" + own
}
