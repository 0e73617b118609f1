package netns

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The layout of inet_diag_msg, and of the inet_diag_sockid in it.
const (
	diagSize, diagStateAt      = 72, 1
	diagIDAt, diagIDSize       = 4, 48
	diagLocalAt, diagRemoteAt  = 4, 20
	diagCookieAt, diagCgroupID = 40, 21
)

// diagRequest is an inet_diag_req_v2.
type diagRequest [8 + diagIDSize]byte

func (r *diagRequest) Len() int          { return len(r) }
func (r *diagRequest) Serialize() []byte { return r[:] }

// Socket is one of TCP or UDP, as the kernel lists it.
type Socket struct {
	// State is one such as unix.BPF_TCP_LISTEN.
	State         uint8
	Local, Remote netip.AddrPort
	// Cgroup is the id of that in which it, or its listener, was made. It is 0 during a handshake.
	Cgroup uint64

	family, protocol byte
	id               [diagIDSize]byte
}

func (s *Socket) ask(kind, flags int, states uint32) ([][]byte, error) {
	request := diagRequest{s.family, s.protocol}
	binary.NativeEndian.PutUint32(request[4:], states)
	copy(request[8:], s.id[:])
	message := nl.NewNetlinkRequest(kind, flags)
	message.AddData(&request)
	return message.Execute(unix.NETLINK_INET_DIAG, 0)
}

func (s *Socket) end(portAt, addressAt int) netip.AddrPort {
	address := netip.AddrFrom16([16]byte(s.id[addressAt:])).Unmap()
	if s.family == unix.AF_INET {
		address = netip.AddrFrom4([4]byte(s.id[addressAt:]))
	}
	return netip.AddrPortFrom(address, binary.BigEndian.Uint16(s.id[portAt:]))
}

// Sockets lists those of a protocol that are in one of some states.
func (ns *Namespace) Sockets(protocol byte, states ...uint8) (all []Socket, err error) {
	var mask uint32
	for _, state := range states {
		mask |= 1 << state
	}
	err = ns.Do(func() error {
		var errs []error
		for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
			kind := Socket{family: family, protocol: protocol}
			messages, err := kind.ask(nl.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP, mask)
			errs = append(errs, err)
			for _, message := range messages {
				s := kind
				s.State, s.id = message[diagStateAt], [diagIDSize]byte(message[diagIDAt:])
				s.Local, s.Remote = s.end(0, diagLocalAt), s.end(2, diagRemoteAt)
				attributes, _ := nl.ParseRouteAttr(message[diagSize:]) // They are the kernel's.
				for _, a := range attributes {
					if a.Attr.Type == diagCgroupID {
						s.Cgroup = binary.NativeEndian.Uint64(a.Value)
					}
				}
				all = append(all, s)
			}
		}
		return errors.Join(errs...)
	})
	return all, err
}

// Abort ends some sockets. Their next call fails with ECONNABORTED, and a TCP peer gets a reset.
func (ns *Namespace) Abort(sockets []Socket) error {
	if len(sockets) == 0 {
		return nil
	}
	return ns.Do(func() (failure error) {
		for _, s := range sockets {
			// It may have been closed meanwhile.
			if _, err := s.ask(nl.SOCK_DESTROY, unix.NLM_F_ACK, 0); err != nil && !errors.Is(err, unix.ENOENT) {
				failure = err
			}
		}
		return failure
	})
}

// AbortUDP disconnects the connected UDP sockets with some cookies.
func (ns *Namespace) AbortUDP(cookies []uint64) error {
	connected, err := ns.Sockets(unix.IPPROTO_UDP, unix.BPF_TCP_ESTABLISHED)
	return errors.Join(err, ns.Abort(slices.DeleteFunc(connected, func(s Socket) bool {
		return !slices.Contains(cookies, binary.NativeEndian.Uint64(s.id[diagCookieAt:]))
	})))
}
