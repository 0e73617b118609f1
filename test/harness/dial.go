package harness

import (
	"cmp"
	"fmt"
	"net"
	"net/url"
)

// dial opens the socket of a Request.
func dial(target *url.URL, unconnected bool) (net.Conn, error) {
	network := cmp.Or(map[string]string{"http": "tcp", "dns": "udp", "dns+tcp": "tcp"}[target.Scheme], target.Scheme)
	address := net.JoinHostPort(target.Hostname(), cmp.Or(target.Port(), "80"))
	if !unconnected {
		return net.DialTimeout(network, address, Patience)
	}
	peer, err := net.ResolveUDPAddr(network, address)
	if err != nil {
		return nil, err
	}
	socket, err := net.ListenUDP(network, nil)
	if err != nil {
		return nil, err
	}
	return datagrams{socket, peer}, nil
}

// datagrams is an unconnected socket that speaks to one peer.
type datagrams struct {
	*net.UDPConn
	peer *net.UDPAddr
}

func (d datagrams) Write(p []byte) (int, error) { return d.WriteToUDP(p, d.peer) }

func (d datagrams) Read(p []byte) (int, error) {
	n, from, err := d.ReadFromUDP(p)
	if err == nil && from.String() != d.peer.String() {
		return 0, fmt.Errorf("the answer to %s came from %s", d.peer, from)
	}
	return n, err
}
