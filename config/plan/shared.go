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
	if port.Transport != model.TCP || port.ignoresHost() || port.part.Headless || !isDNSName(name) && !isWildcardName(name) {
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
		return port.service.Name != first.service.Name && (!p.isOneDefinition(port.part, first.part) ||
			p.isNamed(port.service) || p.isNamed(first.service) || !reflect.DeepEqual(port.part.Endpoints, first.part.Endpoints) ||
			!reflect.DeepEqual(port.part.Replicas, first.part.Replicas))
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
	key FrontendKey
	// byHost and bySNI take the connections that name them. bySNI has the most specific name first.
	byHost, bySNI []*servicePort
	// nameless take the connections that name no host, and rest all that are left.
	nameless, rest []*servicePort
	// outer is that of the next range around it, unless rest leaves it nothing.
	outer *sharing

	// server has the Host values of byHost and of outer, if there are any. guarded says that some must not go around the proxy.
	server  *HTTPServer
	guarded bool
	// streams holds the rules of bySNI for each kind of caller, since every range within this one needs them.
	streams map[string]seenStreams
}

// seenStreams are rules, with what the view that made them noted and chose.
type seenStreams struct {
	rules   []*L4Rule
	others  []model.Source
	choices []choice
}

// sharingOf returns the same sharing for a key each time.
func (p *Planner) sharingOf(key FrontendKey, claims map[FrontendKey][]*servicePort) *sharing {
	if s := p.sharings[key]; s != nil {
		return s
	}
	s := &sharing{key: key, streams: map[string]seenStreams{}}
	if p.sharings == nil {
		p.sharings = map[FrontendKey]*sharing{}
	}
	p.sharings[key] = s
	single := key.Prefix.IsSingleIP()
	for _, port := range claims[key] {
		if p.isPickedByHost(port, key) {
			s.byHost = append(s.byHost, port)
		}
		if port.Protocol.IsHTTP() {
			continue
		}
		named := p.isNamedByCaller(port)
		if named {
			s.bySNI = append(s.bySNI, port)
		}
		switch {
		case !named || single:
			s.rest = append(s.rest, port)
		case p.takesNameless(port):
			s.nameless = append(s.nameless, port)
		}
	}
	slices.SortStableFunc(s.bySNI, func(a, b *servicePort) int { return mostSpecificFirst(a.service.Name, b.service.Name) })

	hidden := every(s.rest, func(port *servicePort) bool { return port.service.ExportTo.Private })
	for bits := key.Prefix.Bits() - 1; bits >= 0 && !single && hidden && s.outer == nil; bits-- {
		around := FrontendKey{key.Transport, netip.PrefixFrom(key.Prefix.Addr(), bits).Masked(), key.Port}
		if _, claimed := claims[around]; claimed {
			s.outer = p.sharingOf(around, claims)
		}
	}
	p.serveHosts(s)
	return s
}

// isPickedByHost reports whether a port takes the requests that name it, at a shared key.
func (p *Planner) isPickedByHost(port *servicePort, key FrontendKey) bool {
	return p.servesHTTP(port) && !port.ignoresHost() || port.Protocol == model.Undeclared && key.Prefix.IsSingleIP() && p.isNamedByCaller(port)
}

// takesNameless reports whether an undeclared port has the connections that name no host: because
// its addresses say whose they are, or because they would otherwise go out unencrypted.
func (p *Planner) takesNameless(port *servicePort) bool {
	return port.Protocol == model.Undeclared &&
		(!port.hasNoAddress() || !port.service.assigned.IsValid() && !p.sets.claimed(port.service.Name, hasHTTP) && p.anyPolicy(port, encrypts))
}

// serveHosts gives a sharing its server. A service that has other addresses is not chosen by Host alone, but at a port for HTTP_PROXY.
func (p *Planner) serveHosts(s *sharing) {
	number, everywhere := s.key.Port, s.key.Prefix.Bits() == 0
	var outer *HTTPServer
	if s.outer != nil {
		outer, s.guarded = s.outer.server, s.outer.guarded
	}
	if len(s.byHost) == 0 && outer == nil && (!everywhere || s.key.Transport != model.TCP || p.outsideHosts[number] == 0) {
		return
	}
	table := p.useTable(s.key)
	p.read(about(aboutGuarded, table.id))
	server := *table.server
	if s.guarded = s.guarded || table.guarded; s.isOnLoopback() {
		server = *p.portServer(number)
	}
	s.server, server.Outer, server.Fallback = &server, outer, p.unnamedTables()

	// The requests that name none of these hosts belong to whoever has the connections that do not.
	var nameless, rest []*servicePort
	for at := s; at != nil; at = at.outer {
		nameless = append(nameless, at.nameless...)
		rest = append(rest, those(at.rest, func(port *servicePort) bool { return !port.hasNoAddress() })...)
	}
	if s.key.Prefix.IsSingleIP() {
		rest = s.byHost
	}
	owners := p.rivalTables(rest)
	server.Nameless = p.rivalTables(nameless)
	for _, table := range owners {
		if table.Hidden {
			callers := table.For
			*table = *server.Fallback[0]
			table.For = callers
		}
	}
	server.Fallback = append(owners, server.Fallback...)
}

func (s *sharing) isOnLoopback() bool {
	return s.key.Prefix.Bits() == 0 && slices.ContainsFunc(s.byHost, func(port *servicePort) bool { return port.part.OnLoopback })
}

// sharedFrontend handles a key for which isShared holds.
func (p *Planner) sharedFrontend(key FrontendKey, claims map[FrontendKey][]*servicePort) *Frontend {
	ports, s := claims[key], p.sharingOf(key, claims)
	f := &Frontend{Key: key, Service: "*", Loopback: s.isOnLoopback()}
	if len(ports) > 0 {
		f.Origin = ports[0].part.Origin
	}
	if len(ports) > 0 && (key.Prefix.Bits() > 0 || len(ports) == 1 && (key.Transport != model.TCP || p.outsideHosts[key.Port] == 0)) {
		f.Service = ports[0].service.Name
	}
	p.warnOfRivals(key, s.rest)
	reason, httpReason := "the service has no address, so its port is captured at every address", "the host has no address, so the Host header decides at every address"
	if key.Prefix.Bits() > 0 {
		reason, httpReason = "no rule needs to see what is sent", "other hosts may have the address too, so the Host header decides"
	}
	return p.assemble(f, forEachCaller(p, func(v *view) handling {
		h := handling{streams: v.sharedStreams(s), reason: reason}
		if s.server != nil {
			h.http, h.reason = p.proxyRule(h.streams[len(h.streams)-1:]), httpReason
			h.http.Origin, h.http.Name = f.Origin, "http"
			if s.guarded || p.proxyRule(h.streams).NeverBypass {
				h.http.Targets, h.http.NeverBypass = nil, true
			}
		}
		return h
	}), Server{HTTP: s.server, Sniff: s.server != nil})
}

// streamsFor returns a port's rules, which take only some server names unless they have their own.
func (v *view) streamsFor(port *servicePort, names ...string) []*L4Rule {
	rules := v.serviceStreams(port)
	for _, rule := range rules {
		if len(rule.SNI) == 0 {
			rule.SNI = names
		}
	}
	return rules
}

// namedStreams returns the rules of a sharing's bySNI.
func (v *view) namedStreams(s *sharing) []*L4Rule {
	caller := v.caller.Namespace + " " + v.caller.Labels.String()
	seen, known := s.streams[caller]
	if !known {
		own := &view{Planner: v.Planner, caller: v.caller}
		for _, port := range s.bySNI {
			if own.pick(v.services.byName[port.service.Name]) == port.service {
				seen.rules = append(seen.rules, own.streamsFor(port, append([]string{port.service.Name}, port.service.aliases...)...)...)
			}
		}
		seen.others, seen.choices = own.others, own.choices
		s.streams[caller] = seen
	}
	for _, callers := range seen.others {
		v.note(callers)
	}
	v.choices = append(v.choices, seen.choices...)
	return seen.rules
}

// sharedStreams returns the rules for connections that are not served as HTTP. The last has no condition.
func (v *view) sharedStreams(inner *sharing) []*L4Rule {
	var rules []*L4Rule
	for s := inner; s != nil; s = s.outer {
		rules = append(rules, v.namedStreams(s)...)
	}
	last := []*L4Rule{passthroughRule()}
	for s := inner; s != nil; s = s.outer {
		if port := v.pickPort(s.nameless); port != nil {
			rules = append(rules, v.streamsFor(port, "")...)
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
	case p.takesNameless(port):
		p.warnf(port.part.Origin, "%s has no address and port %d no protocol, and its traffic must be encrypted, so it takes every connection "+
			"to that port, at any address, that names no other host; declare the protocol, or %s", s.Name, port.Number, remedy)
	case port.Protocol == model.Undeclared:
		p.warnf(port.part.Origin, "%s has no address and port %d no protocol, so it takes only HTTP and TLS that name it, "+
			"and the rest goes where it was dialled; declare the protocol, or %s", s.Name, port.Number, remedy)
	}
}
