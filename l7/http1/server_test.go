package http1

import (
	"io"
	"net"
	"testing"
	"time"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func socketPair(t *testing.T) (client net.Conn, server *wire.Conn) {
	wire.Start()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	client, err = net.Dial("tcp", listener.Addr().String())
	must(t, err)
	t.Cleanup(func() { _ = client.Close() })
	accepted, err := listener.Accept()
	must(t, err)
	server, err = wire.Adopt(accepted)
	must(t, err)
	t.Cleanup(server.Cut)
	return client, server
}

// Its caller may wait for the last answer to leave before it closes, and the drain deadline can come meanwhile.
func TestAConnectionThatHasYieldedIsCutInOrder(t *testing.T) {
	client, socket := socketPair(t)
	c, ended := NewServerConn(socket, &message.Limits{IdleTimeout: time.Hour}, nil), make(chan End)
	go func() { ended <- c.Serve() }()
	for waiting := false; !waiting; time.Sleep(time.Millisecond) {
		c.mu.Lock()
		waiting = c.idle > 0
		c.mu.Unlock()
	}
	c.Drain(true, true)
	<-ended
	c.Cut()
	_, err := io.ReadAll(client)
	must(t, err)
}
