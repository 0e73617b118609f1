package plan

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/cespare/xxhash/v2"

	"shunt/config/model"
)

// AssignedRange returns the addresses that are made up for services with none.
func AssignedRange() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{240, 240, 0, 0}), 16)
}

// addresses is the state of AssignedRange.
type addresses struct {
	assigned Editor[string, netip.Addr]
	// taken has the name of each assigned address, and reserved counts the definitions that have an address as their own.
	taken    map[netip.Addr]string
	reserved map[netip.Addr]int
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
	return !slices.ContainsFunc(s.parts, needsNone) && (isDNSName(s.Name) || isWildcardName(s.Name) || len(s.aliases) > 0)
}

func (p *Planner) getsAddress(s *service) bool {
	return s.wantsAddress() && (!isWildcardName(s.Name) || !p.coversSearch(s.Name))
}

// reserve keeps a definition's own addresses from being assigned, or lets go of them.
func (p *Planner) reserve(d *model.Service, add bool) {
	for _, prefix := range d.Addresses {
		addr := prefix.Addr()
		if !AssignedRange().Contains(addr) {
			continue
		}
		if p.reserved[addr] += count(add) - count(!add); p.reserved[addr] == 0 {
			delete(p.reserved, addr)
		} else if name, taken := p.taken[addr]; taken {
			p.unsettle(name)
		}
	}
}

// assignAddresses gives each name an address from its hash, so that nodes and
// restarts agree. An earlier assignment is kept, so a collision moves only the newcomer.
func (p *Planner) assignAddresses(hosts []*host) {
	if !p.opts.AssignAddresses {
		return
	}
	earlier := map[string]netip.Addr{}
	for _, h := range hosts {
		addr := p.assigned.Get(h.name)
		if addr.IsValid() {
			delete(p.taken, addr)
			p.schedule(&p.site(FrontendKey{model.TCP, singleIP(addr), model.OtherPorts}).unit)
		}
		if slices.ContainsFunc(p.services.byName[h.name], p.getsAddress) {
			earlier[h.name] = cmp.Or(addr, p.opts.Assigned[h.name])
		} else {
			p.assigned.Delete(h.name)
		}
	}
	for _, name := range slices.DeleteFunc(sortedKeys(earlier), func(name string) bool { return p.assign(name, earlier[name]) }) {
		p.assigned.Delete(name)
		const hosts, slots = 254, 256 * 254 // No address ends in 0 or 255.
		start, found := xxhash.Sum64String(name)%slots, false
		for i := uint64(0); i < slots && !found; i++ {
			slot := (start + i) % slots
			addr := AssignedRange().Addr().As4()
			addr[2], addr[3] = byte(slot/hosts), byte(slot%hosts+1)
			found = p.assign(name, netip.AddrFrom4(addr))
		}
	}
}

// assign reports false if the address is not free.
func (p *Planner) assign(name string, addr netip.Addr) bool {
	if _, taken := p.taken[addr]; taken || p.reserved[addr] > 0 || !AssignedRange().Contains(addr) {
		return false
	}
	if p.taken[addr] = name; p.assigned.Get(name) != addr {
		p.assigned.Set(name, addr)
	}
	for _, s := range those(p.services.byName[name], p.getsAddress) {
		s.assigned = addr
	}
	p.schedule(&p.site(FrontendKey{model.TCP, singleIP(addr), model.OtherPorts}).unit)
	return true
}

// RealNameCluster returns the cluster whose endpoints are where DNS has a name that was given an assigned address.
func RealNameCluster(name string) ClusterID { return ClusterID(name + ":*@real") }

// addRealName sends the other ports of an address, if it is an assigned one, to where DNS has the name, as if it had not been given one.
func (p *Planner) addRealName(addr netip.Addr, frontends map[FrontendKey]*Frontend) {
	name, taken := p.taken[addr]
	if !taken {
		return
	}
	first := p.services.byName[name][0]
	rule := &L4Rule{Origin: first.Origin, Name: "other-ports", Verdict: Refuse}
	if isDNSName(name) {
		c := &Cluster{ID: RealNameCluster(name), Origin: first.Origin, Service: name, Version: model.VersionOfClient, RealName: true}
		c.chooseAlgorithms(model.RoundRobin, false)
		p.useLoose(c)
		rule.Verdict, rule.Targets = Balance, []Target{{Cluster: c.ID, Weight: 1, Spec: &model.WeightedDestination{Weight: 1}}}
	} else if isWildcardName(name) && !first.isToldByName() {
		p.warnf(first.Origin, "%s gets one address for all its names, so their other ports are refused; "+
			"list the hosts, or declare its ports as TLS or HTTP", name)
	}
	for _, transport := range []model.Transport{model.TCP, model.UDP} {
		key := FrontendKey{transport, singleIP(addr), model.OtherPorts}
		frontends[key] = &Frontend{
			Key: key, Origin: first.Origin, Service: name, Again: true, Rules: []*L4Rule{rule},
			Reason: "the service has no such port, so it is as if the name's real address had been dialled",
		}
	}
}
