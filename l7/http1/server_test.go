package http1

import (
	"io"
	"net"
	"testing"
	"time"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// Its caller may wait for the last answer to leave before it closes, and the drain deadline can come meanwhile.
func TestAConnectionThatHasYieldedIsCutInOrder(t *testing.T) {
	wire.Start()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	defer listener.Close()
	client, err := net.Dial("tcp", listener.Addr().String())
	check(err)
	defer client.Close()
	accepted, err := listener.Accept()
	check(err)
	socket, err := wire.Adopt(accepted)
	check(err)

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
	_, err = io.ReadAll(client)
	check(err)
}
