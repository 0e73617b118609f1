package envoyv3

import (
	"regexp"
	"strings"

	"shunt/config/internal/doc"
)

// What "*" and "**" stand for in a path template.
const (
	segmentCharacters = `a-zA-Z0-9._~%!$&'()*+,;:@=\-`
	oneSegment        = "[" + segmentCharacters + "]+"
	anySegments       = "[/" + segmentCharacters + "]*"
)

// uriTemplate is a path_template, as a regex with a named group for each variable.
type uriTemplate struct {
	source string
	regex  *regexp.Regexp
}

// templateField returns the one field of a path policy.
func templateField(o *doc.Object, family, message, name string) doc.Value {
	defer o.Done()
	e := readExtension(o, family)
	defer e.config.Done()
	return e.required(message).Require(name)
}

func readURITemplate(o *doc.Object) *uriTemplate {
	v := templateField(o, "path.match", "UriTemplateMatchConfig", "path_template")
	if !v.Exists() {
		return nil
	}
	source, ok := expandVariables(v.Text(), globs, func(variable string) string {
		name, glob, found := strings.Cut(variable, "=")
		if !found {
			glob = "*"
		}
		return "(?P<" + name + ">" + globs(glob) + ")"
	})
	regex, err := regexp.Compile("^" + source + "$")
	if !ok || err != nil || !strings.HasPrefix(source, "/") {
		v.Invalid("a path template such as /users/{id}/*/{rest=**}")
		return nil
	}
	return &uriTemplate{source, regex}
}

func globs(text string) string {
	return strings.ReplaceAll(strings.ReplaceAll(regexp.QuoteMeta(text), `\*\*`, anySegments), `\*`, oneSegment)
}

// expandVariables converts the text outside braces with one function, and that inside with the other.
func expandVariables(text string, literal, variable func(string) string) (_ string, ok bool) {
	var out strings.Builder
	for {
		before, rest, opened := strings.Cut(text, "{")
		inside, after, closed := strings.Cut(rest, "}")
		if opened != closed || strings.Contains(before, "}") || strings.Contains(inside, "{") {
			return "", false
		}
		if out.WriteString(literal(before)); !opened {
			return out.String(), true
		}
		out.WriteString(variable(inside))
		text = after
	}
}

// readRewrite reads a path_rewrite_policy. The template is nil if the route has none.
func (t *uriTemplate) readRewrite(o *doc.Object) (*regexp.Regexp, string) {
	v := templateField(o, "path.rewrite", "UriTemplateRewriteConfig", "path_template_rewrite")
	if t == nil {
		o.Errorf("%s takes its variables from a path_match_policy; give the route one", o.Key())
		return nil, ""
	}
	substitution, ok := expandVariables(v.Text(), func(text string) string { return strings.ReplaceAll(text, "$", "$$") }, func(name string) string {
		if t.regex.SubexpIndex(name) < 0 {
			v.Errorf("the path_template has no variable %s%s", doc.Quote(name), doc.Suggest(name, t.regex.SubexpNames()))
		}
		return "${" + name + "}"
	})
	if !ok {
		v.Invalid("a path with variables, such as /v2/{id}")
	}
	return t.regex, substitution
}
