package consul

import (
	"slices"

	"shunt/config/model"
)

// listen opens an upstream's local port as a way in to its destination's chain.
func (l *linker) listen(caller serviceName, u upstream) {
	t := target{serviceName: caller}.follow(u.to)
	s := l.service(t.serviceName)
	c := &chain{linker: l, dialled: s, datacenter: t.datacenter, tuning: u.over(l.service(caller).tuningFor(s.name))}
	if own, _ := l.protocol(l.lead(s)); c.tuning.protocol == own {
		c.tuning.protocol = ""
	}
	if s.rules() == nil || t.peer != "" {
		l.checkReachable(t, u.to.place)
	}
	if t.peer != "" {
		return
	}

	// Callers that ask for nothing special share the service's balancer and pools.
	name := s.host()
	if t.datacenter != "" || c.tuning != (tuning{}) || l.made[name] == nil || !l.made[name].IgnoreHost || s.portMatters {
		name += t.suffix() + "/from=" + caller.String()
	}
	if l.made[name] == nil {
		c.entrance(name, u.to.place)
	}
	l.cfg.Listeners = append(l.cfg.Listeners, &model.Listener{
		Origin: u.to.origin, Name: "upstream " + t.String(), Address: u.bind, Bind: true, Service: name,
	})
}

// tuningFor returns what the service's UpstreamConfig says about one of its upstreams.
func (s *service) tuningFor(destination serviceName) tuning {
	if s.defaults == nil {
		return tuning{}
	}
	for _, o := range s.defaults.overrides {
		if (target{serviceName: s.name}).follow(o.to).serviceName == destination {
			return o.over(s.defaults.upstreams)
		}
	}
	return s.defaults.upstreams
}

// checkTuning warns of an UpstreamConfig that has no upstream to act on.
func (l *linker) checkTuning(s *service) {
	hasUpstreams := slices.ContainsFunc(s.registrations, func(r *registration) bool { return len(r.upstreams) > 0 })
	if s.defaults != nil && s.defaults.tunedAt != nil && !hasUpstreams {
		l.warnf(*s.defaults.tunedAt, "this acts only on the upstreams of %s that have a local_bind_port, and none is loaded", s.name)
	}
}
