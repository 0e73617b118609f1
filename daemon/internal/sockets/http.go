package sockets

import (
	"context"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"
)

// ServeHTTP is Serve for an HTTP server, until that is shut down.
func (t *Table) ServeHTTP(key string, listen func() (net.Listener, error), server *http.Server) (net.Addr, error) {
	open, closeQueue := context.WithCancel(context.Background())
	q := &queue{conns: make(chan net.Conn), closed: open.Done(), close: closeQueue}
	var err error
	if q.addr, err = t.Serve(key, listen, q.put); err != nil {
		closeQueue()
		return nil, err
	}
	go func() { _ = server.Serve(q) }()
	return q.addr, nil
}

// Cap returns a ConnState for an HTTP server that closes its oldest connection when there
// are too many. Refusing the newest would let idle ones lock a health check out.
func Cap(most int) func(net.Conn, http.ConnState) {
	var mu sync.Mutex
	var open []net.Conn
	return func(conn net.Conn, state http.ConnState) {
		mu.Lock()
		defer mu.Unlock()
		switch state {
		case http.StateNew:
			if open = append(open, conn); len(open) > most {
				_ = open[0].Close()
				open = slices.Delete(open, 0, 1)
			}
		case http.StateClosed, http.StateHijacked:
			open = slices.DeleteFunc(open, func(other net.Conn) bool { return other == conn })
		default:
		}
	}
}

// queue is the listener that the HTTP server sees.
type queue struct {
	addr   net.Addr
	conns  chan net.Conn
	closed <-chan struct{}
	close  func()
}

func (q *queue) put(conn net.Conn) {
	select {
	case q.conns <- conn:
	case <-q.closed:
		_ = conn.Close()
	}
}

func (q *queue) Accept() (net.Conn, error) {
	select {
	case conn := <-q.conns:
		return conn, nil
	case <-q.closed:
		return nil, net.ErrClosed
	}
}

func (q *queue) Addr() net.Addr { return q.addr }

func (q *queue) Close() error {
	q.close()
	return nil
}

// ListenTCP opens a plain TCP listener. Go's default is MPTCP, whose sockets the kernel programs cannot look up.
func ListenTCP(network, address string) (net.Listener, error) {
	// Keep-alive probes free the connections of peers that have vanished.
	config := net.ListenConfig{KeepAlive: time.Minute}
	config.SetMultipathTCP(false)
	return config.Listen(context.Background(), network, address)
}
