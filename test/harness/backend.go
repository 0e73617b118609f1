package harness

import (
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
)

// Backend is a test server. Each answer is the line "NAME PEER", where PEER is the address that it sees.
type Backend struct {
	// Hits counts its requests, connections or datagrams.
	Hits atomic.Int64
}

// HTTP starts a server of HTTP/1.1 and h2c.
func (n *Network) HTTP(name, address string) *Backend {
	b := new(Backend)
	n.Serve(address, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		b.Hits.Add(1)
		fmt.Fprintln(w, name, r.RemoteAddr)
	}))
	return b
}

// Serve starts a server of HTTP/1.1 and h2c with any handler.
func (n *Network) Serve(address string, handler http.Handler) {
	server := &http.Server{Handler: handler, Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	listener := n.Listen(address)
	go func() { _ = server.Serve(listener) }()
	n.t.Cleanup(func() { _ = server.Close() })
}

// TCP starts a server that answers each connection at once, and closes it.
func (n *Network) TCP(name, address string) *Backend {
	b, listener := new(Backend), n.Listen(address)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			b.Hits.Add(1)
			fmt.Fprintln(conn, name, conn.RemoteAddr())
			_ = conn.Close()
		}
	}()
	return b
}

// UDP starts a server that answers each datagram.
func (n *Network) UDP(name, address string) *Backend {
	b, socket := new(Backend), n.ListenUDP(address)
	go func() {
		for buffer := make([]byte, 1500); ; {
			_, peer, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			b.Hits.Add(1)
			_, _ = socket.WriteTo(fmt.Appendln(nil, name, peer), peer)
		}
	}()
	return b
}

// Listen opens a TCP listener until the test ends.
func (n *Network) Listen(address string) (listener net.Listener) {
	n.t.Helper()
	n.Do(func() (err error) {
		listener, err = net.Listen("tcp", address)
		return err
	})
	n.t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// ListenUDP opens a UDP socket until the test ends.
func (n *Network) ListenUDP(address string) (socket net.PacketConn) {
	n.t.Helper()
	n.Do(func() (err error) {
		socket, err = net.ListenPacket("udp", address)
		return err
	})
	n.t.Cleanup(func() { _ = socket.Close() })
	return socket
}
