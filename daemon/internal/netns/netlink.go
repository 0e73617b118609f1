package netns

import (
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Sources returns the addresses that unbound sockets leave from: that of the
// default route, or else the first that is not loopback. One that it lacks is not valid.
func (ns *Namespace) Sources() (ipv4, ipv6 netip.Addr, err error) {
	err = ns.Do(func() error {
		handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		defer handle.Close()
		// These are reserved for documentation, so only a default route leads to them. No packet is sent.
		ipv4, ipv6 = source(handle, unix.AF_INET, "192.0.2.1"), source(handle, unix.AF_INET6, "2001:db8::1")
		return nil
	})
	return ipv4, ipv6, err
}

func source(handle *netlink.Handle, family int, elsewhere string) netip.Addr {
	var candidates []net.IP
	routes, _ := handle.RouteGet(net.ParseIP(elsewhere))
	for _, route := range routes {
		candidates = append(candidates, route.Src)
	}
	if len(candidates) == 0 || !candidates[0].IsGlobalUnicast() {
		addresses, _ := handle.AddrList(nil, family)
		for _, address := range addresses {
			candidates = append(candidates, address.IP)
		}
	}
	if i := slices.IndexFunc(candidates, net.IP.IsGlobalUnicast); i >= 0 {
		address, _ := netip.AddrFromSlice(candidates[i])
		return address.Unmap()
	}
	return netip.Addr{}
}
