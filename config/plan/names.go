package plan

import (
	"net/netip"
	"strings"

	"shunt/config/model"
)

// isDNSName reports whether callers can look a name up.
func isDNSName(name string) bool {
	if name == "" || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-_.") != "" {
		return false
	}
	if last := name[len(name)-1]; last < '0' || last > '9' {
		return true
	}
	_, err := netip.ParseAddr(name)
	return err != nil
}

func isWildcardName(name string) bool {
	domain, wild := strings.CutPrefix(name, "*.")
	return wild && isDNSName(domain)
}

// The tiers of a name's meanings.
const (
	answered uint8 = iota
	leftToDNS
)

// answerNames lists the addresses that each name of a host's services resolves to.
func (p *Planner) answerNames(h *host) {
	for _, name := range h.names {
		put(&p.names, name, p.names.Get(name).without(h.name, answered, leftToDNS))
		p.touch(about(aboutAnswer, name))
	}
	h.names = nil
	p.drop(h.unanswered)
	h.unanswered = nil
	var unanswered []*service
	for _, s := range p.services.byName[h.name] {
		name := Name{Service: s.Name, VisibleTo: s.ExportTo}
		for _, port := range s.ports {
			for _, prefix := range port.addresses() {
				if prefix.IsSingleIP() {
					name.Addresses = appendNew(name.Addresses, prefix.Addr())
				}
			}
		}
		if s.assigned.IsValid() {
			name.Addresses = append(name.Addresses, s.assigned)
			// One address cannot lead to the other ports of many names, and these ports are told by name anyway.
			name.LastResort = isWildcardName(s.Name) && s.isToldByName()
		} else if p.opts.AssignAddresses && p.getsAddress(s) {
			p.warnf(s.Origin, "%s has no free address left for %s; give the service an address", AssignedRange(), s.Name)
		}
		if len(name.Addresses) == 0 || isWildcardName(s.Name) && p.coversSearch(s.Name) {
			unanswered = append(unanswered, s)
			continue
		}
		p.addName(h, s, "", answered, name)
		p.addEndpointNames(h, s)
	}
	if own := len(h.names); len(unanswered) > 0 {
		h.unanswered = &unit{phase: ruling, redo: func() { p.leaveToDNS(h, unanswered, own) }}
		p.schedule(h.unanswered)
	}
}

// leaveToDNS keeps a wildcard from answering for services that need their real addresses. The host's first names are those of its others.
func (p *Planner) leaveToDNS(h *host, services []*service, others int) {
	for _, name := range h.names[others:] {
		put(&p.names, name, p.names.Get(name).without(h.name, leftToDNS, leftToDNS))
	}
	h.names = h.names[:others]
	p.read(about(aboutAnswer, h.name)) // A wildcard that changes settles all that it covers.
	for pattern := range patternsOf(h.name) {
		if meanings := p.names.Get(pattern); meanings != nil && meanings.marks[0].tier == answered {
			for _, s := range services {
				p.addName(h, s, "", leftToDNS, Name{Service: s.Name, VisibleTo: s.ExportTo})
			}
			return
		}
	}
}

// addName files a meaning under each name of a service, with a prefix.
func (p *Planner) addName(h *host, s *service, prefix string, tier uint8, name Name) {
	alone := newRanking(s.seniority, tier, name) // Shared by the names that have no other meaning.
	add := func(host string) {
		if host = prefix + host; !isDNSName(host) && !isWildcardName(host) {
			return
		}
		p.names.Set(host, p.names.Get(host).with(alone))
		if h.names = append(h.names, host); tier == answered {
			p.touch(about(aboutAnswer, host))
		}
	}
	add(s.Name)
	for _, alias := range s.aliases {
		add(alias)
	}
	if s.ExportTo.Includes(s.Namespace) && len(s.localAliases) > 0 {
		name.VisibleTo = model.Visibility{Private: true, Namespaces: []string{s.Namespace}}
		alone = newRanking(s.seniority, tier, name)
		for _, alias := range s.localAliases {
			add(alias)
		}
	}
}

// addEndpointNames answers for the endpoints of a headless service that have names.
func (p *Planner) addEndpointNames(h *host, s *service) {
	addresses := map[string][]netip.Addr{}
	for _, part := range s.parts {
		for e := range part.AllEndpoints() {
			if part.Headless && e.Name != "" && e.Address.IsValid() {
				addresses[e.Name] = appendNew(addresses[e.Name], e.Address)
			}
		}
	}
	for label, own := range addresses {
		p.addName(h, s, label+".", answered, Name{Service: s.Name, VisibleTo: s.ExportTo, Addresses: own})
	}
}

// isToldByName reports whether callers name the service on each of its ports.
func (s *service) isToldByName() bool {
	return every(s.ports, func(port *servicePort) bool { return port.Protocol == model.TLS || port.Protocol.IsHTTP() })
}

// coversSearch reports whether a wildcard covers a search domain of pods, and so every name that they look up.
func (p *Planner) coversSearch(wildcard string) bool {
	namespace, _ := strings.CutSuffix(wildcard[len("*."):], ".svc."+p.opts.ClusterDomain)
	return model.HostCovers(wildcard, "name.namespace.svc."+p.opts.ClusterDomain) || namespace != wildcard[len("*."):] && !strings.Contains(namespace, ".")
}
