package consul

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"shunt/config/model"
)

const (
	// defaultPort is dialled at a virtual address that gives no port.
	defaultPort = 80
	// maxInstancePorts bounds the instances' own ports that a service also
	// answers on. More than this are dynamic ports, which callers cannot know.
	maxInstancePorts = 4
)

// httpOptions are those of a Consul sidecar's upstream listener, which leaves paths as they are.
var httpOptions = &model.HTTPOptions{AllowInternal: true}

// choosePorts settles the ports of each service in the catalog.
//
// Consul's sidecar takes any port at a virtual address, and its DNS sends
// callers to the instances' ports. So a service answers on those as well,
// unless it shares its address and its port is what tells it apart.
func (l *linker) choosePorts(all []*service) {
	users := map[netip.Addr]int{}
	for _, s := range all {
		for _, prefix := range s.addresses() {
			users[prefix.Addr()]++
		}
	}
	for _, s := range all {
		if len(s.registrations) == 0 {
			continue
		}
		virtual, own := map[uint16]bool{}, map[uint16]bool{}
		for _, r := range s.registrations {
			for _, address := range r.virtual {
				virtual[address.Port()] = true
			}
			if r.instance != nil {
				own[r.instance.endpoint.Port] = true
			}
		}
		if delete(virtual, 0); len(virtual) == 0 {
			virtual[defaultPort] = true
		}
		numbers := sortedKeys(virtual)
		shared := slices.ContainsFunc(s.addresses(), func(p netip.Prefix) bool { return users[p.Addr()] > 1 })
		if !shared && len(own) <= maxInstancePorts {
			numbers = append(numbers, slices.DeleteFunc(sortedKeys(own), func(n uint16) bool { return virtual[n] })...)
		}
		s.ports = l.numberedPorts(s, numbers...)
	}
}

func (l *linker) numberedPorts(s *service, numbers ...uint16) []model.Port {
	speaks, _ := l.protocol(s)
	ports := make([]model.Port, len(numbers))
	for i, number := range numbers {
		ports[i] = model.Port{Name: strconv.Itoa(int(number)), Number: number, Protocol: speaks.port()}
	}
	return ports
}

// portsOf returns at least one port.
func (l *linker) portsOf(s *service) []model.Port {
	if s.ports == nil && s.kube != nil {
		s.ports = l.kubePorts(s)
	}
	if s.ports == nil {
		s.ports = l.numberedPorts(s, defaultPort)
	}
	return s.ports
}

// addresses returns the service's virtual addresses.
func (s *service) addresses() []netip.Prefix {
	var prefixes []netip.Prefix
	for _, r := range s.registrations {
		for _, address := range r.virtual {
			prefixes = append(prefixes, netip.PrefixFrom(address.Addr(), address.Addr().BitLen()))
		}
	}
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return slices.Compact(prefixes)
}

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
	front := (&chain{linker: l, dialled: s}).entrance(s.host(), place{origin: s.origin()})
	front.Aliases = []string{s.name.dnsName("virtual")}
	// Registering a service must not take over a name that real DNS has.
	if s.name.partition == defaultScope && !strings.Contains(s.name.name, ".") && s.name.name != "localhost" {
		front.LocalAliases = []string{s.name.name}
	}
	if front.Addresses = s.addresses(); len(front.Addresses) > 0 {
		front.Capture = model.CaptureAlways
	}
}

// entrance adds a service that runs the whole chain. Its own endpoints are
// its resolver's answer, so a service with no router and no splitter needs no
// rules, and one that speaks tcp stays in the kernel.
func (c *chain) entrance(name string, at place) *model.Service {
	if rules := c.dialled.rules(); rules != nil {
		at = rules.place
	}
	t := c.resolve(c.self(), at)
	entrance := c.addTarget(name, t, c.portsOf(c.dialled))
	entrance.Origin, entrance.Namespace = cmp.Or(c.dialled.origin(), at.origin), c.dialled.name.namespace
	entrance.Policy = c.policy(t)
	entrance.IgnoreHost, entrance.HTTP, entrance.DefaultRoute = true, httpOptions, c.plainRoute(t, at)
	if c.tuning.protocol != "" {
		entrance.Ports = slices.Clone(entrance.Ports)
		for i := range entrance.Ports {
			entrance.Ports[i].Protocol = c.tuning.protocol.port()
		}
	}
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
	hasFront := s.kube == nil && t.suffix() == "" && (len(s.registrations) > 0 || s.rules() != nil)
	if !hasFront && c.made[d.Host] == nil {
		added := c.addTarget(d.Host, t, ports)
		added.Origin, added.Policy = cmp.Or(s.origin(), at.origin), (&chain{linker: c.linker}).policy(t)
	}
	return d
}

// addTarget adds a service, not captured, that has a resolved target's endpoints.
func (l *linker) addTarget(name string, t target, ports []model.Port) *model.Service {
	added := &model.Service{Name: name, Namespace: t.namespace, Capture: model.CaptureNever, Ports: ports, Balancer: model.RoundRobin}
	for priority, tier := range l.tiers(t) {
		for _, endpoint := range l.endpoints(tier, ports) {
			endpoint.Priority = uint32(priority)
			added.Endpoints = append(added.Endpoints, endpoint)
		}
	}
	l.made[name] = added
	l.cfg.Services = append(l.cfg.Services, added)
	return added
}

// endpoints returns the healthy instances of one target, as the endpoints of some ports.
func (l *linker) endpoints(t target, ports []model.Port) []model.Endpoint {
	s := l.service(t.serviceName)
	var chosen subset
	if t.subset != "" {
		defined := false
		if s.resolver != nil {
			chosen, defined = s.resolver.subsets[t.subset]
		}
		if !defined {
			return nil
		}
	}
	if t.peer != "" {
		return nil
	}
	var instances []*instance
	if s.kube != nil && t.datacenter == "" {
		instances = l.kubeInstances(s, ports)
	}
	for _, r := range s.registrations {
		if i := r.instance; i != nil && (t.datacenter == "" && !i.remote || t.datacenter == i.Node.Datacenter) {
			instances = append(instances, i)
		}
	}
	var endpoints []model.Endpoint
	for _, i := range instances {
		if chosen.admits(i) {
			endpoints = append(endpoints, i.endpoint)
		}
	}
	return endpoints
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
