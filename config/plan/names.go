package plan

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"shunt/config/model"
)

// AssignedRange returns the addresses that are made up for services with none.
func AssignedRange() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{240, 240, 0, 0}), 16)
}

// isDNSName reports whether callers can look a name up.
func isDNSName(name string) bool {
	_, err := netip.ParseAddr(name)
	return err != nil && name != "" && strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-_.") == ""
}

func isWildcardName(name string) bool {
	domain, wild := strings.CutPrefix(name, "*.")
	return wild && isDNSName(domain)
}

// wantsAddress reports whether callers can name the service but have no address to dial.
// A service that passes traffic through needs the address that real DNS gives.
func (s *service) wantsAddress() bool {
	if s.Capture == model.CaptureNever && (len(s.aliases) == 0 || s.AliasOf != "") || len(s.ports) == 0 {
		return false
	}
	needsNone := func(part *model.Service) bool {
		return len(part.Addresses) > 0 || part.Headless || part.Passthrough || part.NeverAssigned
	}
	return (isDNSName(s.Name) || isWildcardName(s.Name) || len(s.aliases) > 0) && !slices.ContainsFunc(s.parts, needsNone)
}

// assignAddresses gives each name an address from its hash, so that nodes and
// restarts agree. An earlier assignment is kept, so a collision moves only the newcomer.
func (p *Planner) assignAddresses() {
	if !p.opts.AssignAddresses {
		return
	}
	used := map[netip.Addr]bool{}
	wanting := map[string][]*service{}
	for _, s := range p.services.all {
		if s.wantsAddress() {
			wanting[s.Name] = append(wanting[s.Name], s)
		}
		for _, part := range s.parts {
			for _, prefix := range part.Addresses {
				used[prefix.Addr()] = true
			}
		}
	}
	p.plan.Assigned = map[string]netip.Addr{}
	assign := func(name string, addr netip.Addr) bool {
		if used[addr] || !AssignedRange().Contains(addr) {
			return false
		}
		used[addr], p.plan.Assigned[name] = true, addr
		for _, s := range wanting[name] {
			s.assigned = addr
		}
		return true
	}
	names := slices.DeleteFunc(sortedKeys(wanting), func(name string) bool { return assign(name, p.opts.Assigned[name]) })
	for _, name := range names {
		const hosts, slots = 254, 256 * 254 // No address ends in 0 or 255.
		start, found := xxhash.Sum64String(name)%slots, false
		for i := uint64(0); i < slots && !found; i++ {
			slot := (start + i) % slots
			addr := AssignedRange().Addr().As4()
			addr[2], addr[3] = byte(slot/hosts), byte(slot%hosts+1)
			found = assign(name, netip.AddrFrom4(addr))
		}
		if !found {
			p.warnf(wanting[name][0].Origin, "%s has no free address left for %s; give the service an address", AssignedRange(), name)
		}
	}
}

// buildNames lists the addresses that each name of a service resolves to.
func (p *Planner) buildNames() {
	p.plan.Names = map[string][]Name{}
	var unanswered []*service
	for _, s := range p.services.all {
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
			name.LastResort = isWildcardName(s.Name) &&
				every(s.ports, func(port *servicePort) bool { return port.Protocol == model.TLS || port.Protocol.IsHTTP() })
		}
		if len(name.Addresses) == 0 {
			unanswered = append(unanswered, s)
			continue
		}
		p.addName(s, "", name)
		p.addEndpointNames(s)
	}
	// A wildcard does not answer for a service that needs its real address.
	for _, s := range unanswered {
		for range hostIndex[Name](p.plan.Names).covering(s.Name) {
			p.addName(s, "", Name{Service: s.Name, VisibleTo: s.ExportTo})
			break
		}
	}
}

// addName files a meaning under each name of a service, with a prefix.
func (p *Planner) addName(s *service, prefix string, name Name) {
	add := func(host string) {
		if host = prefix + host; isDNSName(host) || isWildcardName(host) {
			p.plan.Names[host] = append(p.plan.Names[host], name)
		}
	}
	add(s.Name)
	for _, alias := range s.aliases {
		add(alias)
	}
	if s.ExportTo.Includes(s.Namespace) {
		name.VisibleTo = model.Visibility{Private: true, Namespaces: []string{s.Namespace}}
		for _, alias := range s.localAliases {
			add(alias)
		}
	}
}

// addEndpointNames answers for the endpoints of a headless service that have names.
func (p *Planner) addEndpointNames(s *service) {
	addresses := map[string][]netip.Addr{}
	for _, part := range s.parts {
		for _, e := range part.Endpoints {
			if part.Headless && e.Name != "" && e.Address.IsValid() {
				addresses[e.Name] = appendNew(addresses[e.Name], e.Address)
			}
		}
	}
	for label, own := range addresses {
		p.addName(s, label+".", Name{Service: s.Name, VisibleTo: s.ExportTo, Addresses: own})
	}
}

// addRealNames sends the other ports of each assigned address to where DNS has the name, as if it had not been given one.
func (p *Planner) addRealNames(frontends map[FrontendKey]*Frontend) {
	for name, addr := range p.plan.Assigned {
		services := p.services.byName[name]
		if slices.ContainsFunc(services, func(s *service) bool { return s.port(model.TCP, model.OtherPorts) != nil }) {
			continue
		}
		for _, transport := range []model.Transport{model.TCP, model.UDP} {
			c := &Cluster{
				ID: ClusterID(name + ":*@real," + transport.String()), Origin: services[0].Origin, Service: name,
				Transport: transport, Version: model.VersionOfClient, RealName: true,
			}
			if c.chooseAlgorithms(model.RoundRobin, false); isDNSName(name) {
				c.Lookups = []Endpoint{{Hostname: name, Weight: 1}}
			}
			p.plan.Clusters[c.ID] = c
			target := Target{Cluster: c.ID, Weight: 1, Spec: &model.WeightedDestination{Destination: model.Destination{Host: name}, Weight: 1}}
			key := FrontendKey{transport, singleIP(addr), model.OtherPorts}
			frontends[key] = &Frontend{
				Key: key, Origin: c.Origin, Service: name, Reason: "the service has no such port, so it goes to the name's real address",
				Rules: []*L4Rule{{Origin: c.Origin, Name: "other-ports", Verdict: Balance, Targets: []Target{target}}},
			}
		}
	}
}
