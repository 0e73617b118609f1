// Package capture records the TCP segments that pass a test's own network device.
package capture

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// Capture keeps them in the kernel until Stop.
type Capture struct{ fd int }

// Segment is one of TCP.
type Segment struct {
	From, To netip.AddrPort
	Data     []byte
}

// Segments are in the order in which they passed.
type Segments []Segment

// Start watches a device of the calling thread's network namespace.
func Start(device string) (*Capture, error) {
	link, err := net.InterfaceByName(device)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	if err := errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 128<<20), unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Index})); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return &Capture{fd}, nil
}

// Stop fails if any packet was missed.
func (c *Capture) Stop() (all Segments, err error) {
	defer unix.Close(c.fd)
	for packet := make([]byte, 1<<17); ; {
		n, err := unix.Read(c.fd, packet)
		if errors.Is(err, unix.EAGAIN) {
			break
		} else if err != nil {
			return nil, err
		}
		if s, ok := parse(packet[:n]); ok {
			all = append(all, s)
		}
	}
	counts, err := unix.GetsockoptTpacketStats(c.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err == nil && counts.Drops > 0 {
		err = fmt.Errorf("the capture has missed %d packets", counts.Drops)
	}
	return all, err
}

// parse trusts the lengths, since the test's own kernel has made the packet.
func parse(packet []byte) (s Segment, isTCP bool) {
	var from, to netip.Addr
	switch {
	case packet[0]>>4 == 4 && packet[9] == unix.IPPROTO_TCP:
		from, to, packet = netip.AddrFrom4([4]byte(packet[12:])), netip.AddrFrom4([4]byte(packet[16:])), packet[packet[0]&0xf*4:]
	case packet[0]>>4 == 6 && packet[6] == unix.IPPROTO_TCP:
		from, to, packet = netip.AddrFrom16([16]byte(packet[8:])), netip.AddrFrom16([16]byte(packet[24:])), packet[40:]
	default:
		return s, false
	}
	port := binary.BigEndian.Uint16
	return Segment{netip.AddrPortFrom(from, port(packet)), netip.AddrPortFrom(to, port(packet[2:])), slices.Clone(packet[packet[12]>>4*4:])}, true
}

// With returns the segments from and to some addresses.
func (all Segments) With(addresses ...string) Segments {
	return slices.DeleteFunc(slices.Clone(all), func(s Segment) bool {
		return !slices.Contains(addresses, s.From.Addr().String()) && !slices.Contains(addresses, s.To.Addr().String())
	})
}

// Hold reports whether any has a text.
func (all Segments) Hold(text string) bool {
	return slices.ContainsFunc(all, func(s Segment) bool { return bytes.Contains(s.Data, []byte(text)) })
}

// OnlyOn returns an error unless there are some, and each is from or to a port.
func (all Segments) OnlyOn(port uint16) error {
	if len(all) == 0 {
		return errors.New("nothing was captured")
	}
	if i := slices.IndexFunc(all, func(s Segment) bool { return s.From.Port() != port && s.To.Port() != port }); i >= 0 {
		return fmt.Errorf("a segment went from %s to %s: %q", all[i].From, all[i].To, all[i].Data)
	}
	return nil
}
