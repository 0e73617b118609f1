package planes

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/daemon/dns"
	"shunt/internal/descriptor"
	"shunt/l7/upstream"
	"shunt/maps"
)

const (
	// maxQuery is far above any query but a dynamic update.
	maxQuery = 4096
	// loopbackLink is the index of loopback in every network namespace.
	loopbackLink = 1
	// queryPatience is how long a daemon that is leaving waits for the answers that it owes. A resolver gets less.
	queryPatience = 5 * time.Second
	// queryQueue holds the queries of the moment between two daemons: some thousands.
	queryQueue = 2 << 20
)

// takeLoopbackOnly readies a socket that is bound to every address, since each
// query comes to another in 127.0.0.0/8. The programs could not find one that is bound to a device.
func takeLoopbackOnly(fd int) error {
	const networkHeader, destinationAt, loopback = 0xfff00000, 16, 127
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: networkHeader + destinationAt},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: loopback, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 1 << 16},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
	return errors.Join(
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}),
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1),
	)
}

func (p *Planes) listenDNS(n *network) error {
	socket, err := p.Sockets.Packets(n.key(kindDNS), func() (socket net.PacketConn, err error) {
		err = n.ns.Do(func() (err error) {
			// Connected sockets still send to the last daemon's port.
			for _, port := range []uint16{p.State.DNSPort(n.ns.Cookie), 0} {
				if socket, err = ownSocket(takeLoopbackOnly).ListenPacket(context.Background(), "udp4", ":"+strconv.Itoa(int(port))); err == nil {
					break
				}
			}
			return err
		})
		return socket, err
	})
	if err != nil {
		return err
	}
	n.queries = socket.(*net.UDPConn)
	n.setQueryOption(unix.SO_RCVBUFFORCE, queryQueue)
	n.setQueryOption(unix.SO_PRIORITY, int(bpf.ShuntFlagFLAG_OWN_PRIORITY)) // The last daemon may have begun to withdraw it.
	n.DNS = socket.LocalAddr().(*net.UDPAddr).AddrPort().Port()
	p.queries.Go(func() {
		if p.Sockets.AwaitStart() {
			p.serveQueries(n)
		}
	})
	return nil
}

func (p *Planes) asker(n *network, caller model.Caller, redirect maps.Redirect) dns.Asker {
	return dns.Asker{
		Workload: redirect.Workload, Caller: caller, Resolver: redirect.Resolver,
		Dial: func(ctx context.Context, transport string, address netip.AddrPort) (net.Conn, error) {
			if !p.gateOf(redirect.Workload).Admits(address.Addr()) {
				return nil, upstream.ErrFiltered
			}
			return dial(ctx, n.ns, transport, address, redirect.Binding)
		},
	}
}

func (p *Planes) serveQueries(n *network) {
	buffer, control := make([]byte, maxQuery), make([]byte, unix.CmsgSpace(unix.SizeofInet4Pktinfo))
	for {
		size, controlSize, _, client, err := n.queries.ReadMsgUDPAddrPort(buffer, control)
		if errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrDeadlineExceeded) {
			return
		} else if err != nil || controlSize < unix.CmsgLen(unix.SizeofInet4Pktinfo) {
			continue
		}
		// The destination is the last field of in_pktinfo.
		ticket := [4]byte(control[unix.CmsgLen(unix.SizeofInet4Pktinfo-4):])
		redirect, ok := p.State.Ticket(n.ns.Cookie, netip.AddrFrom4(ticket))
		caller, known := p.callerOf(redirect)
		if !ok || !known {
			p.Strangers.Add(1)
			continue
		}
		// The link is the first field. It is loopback unless the datagram named another.
		if link := binary.NativeEndian.Uint32(control[unix.CmsgLen(0):]); link > loopbackLink {
			redirect.Binding.Link = link
		}
		query := bytes.Clone(buffer[:size])
		p.queries.Go(func() {
			if reply := p.Names.Answer(context.Background(), query, p.asker(n, caller, redirect)); reply != nil {
				_, _, _ = n.queries.WriteMsgUDPAddrPort(reply, unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: ticket}), client) // The client asks again.
			}
		})
	}
}

// serveQueryConn answers over TCP. At a takeover, the connection goes to the successor between two queries.
func (p *Planes) serveQueryConn(conn net.Conn, from dns.Asker, pass func(syscall.Conn) error) {
	p.queries.Go(func() {
		p.Names.ServeConnUntil(context.Background(), p.leaving, conn, from, func() {
			if socket, ok := conn.(syscall.Conn); ok && p.Successor() != nil {
				_ = pass(socket) // The client connects again.
			}
		})
	})
}

func (n *network) setQueryOption(name, value int) {
	if n.queries != nil {
		_ = descriptor.With(n.queries, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, name, value) })
	}
}

func (p *Planes) stopReadingQueries() {
	p.leave()
	for _, n := range p.networks {
		if n.queries != nil {
			_ = n.queries.SetReadDeadline(time.Unix(1, 0))
		}
	}
}

// FinishQueries waits a little for the DNS answers that are owed. Nothing may be accepted any more.
func (p *Planes) FinishQueries(ctx context.Context) {
	finished := make(chan struct{})
	go func() {
		p.queries.Wait()
		close(finished)
	}()
	select {
	case <-finished:
	case <-ctx.Done():
	case <-time.After(queryPatience):
	}
}
