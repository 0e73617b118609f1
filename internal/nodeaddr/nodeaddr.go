// Package nodeaddr tells the node's own addresses, at which a tenant must not aim the daemon.
package nodeaddr

import (
	"net"
	"net/netip"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink"
)

// ServiceDevice is where kube-proxy's IPVS mode puts the address of every Service. Those lead to pods.
const ServiceDevice = "kube-ipvs0"

// IsOwn reports whether a connection to an address would now end on this node. It fails if there is no route.
func IsOwn(addr netip.Addr) (bool, error) {
	// The routes also know the ranges that are local and on no device.
	ip := net.IP(addr.Unmap().AsSlice())
	routes, err := netlink.RouteGet(ip)
	return slices.ContainsFunc(routes, func(r netlink.Route) bool { return r.Type == syscall.RTN_LOCAL }) && !isOnlyAService(ip), err
}

// isOnlyAService is false for an address that another device has too, since a tenant can give a Service the node's.
func isOnlyAService(ip net.IP) bool {
	device, err := netlink.LinkByName(ServiceDevice)
	if err != nil {
		return false
	}
	all, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	holders := slices.DeleteFunc(all, func(a netlink.Addr) bool { return !a.IP.Equal(ip) })
	return err == nil && len(holders) == 1 && holders[0].LinkIndex == device.Attrs().Index
}
