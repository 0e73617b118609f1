package consul

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"shunt/config/model"
)

// httpOptions are those of a Consul sidecar's upstream listener, which leaves paths as they are.
var httpOptions = &model.HTTPOptions{AllowInternal: true}

// host is the service's name in the model.
func (s *service) host() string {
	if s.kube != nil {
		return s.kube.Name
	}
	return s.name.dnsName("service")
}

func (s *service) origin() model.Origin {
	switch {
	case len(s.registrations) > 0:
		return s.registrations[0].origin
	case s.rules() != nil:
		return s.rules().origin
	case s.kube != nil:
		return s.kube.Origin
	}
	return model.Origin{}
}

// front adds the service that callers dial, at its virtual addresses or by its names.
func (l *linker) front(s *service) {
	first := len(l.cfg.Services)
	front := (&chain{linker: l, dialled: s, byPort: true}).entrance(s.host(), place{origin: s.origin()})
	byName := front
	if len(s.addresses) > 0 {
		// The name and the virtual address treat other ports differently, so the name needs an address of its own.
		byName = &model.Service{
			Origin: front.Origin, Name: discoveryPrefix + s.host(), Namespace: front.Namespace, Capture: model.CaptureNever,
			Aliases: []string{s.host()}, EntranceTo: front.Name,
		}
		l.cfg.Services = slices.Insert(l.cfg.Services, first, byName) // The first service with a name answers for it.
		front.Addresses, front.Capture = s.addresses, model.CaptureAlways
	}
	front.Aliases = []string{s.name.dnsName("virtual")}
	// Registering a service must not take over a name that real DNS has.
	if s.name.partition == defaultScope && !strings.Contains(s.name.name, ".") && s.name.name != "localhost" {
		front.LocalAliases = []string{s.name.name}
	}
	l.addDirectPorts(byName, s)
}

// entrance adds a service that runs the whole chain. Its own endpoints are
// its resolver's answer, so a service with no router and no splitter needs no
// rules, and one that speaks tcp stays in the kernel.
func (c *chain) entrance(name string, at place) *model.Service {
	if rules := c.dialled.rules(); rules != nil {
		at = rules.place
	}
	t := c.resolveSelf(at)
	ports, pinned := c.portsOf(c.dialled), c.dialled.pinned
	if !c.byPort {
		ports, pinned = slices.Clone(ports[:1]), nil
	}
	if c.tuning.protocol != "" {
		ports[0].Protocol = c.tuning.protocol.port()
	}
	entrance := c.addTarget(name, t, ports, c.dialled.name, pinned)
	entrance.Origin, entrance.Namespace = cmp.Or(c.dialled.origin(), at.origin), c.dialled.name.namespace
	entrance.Policy = c.policy(t)
	entrance.IgnoreHost, entrance.HTTP, entrance.DefaultRoute = true, httpOptions, c.plainRoute(t, at)
	if routes := c.routes(); routes != nil {
		c.addRouteSet(name).HTTP = routes
	}
	return entrance
}

// plainRoute is the route of a service with no router and no splitter, less its destination.
func (c *chain) plainRoute(t target, at place) *model.HTTPRoute {
	route := &model.HTTPRoute{Origin: at.origin, Name: "default", Implicit: true}
	setTimeouts(route, 0, 0)
	if r := c.service(t.serviceName).resolver; r != nil {
		setTimeouts(route, r.requestTimeout, 0)
	}
	return route
}

func (c *chain) addRouteSet(host string) *model.RouteSet {
	rules := c.dialled.rules()
	set := &model.RouteSet{
		Origin: rules.origin, Kind: rules.kind, Name: c.dialled.name.name, Namespace: c.dialled.name.namespace,
		Rank: model.RankServiceRouter, Created: rules.created, Hosts: []string{host}, KnownHostsOnly: true,
	}
	c.cfg.RouteSets = append(c.cfg.RouteSets, set)
	return set
}

// destination returns the way to a resolved target.
func (c *chain) destination(t target, at place) model.Destination {
	c.checkReachable(t, at)
	s := c.service(t.serviceName)
	ports := c.portsOf(s)
	d := model.Destination{Origin: at.origin, Host: s.host() + t.suffix(), Port: ports[0].Number}
	if c.tuning != (tuning{}) {
		d.Policy = c.policy(t)
	}
	if s.kube != nil {
		if c.dialled.kube != nil && coversPorts(ports, c.portsOf(c.dialled)) {
			d.Port = 0 // The one that was dialled.
		}
		if t.suffix() == "" {
			if len(c.tiers(t)) == 1 {
				d.Policy = c.policy(t)
				return d
			}
			d.Host += "/failover"
		}
	}
	// A whole service that is registered or has rules is served by its front.
	hasFront, pinned := s.hasFront() && t.suffix() == "", s.pinned
	switch own := c.byPort && s == c.dialled; {
	case own && s.portMatters:
		d.Port, d.SamePort = 0, true
	case !own && !c.firstPortServesAll(s):
		speaks, _ := c.protocol(s)
		d.Host, hasFront, ports, pinned = d.Host+"/all", false, numberedPorts(speaks, d.Port), nil
	}
	if !hasFront && c.made[d.Host] == nil {
		added := c.addTarget(d.Host, t, ports, s.name, pinned)
		added.Origin, added.Policy = cmp.Or(s.origin(), at.origin), (&chain{linker: c.linker}).policy(t)
	}
	return d
}

// addTarget adds a service, not captured, that has a resolved target's endpoints.
// The pinned ports are those of one service, and say nothing of another's instances.
func (l *linker) addTarget(name string, t target, ports []model.Port, of serviceName, pinned map[uint16]bool) *model.Service {
	added := &model.Service{Name: name, Namespace: t.namespace, Capture: model.CaptureNever, Ports: ports, Balancer: model.RoundRobin}
	for priority, tier := range l.tiers(t) {
		pinned := pinned
		if tier.serviceName != of {
			pinned = nil
		}
		for _, endpoint := range l.endpoints(tier, ports, pinned) {
			endpoint.Priority = uint32(priority)
			added.Endpoints = append(added.Endpoints, endpoint)
		}
	}
	l.made[name] = added
	l.cfg.Services = append(l.cfg.Services, added)
	return added
}

// policy returns how the chain's callers reach a resolved target.
func (c *chain) policy(t target) model.TrafficPolicy {
	var own resolver
	if r := c.service(t.serviceName).resolver; r != nil {
		own = *r
	}
	pool := &model.Pool{
		Limits:         c.tuning.limits,
		ConnectTimeout: cmp.Or(c.tuning.connectTimeout, own.connectTimeout, defaultConnectTimeout),
	}
	switch c.tuning.protocol.port() {
	case model.HTTP1:
		pool.Upstream = model.Version1
	case model.HTTP2:
		pool.Upstream = model.Version2
	default:
	}
	return model.TrafficPolicy{Pool: pool, Balancer: own.balancer, Outlier: c.tuning.outlier}
}

func sortedKeys[K cmp.Ordered, V any](m map[K]V) []K { return slices.Sorted(maps.Keys(m)) }
