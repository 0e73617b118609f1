package envoy

import (
	"math"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

func readMatch(v *doc.Object) model.HTTPMatch {
	match := model.HTTPMatch{Origin: v.Origin(), Headers: readHeaderMatches(v.Get("headers"))}
	ignoreCase := !v.Get("case_sensitive").BoolOr(true)
	switch name, field := readkit.ExactlyOne(v, "prefix", "path", "regex"); name {
	case "prefix":
		match.Path = model.StringMatch{Kind: model.MatchPrefix, Value: field.Text(), IgnoreCase: ignoreCase}
		match.PathSeesQuery = true
	case "path":
		match.Path = model.StringMatch{Kind: model.MatchExact, Value: field.Text(), IgnoreCase: ignoreCase}
	case "regex":
		match.Path = readkit.Regex(field)
	}
	for item := range readkit.Objects(v.Get("query_parameters").List()) {
		match.Query = append(match.Query, model.QueryMatch{Name: item.Require("name").Name(), StringMatch: readValueMatch(item)})
	}
	if runtime := v.Get("runtime").Object(); runtime.Exists() {
		chance := percentChance(runtime.Require("default"), runtime.Require("key").Name())
		match.Chance = &chance
		runtime.Done()
	}
	return match
}

func readHeaderMatches(v doc.Value) []model.HeaderMatch {
	var matches []model.HeaderMatch
	for item := range readkit.Objects(v.List()) {
		match := model.HeaderMatch{Name: readkit.RequestHeader(item.Require("name")), StringMatch: readValueMatch(item)}
		if span := item.Get("range_match").Object(); span.Exists() {
			match.StringMatch = model.StringMatch{
				Kind: model.MatchRange,
				Min:  span.Require("start").Int(math.MinInt64, math.MaxInt64), Max: span.Require("end").Int(math.MinInt64, math.MaxInt64),
			}
			span.Done()
			if match.Min >= match.Max {
				span.Warnf("no value is at least %d and below %d, so this never matches", match.Min, match.Max)
			}
		}
		matches = append(matches, match)
	}
	return matches
}

// readValueMatch reads value and regex. An empty value tests presence.
func readValueMatch(v *doc.Object) model.StringMatch {
	switch value, isRegex := v.Get("value").Text(), v.Get("regex").Bool(); {
	case value == "":
		return model.StringMatch{}
	case isRegex:
		return readkit.Regex(v.Get("value"))
	default:
		return model.StringMatch{Kind: model.MatchExact, Value: value}
	}
}
