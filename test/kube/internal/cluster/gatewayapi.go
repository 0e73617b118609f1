package cluster

import (
	"errors"
	"net"

	"github.com/vishvananda/netlink"
)

const (
	// GatewayAPICRDs is the folder that sigs.k8s.io/gateway-api ships, which has one for each channel.
	GatewayAPICRDs = Tools + "/gateway-api"
	// GatewayRange is the addresses that RouteGatewayRange leads to the nodes.
	GatewayRange = "192.0.2.0/24"
)

// InstallCRDs applies files or folders, and waits until the kinds are served.
func InstallCRDs(paths ...string) error {
	args := []string{"apply", "--server-side"}
	for _, path := range paths {
		args = append(args, "-f", path)
	}
	if _, err := Kubectl(args...); err != nil {
		return err
	}
	_, err := Kubectl("wait", "--for", "condition=established", "--timeout", Patience.String(), "crd", "--all")
	return err
}

// RouteGatewayRange does what docs/gateway-api.md asks of an operator. Every node takes the
// whole range as its own until it reboots, and the enclosure spreads the addresses over the nodes.
func RouteGatewayRange() (err error) {
	route := new(netlink.Route)
	_, route.Dst, _ = net.ParseCIDR(GatewayRange)
	for _, n := range Nodes {
		_, failure := n.Run("busybox", "ip", "route", "replace", "local", GatewayRange, "dev", "lo", "table", "local")
		err = errors.Join(err, failure)
		route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{Gw: net.ParseIP(n.Addresses()[0])})
	}
	return errors.Join(err, netlink.RouteReplace(route))
}
