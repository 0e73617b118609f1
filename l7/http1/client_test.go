package http1

import (
	"errors"
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

func TestAnErrorThatCrossesARequestIsNotItsAnswer(t *testing.T) {
	const request = "GET / HTTP/1.1\r\nhost: a\r\n\r\n"
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(err)
	defer listener.Close()
	dialled, err := net.Dial("tcp", listener.Addr().String())
	must(err)
	socket, err := wire.Adopt(dialled)
	must(err)
	defer socket.Close()
	backend, err := listener.Accept()
	must(err)
	must(errors.Join(socket.SetDeadline(time.Now().Add(time.Minute)), backend.SetDeadline(time.Now().Add(time.Minute))))

	c := NewClientConn(socket, &message.Limits{MaxHeaderBytes: 1024, MaxHeaders: 10})
	head, response := new(message.Request), new(message.Response)
	head.Method, head.Target, head.Authority = http.MethodGet, "/", "a"
	timeOut := func() {
		_, err := io.WriteString(backend, "HTTP/1.1 408 Request Timeout\r\nContent-Length: 0\r\n\r\n")
		must(err)
	}
	for range 2 {
		c.Send(head)
		must(c.Write(nil, true, nil))
		_, err = io.ReadFull(backend, make([]byte, len(request)))
		must(err)
		timeOut()
		if err := c.Receive(response); err != nil || response.Status != http.StatusRequestTimeout || !c.Finish() {
			t.Fatalf("a 408 that follows its request: got %d, %v", response.Status, err)
		}
	}

	timeOut()
	must(backend.Close())
	c.Send(head)
	_ = c.Write(nil, true, nil) // It may fail already.
	if err := c.Receive(response); !errors.Is(err, message.ErrUnseen) {
		t.Errorf("a 408 that was sent before the request: got %d, %v", response.Status, err)
	}
}
