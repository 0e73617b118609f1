package inspect

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7"
	"shunt/l7/route"
)

// request follows a request through the HTTP rules.
func (e *explanation) request(server *plan.HTTPServer, secure bool) {
	req := route.Request{
		Method: cmp.Or(e.q.Method, http.MethodGet), Authority: e.q.Authority, Target: e.q.Path, Protocol: "HTTP/1.1",
		Caller: e.Caller, Source: netip.AddrPortFrom(cmp.Or(e.Source, elsewhere), e.q.SourcePort), Destination: e.Dialled, ServerName: e.conn.SNI,
	}
	if secure {
		req.Scheme = "https"
	}
	e.Request = req.Method + " " + req.Authority + req.Target
	p := l7.Explain(server, e.view.Runtime, req, e.q.Headers)
	if e.requestAdmitted(p.Ruling); p.Table != nil {
		e.tried(&p)
	}
	e.Outcome, e.Status, e.Reason, e.Location = Answered, p.Status, p.Reason, p.Location
	if p.Route == nil {
		return
	}
	rule := p.Route.Rule
	e.localLimits(rule.LocalLimits)
	e.Opaque = rule.Opaque
	if !slices.ContainsFunc(p.Shares, func(s route.Share) bool { return s.Target.Route != nil }) {
		e.faults(rule.Faults, &p)
	} else {
		e.filtersOfShares(&p)
	}
	if p.Status != 0 {
		return
	}
	for _, share := range p.Shares {
		d := e.destination(share.Target, share.Percent)
		d.Authority, d.Path, d.Changes = share.Authority, share.Path, changes(&p.Request, &share)
		if share.Answer != "" {
			d.Problem = "this share gets " + share.Answer
		}
		if d.Access = e.reachEndpoints(share.Target.Cluster, e.asForwarded(&share)); rule.Rewrite.AutoAuthority {
			d.Changes = append(d.Changes, "host: that of the endpoint, if it has a name")
		}
		e.Destinations = append(e.Destinations, d)
	}
	e.Outcome, e.Timeout, e.IdleTimeout, e.RateLimits = Forwarded, duration(p.Timeout), duration(rule.IdleTimeout), len(rule.RateLimits)
	e.Retries = retries(&p)
	if p.Retry.Attempts > 0 && len(p.Retry.Statuses) < len(rule.Retry.Statuses) {
		e.Notes = append(e.Notes, fmt.Sprintf("a %s is not idempotent, so an answer of %d is not retried unless retryOn lists it", req.Method, rule.Retry.Statuses[0]))
	}
	if session := rule.Session; session != nil && session.InHeader {
		e.Notes = append(e.Notes, "a request with a session in the header "+session.Name+" keeps its endpoint, whatever the shares")
	} else if session != nil {
		e.Notes = append(e.Notes, "a request with a session in the cookie "+session.Name+" keeps its endpoint, whatever the shares")
	}
	e.mirrors(&p, p.Route, 0, "")
	for _, target := range p.Route.Targets {
		if target.Route != nil && target.Spec.Forwards() {
			e.mirrors(&p, target.Route, len(rule.Mirrors), " for "+nameOf(target))
		}
	}
}

// filtersOfShares lists each share's faults, and the local limits that are its own, where some share has a rule.
func (e *explanation) filtersOfShares(p *l7.Preview) {
	for _, share := range p.Shares {
		rule, host := cmp.Or(share.Target.Route, p.Route).Rule, share.Target.Spec.Host
		for _, f := range rule.Faults {
			if f.Host = cmp.Or(f.Host, host); f.Host == host {
				e.faults([]model.Fault{f}, p)
			}
		}
		isShared := func(limit *model.LocalLimit) bool {
			return slices.ContainsFunc(p.Route.Rule.LocalLimits, func(other *model.LocalLimit) bool { return other.Name == limit.Name })
		}
		e.localLimits(slices.DeleteFunc(slices.Clone(rule.LocalLimits), isShared))
	}
}

// mirrors lists those of a route from an index on.
func (e *explanation) mirrors(p *l7.Preview, r *plan.Route, from int, whose string) {
	for i := from; i < len(r.Mirrors); i++ {
		mirror := &r.Rule.Mirrors[i]
		to := cmp.Or(string(r.Mirrors[i]), mirror.Host+", which is not defined")
		if only := mirror.If; only != nil && !only.Holds(p.Request.Get(only.Name)) {
			continue
		}
		e.Mirrors = append(e.Mirrors, fmt.Sprintf("%s%s to %s", e.chance(mirror.Chance), whose, to))
	}
}

// tried lists the routes up to the winner.
func (e *explanation) tried(p *l7.Preview) {
	if p.Table.Name != "" && p.Table.Name != e.Service {
		e.Service, e.Origin = p.Table.Name, p.Table.Origin
	}
	labels := map[*plan.Route]string{}
	for r, label := range l7.RouteLabels(p.Table) {
		labels[r] = label
	}
	for _, skip := range p.Skipped {
		e.Missed = append(e.Missed, Rule{labels[skip.Route], originOf(skip.Route), skip.Reason, skip.Percent})
	}
	if p.Route != nil {
		e.Rule = &Rule{Name: labels[p.Route], Origin: originOf(p.Route), Why: describeRequests(p.Route.Match, model.Source{})}
	}
}

func originOf(r *plan.Route) model.Origin { return cmp.Or(r.Match.Origin, r.Rule.Origin) }

// faults lists those that can hit the request.
func (e *explanation) faults(faults []model.Fault, p *l7.Preview) {
	for _, f := range faults {
		only := ""
		if f.Host != "" {
			only = " to " + f.Host
		}
		reaches := func(s route.Share) bool { return s.Target.Spec != nil && s.Target.Spec.Host == f.Host }
		if !p.Request.Holds(f.Headers) || f.Host != "" && !slices.ContainsFunc(p.Shares, reaches) {
			continue
		}
		if f.Delay > 0 {
			e.Faults = append(e.Faults, fmt.Sprintf("delay %s%s by %v", e.chance(f.DelayChance), only, f.Delay))
		}
		if f.AbortGRPC {
			e.Faults = append(e.Faults, fmt.Sprintf("abort %s%s with gRPC status %d", e.chance(f.AbortChance), only, f.AbortStatus))
		} else if f.AbortStatus != 0 {
			e.Faults = append(e.Faults, fmt.Sprintf("abort %s%s with %d", e.chance(f.AbortChance), only, f.AbortStatus))
		}
	}
}

func (e *explanation) chance(c model.Chance) string {
	return Percent(route.NewRouter(e.view.Runtime).Percent(c)) + " of requests"
}

func retries(p *l7.Preview) *Retries {
	r := &Retries{Attempts: p.Retry.Attempts, On: []string{}, TryTimeout: duration(p.TryTimeout)}
	for bit, word := range model.RetryOnWords() {
		if p.Retry.On&(1<<bit) != 0 {
			r.On = append(r.On, word)
		}
	}
	for _, status := range p.Retry.Statuses {
		r.On = append(r.On, strconv.Itoa(status))
	}
	return r
}

func duration(d time.Duration) string {
	if d == 0 {
		return ""
	}
	return d.String()
}

// changes compares a request with what a destination would be sent.
func changes(before *route.Request, share *route.Share) (lines []string) {
	if share.Authority != before.Authority {
		lines = append(lines, "host: "+share.Authority)
	}
	if share.Path != before.Target {
		lines = append(lines, "path: "+share.Path)
	}
	after := route.Request{Header: &share.Header}
	var names []string
	for _, h := range []route.Header{before.Header, after.Header} {
		for i := range h.Len() {
			name, _ := h.At(i)
			names = append(names, strings.ToLower(name))
		}
	}
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		old, had := before.Get(name)
		if value, has := after.Get(name); !has {
			lines = append(lines, "header "+name+": removed")
		} else if !had || value != old {
			lines = append(lines, "header "+name+": "+value)
		}
	}
	return lines
}
