package envoyv3

import (
	"cmp"
	"slices"

	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// linkFilters gives a manager's options what its filters do apart from any route.
// Each ratelimit filter becomes a stage of its own, numbered by its place.
func (s *site) linkFilters(m *manager) {
	for i, f := range m.filters {
		if f.service != nil {
			stage := f.service.stage
			if stage.Stage = uint8(i); f.service.cluster.Host != "" {
				stage.Service = s.limiterAddress(f.service.cluster, &stage)
			}
			m.options.RateLimitStages = append(m.options.RateLimitStages, stage)
		}
		if !f.disabled {
			m.options.UnroutedLimits = s.appendLocal(m.options.UnroutedLimits, f.local, &route{}, &virtualHost{})
		}
	}
}

func (s *site) checkOverrides(overrides []*filter, m *manager) {
	for _, o := range overrides {
		if !o.disabled && !slices.ContainsFunc(m.filters, func(f *filter) bool { return f.takes(o) }) {
			s.Diags.Warnf(o.origin, "typed_per_filter_config", "this has no effect, since http_filters has no such filter named %q; add it before the router", o.name)
		}
	}
}

// applyFilters gives a route what each filter does for it. The most specific overrides come first.
func (s *site) applyFilters(linked *model.HTTPRoute, overrides []*filter, r *route, host *virtualHost, m *manager) {
	older := slices.DeleteFunc([]*corsPolicy{r.cors, host.cors}, func(p *corsPolicy) bool { return p == nil })
	var policies []*corsPolicy
	hasCORS, takesLimits := false, false
	for i, f := range m.filters {
		hasCORS, takesLimits = hasCORS || f.kind == "cors", takesLimits || f.kind == "ratelimit" || f.kind == "local_ratelimit"
		settings, on := f.settings(overrides)
		if !on {
			continue
		}
		switch nearest := append(settings, f)[0]; f.kind {
		case "cors":
			if len(settings) > 0 {
				policies = nil
				for _, own := range settings {
					policies = append(policies, own.cors)
				}
			} else if policies == nil {
				policies = older
			}
		case "fault":
			linked.Faults = s.appendFault(linked.Faults, nearest.fault)
		case "local_ratelimit":
			linked.LocalLimits = s.appendLocal(linked.LocalLimits, nearest.local, r, host)
		case "ratelimit":
			linked.RateLimits = append(linked.RateLimits, s.askedLimits(f.service, uint8(i), nearest.limits, r, host)...)
		}
	}
	linked.CORS = mergeCORS(policies)
	if len(older) > 0 && !hasCORS {
		s.Diags.Warnf(older[0].origin, "cors", "this has no effect without the cors filter; add it before the router")
	}
	if len(r.RateLimits)+len(host.limits) > 0 && !takesLimits {
		s.Diags.Warnf(r.Origin, "rate_limits", "these have no effect without a listener's ratelimit filter, or a local_ratelimit; add one")
	}
}

func (s *site) appendFault(faults []model.Fault, from *model.Fault) []model.Fault {
	if from == nil || from.Delay == 0 && from.AbortStatus == 0 && !from.AbortGRPC {
		return faults
	}
	fault := *from
	if fault.Host != "" {
		fault.Host = s.resolve(model.Destination{Host: fault.Host}).Host
	}
	return append(faults, fault)
}

func (s *site) appendLocal(limits []*model.LocalLimit, from *localLimit, r *route, host *virtualHost) []*model.LocalLimit {
	if from == nil || from.Bucket == nil && len(from.Descriptors) == 0 {
		return limits
	}
	limit := from.LocalLimit
	if limit.Name = s.name + "/" + limit.Name; len(limit.Descriptors) > 0 {
		limit.RateLimits = s.spellClusters(from.pick(from.stage, r, host), r)
	}
	return append(limits, &limit)
}

// askedLimits returns what a ratelimit filter asks its service about. The choice may be nil.
func (s *site) askedLimits(service *limitService, stage uint8, choice *limitChoice, r *route, host *virtualHost) []model.RateLimit {
	own := *cmp.Or(choice, &limitChoice{})
	if len(own.own) == 0 {
		own.own = service.limits
	}
	limits := s.spellClusters(own.pick(service.stage.Stage, r, host), r)
	for i := range limits {
		if limits[i].Stage = stage; limits[i].Enabled.RuntimeKey == "" || service.enabled.Percent < 100 {
			limits[i].Enabled = service.enabled
		}
	}
	return limits
}

// spellClusters makes the descriptors of some limits, which it changes, name clusters as this configuration does.
func (s *site) spellClusters(limits []model.RateLimit, r *route) []model.RateLimit {
	readkit.SpellClusters(limits, &r.HTTPRoute, cmp.Or(s.file.localCluster, readkit.Stem(s.file.origin.File)), s.prefix)
	return limits
}
