package envoyv3

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"

	"shunt/config/internal/readkit"
	"shunt/config/model"
)

func (s *scope) addListener(from *listener) {
	if from.udp != nil {
		s.addUDPListener(from)
		return
	}
	resolve := func(d model.Destination) model.Destination {
		if d = s.destination(d); from.Bind {
			return s.Undialled(d)
		}
		return d
	}
	site := &site{scope: s, resolve: resolve, name: from.addresses[0].String()}
	serving := make([]*model.Listener, len(from.chains))
	for i, c := range from.chains {
		serving[i] = site.serve(c)
	}
	for _, at := range from.addresses {
		linked := from.Listener
		linked.Address, linked.OnlyIPv6, linked.ConnectionRate = at.AddrPort, at.Addr() == netip.IPv6Unspecified() && !at.alsoIPv4, site.rate(from.ConnectionRate)
		if first := from.chains[0]; len(from.chains) == 1 && isAny(first.match) && (first.rate == nil || linked.ConnectionRate == nil) {
			own := serving[0]
			linked.TLS, linked.HTTP, linked.VirtualHosts, linked.Streams = own.TLS, own.HTTP, own.VirtualHosts, own.Streams
			linked.ConnectionRate = cmp.Or(linked.ConnectionRate, own.ConnectionRate)
		} else {
			for i, c := range from.chains {
				own := *serving[i]
				own.Address = at.AddrPort
				linked.Chains = append(linked.Chains, model.Chain{Match: c.match, Serves: &own})
			}
		}
		if !from.Bind || s.claim(at.AddrPort, from.Origin) {
			s.Config.Listeners = append(s.Config.Listeners, &linked)
		}
	}
}

func isAny(m *model.ChainMatch) bool { return m == nil || reflect.ValueOf(*m).IsZero() }

// claim reports whether no earlier listener binds the address.
func (s *scope) claim(at netip.AddrPort, by model.Origin) bool {
	earlier, taken := s.bound[at]
	if taken {
		s.Diags.Warnf(by, "address", "the listener at %s also binds %s, and wins", earlier, at)
	} else {
		s.bound[at] = by
	}
	return !taken
}

func (s *scope) addUDPListener(from *listener) {
	for _, at := range from.addresses {
		linked := *from.udp
		linked.Origin, linked.Name, linked.Address, linked.Routes = from.Origin, from.Name, at.AddrPort, nil
		for _, route := range from.udp.Routes {
			own := *route
			own.Destinations = readkit.ResolveAll(route.Destinations, s.destination)
			linked.Routes = append(linked.Routes, &own)
		}
		if at.Addr() == netip.IPv6Unspecified() && !at.alsoIPv4 {
			s.Diags.Warnf(from.Origin, "address", "a UDP listener on :: takes IPv4 too, as with ipv4_compat")
		}
		s.Config.UDPListeners = append(s.Config.UDPListeners, &linked)
	}
}

// site is where routes are served: at a listener, or for the services that a bare table names.
type site struct {
	*scope
	resolve readkit.Resolver
	// name keeps its token buckets apart from those of others.
	name string
}

func (s *site) rate(rate *model.ConnectionRate) *model.ConnectionRate {
	if rate == nil {
		return nil
	}
	return &model.ConnectionRate{Name: s.name + "/" + rate.Name, Bucket: rate.Bucket}
}

// serve returns a listener that has only what the chain decides.
func (s *site) serve(c *chain) *model.Listener {
	l := &model.Listener{Origin: c.origin, Name: c.name, TLS: s.serverTLS(c.tls), ConnectionRate: s.rate(c.rate)}
	if c.relay != nil {
		route := c.relay.StreamRoute
		route.Destinations = readkit.ResolveAll(route.Destinations, func(d model.Destination) model.Destination { return s.relayTo(d, c.relay) })
		l.Streams = []*model.StreamRoute{&route}
	}
	if c.manager == nil {
		return l
	}
	m, t := *c.manager, s.tableOf(c.manager)
	m.options.PortInHost, m.options.InternalOnlyHeaders = !t.ignoresPort, t.internalOnly
	m.options.AttemptCount = slices.ContainsFunc(t.hosts, func(host *virtualHost) bool { return host.countsAttempts })
	if !m.forwardsCertificate(l.TLS) {
		// The first keeps it from the matches of external requests, and the second from all backends.
		m.options.InternalOnlyHeaders = slices.Concat(t.internalOnly, []string{clientCertificateHeader})
		m.requestHeaders = slices.Concat([]model.HeaderOp{{Action: model.RemoveHeader, Name: clientCertificateHeader}}, m.requestHeaders)
	}
	s.linkFilters(&m)
	l.HTTP, l.VirtualHosts = &m.options, s.virtualHosts(t, &m)
	return l
}

// relayTo gives a destination what a tcp_proxy says, and the model keeps in a policy.
func (s *site) relayTo(named model.Destination, r *relay) model.Destination {
	d := s.resolve(named)
	pool, balancer := model.Pool{}, model.Balancer{}
	if c := s.cluster(named.Host); c != nil {
		pool, balancer = *c.whole.Policy.Pool, *c.whole.Policy.Balancer
	}
	if r.idle != 0 {
		pool.StreamIdleTimeout, d.Policy.Pool = r.idle, &pool
	}
	if r.hashSource && (balancer.Algorithm == model.RingHash || balancer.Algorithm == model.Maglev) {
		balancer.Hash, d.Policy.Balancer = []model.HashKey{{Source: model.HashSourceAddress}}, &balancer
	}
	return d
}

func (s *site) tableOf(m *manager) *table {
	if m.table != nil {
		return m.table
	}
	name := func(f *file, t *table) string { return cmp.Or(t.name, readkit.Stem(f.origin.File)) }
	t := find(s.scope, m.rds, func(f *file) []*table { return f.tables }, name)
	// The other tables of that file are for listeners too, and not for services.
	for _, f := range s.named(m.rds) {
		for _, other := range f.tables {
			s.used[other] = true
		}
	}
	if t == nil {
		s.missing(m.rds, "RouteConfiguration", "every request gets 404")
		return &table{}
	}
	s.used[t] = true
	return t
}
