package gatewayapi

import (
	"math/big"
	"net/netip"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// assignAddresses decides where each site listens. It goes by the objects alone, so that every node agrees.
// With no ranges to assign from, a site that names no address listens on all.
func (r *resolver) assignAddresses() {
	ranges, taken := r.opts.GatewayAddresses, map[netip.Addr]bool{}
	inRanges := func(addr netip.Addr) bool {
		return slices.ContainsFunc(ranges, func(p netip.Prefix) bool { return p.Contains(addr) })
	}
	var wanting []*site
	for _, s := range r.sites {
		if s.refused != nil {
			continue
		}
		named := slices.DeleteFunc(slices.Clone(s.addresses), func(addr netip.Addr) bool { return !addr.IsValid() })
		for _, addr := range named {
			if addr.IsMulticast() || s.fromAPI && len(ranges) > 0 && !inRanges(addr) {
				s.unplaced = place{s.origin, "spec.addresses"}.flaw("AddressNotUsable", "%s is not among the addresses that Gateways may use; choose another", addr)
			}
		}
		switch wantsAny := len(named) == 0 || len(named) < len(s.addresses); {
		case s.unplaced != nil:
		case wantsAny && len(ranges) == 0:
			s.at = []netip.Addr{netip.IPv6Unspecified()}
		case wantsAny:
			wanting, s.at = append(wanting, s), named
		default:
			s.at = named
		}
		for _, addr := range s.at {
			taken[addr] = true
		}
	}
	give := func(s *site, addr netip.Addr) { s.at, taken[addr] = append(s.at, addr), true }
	// One that has an address keeps it, so a newcomer moves nobody.
	wanting = slices.DeleteFunc(wanting, func(s *site) bool {
		i := slices.IndexFunc(s.held, func(addr netip.Addr) bool { return inRanges(addr) && !taken[addr] })
		if i >= 0 {
			give(s, s.held[i])
		}
		return i >= 0
	})
	for _, s := range wanting {
		if addr := freeAddress(ranges, xxhash.Sum64String(s.String()), taken); addr.IsValid() {
			give(s, addr)
		} else {
			s.at, s.unplaced = nil, place{s.origin, "spec.addresses"}.flaw("AddressNotAssigned", "every address for Gateways is taken; the operator can add a range")
		}
	}
}

// freeAddress probes each range from where the hash points. It leaves out the first and last address of one that has more than two.
func freeAddress(ranges []netip.Prefix, hash uint64, taken map[netip.Addr]bool) netip.Addr {
	const mostBits = 32
	for _, prefix := range ranges {
		first, size := uint64(0), uint64(1)<<min(prefix.Addr().BitLen()-prefix.Bits(), mostBits)
		if size > 2 {
			first, size = 1, size-2
		}
		base := prefix.Masked().Addr().AsSlice()
		for i := range size {
			number := new(big.Int).SetBytes(base)
			number.Add(number, new(big.Int).SetUint64(first+(hash%size+i)%size))
			if addr, _ := netip.AddrFromSlice(number.FillBytes(make([]byte, len(base)))); !taken[addr] {
				return addr
			}
		}
	}
	return netip.Addr{}
}
