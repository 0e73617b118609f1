package route

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"shunt/config/model"
	"shunt/config/plan"
)

// Explanation says what the proxy would do with a request, and why.
type Explanation struct {
	// Table is nil if no virtual host serves the request.
	Table *plan.RouteTable
	// Skipped are the routes before the winner, in order.
	Skipped []Skip
	// Route is the winner, or nil.
	Route *plan.Route

	// Status is that of the proxy's own answer, with its Reason, or 0 if the request is forwarded.
	Status int
	Reason string
	// Location is that of a redirect.
	Location string
	// Shares are the ways in which the request may be forwarded.
	Shares []Share
}

// Skip is a route that does not take the request, or not always.
type Skip struct {
	Route *plan.Route
	// Reason names the condition that missed, and what the request has instead.
	Reason string
	// Percent is the share of such requests that the route takes by chance.
	Percent float64
}

// Share is one destination, and the request as it would be sent there.
type Share struct {
	Target plan.Target
	// Percent accounts for runtime keys.
	Percent float64
	// Authority, Path (with the query) and Header are as the route leaves them.
	Authority, Path string
	Header          Fields
	// Answer, if set, is what the proxy answers in place of forwarding this share.
	Answer string
}

// Explain follows a request through a server by the code that live traffic
// takes, but draws nothing. The request is not changed. Its Header may be nil,
// and Method, Scheme and Target default to GET, http and "/". A rule that tests
// a header which the proxy adds sees it only if the caller has supplied it.
func Explain(server *plan.HTTPServer, runtime map[string]int64, req Request) Explanation {
	req.Method, req.Scheme, req.Target = cmp.Or(req.Method, http.MethodGet), cmp.Or(req.Scheme, "http"), cmp.Or(req.Target, "/")
	req.Header = copyOf(req.Header)
	var err error
	if req.Target, err = Clean(&server.Options, req.Target); err == nil {
		err = CleanNames(&server.Options, req.Header)
	}
	if errors.Is(err, ErrRespelt) {
		return Explanation{Status: http.StatusTemporaryRedirect, Reason: err.Error(), Location: OwnLocation(req.Target)}
	} else if err != nil {
		return Explanation{Status: http.StatusBadRequest, Reason: err.Error()}
	}
	internal := IsInternal(&server.Options, &req)
	if _, present := req.Get("x-forwarded-proto"); present && !BelievesScheme(&server.Options) {
		set(req.Header, "x-forwarded-proto", req.Scheme)
	}
	e := Explanation{Table: server.Table(req.Caller, req.Authority)}
	switch {
	case e.Table == nil:
		e.Status, e.Reason = http.StatusNotFound, fmt.Sprintf("no virtual host serves %q", req.Authority)
	case NeedsTLS(e.Table, &req, internal):
		e.Status, e.Reason = cmp.Or(e.Table.RedirectStatus, http.StatusMovedPermanently), "the host requires TLS"
		e.Location = HTTPSLocation(&req)
	default:
		router := NewRouter(runtime)
		e.match(router, &req)
		e.act(router, &req)
	}
	return e
}

func (e *Explanation) match(router *Router, req *Request) {
	for _, route := range e.Table.Routes {
		skip := Skip{Route: route, Reason: describeMiss(route.Match, req)}
		if chance := route.Match.Chance; skip.Reason == "" && chance != nil && router.percent(*chance) < 100 {
			skip.Percent = router.percent(*chance)
			skip.Reason = fmt.Sprintf("matches, but takes only %g%% of requests", skip.Percent)
			if chance.RuntimeKey != "" {
				skip.Reason += fmt.Sprintf(" (runtime key %q)", chance.RuntimeKey)
			}
		}
		if skip.Reason == "" {
			e.Route = route
			return
		}
		e.Skipped = append(e.Skipped, skip)
	}
	e.Route = defaultFor(e.Table, req.Caller)
}

func (e *Explanation) act(router *Router, req *Request) {
	if e.Route == nil {
		e.Status, e.Reason = http.StatusNotFound, "no route matches"
		return
	}
	switch rule := e.Route.Rule; {
	case rule.Redirect != nil:
		e.Status, e.Reason, e.Location = rule.Redirect.Status, "the route redirects", Location(e.Route, req)
	case rule.Direct != nil:
		e.Status, e.Reason = rule.Direct.Status, cmp.Or(rule.Direct.Problem, "the route has a direct response")
	case Preflight(rule.CORS, req, &Fields{}):
		e.Status, e.Reason = http.StatusOK, "the route answers CORS preflights"
	case rule.ByHeader != nil || len(e.Route.Targets) <= 1:
		if target, ok := router.Target(e.Route, req); ok {
			e.share(target, 100, *req)
		} else {
			e.Status, e.Reason = http.StatusNotFound, "the request names none of the route's destinations"
		}
	default:
		weights, total := router.weights(nil, e.Route.Targets)
		for i, target := range e.Route.Targets {
			e.share(target, 100*float64(weights[i])/float64(max(1, total)), *req)
		}
		if total == 0 {
			e.Status, e.Reason = http.StatusServiceUnavailable, "every destination has weight 0"
		}
	}
}

func (e *Explanation) share(target plan.Target, percent float64, req Request) {
	header := copyOf(req.Header)
	req.Header = header
	route, answer := cmp.Or(target.Route, e.Route), ""
	switch rule := route.Rule; {
	case rule.Redirect != nil:
		answer = fmt.Sprintf("a redirect with %d to %s", rule.Redirect.Status, Location(route, &req))
	case rule.Direct != nil:
		answer = fmt.Sprintf("%d, as %s", rule.Direct.Status, cmp.Or(rule.Direct.Problem, "its rule says"))
	default:
		Forward(&req, route, target, &Facts{})
	}
	e.Shares = append(e.Shares, Share{Target: target, Percent: percent, Authority: req.Authority, Path: req.Target, Header: *header, Answer: answer})
}

func copyOf(h Header) *Fields {
	fields := &Fields{}
	for i := 0; h != nil && i < h.Len(); i++ {
		fields.Add(h.At(i))
	}
	return fields
}

// describeMiss returns "" if every condition holds.
func describeMiss(m *model.HTTPMatch, req *Request) string {
	switch failed, i := firstMiss(m, req); failed {
	case pathCondition:
		return fmt.Sprintf("path: wants %s, got %q", &m.Path, pathSeenBy(m, req))
	case callerCondition:
		if m.Source.Namespace != "" && m.Source.Namespace != req.Caller.Namespace {
			return fmt.Sprintf("caller's namespace: wants %q, got %q", m.Source.Namespace, req.Caller.Namespace)
		}
		return fmt.Sprintf("caller's labels: wants %q, got %q", m.Source.Labels, req.Caller.Labels)
	case methodCondition:
		return fmt.Sprintf("method: wants %s, got %q", strings.Join(m.Methods, " or "), req.Method)
	case headerCondition:
		header := &m.Headers[i]
		wants := header.String()
		if header.Invert {
			wants = "not " + wants
		}
		if header.Cookie != "" {
			return fmt.Sprintf("cookie %q: wants %s, got %s", header.Cookie, wants, describeValue(req.cookie(header.Cookie)))
		}
		if header.Claim != nil {
			values := req.Claim(*header.Claim)
			return fmt.Sprintf("claim %q: wants %s, got %s", strings.Join(*header.Claim, "."), wants, describeValue(strings.Join(values, ", "), values != nil))
		}
		return fmt.Sprintf("header %q: wants %s, got %s", header.Name, wants, describeValue(req.Get(header.Name)))
	case queryCondition:
		query := &m.Query[i]
		return fmt.Sprintf("query parameter %q: wants %s, got %s", query.Name, query.String(), describeValue(req.Parameter(query.Name)))
	case noCondition:
	}
	return ""
}

func describeValue(value string, present bool) string {
	if !present {
		return "none"
	}
	return fmt.Sprintf("%q", value)
}
