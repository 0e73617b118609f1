package sandbox

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Source4 and Source6 are the addresses that unbound sockets leave from after RouteLocally.
var (
	Source4 = netip.MustParseAddr("10.255.255.1")
	Source6 = netip.MustParseAddr("fd00:ffff::1")
)

// Netns is an open network namespace.
type Netns struct {
	handle netns.NsHandle
}

// NewNetns makes a network namespace whose loopback device is up.
// It lasts until it is closed and holds no socket or process.
func NewNetns() (*Netns, error) {
	n := &Netns{netns.None()}
	err := onOwnThread(func() (err error) {
		if n.handle, err = netns.New(); err != nil {
			return err
		}
		return setUp("lo")
	})
	if err != nil {
		n.Close()
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	return n, nil
}

// FD returns a descriptor of the namespace, valid until Close.
func (n *Netns) FD() int { return int(n.handle) }

// Path returns a path by which any root process can open the namespace until Close.
func (n *Netns) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), n.FD()) }

// Close lets go of the namespace.
func (n *Netns) Close() error { return n.handle.Close() }

// Do runs f inside the namespace, on another goroutine. The sockets and processes that f
// itself makes belong to the namespace; those of goroutines that it starts do not.
func (n *Netns) Do(f func() error) error {
	return onOwnThread(func() error {
		if err := netns.Set(n.handle); err != nil {
			return fmt.Errorf("enter a network namespace: %w", err)
		}
		return f()
	})
}

// onOwnThread runs f, which may change the thread's network namespace, and changes it back.
func onOwnThread(f func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		home, err := netns.Get()
		defer func() { done <- err }()
		if err != nil {
			return
		}
		defer home.Close()
		// A thread that cannot go home stays locked, and so ends with the goroutine.
		if err = f(); netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
	}()
	return <-done
}

// RouteLocally makes every address in 10.0.0.0/8, 240.0.0.0/4 and fd00::/8 local to the
// calling thread's network namespace, so that servers can listen on any of them.
// It refuses a namespace that has a device other than loopback up.
func RouteLocally() error {
	links, err := netlink.LinkList()
	if err != nil {
		return err
	}
	for _, link := range links {
		if attrs := link.Attrs(); attrs.Flags&(net.FlagUp|net.FlagLoopback) == net.FlagUp {
			return fmt.Errorf("this network namespace is in use: %s is up", attrs.Name)
		}
	}
	routes := map[netip.Addr][]string{Source4: {"10.0.0.0/8", "240.0.0.0/4"}}
	switch err := os.WriteFile("/proc/sys/net/ipv6/ip_nonlocal_bind", []byte("1"), 0); {
	case err == nil:
		routes[Source6] = []string{"fd00::/8"}
	case !errors.Is(err, fs.ErrNotExist): // Which means a kernel with no IPv6.
		return err
	}
	const loopbackIndex = 1
	for source, prefixes := range routes {
		if err := setUp("lo", netip.PrefixFrom(source, source.BitLen())); err != nil {
			return err
		}
		for _, prefix := range prefixes {
			route := &netlink.Route{
				LinkIndex: loopbackIndex, Dst: ipNet(netip.MustParsePrefix(prefix)), Src: source.AsSlice(),
				Table: unix.RT_TABLE_LOCAL, Type: unix.RTN_LOCAL, Scope: netlink.SCOPE_HOST,
			}
			if err := netlink.RouteReplace(route); err != nil {
				return fmt.Errorf("route %s locally: %w", prefix, err)
			}
		}
	}
	return nil
}

// End is one end of a veth pair.
type End struct {
	// Netns is nil for the caller's own, which must then be one made for the purpose.
	Netns  *Netns
	Device string
	// Addresses have the length of their subnet, such as 192.168.7.2/24.
	Addresses []netip.Prefix
	// DefaultRoute sends all other traffic by way of the other end.
	DefaultRoute bool
}

// Join connects two network namespaces with a veth pair.
func Join(a, b End) error {
	for _, end := range []*End{&a, &b} {
		if end.Netns == nil {
			own, err := netns.Get()
			if err != nil {
				return err
			}
			defer own.Close()
			end.Netns = &Netns{own}
		}
	}
	err := a.Netns.Do(func() error {
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.PeerName, veth.PeerNamespace = a.Device, b.Device, netlink.NsFd(b.Netns.FD())
		return netlink.LinkAdd(veth)
	})
	if err != nil {
		return fmt.Errorf("add the veth pair %s and %s: %w", a.Device, b.Device, err)
	}
	return errors.Join(a.configure(b), b.configure(a))
}

func (e End) configure(peer End) error {
	return e.Netns.Do(func() error {
		if err := setUp(e.Device, e.Addresses...); err != nil || !e.DefaultRoute {
			return err
		}
		for _, gateway := range peer.Addresses {
			if err := netlink.RouteReplace(&netlink.Route{Gw: gateway.Addr().AsSlice()}); err != nil {
				return fmt.Errorf("route by way of %s: %w", gateway.Addr(), err)
			}
		}
		return nil
	})
}

func setUp(device string, addresses ...netip.Prefix) error {
	link, err := netlink.LinkByName(device)
	if err != nil {
		return fmt.Errorf("find %s: %w", device, err)
	}
	if err := netlink.LinkSetUp(link); err != nil {
		return fmt.Errorf("set %s up: %w", device, err)
	}
	for _, address := range addresses {
		if err := netlink.AddrReplace(link, &netlink.Addr{IPNet: ipNet(address), Flags: unix.IFA_F_NODAD}); err != nil {
			return fmt.Errorf("add %s to %s: %w", address, device, err)
		}
	}
	return nil
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
