package app

import (
	"fmt"
	"net"
	"sync"
	"time"
)

// answerPatience is how long a datagram's answer may take. Nothing is sent again.
const answerPatience = 5 * time.Second

func (p *program) answerDatagrams(socket net.PacketConn) error {
	for buffer := make([]byte, 1500); ; {
		_, peer, err := socket.ReadFrom(buffer)
		if err != nil {
			return err
		}
		from, _, _ := net.SplitHostPort(peer.String())
		_, _ = socket.WriteTo(fmt.Appendln(nil, p.name, from), peer) // The caller counts the loss.
	}
}

// connected holds a UDP socket for each address. No error makes it connect one again, as many programs do not.
var connected struct {
	sync.Mutex
	sockets map[string]net.Conn
}

// exchange sends a datagram, on a new socket unless keep is set, and returns the answer.
func exchange(address string, keep bool) (_ []byte, err error) {
	connected.Lock()
	defer connected.Unlock()
	socket := connected.sockets[address]
	if socket == nil || !keep {
		if socket != nil {
			socket.Close()
		}
		if socket, err = net.Dial("udp", address); err != nil {
			return nil, err
		}
		if connected.sockets == nil {
			connected.sockets = map[string]net.Conn{}
		}
		connected.sockets[address] = socket
	}
	_ = socket.SetDeadline(time.Now().Add(answerPatience))
	if _, err := socket.Write([]byte("?")); err != nil {
		return nil, err
	}
	answer := make([]byte, 1500)
	size, err := socket.Read(answer)
	return answer[:size], err
}
