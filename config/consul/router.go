package consul

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"shunt/config/model"
)

var httpMethods = []string{"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "CONNECT", "OPTIONS", "TRACE"}

// retryConditions are those of Envoy's that Consul accepts.
var retryConditions = slices.DeleteFunc(model.RetryOnWords(), func(word string) bool { return word == "reset-before-request" })

// matchKinds holds the fields that test a string.
var matchKinds = map[string]model.MatchKind{
	"PathExact": model.MatchExact, "PathPrefix": model.MatchPrefix, "PathRegex": model.MatchRegex,
	"Present": model.MatchAny, "Exact": model.MatchExact, "Prefix": model.MatchPrefix,
	"Suffix": model.MatchSuffix, "Regex": model.MatchRegex,
}

func readRouter(e entry, b *block) *router {
	r := &router{entry: e}
	for i, item := range b.get("Routes").items() {
		fields := item.block()
		conditions := fields.get("Match").block()
		match := readMatch(conditions.get("HTTP").block())
		match.Origin = item.Origin()
		conditions.close()
		next := readDestination(fields.get("Destination").block(), match.Path.Kind)
		next.rule.Origin, next.rule.Name, next.rule.Matches = item.Origin(), fmt.Sprintf("route[%d]", i), []model.HTTPMatch{match}
		fields.close()
		r.routes = append(r.routes, next)
	}
	return r
}

func readMatch(b *block) model.HTTPMatch {
	defer b.close()
	var m model.HTTPMatch
	var path value
	m.Path, path = readTest(b, "PathExact", "PathPrefix", "PathRegex")
	literal := m.Path.Kind == model.MatchExact || m.Path.Kind == model.MatchPrefix
	if literal && !strings.HasPrefix(m.Path.Value, "/") {
		path.Errorf("%q must start with /", m.Path.Value)
	}
	anyCase := b.get("CaseInsensitive")
	if m.Path.IgnoreCase = anyCase.flag(); m.Path.IgnoreCase && m.Path.Kind == model.MatchRegex {
		anyCase.Warnf("this has no effect on %s; start the pattern with (?i)", path.Key())
	}
	for _, item := range b.get("Methods").items() {
		method := item.Enum(httpMethods...)
		if method != "" && slices.Contains(m.Methods, method) {
			item.Errorf("%s is listed twice", method)
		}
		m.Methods = append(m.Methods, method)
	}
	for _, item := range b.get("Header").items() {
		header := item.block()
		name, test := readNamedTest(header, "Present", "Exact", "Prefix", "Suffix", "Regex")
		if name != "" && !httpguts.ValidHeaderFieldName(strings.TrimPrefix(name, ":")) {
			header.Errorf("%q is not a header name", name)
		}
		if name = strings.ToLower(name); name == "host" {
			name = ":authority"
		}
		m.Headers = append(m.Headers, model.HeaderMatch{Name: name, StringMatch: test, Invert: header.get("Invert").flag()})
		header.close()
	}
	for _, item := range b.get("QueryParam").items() {
		parameter := item.block()
		name, test := readNamedTest(parameter, "Present", "Exact", "Regex")
		m.Query = append(m.Query, model.QueryMatch{Name: name, StringMatch: test})
		parameter.close()
	}
	return m
}

func readNamedTest(b *block, tests ...string) (string, model.StringMatch) {
	name := b.required("Name").Text()
	test, field := readTest(b, tests...)
	if !field.Exists() {
		b.Errorf("set one of %s", strings.Join(tests, ", "))
	}
	return name, test
}

// readTest reads the one of the fields that is set, if any is. An empty or false one is not set.
func readTest(b *block, tests ...string) (test model.StringMatch, field value) {
	for _, name := range tests {
		v, kind := b.get(name), matchKinds[name]
		text := v.Text()
		if text == "" || kind == model.MatchAny && !v.flag() {
			continue
		}
		if field.Exists() {
			v.Errorf("%s and %s cannot both be set; keep one", field.Key(), v.Key())
			continue
		}
		field, test.Kind = v, kind
		if kind == model.MatchRegex {
			var err error
			if test.Pattern, err = model.CompileRE2(text); err != nil {
				v.Errorf("%q is not an RE2 pattern: %v", text, err)
			}
		} else if kind != model.MatchAny {
			test.Value = text
		}
	}
	return test, field
}

func readDestination(b *block, path model.MatchKind) route {
	defer b.close()
	r := route{to: readReference(b)}
	rewrite := b.get("PrefixRewrite")
	r.rule.Rewrite.Path = rewrite.Text()
	switch text := r.rule.Rewrite.Path; {
	case text != "" && path != model.MatchExact && path != model.MatchPrefix:
		rewrite.Errorf("this needs a PathPrefix or a PathExact in the route's Match")
	case strings.ContainsFunc(text, func(c rune) bool { return c <= ' ' || c == 0x7f }):
		rewrite.Errorf("%q has a space or a control character; percent-encode it", text)
	}
	setTimeouts(&r.rule, b.get("RequestTimeout").duration(), b.get("IdleTimeout").duration())
	r.rule.Retry = readRetry(b)
	r.rule.RequestHeaders, r.rule.ResponseHeaders = readHeaderChanges(b.get("RequestHeaders")), readHeaderChanges(b.get("ResponseHeaders"))
	return r
}

// setTimeouts applies Consul's reading of both: 0 is the default, and a negative one is none.
func setTimeouts(rule *model.HTTPRoute, request, idle time.Duration) {
	rule.Timeout = max(0, cmp.Or(request, defaultRequestTimeout))
	// The default would cost every request a timer that the other one beats.
	if idle == 0 && (rule.Timeout == 0 || rule.Timeout > defaultIdleTimeout) {
		idle = defaultIdleTimeout
	}
	rule.IdleTimeout = max(0, idle)
}

func readRetry(b *block) model.Retry {
	attempts := b.get("NumRetries")
	count := attempts.Uint32()
	retry := model.Retry{Attempts: max(1, count), SteepBackoff: true}
	if b.get("RetryOnConnectFailure").flag() {
		retry.On = model.RetryConnectFailure
	}
	for _, item := range b.get("RetryOn").items() {
		condition, _ := model.ParseRetryOn(item.exact(item.choice(retryConditions...)))
		retry.On |= condition
	}
	for _, item := range b.get("RetryOnStatusCodes").items() {
		status := item.Uint32()
		if status < 100 || status > 599 {
			item.Warnf("%d is not an HTTP status, so it causes no retry", status)
		}
		retry.Statuses = append(retry.Statuses, int(status))
	}
	if retry.On != 0 || len(retry.Statuses) > 0 {
		return retry
	}
	if count > 0 {
		attempts.Warnf("this has no effect without RetryOn, RetryOnStatusCodes or RetryOnConnectFailure")
	}
	return model.Retry{}
}

// readHeaderChanges returns the changes in the order in which they act.
func readHeaderChanges(v value) []model.HeaderOp {
	b := v.block()
	defer b.close()
	var ops []model.HeaderOp
	add := func(action model.HeaderAction, name string, at value, text string) {
		if !httpguts.ValidHeaderFieldName(name) {
			at.Errorf("%q is not a header name", name)
		}
		template, err := model.ParseTemplate(text)
		if errors.Is(err, model.ErrUnknownPlaceholder) {
			at.Warnf("%v is left empty", err)
		} else if err != nil {
			at.Errorf("%v", err)
		}
		ops = append(ops, model.HeaderOp{Action: action, Name: strings.ToLower(name), Value: template})
	}
	for _, item := range b.get("Remove").items() {
		add(model.RemoveHeader, item.Text(), item, "")
	}
	for _, m := range b.get("Set").members() {
		add(model.SetHeader, m.Key(), m, m.Text())
	}
	for _, m := range b.get("Add").members() {
		add(model.AddHeader, m.Key(), m, m.Text())
	}
	return ops
}
