package model

import (
	"cmp"
	"slices"
)

// PortRoutes is the rules that take over one port of a service, at that service's own addresses and whatever
// a request's Host says. Its RouteSet has one of the Hosts, and either HTTP, TCP or UDP rules, of which a miss is a 404
// or is refused. For a caller a private one beats a public one, and a RouteSet that Contests the port beats both.
type PortRoutes struct {
	RouteSet
	Transport Transport
	Port      uint16
}

// Contests reports whether a set has rules for the mesh on a port of a service that it names.
func (s *RouteSet) Contests(port Port) bool {
	inScope := func(scope Scope) bool {
		gateways := scope.Gateways
		if len(gateways) == 0 {
			gateways = s.Gateways
		}
		return cmp.Or(scope.Port, port.Number) == port.Number && (len(gateways) == 0 || slices.Contains(gateways, Mesh))
	}
	requests := func(r *HTTPRoute) bool {
		return len(r.Matches) == 0 && inScope(Scope{}) || slices.ContainsFunc(r.Matches, func(m HTTPMatch) bool { return inScope(m.Scope) })
	}
	streams := func(r *StreamRoute) bool {
		return len(r.Matches) == 0 && inScope(Scope{}) || slices.ContainsFunc(r.Matches, func(m StreamMatch) bool { return inScope(m.Scope) })
	}
	if port.Transport == UDP {
		return slices.ContainsFunc(s.UDP, streams)
	}
	return (port.Protocol.IsHTTP() || port.Protocol == Undeclared) && slices.ContainsFunc(s.HTTP, requests) ||
		port.Protocol == TLS && slices.ContainsFunc(s.TLS, streams) ||
		!port.Protocol.IsHTTP() && slices.ContainsFunc(s.TCP, streams)
}
