package plan

import (
	"cmp"
	"net/netip"
	"slices"

	"shunt/config/model"
)

// site is the keys whose frontends are made together: one address and port, or all the ranges on a port, which nest.
// The two transports of model.OtherPorts share one.
type site struct {
	unit
	key    FrontendKey
	claims []*claim
	// crowds holds, by family and oldest first, the claims that are only among the hosts of a port at every address. There may be thousands.
	crowds    *[2][]*claim
	listeners []*Entry
	frontends []*Frontend
	// shared is what isShared has said of a single address.
	shared, guardsNames bool
}

// claim is a service's wish to have a port at a key, or to have it left alone there.
type claim struct {
	key  FrontendKey
	port *servicePort
	by   *service
	// spared keeps a service that is not steered out of a range. everywhere says that the port is captured at every address too.
	spared, everywhere, inCrowd, withdrawn bool
}

// rangesOn is the key of the site that has the ranges of a port.
func rangesOn(transport model.Transport, port uint16) FrontendKey {
	return FrontendKey{Transport: transport, Port: port}
}

func (p *Planner) site(key FrontendKey) *site {
	if !key.Prefix.IsSingleIP() {
		key = rangesOn(key.Transport, key.Port)
	} else if key.Port == model.OtherPorts {
		key.Transport = model.TCP
	}
	s := p.sites[key]
	if s == nil {
		s = &site{key: key}
		s.unit, p.sites[key] = unit{phase: opening, redo: func() { p.buildFrontends(s) }}, s
	}
	return s
}

// claimAddresses replaces the claims of a host's services.
func (p *Planner) claimAddresses(h *host) {
	for _, c := range h.claims {
		at := p.site(c.key)
		if c.withdrawn = true; c.inCrowd {
			at.fileInCrowd(c, false)
		}
		p.schedule(&at.unit)
	}
	h.claims = nil
	add := func(c claim, prefix netip.Prefix) {
		c.key = FrontendKey{c.port.Transport, prefix, c.port.Number}
		at := p.site(c.key)
		c.inCrowd = c.everywhere && prefix.Bits() == 0 && c.port.Protocol.IsHTTP() && p.isPickedByHost(c.port, c.key) && !c.port.part.OnLoopback
		if h.claims = append(h.claims, &c); c.inCrowd {
			at.fileInCrowd(&c, true)
		} else {
			at.claims = append(at.claims, &c)
		}
		p.schedule(&at.unit)
	}
	for _, s := range p.services.byName[h.name] {
		captured := p.isCaptured(s)
		for _, port := range s.ports {
			if captured || port.isRouted() {
				prefixes := p.claimedBy(port)
				for _, prefix := range prefixes {
					add(claim{port: port, by: s, everywhere: slices.Contains(prefixes, everyAddress[0])}, prefix)
				}
				continue
			}
			ranges := rangesOn(port.Transport, port.Number)
			if len(port.part.Addresses) > 0 {
				p.read(about(aboutRanges, ranges))
			}
			if p.ranges[ranges] {
				for _, prefix := range port.part.Addresses {
					add(claim{port: port, by: s, spared: true}, canonicalPrefix(prefix))
				}
			}
		}
		if s.EntranceTo == "" || !captured || !s.assigned.IsValid() {
			continue
		}
		p.read(about(aboutHost, s.EntranceTo))
		if inner := p.services.find(s.EntranceTo, s.Namespace); inner != nil {
			for _, port := range those(inner.ports, func(port *servicePort) bool { return s.port(port.Transport, port.Number) == nil }) {
				add(claim{port: port, by: s}, singleIP(s.assigned))
			}
		}
	}
}

func oldestClaim(a, b *claim) int { return a.by.seniority.compare(b.by.seniority) }

func (s *site) fileInCrowd(c *claim, add bool) {
	if s.crowds == nil {
		s.crowds = new([2][]*claim)
	}
	crowd := &s.crowds[count(c.key.Prefix.Addr().Is6())]
	*crowd = sorted(*crowd, c, add, oldestClaim)
}

// claimsWith returns a site's, with up to so many of each crowd.
func (s *site) claimsWith(ofCrowd int) []*claim {
	if s.crowds == nil {
		return s.claims
	}
	v4, v6 := s.crowds[0], s.crowds[1]
	return slices.Concat(s.claims, v4[:min(len(v4), ofCrowd)], v6[:min(len(v6), ofCrowd)])
}

// claimants returns the ports that claim each key of a site, oldest first. A frontend
// depends only on the oldest of a crowd, and on whether that is alone, so two stand for it.
// The caller makes the map, which can then stay on its stack.
func (p *Planner) claimants(at *site, claims map[FrontendKey][]*servicePort) map[FrontendKey][]*servicePort {
	at.claims = slices.DeleteFunc(at.claims, func(c *claim) bool { return c.withdrawn })
	slices.SortStableFunc(at.claims, oldestClaim)
	all := at.claimsWith(2)
	if at.crowds != nil {
		slices.SortStableFunc(all, oldestClaim)
	}
	if at.key == rangesOn(model.TCP, at.key.Port) && p.outsideHosts[at.key.Port] > 0 {
		for _, prefix := range everyAddress {
			claims[FrontendKey{model.TCP, prefix, at.key.Port}] = nil
		}
	}
	for _, c := range all {
		if !c.spared {
			claims[c.key] = append(claims[c.key], c.port)
		}
	}
	return claims
}

// buildFrontends decides which destinations of a site the kernel captures, and what it does with each.
func (p *Planner) buildFrontends(at *site) {
	claims, frontends := p.claimants(at, map[FrontendKey][]*servicePort{}), map[FrontendKey]*Frontend{}
	for _, e := range at.listeners {
		p.interceptListener(e.Item.(*model.Listener), frontends)
	}
	at.shared = false
	for key, ports := range claims {
		switch taken := frontends[key]; {
		case taken != nil && len(ports) > 0:
			p.warnf(ports[0].part.Origin, "the listener at %s also claims %s, and wins", taken.Origin, key)
		case taken != nil:
		case p.isShared(key, ports):
			frontends[key], at.shared = p.sharedFrontend(key, claims), true
		default:
			frontends[key] = p.serviceFrontend(key, ports)
		}
	}
	p.sharings = nil
	guardsNames := p.namesGuard(frontends, at.claims)
	p.namesGuards += count(guardsNames) - count(at.guardsNames)
	at.guardsNames = guardsNames
	if at.key.Port == model.OtherPorts && frontends[at.key] == nil {
		p.addRealName(at.key.Prefix.Addr(), frontends)
	}
	if ranged := len(frontends) > 0; !at.key.Prefix.IsValid() && ranged != p.ranges[at.key] {
		if p.ranges[at.key] = ranged; !ranged {
			delete(p.ranges, at.key)
		}
		p.touch(about(aboutRanges, at.key))
	}
	for _, c := range at.claims {
		if c.spared && frontends[c.key] == nil {
			frontends[c.key] = c.sparedFrontend()
		}
	}
	p.publish(at, frontends)
}

func count(holds bool) int {
	if holds {
		return 1
	}
	return 0
}

func (p *Planner) publish(at *site, frontends map[FrontendKey]*Frontend) {
	for _, f := range at.frontends {
		if frontends[f.Key] == nil {
			p.frontends.Delete(f.Key)
		}
		p.steers = p.steers || !f.Spared
	}
	at.frontends = nil
	for key, f := range frontends {
		p.frontends.Set(key, f)
		at.frontends, p.steers, p.lengths = append(at.frontends, f), p.steers || !f.Spared, withLength(p.lengths, key.Prefix.Bits())
	}
	if len(at.claims)+len(at.listeners)+len(frontends) == 0 {
		delete(p.sites, at.key)
	}
}

// sparing is the rules of every spared Frontend.
var sparing = []*L4Rule{passthroughRule()}

func (c *claim) sparedFrontend() *Frontend {
	d := c.port.part
	return &Frontend{
		Key: c.key, Origin: d.Origin, Service: d.Name, Namespace: d.Namespace,
		Reason: cmp.Or(d.LeftAlone, "no rule names the service"), Spared: true, Rules: sparing,
	}
}

// recheckSharing follows new endpoints, which decide whether the hosts of one definition can share an address in the kernel.
func (p *Planner) recheckSharing(h *host) {
	for _, c := range h.claims {
		if at := p.site(c.key); c.key.Prefix.IsSingleIP() && !c.spared && len(at.claims) > 1 && !at.due && p.isShared(c.key, p.claimants(at, map[FrontendKey][]*servicePort{})[c.key]) != at.shared {
			p.schedule(&at.unit)
		}
	}
}
