package plan

import (
	"cmp"
	"net/netip"
	"slices"

	"shunt/config/model"
)

var everyAddress = []netip.Prefix{
	netip.PrefixFrom(netip.IPv4Unspecified(), 0),
	netip.PrefixFrom(netip.IPv6Unspecified(), 0),
}

// isCaptured reports whether connections to the service are steered.
func (p *Planner) isCaptured(s *service) bool {
	switch s.Capture {
	case model.CaptureNever:
		return s.assigned.IsValid()
	case model.CaptureIfNamed:
		return p.isNamed(s) || s.covered
	case model.CaptureIfNamedInFull:
		return len(p.sets.mesh[s.Name])+len(p.policies.byHost[s.Name])+len(p.ruledAliases(s)) > 0 || s.covered
	case model.CaptureInKernel:
		return !s.Headless || p.isNamed(s)
	case model.CaptureAlways:
	}
	return true
}

// claimedBy returns where a port of a captured service is captured.
func (p *Planner) claimedBy(port *servicePort) (prefixes []netip.Prefix) {
	s := port.service
	switch {
	case s.Capture == model.CaptureNever:
	case port.Number == model.OtherPorts:
		prefixes = slices.DeleteFunc(port.addresses(), func(prefix netip.Prefix) bool { return !prefix.IsSingleIP() })
	case !port.hasNoAddress():
		prefixes = port.addresses()
	// An assigned address tells the service's callers from all others, and so does a name that they send.
	case !s.assigned.IsValid() || port.Protocol == model.TLS || p.servesHTTP(port):
		prefixes = slices.Clone(everyAddress)
		p.warnOfNoAddress(port)
	}
	if s.assigned.IsValid() {
		prefixes = append(prefixes, singleIP(s.assigned))
	}
	return prefixes
}

// handling is what one kind of caller gets at a Frontend.
type handling struct {
	// streams are for connections that are not served as HTTP. The last has no condition.
	streams []*L4Rule
	// http, if set, is the kernel's rule: it hands every connection to the proxy.
	http   *L4Rule
	reason string
	// mayLapse says that the connections could be left alone, and denies that a route turns some requests away.
	mayLapse, denies bool
	// guarded says that the port's own policy asks for TLS or a PROXY header.
	guarded bool
}

// assemble joins what each kind of caller gets into the Frontend's rules.
func (p *Planner) assemble(f *Frontend, variants []variant[handling], server Server) *Frontend {
	proxied := false
	for _, variant := range variants {
		h := variant.value
		rules, reason := []*L4Rule{h.http}, h.reason
		if h.http == nil {
			var why string
			rules, why = p.kernelRules(h.streams)
			reason = cmp.Or(why, reason)
		}
		if h.mayLapse {
			rules = p.lapsing(rules, h)
		} else if h.guarded {
			rules = guarding(rules)
		}
		f.Rules = append(f.Rules, forCallers(rules, variant.callers)...)
		server.Streams = append(server.Streams, forCallers(h.streams, variant.callers)...)
		if slices.ContainsFunc(rules, func(r *L4Rule) bool { return r.Verdict == Proxy }) {
			proxied, f.Reason = true, reason
		} else if !proxied {
			f.Reason = cmp.Or(reason, f.Reason)
		}
	}
	if proxied {
		f.Server = &server
	}
	return f
}

// viaProxy reports whether connections to the port's own addresses are served as HTTP.
func (p *Planner) viaProxy(port *servicePort) bool {
	return port.routesRequests() || p.servesHTTP(port) && p.wantsRequests(port)
}

// wantsRequests reports whether HTTP on a port is for the proxy even where no PortRoutes say so.
func (p *Planner) wantsRequests(port *servicePort) bool {
	s := port.service
	return s.Capture != model.CaptureInKernel && !s.covered && !port.isRouted() || s.Capture == model.CaptureAlways || p.isNamed(s)
}

// serviceFrontend handles an address that one service claims, or that several dispute.
func (p *Planner) serviceFrontend(key FrontendKey, ports []*servicePort) *Frontend {
	p.warnOfRivals(key, ports)
	variants := forEachCaller(p, func(v *view) handling {
		port := v.pickPort(ports)
		if port == nil {
			return handling{streams: []*L4Rule{passthroughRule()}}
		}
		h := v.handlePort(port)
		h.guarded = v.asksForProxy(port)
		h.mayLapse = !h.guarded && port.isCarried(key.Prefix)
		return h
	})
	f := &Frontend{Key: key, Origin: ports[0].part.Origin, Service: ports[0].service.Name, Namespace: ports[0].service.Namespace}
	return p.assemble(f, variants, p.serviceServer(ports, false))
}

// serviceServer returns the HTTP side of a Server for rival ports.
func (p *Planner) serviceServer(ports []*servicePort, ignoreHost bool) Server {
	i := slices.IndexFunc(ports, p.viaProxy)
	if i < 0 {
		return Server{}
	}
	port := ports[i]
	if port.Protocol.IsHTTP() && !port.part.IgnoreHost && !port.isRouted() && !ignoreHost {
		return Server{HTTP: p.portServer(port.Number)}
	}
	server := &HTTPServer{Options: model.MeshHTTP(), Fallback: p.rivalTables(ports)}
	if port.part.HTTP != nil {
		server.Options = *port.part.HTTP
	}
	return Server{HTTP: server, Sniff: !port.Protocol.IsHTTP() || port.routesStreams()}
}

// whySniffed returns what needs to see the caller's requests on a port that declares no protocol, or "".
func (v *view) whySniffed(port *servicePort) string {
	switch {
	case port.Protocol != model.Undeclared:
	case v.routeSet(port.service.Name, hasHTTP) != nil:
		return "an HTTP rule names the service"
	case v.mayNeedRequests(port) && needsRequests(v.policyFor(port.service).traffic(nil, port.Number)):
		return "its policy acts on requests"
	}
	return ""
}

func (v *view) handlePort(port *servicePort) handling {
	why, set := v.whySniffed(port), v.portRoutes(port)
	switch {
	case set == nil:
	case !hasHTTP(set):
		return handling{streams: v.portStreams(port, set), reason: "no rule needs to see what is sent"}
	case !port.Protocol.IsHTTP():
		why = "an HTTP rule names the service"
	}
	sniffed := why != ""
	if set == nil && (!v.servesHTTP(port) || !v.wantsRequests(port) || !sniffed && !port.Protocol.IsHTTP()) {
		h := handling{streams: v.serviceStreams(port), reason: "no rule needs to see what is sent"}
		if port.Protocol.IsHTTP() {
			h.reason = "no rule names the service"
		}
		return h
	}
	table := v.serviceTable(port)
	h := handling{reason: "the port is declared as HTTP", denies: slices.ContainsFunc(table.Routes, (*Route).denies)}
	h.http = &L4Rule{Origin: table.Origin, Name: "http", Verdict: Proxy, NeverBypass: v.guarded(table)}
	if sniffed {
		h.streams, h.reason = v.serviceStreams(port), "the port declares no protocol, and "+why
		if port.Protocol != model.Undeclared {
			h.reason = why
		}
		h.http.NeverBypass = h.http.NeverBypass || v.proxyRule(h.streams).NeverBypass
	}
	if !h.http.NeverBypass {
		if h.http.Targets = v.catchAllTargets(table); h.http.Targets == nil {
			h.http.Targets = v.connectTo(port.self(), port.arrival()).Targets
		}
		if v.anyCluster(h.http.Targets, mustNotBypass) {
			h.http.Targets, h.http.NeverBypass = nil, true
		}
	}
	return h
}

// warnOfRivals reports services that everyone sees and that only one of can have the key.
func (p *Planner) warnOfRivals(key FrontendKey, ports []*servicePort) {
	for i, port := range ports {
		first := ports[0]
		sharesByHost := first.Protocol.IsHTTP() && port.Protocol.IsHTTP() && !port.ignoresHost() ||
			p.isNamedByCaller(first) && p.isNamedByCaller(port) && first.service.Name != port.service.Name
		if i == 0 || sharesByHost || port.part.Headless || p.isOneDefinition(port.part, first.part) ||
			port.service.ExportTo.Private || first.service.ExportTo.Private || key.Prefix == everyAddress[1] {
			continue
		}
		p.warnf(port.part.Origin, "%s and %s (%s) both claim %s, and the latter wins; give each an address of its own",
			port.service.Name, first.service.Name, first.part.Origin, key)
	}
}

func mostSpecificFirst(a, b string) int {
	return cmp.Or(cmp.Compare(specificity(b), specificity(a)), cmp.Compare(a, b))
}
