package netns

import (
	"encoding/binary"
	"errors"
	"unsafe"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// From linux/inet_diag.h and linux/sock_diag.h.
const (
	diagMessageSize                 = 72
	askForStorages, storageMapFD    = 2, 1
	diagInfo, diagStorages          = 2, 20
	storageEntry, storageEntryValue = 1, 3
	// connectedStates are those in which a whole socket has, or has had, a connection.
	connectedStates = 1<<unix.BPF_TCP_ESTABLISHED | 1<<unix.BPF_TCP_FIN_WAIT1 | 1<<unix.BPF_TCP_FIN_WAIT2 |
		1<<unix.BPF_TCP_CLOSE_WAIT | 1<<unix.BPF_TCP_LAST_ACK | 1<<unix.BPF_TCP_CLOSING

	ackedAt, receivedAt = int(unsafe.Offsetof(unix.TCPInfo{}.Bytes_acked)), int(unsafe.Offsetof(unix.TCPInfo{}.Bytes_received))
)

// StoredTCP visits the connected TCP sockets that have a value in an eBPF map of socket storage.
func (ns *Namespace) StoredTCP(storage int, visit func(value []byte, acked, received uint64)) error {
	return ns.Do(func() error {
		var errs []error
		for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
			request := diagRequest{family, unix.IPPROTO_TCP, 1 << (diagInfo - 1)}
			binary.NativeEndian.PutUint32(request[4:], connectedStates)
			maps := nl.NewRtAttr(askForStorages|unix.NLA_F_NESTED, nil)
			maps.AddRtAttr(storageMapFD, nl.Uint32Attr(uint32(storage)))
			message := nl.NewNetlinkRequest(nl.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP)
			message.AddData(&request)
			message.AddData(maps)
			// A dump that goes on in a new message can repeat a socket.
			seen := map[uint64]bool{}
			errs = append(errs, message.ExecuteIter(unix.NETLINK_INET_DIAG, 0, func(socket []byte) bool {
				if len(socket) < diagMessageSize {
					return true
				}
				cookie, rest := binary.NativeEndian.Uint64(socket[diagIDAt+diagCookieAt:]), socket[diagMessageSize:]
				info, value := attribute(rest, diagInfo), attribute(attribute(attribute(rest, diagStorages), storageEntry), storageEntryValue)
				if value != nil && len(info) >= receivedAt+8 && !seen[cookie] {
					seen[cookie] = true
					visit(value, binary.NativeEndian.Uint64(info[ackedAt:]), binary.NativeEndian.Uint64(info[receivedAt:]))
				}
				return true
			}))
		}
		return errors.Join(errs...)
	})
}

// attribute returns the first of a kind in a list, or nil.
func attribute(list []byte, kind uint16) []byte {
	all, _ := nl.ParseRouteAttr(list)
	for _, a := range all {
		if a.Attr.Type&nl.NLA_TYPE_MASK == kind {
			return a.Value
		}
	}
	return nil
}
