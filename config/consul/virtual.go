package consul

import (
	"net/netip"
	"slices"
	"strconv"

	"shunt/config/internal/dialect"
	"shunt/config/model"
)

// chooseAddresses settles each service's virtual addresses, and returns those that the next link must know of.
//
// Consul gives a virtual address only beside an instance. It lasts as long as the
// service has rules, though, since failover matters most once the instances are gone.
func (l *linker) chooseAddresses(all []*service, earlier map[string]netip.Addr) map[string]netip.Addr {
	users := map[netip.Prefix]int{}
	for _, s := range all {
		for _, r := range s.registrations {
			for _, address := range r.virtual {
				s.addresses = append(s.addresses, single(address.Addr()))
			}
		}
		slices.SortFunc(s.addresses, netip.Prefix.Compare)
		s.addresses = slices.Compact(s.addresses)
		for _, prefix := range s.addresses {
			users[prefix]++
		}
	}
	kept := map[string]netip.Addr{}
	for _, s := range all {
		s.sharesAddress = slices.ContainsFunc(s.addresses, func(p netip.Prefix) bool { return users[p] > 1 })
		if s.rules() == nil || s.kube != nil || s.sharesAddress {
			continue
		}
		key := func(n int) string { return virtualKey(s.name, n) }
		// A file that lists instances with no virtual address means that. An agent may be halfway through removing them.
		if len(s.addresses) == 0 && !slices.ContainsFunc(s.registrations, func(r *registration) bool { return r.fromFile }) {
			for n := 0; earlier[key(n)].IsValid(); n++ {
				if prefix := single(earlier[key(n)]); users[prefix] == 0 && !l.isOthers(prefix) {
					s.addresses = append(s.addresses, prefix)
				}
			}
		}
		for n, prefix := range s.addresses {
			kept[key(n)] = prefix.Addr()
		}
	}
	return kept
}

// virtualKey is the name by which an address of a service is remembered.
func virtualKey(name serviceName, n int) string {
	return name.dnsName("service") + "/virtual/" + strconv.Itoa(n)
}

// isOthers reports whether a service of another dialect has an address.
func (l *linker) isOthers(address netip.Prefix) bool {
	l.cfg.Sought = append(l.cfg.Sought, dialect.ServicesAt(address))
	return slices.ContainsFunc(l.cfg.Services, func(s *model.Service) bool { return slices.Contains(s.Addresses, address) })
}

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }
