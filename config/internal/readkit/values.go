package readkit

import (
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/net/http/httpguts"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

// Regex reads an ECMAScript pattern that must match a whole value.
func Regex(v doc.Value) model.StringMatch {
	source := v.Text()
	pattern, err := model.CompileECMAScript(source)
	if err != nil {
		v.Errorf("%q is not a valid regex: %v", source, err)
	}
	return model.StringMatch{Kind: model.MatchRegex, Pattern: pattern}
}

// HeaderName checks a header's name, which is written at or beside v, and returns it in lower case.
func HeaderName(v doc.Value, name string) string {
	if !httpguts.ValidHeaderFieldName(name) {
		v.Errorf("%q is not a header name; use letters, digits and hyphens", name)
	}
	return strings.ToLower(name)
}

// HeaderValue reads text that is sent in a header.
func HeaderValue(v doc.Value) string {
	text := v.Text()
	if !httpguts.ValidHeaderFieldValue(text) {
		v.Errorf("%q has a line break or control character, which a header cannot carry", text)
	}
	return text
}

// AppendHeader appends the change that adds one more value to a header.
func AppendHeader(ops []model.HeaderOp, name string, value doc.Value) []model.HeaderOp {
	name = HeaderName(value, name)
	template, err := model.ParseTemplate(value.Text())
	switch {
	case errors.Is(err, model.ErrUnknownPlaceholder) && strings.Contains(err.Error(), "%UPSTREAM_METADATA("):
		value.Warnf("endpoints have no metadata in shunt, so UPSTREAM_METADATA comes out empty")
	case err != nil:
		value.Errorf("%v", err)
	}
	if slices.Contains([]string{"content-length", "transfer-encoding"}, name) {
		value.Warnf("the proxy frames messages itself, so %s is not added", name)
		return ops
	}
	return append(ops, model.HeaderOp{Action: model.AddHeader, Name: name, Value: template})
}

// IsAuthority reports whether text can be sent as a Host header.
func IsAuthority(text string) bool { return httpguts.ValidHostHeader(text) }

// Authority reads a host with an optional port.
func Authority(v doc.Value) string {
	text := v.Text()
	if !IsAuthority(text) {
		v.Errorf("%q is not a host; write a name or address with an optional port, and no scheme or path", text)
	}
	return text
}

// Path reads text that becomes part of a request line or a Location.
func Path(v doc.Value) string {
	text := v.Text()
	if strings.ContainsFunc(text, func(c rune) bool { return c <= ' ' || c == 0x7f }) {
		v.Errorf("%q has a space or control character; percent-encode it", text)
	}
	return text
}

// CheckPath reads the path and query of a health check, which need not be written with its first slash.
func CheckPath(v doc.Value) string {
	path := "/" + strings.TrimPrefix(Path(v), "/")
	if _, err := url.ParseRequestURI(path); err != nil && !strings.ContainsFunc(path, unicode.IsControl) {
		v.Errorf("%q is not a path; write %%25 for a percent sign", path)
	}
	return path
}

// Origins reads the origins that a CORS policy allows, where "*" is any.
func Origins(v doc.Value) []model.StringMatch {
	var origins []model.StringMatch
	for _, item := range v.List() {
		origin := model.StringMatch{Kind: model.MatchExact, Value: item.Name()}
		if origin.Value == "*" {
			origin = model.StringMatch{}
		}
		origins = append(origins, origin)
	}
	return origins
}

// RegexRewrite reads an RE2 pattern, and a substitution with groups such as \1, which it returns in the syntax of regexp.Regexp.Expand.
func RegexRewrite(match, rewrite doc.Value) (*regexp.Regexp, string) {
	source, text := match.Text(), Path(rewrite)
	if !match.Exists() {
		return nil, ""
	}
	if source == "" || len(source) > model.MaxPatternLength {
		match.Invalid("a regex of 1 to %d bytes", model.MaxPatternLength)
		return nil, ""
	}
	pattern, err := regexp.Compile(source)
	if err != nil {
		match.Errorf("%s is not a valid regex: %v", doc.Quote(source), err)
		return nil, ""
	}
	var substitution strings.Builder
	for i := 0; i < len(text); i++ {
		switch c, rest := text[i], text[i+1:]; {
		case c == '$':
			substitution.WriteString("$$")
		case c != '\\':
			substitution.WriteByte(c)
		case strings.HasPrefix(rest, `\`):
			substitution.WriteByte(c)
			i++
		case rest != "" && '0' <= rest[0] && rest[0] <= '9' && int(rest[0]-'0') <= pattern.NumSubexp():
			substitution.WriteString("${" + rest[:1] + "}")
			i++
		default:
			rewrite.Errorf(`a backslash must come before another or before a group's number, and the regex has %d groups`, pattern.NumSubexp())
		}
	}
	return pattern, substitution.String()
}

// RequestHeader reads the name of a header that is looked up, which may be a pseudo-header.
func RequestHeader(v doc.Value) string {
	name := v.Name()
	switch lower := strings.ToLower(name); {
	case lower == "host":
		return ":authority"
	case lower == "" || slices.Contains([]string{":authority", ":method", ":path", ":scheme"}, lower):
		return lower
	}
	return HeaderName(v, name)
}
