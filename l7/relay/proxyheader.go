package relay

import (
	"encoding/binary"
	"fmt"
	"net/netip"
)

// The parts of a header of version 2.
const (
	signature                  = "\r\n\r\n\x00\r\nQUIT\n"
	commandLocal, commandProxy = 0x20, 0x21
	tcp4, udp4, tcp6, udp6     = 0x11, 0x12, 0x21, 0x22
)

// AppendProxyHeader appends the header of HAProxy's PROXY protocol, version 1
// or 2, which tells a backend who dialled what. It goes before any TLS handshake.
// With an invalid address, the header says that the addresses are unknown.
func AppendProxyHeader(b []byte, version uint8, source, destination netip.AddrPort) []byte {
	from, to := source.Addr().Unmap().WithZone(""), destination.Addr().Unmap().WithZone("")
	known := from.IsValid() && to.IsValid()
	if known && from.Is4() != to.Is4() {
		from, to = netip.AddrFrom16(from.As16()), netip.AddrFrom16(to.As16())
	}
	if version == 1 {
		if !known {
			return append(b, "PROXY UNKNOWN\r\n"...)
		}
		family := "TCP6"
		if from.Is4() {
			family = "TCP4"
		}
		return fmt.Appendf(b, "PROXY %s %s %s %d %d\r\n", family, from, to, source.Port(), destination.Port())
	}

	b = append(b, signature...)
	switch {
	case !known:
		return append(b, commandLocal, 0, 0, 0)
	case from.Is4():
		b = append(b, commandProxy, tcp4, 0, 2*4+2*2)
	default:
		b = append(b, commandProxy, tcp6, 0, 2*16+2*2)
	}
	b = append(append(b, from.AsSlice()...), to.AsSlice()...)
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, source.Port()), destination.Port())
}
