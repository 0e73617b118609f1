package cluster

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"

	"shunt/internal/sandbox"
)

const (
	// controlAddress is where the nodes' own programs reach the API server and the registry.
	controlAddress = "10.0.0.1"
	// podsAPIAddress is the endpoint of the Service "kubernetes". That it differs lets a test cut off only the pods.
	podsAPIAddress = "10.0.0.2"
	apiPort        = "6443"
	serviceRanges  = "10.96.0.0/16,fd00:96::/112"
	// DNSAddress is that of the Service kube-dns.
	DNSAddress = "10.96.0.10"
)

// Addresses returns the node's, of IPv4 and of IPv6.
func (n *Node) Addresses() []string {
	return []string{n.link(2)[0].Addr().String(), n.link(2)[1].Addr().String()}
}

// PodRanges returns the subnets of the node's pods, of IPv4 and of IPv6.
func (n *Node) PodRanges() []netip.Prefix {
	return prefixes("10.244.%[1]d.0/24 fd00:244:%[1]d::/64", n.index)
}

// link returns the addresses of the enclosure's end, 1, or the node's, 2.
func (n *Node) link(end int) []netip.Prefix {
	return prefixes("192.168.%[1]d.%[2]d/24 fd00:192:%[1]d::%[2]d/64", n.index, end)
}

func prefixes(format string, args ...any) (all []netip.Prefix) {
	for text := range strings.FieldsSeq(fmt.Sprintf(format, args...)) {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

// route makes the calling thread's network namespace a router, whose addresses work at once.
func route() (err error) {
	for name, value := range map[string]string{
		"ipv4/ip_forward": "1", "ipv6/conf/all/forwarding": "1", "ipv6/conf/default/accept_dad": "0",
		"ipv4/conf/all/send_redirects": "0", "ipv4/conf/default/send_redirects": "0",
	} {
		err = errors.Join(err, os.WriteFile("/proc/sys/net/"+name, []byte(value), 0))
	}
	return err
}

// startNetwork sets up the enclosure's, which has no way out.
func startNetwork() error {
	lo, err := netlink.LinkByName("lo")
	if err != nil {
		return err
	}
	err = errors.Join(route(), netlink.LinkSetUp(lo))
	for _, address := range []string{controlAddress, podsAPIAddress} {
		err = errors.Join(err, netlink.AddrAdd(lo, &netlink.Addr{IPNet: netlink.NewIPNet(net.ParseIP(address))}))
	}
	return err
}

// Device is the enclosure's end of the node's link.
func (n *Node) Device() string { return "node-" + n.Name }

// plugIn joins a new network namespace to the enclosure's.
func (n *Node) plugIn(netns *sandbox.Netns) error {
	err := errors.Join(netns.Do(route), sandbox.Join(sandbox.End{Device: n.Device(), Addresses: n.link(1)},
		sandbox.End{Netns: netns, Device: "eth0", Addresses: n.link(2), DefaultRoute: true}))
	for i, pods := range n.PodRanges() {
		_, subnet, _ := net.ParseCIDR(pods.String())
		err = errors.Join(err, netlink.RouteAdd(&netlink.Route{Dst: subnet, Gw: n.link(2)[i].Addr().AsSlice()}))
	}
	return err
}

// unplug does at once what the kernel would do some time after the node's last process.
func (n *Node) unplug() error {
	return Await(func() error {
		link, err := netlink.LinkByName(n.Device())
		if _, gone := errors.AsType[netlink.LinkNotFoundError](err); gone {
			return nil
		} else if err != nil {
			return err
		}
		return netlink.LinkDel(link)
	})
}

// Cut selects some of a node's traffic to the API server.
type Cut string

const (
	// WholeNode includes the kubelet and kube-proxy.
	WholeNode Cut = ""
	// AllPods includes those on the node's network, and leaves the kubelet and kube-proxy connected.
	AllPods Cut = "ip daddr " + podsAPIAddress
	// NewPodConnections spares the connections that pods already have, so it hits a new pod and not the one that it replaces.
	NewPodConnections Cut = AllPods + " tcp flags syn"
)

// CutOffAPI drops that traffic until restore is called, across reboots too.
func (n *Node) CutOffAPI(what Cut) (restore func() error, err error) {
	table := "ip cut" + rand.Text()
	_, err = output(fmt.Sprintf("table %s {\nchain input {\ntype filter hook input priority 0\niifname %q tcp dport %s %s drop\n}\n}\n",
		table, n.Device(), apiPort, what), "nft", "-f", "-")
	return sync.OnceValue(func() error {
		_, err := output("", "nft", "delete table "+table)
		return err
	}), err
}
