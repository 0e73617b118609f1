package gatewayapi

import (
	"cmp"
	"net/netip"
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/model"
)

// site is a Gateway of shunt's class.
type site struct {
	*gateway
	// refused is why it is not accepted, and unplaced why it has no address. With either it opens nothing.
	refused, unplaced *flaw
	// at is where it listens. The unspecified address stands for all.
	at    []netip.Addr
	doors []*door
	// credential is its client certificate, unless that is unresolved.
	credential model.Credential
	unresolved *flaw
}

// door is a listener of a site.
type door struct {
	*listener
	supported []RouteKind
	// refused is why it is not accepted, and conflict is set if that is another listener.
	refused, conflict *flaw
	// unresolved is the first reference that is not valid, and uncertified one that keeps it shut.
	unresolved, uncertified *flaw
	tls                     *model.ServerTLS

	attached map[*route]bool
	hosts    hostTable
}

func (s *site) reference() Reference {
	return Reference{Group: Group, Kind: gatewayKind, Namespace: s.id.Namespace, Name: s.id.Name}
}

// findSites leaves the Gateways of other classes alone.
func (r *resolver) findSites(gateways []*gateway) {
	for _, g := range gateways {
		here := place{g.origin, "spec.gatewayClassName"}
		c, defined := r.objects[dialect.ID{Kind: classKind, Name: g.class}].(*class)
		if !g.isOurs(c) {
			if !g.fromAPI {
				r.warn(here.flaw("", "the class %s is not shunt's; name %s, or a GatewayClass with the controllerName %s", g.class, defaultClass, Controller),
					"so this Gateway opens no port here")
			}
			continue
		}
		s := &site{gateway: g, refused: cmp.Or(g.rejection(invalid), g.unsupported)}
		switch allowed := r.opts.GatewayNamespaces; {
		case g.fromAPI && !slices.Contains(allowed, g.id.Namespace) && !slices.Contains(allowed, "*"):
			s.refused = here.flaw("NamespaceNotAllowed", "Gateways in %s may not open the nodes' ports; the operator lists the namespaces that may", g.id.Namespace)
		case defined && c.flaw() != nil:
			s.refused = here.flaw("InvalidParameters", "the GatewayClass %s is not accepted: %s", g.class, c.flaw().message)
		}
		r.sites, r.siteOf[g.id], *r.diags = append(r.sites, s), s, append(*r.diags, g.remarks...)
	}
}

// checkListeners settles which are opened. A Gateway that is refused has no Secret read for it.
func (r *resolver) checkListeners() {
	for i, s := range r.sites {
		if r.warn(cmp.Or(s.refused, s.unplaced), "so this Gateway opens no port"); s.refused != nil {
			continue
		}
		if s.clientCertificate != nil {
			s.credential, s.unresolved = r.keyPair(s.resource, s.clientCertificate, "InvalidClientCertificateRef")
			r.warn(s.unresolved, "so the backends with a BackendTLSPolicy are sent nothing")
		}
		for _, l := range s.listeners {
			d := &door{listener: l, attached: map[*route]bool{}, hosts: hostTable{}}
			if d.chooseKinds(); d.terminates {
				r.certify(s, d)
			}
			r.cfg.Wanted.Namespaces = r.cfg.Wanted.Namespaces || l.namespaces.from == "Selector"
			s.doors = append(s.doors, d)
		}
		for _, d := range s.doors {
			d.refused, d.conflict = cmp.Or(d.refused, s.findOccupant(d, r.sites[:i])), s.findConflict(d, r.sites[:i+1])
		}
		for _, d := range s.doors {
			if r.warn(d.shut(), "so this listener is not opened"); d.shut() == nil {
				r.warn(d.unresolved, "so it is passed over")
			}
		}
	}
}

// shut returns why the listener is not opened, or nil.
func (d *door) shut() *flaw { return cmp.Or(d.refused, d.conflict, d.uncertified) }

func (d *door) chooseKinds() {
	var possible []string
	switch d.protocol {
	case "HTTP", "HTTPS":
		possible = []string{httpKind, grpcKind}
	case "TLS":
		possible = []string{tlsKind}
	case "TCP":
		possible = []string{tcpKind}
	default:
		d.refused = d.flaw("UnsupportedProtocol", "shunt does not listen for %s; use HTTP, HTTPS, TLS or TCP", d.protocol)
	}
	d.supported = []RouteKind{}
	for _, kind := range possible {
		if own := (RouteKind{Group, kind}); len(d.kinds) == 0 || slices.Contains(d.kinds, own) {
			d.supported = append(d.supported, own)
		}
	}
	for _, kind := range d.kinds {
		if d.unresolved == nil && !slices.Contains(d.supported, kind) {
			d.unresolved = d.flaw("InvalidRouteKinds", "a listener for %s takes no %s of the group %q", d.protocol, kind.Kind, kind.Group)
		}
	}
}

// certify finds the certificates of a listener that terminates TLS, and the roots that its clients' must have.
func (r *resolver) certify(s *site, d *door) {
	const reason = "InvalidCertificateRef"
	d.tls = &model.ServerTLS{Origin: d.origin}
	if len(d.certificates) == 0 {
		d.uncertified = d.flaw(reason, "the listener has no certificate; add tls.certificateRefs")
	}
	for i := range d.certificates {
		credential, f := r.keyPair(s.resource, &d.certificates[i], reason)
		d.tls.Credentials, d.uncertified = append(d.tls.Credentials, credential), cmp.Or(d.uncertified, f)
	}
	d.unresolved = cmp.Or(d.uncertified, d.unresolved)
	check, own := s.clientChecks[d.port]
	if !own {
		check = s.clientChecks[0]
	}
	if check == nil {
		return
	}
	roots, f := r.roots(s.resource, check.roots, "InvalidCACertificateKind")
	switch d.unresolved = cmp.Or(d.unresolved, f); {
	case roots.IsZero():
		d.refused = f.as(noValidRoots)
	case d.uncertified != nil:
	case check.insecure:
		d.tls.ClientAuth, d.tls.Credentials[0].CA = model.UnverifiedClientCertificate, roots
	default:
		d.tls.ClientAuth, d.tls.Credentials[0].CA = model.RequiredClientCertificate, roots
	}
}

// family groups the protocols that can share a port. It is "" for one that shunt does not listen for.
func (d *door) family() string {
	switch d.protocol {
	case "HTTP", "TCP":
		return d.protocol
	case "HTTPS", "TLS":
		return "TLS"
	}
	return ""
}

// findConflict looks among the listeners of the site itself, of which neither wins, and the open ones of older sites at its addresses.
// Those for plain HTTP share a host, as Istio's do.
func (s *site) findConflict(d *door, sites []*site) *flaw {
	for _, other := range sites {
		if other != s && !slices.ContainsFunc(other.at, func(addr netip.Addr) bool { return slices.Contains(s.at, addr) }) {
			continue
		}
		for _, rival := range other.doors {
			switch {
			case rival == d || rival.port != d.port || rival.family() == "" || d.family() == "" || other != s && rival.shut() != nil:
			case rival.family() != d.family():
				return d.flaw("ProtocolConflict", "the listener %s of %s has port %d for %s; choose another port", rival.name, other.id, d.port, rival.protocol)
			case rival.host == d.host && d.family() != "HTTP":
				return d.flaw("HostnameConflict", "the listener %s of %s has port %d for the same hosts; choose another port or hostname", rival.name, other.id, d.port)
			}
		}
	}
	return nil
}

// findOccupant looks for an open listener of an older site that has the port at other addresses, where either has it at all.
// The kernel would give it to whichever came first on each node.
func (s *site) findOccupant(d *door, older []*site) *flaw {
	for _, other := range older {
		excludes := func(own netip.Addr) bool {
			return slices.ContainsFunc(other.at, func(addr netip.Addr) bool { return addr != own && (addr.IsUnspecified() || own.IsUnspecified()) })
		}
		i := slices.IndexFunc(other.doors, func(rival *door) bool { return rival.port == d.port && rival.shut() == nil })
		if i >= 0 && slices.ContainsFunc(s.at, excludes) {
			return d.flaw("PortUnavailable", "the listener %s of %s has port %d, which cannot be open both at one address and at all; "+
				"choose another port, or give both Gateways addresses", other.doors[i].name, other.id, d.port)
		}
	}
	return nil
}

// overlap returns the condition of a listener for TLS that has some server names in common with another on its port, if it has.
func (s *site) overlap(d *door) []Condition {
	for _, other := range s.doors {
		if other != d && other.port == d.port && d.family() == "TLS" && other.family() == "TLS" && len(sharedHosts(d.host, []string{other.host})) > 0 {
			return []Condition{{"OverlappingTLSConfig", "True", "OverlappingHostnames", "the listener " + other.name + " has some of the same hosts"}}
		}
	}
	return nil
}

func (r *resolver) bindToGateway(b *binding) {
	s, parent := b.site, &b.parent
	r.resolveRules(b)
	if b.refused == nil && s.refused != nil {
		b.refused = parent.flaw(notAllowed, "%s is not accepted", parent)
	}
	if b.refused != nil {
		return
	}
	doors := slices.DeleteFunc(slices.Clone(s.doors), func(d *door) bool {
		return cmp.Or(parent.SectionName, d.name) != d.name || cmp.Or(parent.Port, d.port) != d.port
	})
	if len(doors) == 0 {
		b.refused = parent.flaw(noMatchingParent, "%s has no such listener; correct the sectionName or the port", parent)
		return
	}
	if doors = slices.DeleteFunc(doors, func(d *door) bool { return !r.admits(s, d, b.route) }); len(doors) == 0 {
		b.refused = parent.flaw(notAllowed, "no listener of %s admits a %s from %s; check its protocol and allowedRoutes", parent, b.id.Kind, b.id.Namespace)
		return
	}
	b.refused = parent.flaw("NoMatchingListenerHostname", "no listener of %s serves any of the route's hostnames; correct one or the other", parent)
	for _, d := range doors {
		hosts := sharedHosts(d.host, b.hostnames)
		if len(hosts) == 0 {
			continue
		}
		b.refused, d.attached[b.route] = nil, true
		here := b
		if b.id.Kind == tlsKind && d.terminates { // Here its backends may need TLS of their own.
			here = &binding{route: b.route, parent: b.parent, site: s, terminated: true}
			r.resolveRules(here)
		}
		for _, host := range hosts {
			if first := d.hosts[host]; !b.isHTTP() && len(first) > 0 && first[0].route != b.route {
				r.warn(parent.flaw("", "%s (%s) has the same connections of the listener %s", first[0].id, first[0].origin, d.name), "and wins")
			}
		}
		d.hosts.add(here, hosts)
	}
}

func (r *resolver) admits(s *site, d *door, x *route) bool {
	switch {
	case !slices.Contains(d.supported, RouteKind{Group, x.id.Kind}):
		return false
	case d.namespaces.from == "Selector":
		return d.namespaces.selects(r.namespaceLabels(x.id.Namespace))
	}
	return d.namespaces.from == "All" || x.id.Namespace == s.id.Namespace
}

func (s *site) report() Status {
	status := s.status()
	var notAccepted, notOpen []*flaw
	for _, d := range s.doors {
		if f := cmp.Or(d.refused, d.conflict); f != nil {
			notAccepted = append(notAccepted, d.flaw("ListenersNotValid", "listener %s: %s", d.name, f.message))
		}
		if f := d.shut(); f != nil {
			notOpen = append(notOpen, d.flaw(invalid, "listener %s: %s", d.name, f.message))
		}
		conflict := Condition{Type: conflicted, Status: "False", Reason: "NoConflicts"}
		if d.conflict != nil {
			conflict = Condition{conflicted, "True", d.conflict.reason, d.conflict.message}
		}
		status.Listeners = append(status.Listeners, ListenerStatus{d.name, d.supported, len(d.attached), append([]Condition{
			condition(accepted, d.refused, d.conflict), condition(programmed, d.shut().as(invalid), s.unplaced.as("Pending")),
			condition(resolvedRefs, d.unresolved), conflict,
		}, s.overlap(d)...)})
	}
	isAccepted := condition(accepted, s.refused, cmp.Or(notAccepted...))
	if s.refused == nil && len(notAccepted) < len(s.doors) {
		isAccepted.Status = "True"
	}
	if len(notOpen) < len(s.doors) {
		notOpen = nil
	}
	status.Conditions = []Condition{isAccepted, condition(programmed, s.refused.as(invalid), s.unplaced, cmp.Or(notOpen...))}
	if s.clientCertificate != nil && s.refused == nil {
		status.Conditions = append(status.Conditions, condition(resolvedRefs, s.unresolved))
	}
	for _, check := range s.clientChecks {
		if check != nil && check.insecure {
			status.Conditions = append(status.Conditions, Condition{"InsecureFrontendValidationMode", "True", "ConfigurationChanged", "clients need no valid certificate"})
			break
		}
	}
	for _, addr := range s.at {
		if addr.IsUnspecified() {
			status.Everywhere = true
		} else {
			status.Addresses = append(status.Addresses, Address{ipAddress, addr.String()})
		}
	}
	return status
}
