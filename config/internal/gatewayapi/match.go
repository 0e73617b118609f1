package gatewayapi

import (
	"cmp"
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

// match is one of a rule's. Of two that a request meets, the one with the greater rank takes it.
type match struct {
	model.HTTPMatch
	rank [5]int
}

// The ranks of a path's type. The API leaves the place of a regular expression to the implementation.
const (
	prefixRank = iota
	regexRank
	exactRank
)

const exactType, regexType = "Exact", "RegularExpression"

var (
	pathText    = newFormat(`/(?:[-A-Za-z0-9/._~!$&'()*+,;=:@]|%[0-9a-fA-F]{2})*`, 1024, `a path that starts with "/", with no query and with other characters percent-encoded,`)
	grpcService = newFormat(`(?i)\.?[a-z_][a-z_0-9]*(\.[a-z_][a-z_0-9]*)*`, 1024, "the name of a service, such as shop.v1.Cart,")
	grpcMethod  = newFormat(`[A-Za-z_][A-Za-z_0-9]*`, 1024, "the name of a method, such as GetItem,")

	methods = [...]string{"GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH"}
)

// matches returns at least one.
func (r reader) matches(list doc.Value, rule model.Origin) (all []match) {
	for o := range objects(list, 0, 64) {
		m := match{HTTPMatch: model.HTTPMatch{Origin: o.Origin()}}
		for name, value := range valueMatches(o.Get("headers"), strings.ToLower, 4096) {
			m.Headers = append(m.Headers, model.HeaderMatch{Name: name, StringMatch: value})
		}
		if r.Kind == grpcKind {
			m.readCall(o.Get("method").Object())
		} else {
			m.readRequest(o)
		}
		all = append(all, m)
	}
	if len(all) > 0 {
		return all
	}
	every := match{HTTPMatch: model.HTTPMatch{Origin: rule}}
	if r.Kind == httpKind {
		every.Path = model.StringMatch{Kind: model.MatchPrefix, Value: "/"}
	}
	return []match{every}
}

func (m *match) readRequest(o *doc.Object) {
	path := o.Get("path").Object()
	defer path.Done()
	kind, value := path.Get("type").Enum("PathPrefix", exactType, regexType), path.Get("value")
	switch kind {
	case regexType:
		m.Path, m.rank[0], m.rank[1] = regex(value, cmp.Or(text(value, 1024), "/")), regexRank, len(value.Text())
	case exactType:
		m.Path, m.rank[0] = model.StringMatch{Kind: model.MatchExact, Value: readPath(value)}, exactRank
	default:
		m.Path, m.rank[0] = model.StringMatch{Kind: model.MatchPrefix, Value: "/"}, prefixRank
		if prefix := strings.TrimSuffix(readPath(value), "/"); prefix != "" {
			m.Path, m.rank[1] = model.StringMatch{Kind: model.MatchSegments, Value: prefix}, len(prefix)
		}
	}
	if method := o.Get("method").Enum(methods[:]...); method != "" {
		if m.Methods = []string{method}; method == "CONNECT" {
			o.Get("method").Warnf("no route takes CONNECT, so this never matches")
		}
	}
	for name, value := range valueMatches(o.Get("queryParams"), strings.Clone, 1024) {
		m.Query = append(m.Query, model.QueryMatch{Name: name, StringMatch: value})
	}
	m.rank[2], m.rank[3], m.rank[4] = len(m.Methods), len(m.Headers), len(m.Query)
}

func readPath(v doc.Value) string {
	path := cmp.Or(pathText.read(v), "/")
	for _, part := range []string{"//", "/./", "/../", "%2f", "%2F"} {
		if strings.Contains(path, part) || strings.Contains(part, ".") && strings.Contains(path+"/", part) {
			v.Errorf("a path to match cannot have %q; write it in its plain form", part)
			break
		}
	}
	return path
}

// readCall reads the service and method of gRPC, which are the two segments of the path.
func (m *match) readCall(o *doc.Object) {
	defer o.Done()
	const anyName = "[^/]+"
	serviceField, methodField := o.Get("service"), o.Get("method")
	if o.Exists() && !serviceField.Exists() && !methodField.Exists() {
		o.Errorf("this matches nothing in particular; add service, method or both")
	}
	m.rank = [5]int{len(serviceField.Node().Scalar()), len(methodField.Node().Scalar()), len(m.Headers)}
	if o.Get("type").Enum(exactType, regexType) == regexType {
		part := func(v doc.Value) string {
			source := strings.TrimPrefix(text(v, 1024), "^")
			if !strings.HasSuffix(source, `\$`) {
				source = strings.TrimSuffix(source, "$")
			}
			if source == "" || regex(v, source).Pattern == nil {
				return anyName
			}
			return "(?:" + source + ")"
		}
		m.Path = regex(o.Value, "/"+part(serviceField)+"/"+part(methodField))
		return
	}
	switch service, method := strings.TrimPrefix(grpcService.read(serviceField), "."), grpcMethod.read(methodField); {
	case service != "" && method != "":
		m.Path = model.StringMatch{Kind: model.MatchExact, Value: "/" + service + "/" + method}
	case service != "":
		m.Path = model.StringMatch{Kind: model.MatchPrefix, Value: "/" + service + "/"}
	case method != "":
		m.Path = model.StringMatch{Kind: model.MatchSuffix, Value: "/" + method}
	}
}

// valueMatches yields the conditions on headers or query parameters. Of those with equivalent names only the first counts.
func valueMatches(list doc.Value, canonical func(string) string, longest int) func(func(string, model.StringMatch) bool) {
	return func(yield func(string, model.StringMatch) bool) {
		var seen []string
		spellings := unique{}
		for o := range objects(list, 0, 16) {
			written, field := headerName.read(o.Require("name")), o.Require("value")
			name := canonical(written)
			value := model.StringMatch{Kind: model.MatchExact, Value: text(field, longest)}
			if field.Kind() == doc.String && value.Value == "" {
				field.Invalid("text that is not empty")
			}
			if o.Get("type").Enum(exactType, regexType) == regexType {
				value = regex(field, value.Value)
			}
			switch {
			case !spellings.check(o.Value, "name", written):
			case slices.Contains(seen, name):
				o.Warnf("only the first condition on %s counts, so this one has no effect; remove it", doc.Quote(name))
			case !yield(name, value):
				return
			}
			seen = append(seen, name)
		}
	}
}

func regex(at doc.Value, source string) model.StringMatch {
	pattern, err := model.CompileRE2(source)
	if err != nil {
		at.Errorf("%s is not a valid RE2 expression: %v", doc.Quote(source), err)
	}
	return model.StringMatch{Kind: model.MatchRegex, Pattern: pattern}
}
