package gatewayapi

import (
	"cmp"
	"math/big"
	"net/netip"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// assignAddresses decides where each site listens. It goes by the objects alone, so that every node agrees.
// With no ranges to assign from, a site that names no address listens on all.
func (r *resolver) assignAddresses() {
	book := addressBook{r.opts.GatewayAddresses, map[netip.Addr]string{}, map[netip.Addr]bool{}}
	sites := slices.DeleteFunc(slices.Clone(r.sites), func(s *site) bool { return s.refused != nil })
	// What a status shows comes first, so that neither a newcomer nor an edit moves anybody.
	for _, s := range sites {
		book.keepHeld(s)
	}
	for _, s := range sites {
		book.giveNamed(s)
	}
	for _, s := range sites {
		if s.unplaced == nil && s.wantsAny() && len(s.at) == len(s.named()) {
			book.giveAny(s)
		}
	}
}

type addressBook struct {
	ranges []netip.Prefix
	// owners holds the namespace of each address that is in use.
	owners map[netip.Addr]string
	// assigned are those that a site has kept without naming them, which no second one can.
	assigned map[netip.Addr]bool
}

func (g *gateway) named() []netip.Addr {
	return slices.DeleteFunc(slices.Clone(g.addresses), func(addr netip.Addr) bool { return !addr.IsValid() })
}

func (g *gateway) wantsAny() bool {
	return len(g.addresses) == 0 || slices.Contains(g.addresses, netip.Addr{})
}

func (b addressBook) has(addr netip.Addr) bool {
	return slices.ContainsFunc(b.ranges, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func (b addressBook) keepHeld(s *site) {
	for _, addr := range s.held {
		switch {
		case !b.has(addr) || b.owners[addr] != "" && b.owners[addr] != s.id.Namespace:
		case slices.Contains(s.addresses, addr):
			b.owners[addr] = s.id.Namespace
		case s.wantsAny() && len(s.at) == 0 && !b.assigned[addr]:
			b.owners[addr], b.assigned[addr], s.at = s.id.Namespace, true, []netip.Addr{addr}
		}
	}
}

// giveNamed keeps a tenant to the ranges, if there are any, and off the addresses of other namespaces.
func (b addressBook) giveNamed(s *site) {
	for _, addr := range s.named() {
		limited := s.fromAPI && len(b.ranges) > 0
		if addr.IsMulticast() || limited && (!b.has(addr) || b.owners[addr] != "" && b.owners[addr] != s.id.Namespace) {
			s.at, s.unplaced = nil, place{s.origin, "spec.addresses"}.flaw("AddressNotUsable",
				"%s is not for Gateways to use, or is another namespace's; choose another", addr)
			return
		}
	}
	for _, addr := range s.named() {
		b.owners[addr], s.at = cmp.Or(b.owners[addr], s.id.Namespace), append(s.at, addr)
	}
}

func (b addressBook) giveAny(s *site) {
	if len(b.ranges) == 0 {
		s.at = []netip.Addr{netip.IPv6Unspecified()}
	} else if addr := b.free(xxhash.Sum64String(s.String())); addr.IsValid() {
		b.owners[addr], s.at = s.id.Namespace, append(s.at, addr)
	} else {
		s.at, s.unplaced = nil, place{s.origin, "spec.addresses"}.flaw("AddressNotAssigned", "every address for Gateways is taken; the operator can add a range")
	}
}

// free probes each range from where the hash points. It leaves out the first and last address of one that has more than two.
func (b addressBook) free(hash uint64) netip.Addr {
	const mostBits = 32
	for _, prefix := range b.ranges {
		first, size := uint64(0), uint64(1)<<min(prefix.Addr().BitLen()-prefix.Bits(), mostBits)
		if size > 2 {
			first, size = 1, size-2
		}
		base := prefix.Masked().Addr().AsSlice()
		for i := range size {
			number := new(big.Int).SetBytes(base)
			number.Add(number, new(big.Int).SetUint64(first+(hash%size+i)%size))
			if addr, _ := netip.AddrFromSlice(number.FillBytes(make([]byte, len(base)))); b.owners[addr] == "" {
				return addr
			}
		}
	}
	return netip.Addr{}
}
