package meter

import (
	"cmp"
	"net/netip"
	"slices"
	"unique"

	"shunt/config/model"
)

// From returns a Tap for one connection that the workload has taken at an address, whatever Link it is then given.
// The identities are the workload's and the caller's, and empty without mutual TLS.
func (t *Tap) From(caller model.Caller, at netip.AddrPort, own, peer string, rules Rules) *Tap {
	local := &t.book.Load().party
	called := Service{local.Service, local.Service, local.Namespace}
	// Nothing tells which of its services was dialled. The one with its own name is the likeliest.
	var found []Service
	for _, e := range t.meter.servicesAt(at.Addr(), local.Namespace, rules) {
		if e.port == at.Port() || e.port == model.OtherPorts {
			found = append(found, e.Service)
		}
	}
	if len(found) > 0 {
		called = found[max(0, slices.IndexFunc(found, func(s Service) bool { return s.Name == local.Service }))]
	}
	far := remote{Party: PartyOf(caller.Namespace, caller.Labels, ""), Called: called, Inbound: true}
	return &Tap{meter: t.meter, book: t.book, arrival: Link{remote: unique.Make(far)}.Proved(own, peer)}
}

// entry is a port at which a service leads to an address.
type entry struct {
	Service
	port uint16
}

// servicesAt returns them sorted by host. It searches the rules once between two sweeps.
func (m *Meter) servicesAt(address netip.Addr, namespace string, rules Rules) []entry {
	type place struct {
		netip.Addr
		namespace string
	}
	if known, ok := m.entries.Load(place{address, namespace}); ok {
		return known.([]entry)
	}
	var all []entry
	for c := range rules.Clusters(namespace) {
		for i := range c.Endpoints {
			if e := c.Endpoints[i].Address; e.Addr() == address {
				all = append(all, entry{serviceOf(c.Service, c.Namespace), e.Port()})
			}
		}
	}
	slices.SortFunc(all, func(a, b entry) int { return cmp.Compare(a.Host, b.Host) })
	m.entries.Store(place{address, namespace}, all)
	return all
}
