package planes

import (
	"net"
	"time"

	"github.com/cespare/xxhash/v2"

	"shunt/l7"
)

// kindUDPListener is that of a packet socket which the rules ask for.
const kindUDPListener = "udp-listener"

// openUDP serves datagrams once the daemon is in charge. A successor inherits the socket, with what is queued there.
func (p *Planes) openUDP(l *gateway, transport, address string) error {
	socket, err := p.Sockets.Packets(l.key, func() (net.PacketConn, error) { return net.ListenPacket(transport, address) })
	if err != nil {
		return err
	}
	conn := socket.(*net.UDPConn)
	_ = conn.SetReadBuffer(queryQueue) // The system's limit may be lower.
	server, err := p.Proxy.NewUDPServer(conn, l.address, p.gateways.network, xxhash.Sum64String(l.key))
	if err != nil {
		p.Sockets.Close(l.key)
		return err
	}
	l.packets, l.server = conn, server
	p.queries.Go(func() {
		if p.Sockets.AwaitStart() {
			server.Serve()
		}
	})
	return nil
}

// stopReadingDatagrams leaves the sockets open for the last answers.
func (p *Planes) stopReadingDatagrams() {
	p.gateways.mu.Lock()
	defer p.gateways.mu.Unlock()
	for _, l := range p.gateways.list {
		if l.packets != nil {
			_ = l.packets.SetReadDeadline(time.Unix(1, 0))
		}
	}
}

// Datagrams returns the counters of the UDP listeners that are open.
func (p *Planes) Datagrams() (all []l7.UDPReport) {
	p.gateways.mu.Lock()
	defer p.gateways.mu.Unlock()
	for _, l := range p.gateways.list {
		if l.server != nil {
			all = append(all, l.server.Report())
		}
	}
	return all
}
