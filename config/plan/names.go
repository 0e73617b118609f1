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
	if s.Capture == model.CaptureNever && (len(s.aliases) == 0 || s.AliasOf != "") || len(s.ports) == 0 && s.EntranceTo == "" {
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
		if s.wantsAddress() && (!isWildcardName(s.Name) || !p.coversSearch(s.Name)) {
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
			name.LastResort = isWildcardName(s.Name) && s.isToldByName()
		}
		if len(name.Addresses) == 0 || isWildcardName(s.Name) && p.coversSearch(s.Name) {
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
	alone := []Name{name} // Shared by the names that have no other meaning. It has no room, so adding to it copies it.
	add := func(host string) {
		switch host = prefix + host; {
		case !isDNSName(host) && !isWildcardName(host):
		case p.plan.Names[host] == nil:
			p.plan.Names[host] = alone
		default:
			p.plan.Names[host] = append(p.plan.Names[host], alone...)
		}
	}
	add(s.Name)
	for _, alias := range s.aliases {
		add(alias)
	}
	if s.ExportTo.Includes(s.Namespace) {
		name.VisibleTo = model.Visibility{Private: true, Namespaces: []string{s.Namespace}}
		alone = []Name{name}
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

// RealNameCluster returns the cluster whose endpoints are where DNS has a name that was given an assigned address.
func RealNameCluster(name string) ClusterID { return ClusterID(name + ":*@real") }

// addRealNames sends the other ports of each assigned address to where DNS has the name, as if it had not been given one.
func (p *Planner) addRealNames(frontends map[FrontendKey]*Frontend) {
	for name, addr := range p.plan.Assigned {
		services := p.services.byName[name]
		if frontends[FrontendKey{model.TCP, singleIP(addr), model.OtherPorts}] != nil {
			continue
		}
		origin := services[0].Origin
		rule := &L4Rule{Origin: origin, Name: "other-ports", Verdict: Refuse}
		if isDNSName(name) {
			c := &Cluster{ID: RealNameCluster(name), Origin: origin, Service: name, Version: model.VersionOfClient, RealName: true}
			c.chooseAlgorithms(model.RoundRobin, false)
			p.plan.Clusters[c.ID] = c
			rule.Verdict, rule.Targets = Balance, []Target{{Cluster: c.ID, Weight: 1, Spec: &model.WeightedDestination{Weight: 1}}}
		} else if isWildcardName(name) && !services[0].isToldByName() {
			p.warnf(origin, "%s gets one address for all its names, so their other ports are refused; "+
				"list the hosts, or declare its ports as TLS or HTTP", name)
		}
		for _, transport := range []model.Transport{model.TCP, model.UDP} {
			key := FrontendKey{transport, singleIP(addr), model.OtherPorts}
			frontends[key] = &Frontend{
				Key: key, Origin: origin, Service: name, Again: true, Rules: []*L4Rule{rule},
				Reason: "the service has no such port, so it is as if the name's real address had been dialled",
			}
		}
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
