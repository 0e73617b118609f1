package envoyv3

import (
	"math"
	"regexp"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// readMatch also returns the template of a path_match_policy. It reports false for a match that no request can meet.
func readMatch(o *doc.Object) (m model.HTTPMatch, template *uriTemplate, possible bool) {
	defer o.Done()
	refuse(o, misleads, "tls_context dynamic_metadata filter_state")
	m = model.HTTPMatch{Origin: o.Origin(), Headers: each(o.Get("headers"), readHeaderMatch), Query: each(o.Get("query_parameters"), readQueryMatch)}
	for cookie := range objects(o.Get("cookies")) {
		m.Headers = append(m.Headers, model.HeaderMatch{
			Name: "cookie", Cookie: readkit.NonEmpty(cookie.Require("name")),
			StringMatch: readStringMatch(cookie.Require("string_match")), Invert: flag(cookie.Get("invert_match")),
		})
	}
	if field := o.Get("runtime_fraction"); field.Exists() {
		m.Chance = new(chance(field, 0))
	}
	if grpc := o.Get("grpc").Object(); grpc.Exists() {
		m.Headers = append(m.Headers, isGRPC(grpc.Value))
		grpc.Done()
	}
	anyCase := !flagOr(o.Get("case_sensitive"), true)
	switch kind, field := readkit.ExactlyOne(o, "prefix", "path", "safe_regex", "path_separated_prefix", "path_match_policy", "connect_matcher"); kind {
	case "prefix":
		m.Path = model.StringMatch{Kind: model.MatchPrefix, Value: readPath(field), IgnoreCase: anyCase}
	case "path":
		m.Path = model.StringMatch{Kind: model.MatchExact, Value: readPath(field), IgnoreCase: anyCase}
	case "safe_regex":
		m.Path = readRegex(field)
	case "path_separated_prefix":
		m.Path = model.StringMatch{Kind: model.MatchSegments, Value: readPath(field), IgnoreCase: anyCase}
		if m.Path.Value == "" || strings.HasSuffix(m.Path.Value, "/") {
			field.Invalid("a path that does not end in a slash")
		}
	case "path_match_policy":
		if template = readURITemplate(field.Object()); template != nil {
			m.Path = pattern(field, template.source)
		}
	case "connect_matcher":
		field.Warnf("%s never matches: %s", field.Key(), noConnect)
		return m, nil, false
	}
	return m, template, true
}

func readPath(v doc.Value) string {
	text := v.Text()
	if text != "" && text != "*" && !strings.HasPrefix(text, "/") || strings.Contains(text, "?") {
		v.Warnf("%s never matches: a path starts with a slash, and is matched without its query", doc.Quote(text))
	}
	return text
}

func isGRPC(at doc.Value) model.HeaderMatch {
	return model.HeaderMatch{Name: "content-type", StringMatch: pattern(at, `application/grpc(\+.*)?`)}
}

// pattern compiles what was written at, or made from, a value.
func pattern(at doc.Value, source string) model.StringMatch {
	compiled, err := model.CompileRE2(source)
	if err != nil {
		at.Errorf("%s is not a valid RE2 regex: %v", doc.Quote(source), err)
	}
	return model.StringMatch{Kind: model.MatchRegex, Pattern: compiled}
}

// regexField returns the text of a RegexMatcher.
func regexField(v doc.Value) doc.Value {
	o := v.Object()
	defer o.Done()
	o.Ignore("google_re2") // There is no other engine.
	return o.Require("regex")
}

func readRegex(v doc.Value) model.StringMatch {
	field := regexField(v)
	return pattern(field, field.Text())
}

// readSubstitution reads a RegexMatchAndSubstitute.
func readSubstitution(v doc.Value) (*regexp.Regexp, string) {
	o := v.Object()
	defer o.Done()
	return readkit.RegexRewrite(regexField(o.Require("pattern")), o.Get("substitution"))
}

func readStringMatch(v doc.Value) model.StringMatch {
	o := v.Object()
	defer o.Done()
	kind, field := readkit.ExactlyOne(o, "exact", "prefix", "suffix", "contains", "safe_regex", "custom")
	refuse(o, misleads, "custom")
	return stringMatch(kind, field, flag(o.Get("ignore_case")))
}

func stringMatch(kind string, v doc.Value, anyCase bool) model.StringMatch {
	switch kind {
	case "exact":
		return model.StringMatch{Kind: model.MatchExact, Value: v.Text(), IgnoreCase: anyCase}
	case "prefix":
		return model.StringMatch{Kind: model.MatchPrefix, Value: v.Text(), IgnoreCase: anyCase}
	case "suffix":
		return model.StringMatch{Kind: model.MatchSuffix, Value: v.Text(), IgnoreCase: anyCase}
	case "contains":
		source := ".*" + regexp.QuoteMeta(v.Text()) + ".*"
		if anyCase {
			source = "(?i)" + source
		}
		return pattern(v, source)
	case "safe_regex":
		return readRegex(v)
	}
	return model.StringMatch{}
}

func readHeaderMatch(v doc.Value) model.HeaderMatch {
	o := v.Object()
	defer o.Done()
	m := model.HeaderMatch{
		Name: readkit.RequestHeader(o.Require("name")), Invert: flag(o.Get("invert_match")), MissingAsEmpty: flag(o.Get("treat_missing_header_as_empty")),
	}
	switch kind, field := o.OneOf("string_match", "present_match", "range_match", "exact_match", "prefix_match", "suffix_match", "contains_match", "safe_regex_match"); kind {
	case "string_match":
		m.StringMatch = readStringMatch(field)
	case "", "present_match":
		if m.Invert = m.Invert == flagOr(field, true); m.MissingAsEmpty { // Then it is always there.
			m.Kind = model.MatchPrefix
		}
	case "range_match":
		m.Kind = model.MatchRange
		m.Min, m.Max = readRange(field)
	default:
		if m.StringMatch = stringMatch(strings.TrimSuffix(kind, "_match"), field, false); m.Kind == model.MatchExact && m.Value == "" {
			m.Kind = model.MatchPrefix // In this older field, no text stands for any.
		}
	}
	return m
}

// readRange reads an Int64Range, whose end is not in it.
func readRange(v doc.Value) (start, end int64) {
	o := v.Object()
	defer o.Done()
	start, end = o.Get("start").Int(math.MinInt64, math.MaxInt64), o.Get("end").Int(math.MinInt64, math.MaxInt64)
	if start >= end {
		v.Warnf("no value is at least %d and below %d, so this never matches", start, end)
	}
	return start, end
}

func readQueryMatch(v doc.Value) model.QueryMatch {
	o := v.Object()
	defer o.Done()
	m := model.QueryMatch{Name: readkit.NonEmpty(o.Require("name"))}
	switch kind, field := o.OneOf("string_match", "present_match"); {
	case kind == "string_match":
		m.StringMatch = readStringMatch(field)
	case !flagOr(field, true):
		m.Absent = true
	}
	return m
}
