package istio

import (
	"net/url"
	"regexp"
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// withValues returns a condition for each of the two lists that has values.
func (r *reader) withValues(blank model.Condition, wanted, unwanted doc.Value) (conditions []model.Condition) {
	for i, list := range []doc.Value{wanted, unwanted} {
		c, items := blank, list.List()
		for _, item := range items {
			r.addValue(&c, item)
		}
		if c.Negated = i == 1; len(items) > 0 {
			conditions = append(conditions, c)
		} else if list.Kind() == doc.List && !c.Negated {
			list.Warnf("an empty list is no condition, and so matches everything; add a value, or remove the field")
		}
	}
	return conditions
}

func (r *reader) addValue(c *model.Condition, v doc.Value) {
	switch c.Attribute {
	case model.SourceAddress, model.ClientAddress, model.DestinationAddress:
		c.Subnets = append(c.Subnets, v.Prefix())
	case model.DestinationPort:
		c.Ports = append(c.Ports, v.Port())
	case model.PeerAccount:
		c.Values = append(c.Values, r.account(v))
	case model.PeerIdentity:
		c.Values = append(c.Values, r.principal(v))
	case model.PeerNamespace:
		c.Values = append(c.Values, namespaceMatch(v))
	case model.RequestPath:
		addPath(c, v)
	default:
		m := starred(v, readkit.NonEmpty(v))
		m.IgnoreCase = c.Attribute == model.RequestHost || c.Attribute == model.RequestedName || c.Field == "host" || c.Field == ":authority"
		if c.Attribute == model.RequestMethod && m.Value != strings.ToUpper(m.Value) {
			v.Warnf("methods are in upper case, so %s admits nothing; write %s", doc.Quote(m.Value), doc.Quote(strings.ToUpper(m.Value)))
		}
		c.Values = append(c.Values, m)
	}
}

// starred reads text that may be a star, or start or end with one.
func starred(v doc.Value, text string) model.StringMatch {
	m := starMatch(text)
	if strings.Contains(m.Value, "*") {
		v.Warnf("only one * is a wildcard, at the start or at the end, so %s is looked for as it stands", doc.Quote(m.Value))
	}
	return m
}

func starMatch(text string) model.StringMatch {
	switch {
	case text == "*":
		return model.StringMatch{}
	case strings.HasPrefix(text, "*"):
		return model.StringMatch{Kind: model.MatchSuffix, Value: text[1:]}
	case strings.HasSuffix(text, "*"):
		return model.StringMatch{Kind: model.MatchPrefix, Value: text[:len(text)-1]}
	}
	return model.StringMatch{Kind: model.MatchExact, Value: text}
}

func patternMatch(v doc.Value, source string) model.StringMatch {
	pattern, err := model.CompileRE2("(?s)" + source)
	if err != nil {
		v.Errorf("this cannot be matched: %v", err)
		return model.StringMatch{Kind: model.MatchExact}
	}
	return model.StringMatch{Kind: model.MatchRegex, Pattern: pattern}
}

// namespaceMatch takes a star anywhere, as Istio does for namespaces alone.
func namespaceMatch(v doc.Value) model.StringMatch {
	text := v.Name()
	if m := starMatch(text); !strings.Contains(m.Value, "*") {
		return m
	}
	return patternMatch(v, strings.ReplaceAll(regexp.QuoteMeta(text), `\*`, ".*"))
}

// principal reads DOMAIN/ns/NAMESPACE/sa/ACCOUNT, in which the domain cluster.local stands for the mesh's own.
func (r *reader) principal(v doc.Value) model.StringMatch {
	const slashes = 4
	text := v.Name()
	if bare, found := strings.CutPrefix(text, model.IdentityScheme); found {
		v.Warnf("a principal has no scheme, so this one matches nobody; write %s", doc.Quote(bare))
	}
	if rest, local := strings.CutPrefix(text, model.DefaultTrustDomain+"/"); local && strings.Count(text, "/") == slashes {
		text = r.opts.TrustDomain + "/" + rest
	}
	return starred(v, text)
}

func (r *reader) account(v doc.Value) model.StringMatch {
	text := v.Name()
	parts := strings.Split(text, "/")
	if text != "" && (len(parts) > 2 || slices.Contains(parts, "") || strings.Contains(text, "*")) {
		v.Invalid("NAME or NAMESPACE/NAME, with no wildcard,")
	}
	if len(parts) == 1 {
		text = r.Namespace + "/" + text
	}
	return model.StringMatch{Kind: model.MatchExact, Value: text}
}

const oneSegment, anySegments = "{*}", "{**}"

func addPath(c *model.Condition, v doc.Value) {
	text := readkit.NonEmpty(v)
	switch {
	case text == "":
	case text[0] != '/' && text[0] != '*':
		v.Warnf("every path starts with /, so %s can never match; add the slash", doc.Quote(text))
	case strings.Contains(text, "?"):
		v.Warnf("paths do not see the query, so %s can never match; remove it", doc.Quote(text))
	}
	var match, plain model.StringMatch
	if strings.ContainsAny(text, "{}") {
		match = patternMatch(v, pathTemplate(v, text, func(literal string) string { return literal }))
		plain = patternMatch(v, pathTemplate(v, text, unescaped))
	} else {
		match = starred(v, text)
		plain = match
		plain.Value = unescaped(match.Value)
	}
	if c.Values = append(c.Values, match); strings.Contains(text, "%") {
		c.Unescaped = append(c.Unescaped, plain)
	}
}

func unescaped(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return strings.ToValidUTF8(plain, "\uFFFD")
	}
	return text
}

// pathTemplate turns a path with {*} and {**} into a regular expression.
func pathTemplate(v doc.Value, text string, literal func(string) string) string {
	segments, open := strings.Split(text, "/"), false
	for i, segment := range segments {
		switch operator := segment == oneSegment || segment == anySegments; {
		case operator && open:
			v.Errorf("%s must be the last operator of a path; remove those after it", anySegments)
		case segment == oneSegment:
			segments[i] = "[^/]+"
		case segment == anySegments:
			segments[i], open = ".*", true
		case strings.ContainsAny(segment, "{}*"):
			v.Errorf("%s is no segment of a path template; write %s or %s alone between slashes, and no other *, { or }", doc.Quote(segment), oneSegment, anySegments)
		default:
			segments[i] = regexp.QuoteMeta(literal(segment))
		}
	}
	return strings.Join(segments, "/")
}
