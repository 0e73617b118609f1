package plan

import (
	"net/netip"
	"reflect"
	"slices"

	"shunt/config/model"
)

// An address is shared when it may be another host's as well: it is any address,
// lies in a range, or is claimed by several services. There the name that a caller
// sends, as Host or SNI, decides, and what names no service goes where it was dialled.

// isNamedByCaller reports whether a connection to the port may say which host it is for.
// A tcp rule declares an undeclared port to be one where it does not.
func (p *Planner) isNamedByCaller(port *servicePort) bool {
	name := port.service.Name
	if port.Transport != model.TCP || port.part.IgnoreHost || port.part.Headless || !isDNSName(name) && !isWildcardName(name) {
		return false
	}
	return port.Protocol != model.Opaque && (port.Protocol != model.Undeclared || !p.sets.claimed(name, hasTCP))
}

// needsHostToTell reports whether an undeclared port is sniffed only to tell its callers from other hosts'.
func (p *Planner) needsHostToTell(port *servicePort) bool {
	changesNothing := port.part.Passthrough && port.TargetPort == 0 && !p.isNamed(port.service)
	inRange := slices.ContainsFunc(port.part.Addresses, func(prefix netip.Prefix) bool { return !prefix.IsSingleIP() })
	return (inRange || port.hasNoAddress() && !port.service.assigned.IsValid()) && !changesNothing && p.isNamedByCaller(port)
}

// isShared reports whether names decide at a key that some ports claim.
func (p *Planner) isShared(key FrontendKey, ports []*servicePort) bool {
	switch {
	case key.Prefix.Bits() == 0:
		return true
	case !key.Prefix.IsSingleIP():
		return slices.ContainsFunc(ports, p.isNamedByCaller)
	case len(ports) == 1 || !every(ports, p.isNamedByCaller) || every(ports, func(port *servicePort) bool { return port.Protocol.IsHTTP() }):
		return false
	}
	// The hosts of one definition mostly lead to the same place, which the kernel can do alone.
	first := ports[0]
	return slices.ContainsFunc(ports, func(port *servicePort) bool {
		return port.service.Name != first.service.Name && (port.part.Origin != first.part.Origin ||
			p.isNamed(port.service) || p.isNamed(first.service) || !reflect.DeepEqual(port.part.Endpoints, first.part.Endpoints))
	})
}

func every[T any](list []T, holds func(T) bool) bool {
	return !slices.ContainsFunc(list, func(item T) bool { return !holds(item) })
}

func those[T any](list []T, holds func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(list), func(item T) bool { return !holds(item) })
}

// sharing is the ports that claim one key, by what picks them.
type sharing struct {
	// byHost and bySNI take the connections that name them. bySNI has the most specific name first.
	byHost, bySNI []*servicePort
	// nameless take the connections that name no host, and rest all that are left.
	nameless, rest []*servicePort
}

func (p *Planner) share(key FrontendKey, ports []*servicePort) (s sharing) {
	for _, port := range ports {
		named, undeclared := p.isNamedByCaller(port), port.Protocol == model.Undeclared
		if p.servesHTTP(port) || named && undeclared && key.Prefix.IsSingleIP() {
			s.byHost = append(s.byHost, port)
		}
		if named && !port.Protocol.IsHTTP() {
			s.bySNI = append(s.bySNI, port)
		}
		switch {
		case port.Protocol.IsHTTP():
		case !named || key.Prefix.IsSingleIP():
			s.rest = append(s.rest, port)
		case undeclared && !port.hasNoAddress():
			s.nameless = append(s.nameless, port)
		}
	}
	slices.SortStableFunc(s.bySNI, func(a, b *servicePort) int { return mostSpecificFirst(a.service.Name, b.service.Name) })
	return s
}

// sharings returns those of a key and, if it is a range, of each range around it, from the inside out.
func (p *Planner) sharings(key FrontendKey, claims map[FrontendKey][]*servicePort) []sharing {
	all := []sharing{p.share(key, claims[key])}
	for bits := key.Prefix.Bits() - 1; bits >= 0 && !key.Prefix.IsSingleIP(); bits-- {
		outer := FrontendKey{key.Transport, netip.PrefixFrom(key.Prefix.Addr(), bits).Masked(), key.Port}
		if ports, claimed := claims[outer]; claimed {
			all = append(all, p.share(outer, ports))
		}
	}
	return all
}

// sharedFrontend handles a key for which isShared holds.
func (p *Planner) sharedFrontend(key FrontendKey, claims map[FrontendKey][]*servicePort) *Frontend {
	ports, sharings := claims[key], p.sharings(key, claims)
	f := &Frontend{Key: key, Service: "*"}
	var hosts []string
	if key.Transport == model.TCP && !key.Prefix.IsSingleIP() {
		hosts = slices.Clone(p.outsideHosts[key.Port])
	}
	if len(ports) > 0 {
		f.Origin = ports[0].part.Origin
	}
	if len(ports) > 0 && (key.Prefix.Bits() > 0 || len(ports) == 1 && len(hosts) == 0) {
		f.Service = ports[0].service.Name
	}
	p.warnOfRivals(key, sharings[0].rest)
	for _, s := range sharings {
		for _, port := range s.byHost {
			hosts = append(hosts, port.service.Name)
			f.Loopback = f.Loopback || port.part.OnLoopback && key.Prefix.Bits() == 0
		}
	}

	var server Server
	if len(hosts) > 0 {
		server = Server{HTTP: p.sharedServer(f, sharings[0], claims), Sniff: true}
	}
	guarded := slices.ContainsFunc(hosts, func(host string) bool { return slices.ContainsFunc(server.HTTP.Hosts[host], p.guarded) })
	reason, httpReason := "the service has no address, so its port is captured at every address", "the host has no address, so the Host header decides at every address"
	if key.Prefix.Bits() > 0 {
		reason, httpReason = "no rule needs to see what is sent", "other hosts may have the address too, so the Host header decides"
	}
	return p.assemble(f, forEachCaller(p, func(v *view) handling {
		h := handling{streams: v.sharedStreams(sharings), reason: reason}
		if server.HTTP != nil {
			h.http, h.reason = p.proxyRule(h.streams[len(h.streams)-1:]), httpReason
			h.http.Origin, h.http.Name = f.Origin, "http"
			if guarded || p.proxyRule(h.streams).NeverBypass {
				h.http.Targets, h.http.NeverBypass = nil, true
			}
		}
		return h
	}), server)
}

// sharedServer returns the Host values that are served at a shared address.
func (p *Planner) sharedServer(f *Frontend, own sharing, claims map[FrontendKey][]*servicePort) *HTTPServer {
	number := f.Key.Port
	switch {
	case f.Key.Prefix.IsSingleIP():
		server := p.hostServer(number, own.byHost)
		server.Fallback = p.rivalTables(own.byHost)
		return server
	case f.Key.Prefix.Bits() > 0 || f.Loopback:
		return p.portServer(number)
	}
	// A service that has an address is not chosen by Host alone.
	if p.openServers[number] == nil {
		var ports []*servicePort
		for _, prefix := range everyAddress {
			ports = append(ports, claims[FrontendKey{model.TCP, prefix, number}]...)
		}
		everywhere := map[*servicePort]bool{}
		for _, port := range ports {
			everywhere[port] = true
		}
		p.openServers[number] = p.hostServer(number, those(p.hostPorts(number), func(port *servicePort) bool { return everywhere[port] }))
	}
	return p.openServers[number]
}

// sharedStreams returns the rules for connections that are not served as HTTP. The last has no condition.
func (v *view) sharedStreams(sharings []sharing) []*L4Rule {
	var rules []*L4Rule
	add := func(port *servicePort, names []string) {
		for _, rule := range v.serviceStreams(port) {
			if len(rule.SNI) == 0 {
				rule.SNI = names
			}
			rules = append(rules, rule)
		}
	}
	for _, s := range sharings {
		for _, port := range s.bySNI {
			if v.pick(v.services.byName[port.service.Name]) == port.service {
				add(port, append([]string{port.service.Name}, port.service.aliases...))
			}
		}
	}
	last := []*L4Rule{passthroughRule()}
	for _, s := range sharings {
		if port := v.pickPort(s.nameless); port != nil {
			add(port, []string{""})
		}
		if port := v.pickPort(s.rest); port != nil {
			last = v.serviceStreams(port)
			break
		}
	}
	// Rules that would only pass a connection on need no look at its server name.
	for len(last) == 1 && last[0].Verdict == Passthrough && len(rules) > 0 && rules[len(rules)-1].Verdict == Passthrough {
		rules = rules[:len(rules)-1]
	}
	return append(rules, last...)
}

// warnOfNoAddress reports a port that is captured at every address, and whose callers may not name their host.
func (p *Planner) warnOfNoAddress(port *servicePort) {
	s := port.service
	remedy := "give it addresses"
	if !p.opts.AssignAddresses && s.wantsAddress() {
		remedy += ", or run with --dns"
	}
	switch {
	case s.assigned.IsValid() || port.Protocol.IsHTTP():
	case !p.isNamedByCaller(port):
		p.warnf(port.part.Origin, "%s has no address, so it takes the whole port: every connection to %s port %d, at any address; %s",
			s.Name, port.Transport, port.Number, remedy)
	case port.Protocol == model.Undeclared:
		p.warnf(port.part.Origin, "%s has no address and port %d no protocol, so it takes only HTTP and TLS that name it, "+
			"and the rest goes where it was dialled; declare the protocol, or %s", s.Name, port.Number, remedy)
	}
}
