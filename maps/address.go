package maps

import (
	"encoding/binary"
	"net/netip"

	"shunt/bpf"
	"shunt/internal/spread"
)

func toAddress(addr netip.Addr) (a bpf.ShuntAddress) {
	bytes := addr.As16()
	for i := range a.Words {
		a.Words[i] = binary.NativeEndian.Uint32(bytes[4*i:])
	}
	return a
}

func fromAddress(a bpf.ShuntAddress) netip.Addr {
	var bytes [16]byte
	for i, word := range a.Words {
		binary.NativeEndian.PutUint32(bytes[4*i:], word)
	}
	return netip.AddrFrom16(bytes).Unmap()
}

func toSocket(address netip.AddrPort) bpf.ShuntSocketAddress {
	return bpf.ShuntSocketAddress{Address: toAddress(address.Addr()), Port: uint32(address.Port())}
}

// fromSocket returns the zero value for an address that the kernel left unset.
func fromSocket(a bpf.ShuntSocketAddress) netip.AddrPort {
	if a == (bpf.ShuntSocketAddress{}) {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(fromAddress(a.Address), uint16(a.Port))
}

// mappedBits is the length of a prefix once IPv4 is in its mapped form.
func mappedBits(prefix netip.Prefix) int { return prefix.Bits() + 128 - prefix.Addr().BitLen() }

func maskOf(prefix netip.Prefix) bpf.ShuntAddress {
	var ones [16]byte
	for i := range ones {
		ones[i] = 0xff
	}
	return toAddress(netip.PrefixFrom(netip.AddrFrom16(ones), mappedBits(prefix)).Masked().Addr())
}

// hashAddress is that of bpf/c/base.h.
func hashAddress(a bpf.ShuntAddress, seed uint64) uint64 {
	w := a.Words
	return spread.Mix(spread.Mix(seed^(uint64(w[0])<<32|uint64(w[1]))) ^ (uint64(w[2])<<32 | uint64(w[3])))
}
