package maps

import (
	"net/netip"

	"shunt/bpf"
)

// Peer returns the address that a socket of this process dialled, and the one that it was steered to, if it was.
func (s State) Peer(fd int) (dialled, actual netip.AddrPort, steered bool) {
	var peer bpf.ShuntPeer
	if s.Maps.Peers.Lookup(int32(fd), &peer) != nil || peer.Actual.Port == 0 {
		return dialled, actual, false
	}
	return fromSocket(peer.Dialled), fromSocket(peer.Actual), true
}
