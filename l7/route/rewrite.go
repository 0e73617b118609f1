package route

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"shunt/config/model"
	"shunt/config/plan"
)

// Forward changes a request as its route and target say: header operations,
// then the authority and the path. Call it once for all tries.
// Rewrite.AutoAuthority is left to the caller, who knows the endpoint.
func Forward(req *Request, route *plan.Route, target plan.Target, facts *Facts) {
	scope := scope{req: req, route: route, target: target, facts: facts}
	if target.Spec != nil {
		scope.apply(req.Header, target.Spec.RequestHeaders)
		req.SetAuthority(target.Spec.Authority)
	}
	scope.apply(req.Header, route.Rule.RequestHeaders)
	if rewrite := &route.Rule.Rewrite; rewrite.AuthorityRegex != nil {
		req.SetAuthority(rewrite.AuthorityRegex.ReplaceAllString(req.Path(), rewrite.Authority))
	} else {
		req.SetAuthority(rewrite.Authority)
	}
	if rewritten, ok := rewriteTarget(route, req); ok {
		set(req.Header, "x-envoy-original-path", req.Target)
		req.Target = rewritten
	}
}

// SetAuthority ignores what is no host, as a placeholder may yield.
func (r *Request) SetAuthority(authority string) {
	if authority != "" && httpguts.ValidHostHeader(authority) {
		r.Authority = authority
	}
}

func rewriteTarget(route *plan.Route, req *Request) (string, bool) {
	switch rewrite := &route.Rule.Rewrite; {
	case rewrite.Regex != nil:
		path, query := splitTarget(req.Target)
		return asTarget(rewrite.Regex.ReplaceAllString(path, rewrite.Substitution) + query), true
	case rewrite.WholePath:
		_, query := splitTarget(req.Target)
		return asTarget(rewrite.Path + query), true
	case rewrite.Path != "":
		return asTarget(replaceMatched(route.Match, req.Target, rewrite.Path)), true
	}
	return "", false
}

// replaceMatched swaps the part of a target that the match's path condition took.
func replaceMatched(m *model.HTTPMatch, target, with string) string {
	path, _ := splitTarget(target)
	matched := len(path)
	switch m.Path.Kind {
	case model.MatchAny:
		matched = min(1, matched)
	case model.MatchPrefix:
		matched = min(len(m.Path.Value), len(target))
	case model.MatchSegments:
		if matched = min(len(m.Path.Value), len(path)); matched < len(path) {
			with = strings.TrimSuffix(with, "/")
		}
	default:
	}
	rest := target[matched:]
	if strings.HasPrefix(rest, "?") && strings.Contains(with, "?") {
		return with + "&" + rest[1:]
	}
	return with + rest
}

// asTarget makes text fit for a request line: it starts with "/", and has no space or control.
func asTarget(text string) string {
	if !strings.HasPrefix(text, "/") {
		text = "/" + text
	}
	unfit := func(c rune) bool { return c <= ' ' || c == 0x7f }
	if !strings.ContainsFunc(text, unfit) {
		return text
	}
	var out []byte
	for _, c := range []byte(text) {
		if unfit(rune(c)) {
			out = fmt.Appendf(out, "%%%02X", c)
		} else {
			out = append(out, c)
		}
	}
	return string(out)
}

// Location returns where a route with a Redirect sends the request.
func Location(route *plan.Route, req *Request) string {
	redirect := route.Rule.Redirect
	was := clientScheme(req)
	scheme := cmp.Or(redirect.Scheme, was)

	host, port := splitAuthority(cmp.Or(redirect.Authority, req.Authority))
	switch redirect.PortChoice {
	case model.PortOfHost:
		if redirect.Authority == "" && scheme != was && port == defaultPort(was) {
			port = ""
		}
	case model.PortFixed:
		port = portSuffix(scheme, redirect.Port)
	case model.PortOfListener:
		port = portSuffix(scheme, req.Destination.Port())
	case model.PortOfScheme:
		port = ""
	}

	path, query := splitTarget(req.Target)
	switch {
	case redirect.Regex != nil:
		path = redirect.Regex.ReplaceAllString(path, redirect.Path)
	case redirect.Path == "":
	case redirect.PathIsPrefix:
		path, query = splitTarget(replaceMatched(route.Match, req.Target, redirect.Path))
	default:
		path = redirect.Path
	}
	if redirect.DropQuery || strings.Contains(path, "?") {
		query = ""
	}
	return oneLine(scheme + "://" + host + port + asTarget(path+query))
}

// HTTPSLocation returns the request's own URL with the scheme https.
func HTTPSLocation(req *Request) string { return "https://" + req.Authority + asTarget(req.Target) }

// OwnLocation returns a Location for a target on the request's own host, which no client takes for another host's.
func OwnLocation(target string) string {
	if target = asTarget(target); strings.HasPrefix(target, "//") || strings.HasPrefix(target, `/\`) {
		return "/." + target
	}
	return target
}

// clientScheme is the scheme that the client used, which a proxy in front may have changed.
func clientScheme(req *Request) string {
	if scheme, _ := req.Get("x-forwarded-proto"); scheme == "http" || scheme == "https" {
		return scheme
	}
	return cmp.Or(req.Scheme, "http")
}

// ShadowAuthority returns the authority of a mirrored request: the suffix goes before any port.
func ShadowAuthority(authority, suffix string) string {
	host, port := splitAuthority(authority)
	if suffix == "" || strings.HasSuffix(host, "]") {
		return authority
	}
	return host + suffix + port
}

// splitAuthority cuts before the colon, which the port keeps.
func splitAuthority(authority string) (host, port string) {
	if i := strings.LastIndexByte(authority, ':'); i > strings.LastIndexByte(authority, ']') {
		return authority[:i], authority[i:]
	}
	return authority, ""
}

func defaultPort(scheme string) string {
	switch scheme {
	case "http":
		return ":80"
	case "https":
		return ":443"
	}
	return ""
}

func portSuffix(scheme string, port uint16) string {
	if suffix := ":" + strconv.Itoa(int(port)); port != 0 && suffix != defaultPort(scheme) {
		return suffix
	}
	return ""
}
