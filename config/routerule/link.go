package routerule

import (
	"cmp"
	"maps"
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

type linker struct {
	diags    *model.Diagnostics
	services readkit.Services
	// policies holds those of each version of a service, in order of precedence.
	policies map[version][]*policy
	used     map[*policy]bool
}

// version is a service with exactly some labels.
type version struct{ host, labels string }

// Link adds the objects to the model: a RouteSet for each host that rules or
// policies name. It must run after the readers that define services.
func Link(objects []dialect.Object, _ dialect.Options, cfg *model.Config, diags *model.Diagnostics) {
	if len(objects) == 0 {
		return
	}
	var rules []*rule
	var policies []*policy
	for _, object := range objects {
		switch o := object.(type) {
		case *rule:
			rules = append(rules, o)
		case *policy:
			policies = append(policies, o)
		case *egress:
			cfg.Services = append(cfg.Services, o.services...)
		}
	}
	slices.SortFunc(rules, func(a, b *rule) int { return cmp.Or(cmp.Compare(b.precedence, a.precedence), a.compare(b.meta)) })
	slices.SortFunc(policies, func(a, b *policy) int { return a.compare(b.meta) })

	l := &linker{diags: diags, services: readkit.IndexServices(cfg), policies: map[version][]*policy{}, used: map[*policy]bool{}}
	byHost := map[string][]*rule{}
	for _, r := range rules {
		host := l.serviceName(r.host)
		byHost[host] = append(byHost[host], r)
	}
	for _, p := range policies {
		key := version{l.serviceName(p.target.host), p.target.labels.String()}
		l.policies[key] = append(l.policies[key], p)
		if _, named := byHost[key.host]; !named && key.labels == "" {
			byHost[key.host] = nil
		}
	}
	for _, host := range slices.Sorted(maps.Keys(byHost)) {
		if set := l.routeSet(host, byHost[host]); l.checkWildcard(set, cfg) {
			cfg.RouteSets = append(cfg.RouteSets, set)
		}
	}
	for _, p := range policies {
		if !l.used[p] {
			diags.Warnf(p.origin, "spec.destination", "this policy has no effect: no route has exactly its destination and labels, or an earlier policy has them too")
		}
	}
}

// serviceName returns the Name of the service that has the host as its name or alias.
func (l *linker) serviceName(host string) string {
	if service := l.services.Named(host); service != nil {
		return service.Name
	}
	return host
}

// routeSet merges a host's rules, which are in order. With no rules, a policy names the host.
func (l *linker) routeSet(host string, rules []*rule) *model.RouteSet {
	policies := l.policies[version{host: host}]
	var first meta
	if len(rules) > 0 {
		first = rules[0].meta
	} else {
		first = policies[0].meta
	}
	set := &model.RouteSet{
		Origin: first.origin, Kind: first.id.Kind, Name: first.id.Name, Namespace: first.id.Namespace,
		Rank: model.RankRouteRule, Hosts: []string{host}, KnownHostsOnly: true,
	}
	for _, r := range rules {
		if source, possible := l.callers(r.source); possible {
			set.HTTP = append(set.HTTP, l.routes(r.route, source)...)
		} else {
			l.diags.Warnf(r.source.origin, "spec.match.source.labels", "no workload of %s can have these labels, so the rule never applies", r.source.host)
		}
	}

	last := plainRoute(first.origin, host)
	last.Name, last.Implicit = "default", true
	// A policy alone is no reason to sniff the ports that declare no protocol.
	service := l.services.Named(host)
	if len(rules) > 0 || service == nil || slices.ContainsFunc(service.Ports, func(p model.Port) bool { return p.Protocol.IsHTTP() }) {
		set.HTTP = append(set.HTTP, l.routes(last, model.Source{})...)
	}
	if len(policies) > 0 {
		for _, v := range l.variants(last.Destinations, model.Source{}) {
			match := model.StreamMatch{Origin: first.origin, Scope: model.Scope{Source: v.source}}
			set.TCP = append(set.TCP, &model.StreamRoute{Origin: first.origin, Matches: []model.StreamMatch{match}, Destinations: v.destinations})
		}
	}
	return set
}

// checkWildcard reports whether a set can be used. A wildcard names the
// EgressRule with the same text, and must not take over other services.
func (l *linker) checkWildcard(set *model.RouteSet, cfg *model.Config) bool {
	host := set.Hosts[0]
	if !model.IsWildcard(host) {
		return true
	}
	if l.services.Named(host) == nil {
		l.diags.Warnf(set.Origin, "spec.destination", "no EgressRule for %s is loaded, so this has no effect; define one or correct the name", host)
		return false
	}
	cfg.Sought = append(cfg.Sought, dialect.AllServices)
	if i := slices.IndexFunc(cfg.Services, func(s *model.Service) bool { return s.Name != host && model.HostCovers(host, s.Name) }); i >= 0 {
		l.diags.Warnf(set.Origin, "spec.destination", "%s also covers the service %s, which gets these rules unless it has its own", host, cfg.Services[i].Name)
	}
	return true
}
