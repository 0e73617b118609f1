package envoy

import (
	"cmp"
	"path"
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

type linker struct {
	*readkit.Linker
	scopes  []*scope
	tables  []*table
	adopted map[*table]bool // The tables that a listener uses.
}

// Link adds the objects to the model. It should run after the readers that
// define services, which bare route tables and sds clusters name.
func Link(objects []dialect.Object, opts dialect.Options, cfg *model.Config, diags *model.Diagnostics) {
	if len(objects) == 0 {
		return
	}
	l := &linker{Linker: readkit.NewLinker(cfg, diags, opts.ClusterDomain), adopted: map[*table]bool{}}
	for _, object := range objects {
		switch o := object.(type) {
		case *bootstrap:
			l.scopes = append(l.scopes, l.addClusters(o))
		case *table:
			l.tables = append(l.tables, o)
		case *limitDomain:
			cfg.RateLimits = append(cfg.RateLimits, &o.RateLimitDomain)
		}
	}
	for _, s := range l.scopes {
		if s.runtime != nil {
			cfg.RuntimeTrees = append(cfg.RuntimeTrees, *s.runtime)
		}
		for _, listener := range s.listeners {
			cfg.Listeners = append(cfg.Listeners, l.listener(listener, s))
		}
	}
	for _, t := range l.tables {
		if !l.adopted[t] {
			l.ApplyToServices(&readkit.Table{Origin: t.origin, Hosts: t.hosts, InternalOnly: t.internalOnly, Resolve: l.bareRoute})
		}
	}
}

func (l *linker) listener(from *listener, s *scope) *model.Listener {
	resolve := func(d model.Destination) model.Destination {
		if d = l.destination(d, s); from.Bind {
			return l.Undialled(d)
		}
		return d
	}
	linked := from.Listener
	linked.Streams = nil
	for _, route := range from.Streams {
		own := *route
		own.Destinations = readkit.ResolveAll(route.Destinations, resolve)
		linked.Streams = append(linked.Streams, &own)
	}
	m := from.manager
	if m == nil {
		return &linked
	}

	t := l.tableOf(m)
	options := m.options
	options.InternalOnlyHeaders, options.RateLimitStages = t.internalOnly, slices.Clone(options.RateLimitStages)
	for i := range options.RateLimitStages {
		options.RateLimitStages[i].Service = s.limiter
	}
	linked.HTTP = &options

	choices := map[string]model.Destination{}
	for _, host := range t.hosts {
		own := *host
		own.Routes = nil
		for _, route := range host.Routes {
			if route.ByHeader != nil && len(choices) == 0 {
				for _, c := range s.bootstrap.clusters {
					choices[c.name] = resolve(model.Destination{Host: c.name})
				}
			}
			resolved := readkit.ResolveRoute(route, resolve, choices)
			resolved.RateLimits = slices.Clone(route.RateLimits)
			readkit.SpellClusters(resolved.RateLimits, route, cmp.Or(s.localCluster, readkit.Stem(s.origin.File)), s.prefix)
			l.applyFilters(resolved, m, resolve)
			own.Routes = append(own.Routes, resolved)
		}
		linked.VirtualHosts = append(linked.VirtualHosts, &own)
	}
	return &linked
}

// tableOf returns a manager's routes. Of the files that rds could mean, one in its own folder wins, then the first.
func (l *linker) tableOf(m *connectionManager) *table {
	if m.table != nil {
		return m.table
	}
	var found *table
	beside := func(t *table) bool { return path.Dir(t.origin.File) == path.Dir(m.tableAt.File) }
	for _, t := range l.tables {
		if readkit.Stem(t.origin.File) == m.tableName && (found == nil || beside(t) && !beside(found)) {
			found = t
		}
	}
	if found == nil {
		l.Diags.Warnf(m.tableAt, "rds.route_config_name", "no route table %q is loaded, so every request gets 404; save one as %[1]s.json", m.tableName)
		return &table{}
	}
	l.adopted[found] = true
	return found
}

// applyFilters gives a route what the manager's filters add, and takes away what no filter enforces.
func (l *linker) applyFilters(route *model.HTTPRoute, m *connectionManager, resolve readkit.Resolver) {
	route.RequestHeaders = slices.Concat(m.requestHeaders, route.RequestHeaders)
	route.ResponseHeaders = slices.Concat(route.ResponseHeaders, m.responseHeaders)
	for _, fault := range m.faults {
		if fault.Host != "" {
			fault.Host = resolve(model.Destination{Host: fault.Host}).Host
		}
		route.Faults = append(route.Faults, fault)
	}
	if route.CORS != nil && !m.cors {
		l.Diags.Warnf(route.Origin, "cors", "this has no effect without the cors filter; add it before router")
		route.CORS = nil
	}
	route.RateLimits = slices.DeleteFunc(route.RateLimits, func(limit model.RateLimit) bool {
		enforced := slices.ContainsFunc(m.options.RateLimitStages, func(s model.RateLimitStage) bool { return s.Stage == limit.Stage })
		if !enforced {
			l.Diags.Warnf(route.Origin, "rate_limits", "stage %d has no effect without a rate_limit filter of that stage; add one before router", limit.Stage)
		}
		return !enforced
	})
}
