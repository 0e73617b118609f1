package envoyv3

import (
	"cmp"
	"slices"

	"shunt/config/internal/readkit"
	"shunt/config/model"
)

func (s *site) virtualHosts(t *table, m *manager) (hosts []*model.VirtualHost) {
	s.checkOverrides(t.overrides, m)
	for _, host := range t.hosts {
		s.checkOverrides(host.overrides, m)
		own := host.VirtualHost
		for _, r := range host.routes {
			s.checkOverrides(r.overrides, m)
			s.checkOverrides(slices.Concat(r.shareOverrides...), m)
			linked := s.route(r, host, t, m)
			if r.grpc != nil && (r.grpc.timeout != linked.Timeout || !linked.GRPCTimeout) {
				twin := *linked
				twin.Name, twin.Timeout, twin.GRPCTimeout, twin.Matches = twin.Name+".grpc", r.grpc.timeout, true, slices.Clone(twin.Matches)
				twin.Matches[0].Headers = slices.Concat(twin.Matches[0].Headers, []model.HeaderMatch{r.grpc.condition})
				own.Routes = append(own.Routes, s.withShareRules(&twin, r, host, t, m))
			}
			own.Routes = append(own.Routes, s.withShareRules(linked, r, host, t, m))
		}
		hosts = append(hosts, &own)
	}
	return hosts
}

// withShareRules returns a copy of a route, with a rule for each weighted cluster that has settings of its own for filters.
func (s *site) withShareRules(linked *model.HTTPRoute, r *route, host *virtualHost, t *table, m *manager) *model.HTTPRoute {
	whole := *linked
	whole.Destinations = slices.Clone(linked.Destinations)
	for i, overrides := range r.shareOverrides {
		if len(overrides) > 0 {
			rule := *linked
			rule.Matches, rule.Destinations, rule.Faults, rule.LocalLimits, rule.RateLimits = nil, nil, nil, nil, nil
			s.applyFilters(&rule, slices.Concat(overrides, r.overrides, host.overrides, t.overrides), r, host, m)
			whole.Destinations[i].Rule = &rule
		}
	}
	return &whole
}

// route returns one that names services, and has all that it inherits.
func (s *site) route(r *route, host *virtualHost, t *table, m *manager) *model.HTTPRoute {
	var choices map[string]model.Destination
	if r.ByHeader != nil {
		choices = map[string]model.Destination{}
		if s.prefix == "" {
			choices = s.HTTPServices()
		}
		for _, name := range s.clusterNames() {
			choices[name] = s.resolve(model.Destination{Host: name, Labels: r.labels})
		}
	}
	linked := readkit.ResolveRoute(&r.HTTPRoute, s.resolve, choices)
	linked.RateLimits = nil
	linkHeaders(linked, r, host, t, m)
	s.applyFilters(linked, slices.Concat(r.overrides, host.overrides, t.overrides), r, host, m)
	if r.Redirect != nil || r.Direct != nil {
		return linked
	}
	// Even a route with no policy retries when an internal request asks.
	linked.Retry = *cmp.Or(r.retry, host.retry, &model.Retry{SteepBackoff: true})
	linked.Timeout, linked.IdleTimeout = shorter(linked.Timeout, *cmp.Or(r.streamLimit, &m.streamLimit)), *cmp.Or(r.idle, &m.streamIdle)
	m.allowUpgrades(linked, r.upgrades)
	for _, mirrors := range [][]mirror{r.mirrors, host.mirrors, t.mirrors} {
		if len(mirrors) > 0 {
			linked.Mirrors = s.mirrors(mirrors)
			break
		}
	}
	return linked
}

// mirrors has one for each cluster that a header could name.
func (s *site) mirrors(from []mirror) (all []model.Mirror) {
	for _, m := range from {
		if m.header == "" {
			m.Destination = s.resolve(m.Destination)
			all = append(all, m.Mirror)
			continue
		}
		for _, name := range s.clusterNames() {
			m.Destination = s.resolve(model.Destination{Host: name})
			m.If = &model.HeaderMatch{Name: m.header, StringMatch: model.StringMatch{Kind: model.MatchExact, Value: name}}
			all = append(all, m.Mirror)
		}
	}
	return all
}

func linkHeaders(linked *model.HTTPRoute, r *route, host *virtualHost, t *table, m *manager) {
	inherited := join(r.changes, host.changes, t.changes)
	if t.specificWins {
		inherited = join(t.changes, host.changes, r.changes)
	}
	var record changes
	rewrites := r.Rewrite.Authority != "" || r.Rewrite.AutoAuthority || r.hostChanges != nil
	if r.recordsHost {
		record.request = []model.HeaderOp{{Action: model.AddHeader, Name: "x-forwarded-host", Value: requestHeader(":authority")}}
	}
	first, last := changes{request: m.requestHeaders}, changes{r.hostChanges, m.responseHeaders}
	hasOwn := func(d model.WeightedDestination) bool {
		return len(d.RequestHeaders)+len(d.ResponseHeaders) > 0 || d.Authority != ""
	}
	switch {
	case slices.ContainsFunc(linked.Destinations, hasOwn):
		// A destination's changes run before its route's, so it takes over those that come before or among its own.
		for i := range linked.Destinations {
			d := &linked.Destinations[i]
			all := join(first, changes{d.RequestHeaders, d.ResponseHeaders}, inherited)
			if t.specificWins {
				all = join(first, inherited, changes{d.RequestHeaders, d.ResponseHeaders})
			}
			if rewrites || d.Authority != "" {
				all = join(all, record)
			}
			d.RequestHeaders, d.ResponseHeaders = all.request, all.response
		}
	case rewrites:
		last = join(first, inherited, record, last)
	default:
		last = join(first, inherited, last)
	}
	linked.RequestHeaders, linked.ResponseHeaders = last.request, last.response
}

// applyToServices makes a table that no listener uses the rules of the services that its domains name. It needs no filters there.
func (s *scope) applyToServices(t *table) {
	m := &manager{filters: []*filter{{kind: "cors"}}}
	imply := func(overrides []*filter) {
		for _, o := range overrides {
			if o.kind != "" && o.limits == nil && !slices.ContainsFunc(m.filters, func(f *filter) bool { return f.takes(o) }) {
				m.filters = append(m.filters, &filter{name: o.name, kind: o.kind})
			}
		}
	}
	imply(t.overrides)
	for _, host := range t.hosts {
		imply(host.overrides)
		for _, r := range host.routes {
			imply(slices.Concat(r.overrides, slices.Concat(r.shareOverrides...)))
		}
		for _, domain := range host.Domains {
			if len(domain) > 1 && domain[len(domain)-1] == '*' {
				s.Diags.Warnf(host.Origin, "domains", "%q names no service: only a listener's domains can end in a star", domain)
			}
		}
	}
	at := &site{scope: s, resolve: s.destination, name: t.origin.File + "/" + t.name}
	s.ApplyToServices(&readkit.Table{
		Origin: t.origin, Name: t.name, Hosts: at.virtualHosts(t, m), InternalOnly: t.internalOnly,
		Resolve: func(linked *model.HTTPRoute) *model.HTTPRoute { return new(*linked) },
	})
}
