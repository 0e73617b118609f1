package istio

import (
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// matchBlock is one entry of an HTTP rule's match.
type matchBlock struct {
	model.HTTPMatch
	// ignoreCase is the flag as written, on which a root and its delegate must agree.
	ignoreCase bool
}

// requestLineKeys have fields of their own, and mean nothing as header names.
var requestLineKeys = []string{"uri", "scheme", "method", "authority"}

var pseudoHeaders = []string{":method", ":scheme", ":authority", ":path"}

func (r *reader) matchBlock(o *doc.Object) matchBlock {
	warnIfEmpty(o)
	m := matchBlock{ignoreCase: o.Get("ignoreUriCase").Bool(), HTTPMatch: model.HTTPMatch{
		Origin: o.Origin(), Name: o.Get("name").Text(), StatPrefix: o.Get("statPrefix").Text(),
		Scope: r.scope(o), Path: r.path(o.Get("uri")),
	}}
	for _, name := range requestLineKeys[1:] {
		if v := o.Get(name); v.Exists() {
			m.Headers = append(m.Headers, model.HeaderMatch{Name: ":" + name, StringMatch: r.stringMatch(v, false)})
		}
	}
	m.Headers = slices.Concat(m.Headers, r.headerMatches(o.Get("headers"), false), r.headerMatches(o.Get("withoutHeaders"), true))
	for _, entry := range o.Get("queryParams").Entries() {
		m.Query = append(m.Query, model.QueryMatch{Name: entry.Key(), StringMatch: r.stringMatch(entry, true)})
	}
	return m
}

func (m matchBlock) match() model.HTTPMatch {
	m.Path.IgnoreCase = m.ignoreCase && (m.Path.Kind == model.MatchExact || m.Path.Kind == model.MatchPrefix)
	return m.HTTPMatch
}

func (r *reader) path(v doc.Value) model.StringMatch {
	m := r.stringMatch(v, false)
	switch {
	case m.Kind == model.MatchPrefix && m.Value == "":
		return model.StringMatch{}
	case m.Kind != model.MatchExact && m.Kind != model.MatchPrefix:
	case !strings.HasPrefix(m.Value, "/") && m.Value != "*":
		v.Warnf("every path starts with /, so %s can never match; add the slash", doc.Quote(m.Value))
	case strings.Contains(m.Value, "?"):
		v.Warnf("uri does not see the query, so %s can never match; use queryParams", doc.Quote(m.Value))
	}
	return m
}

func (r *reader) headerMatches(v doc.Value, invert bool) []model.HeaderMatch {
	var matches []model.HeaderMatch
	for _, entry := range v.Entries() {
		name, test := strings.ToLower(entry.Key()), r.stringMatch(entry, true)
		switch {
		case slices.Contains(requestLineKeys, name):
			entry.Warnf("the key %s is ignored among headers; use the match block's own %[1]s field", name)
			continue
		case len(entry.Key()) >= len(claimHeader) && strings.HasPrefix(name, claimHeader):
			matches = append(matches, r.claimMatch(entry, test, invert))
			continue
		case name == "host":
			name = ":authority"
		case !slices.Contains(pseudoHeaders, name):
			readkit.HeaderName(entry, name)
		}
		matches = append(matches, model.HeaderMatch{Name: name, StringMatch: test, Invert: invert, MissingAsEmpty: invert})
	}
	return matches
}

// stringMatch reads a StringMatch. For a header or a parameter, which is keyed, the regex "*" tests for presence.
func (r *reader) stringMatch(v doc.Value, keyed bool) model.StringMatch {
	if v.Exists() && v.Kind() != doc.Map {
		v.Invalid("a mapping with exact, prefix or regex")
		return model.StringMatch{}
	}
	o := v.Object()
	defer o.Done()
	switch kind, value := o.OneOf("exact", "prefix", "regex"); {
	case kind == "exact":
		return model.StringMatch{Kind: model.MatchExact, Value: value.Text()}
	case kind == "prefix":
		return model.StringMatch{Kind: model.MatchPrefix, Value: value.Text()}
	case kind == "regex" && (!keyed || value.Text() != "*"):
		return r.regex(value)
	case kind == "" && (o.Has("exact") || o.Has("prefix") || o.Has("regex")):
		o.Errorf(`exact, prefix or regex has no value; give it one, or write "" for empty text`)
	}
	return model.StringMatch{}
}

func (r *reader) regex(v doc.Value) model.StringMatch {
	source := v.Text()
	if source == "" {
		v.Errorf("the regex is empty; write one or remove the field")
		return model.StringMatch{}
	}
	compile := model.CompileRE2
	if r.draft {
		compile = model.CompileECMAScript
	}
	pattern, err := compile(source)
	if err == nil {
		return model.StringMatch{Kind: model.MatchRegex, Pattern: pattern}
	}
	hint := ""
	if _, notECMAScript := model.CompileECMAScript(source); notECMAScript == nil {
		hint = "; rewrite it for RE2, or annotate the resource with " + dialectAnnotation + ": draft to use ECMAScript"
	}
	v.Errorf("%s is not a valid regex: %v%s", doc.Quote(source), err, hint)
	return model.StringMatch{}
}
