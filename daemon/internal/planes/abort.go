package planes

import (
	"errors"

	"golang.org/x/sys/unix"
)

// abortStranded gives an error to each connected UDP socket whose endpoint has left, so that its owner connects again.
func (p *Planes) abortStranded() {
	for cookie, sockets := range p.Tables.Stranded() {
		if n := p.networks[cookie]; n != nil {
			if err := n.ns.AbortUDP(sockets); errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) {
				continue // The next sweep tries again.
			} else if err != nil {
				p.Log.Warn("cannot abort UDP sockets whose endpoint has left; that needs CONFIG_INET_UDP_DIAG and CONFIG_INET_DIAG_DESTROY", "error", err)
			}
		}
		for _, socket := range sockets {
			p.State.Forget(socket)
		}
	}
}
