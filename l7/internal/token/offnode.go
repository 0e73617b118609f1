package token

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink"

	"shunt/config/model"
)

// serviceDevice is where kube-proxy's IPVS mode puts the address of every Service. Those lead to pods.
const serviceDevice = "kube-ipvs0"

var errOnNode = errors.New("a policy from an API may not name a loopback or link-local address, or one of the node's own")

// refuseNode sees each address that is dialled, so neither a name nor a redirect gets round it.
func refuseNode(_, address string, _ syscall.RawConn) error {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	if model.IsOnNode(to.Addr()) {
		return errOnNode
	}
	// The routes also know the ranges that are local and on no device.
	ip := net.IP(to.Addr().Unmap().AsSlice())
	routes, err := netlink.RouteGet(ip)
	if err != nil {
		return fmt.Errorf("find the route: %w", err)
	}
	if slices.ContainsFunc(routes, func(r netlink.Route) bool { return r.Type == syscall.RTN_LOCAL }) && !isOnlyAService(ip) {
		return errOnNode
	}
	return nil
}

// isOnlyAService is false for an address that another device has too, since a tenant can give a Service the node's.
func isOnlyAService(ip net.IP) bool {
	device, err := netlink.LinkByName(serviceDevice)
	if err != nil {
		return false
	}
	all, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	holders := slices.DeleteFunc(all, func(a netlink.Addr) bool { return !a.IP.Equal(ip) })
	return err == nil && len(holders) == 1 && holders[0].LinkIndex == device.Attrs().Index
}
