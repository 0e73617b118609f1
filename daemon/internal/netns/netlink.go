package netns

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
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

// The layout of inet_diag_msg.
const (
	diagIDAt, diagIDSize = 4, 48
	diagCookieAt         = 40 // In the id.
)

// diagRequest is an inet_diag_req_v2 for connected UDP sockets.
type diagRequest [8 + diagIDSize]byte

func (r *diagRequest) Len() int          { return len(r) }
func (r *diagRequest) Serialize() []byte { return r[:] }

func diag(kind, flags int, family byte, id []byte) ([][]byte, error) {
	request := diagRequest{family, unix.IPPROTO_UDP}
	binary.NativeEndian.PutUint32(request[4:], 1<<unix.BPF_TCP_ESTABLISHED)
	copy(request[8:], id)
	message := nl.NewNetlinkRequest(kind, flags)
	message.AddData(&request)
	return message.Execute(unix.NETLINK_INET_DIAG, 0)
}

// AbortUDP disconnects the connected UDP sockets with some cookies. Their next call fails with ECONNABORTED.
func (ns *Namespace) AbortUDP(cookies []uint64) error {
	return ns.Do(func() error {
		var errs []error
		for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
			sockets, err := diag(nl.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP, family, nil)
			errs = append(errs, err)
			for _, socket := range sockets {
				id := socket[diagIDAt:][:diagIDSize]
				if !slices.Contains(cookies, binary.NativeEndian.Uint64(id[diagCookieAt:])) {
					continue
				}
				// It may have been closed meanwhile.
				if _, err := diag(nl.SOCK_DESTROY, unix.NLM_F_ACK, family, id); !errors.Is(err, unix.ENOENT) {
					errs = append(errs, err)
				}
			}
		}
		return errors.Join(errs...)
	})
}
