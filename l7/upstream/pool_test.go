package upstream

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"shunt/config/model"
	"shunt/l7/internal/message"
)

// backed returns a Network that dials one HTTP/1.1 server, whatever the address.
func backed(t *testing.T, handler http.HandlerFunc) (_ *Network, dials *atomic.Int32) {
	server, dials := httptest.NewServer(handler), new(atomic.Int32)
	t.Cleanup(server.Close)
	n := NewNetwork(func(ctx context.Context, _ netip.AddrPort) (net.Conn, error) {
		dials.Add(1)
		return new(net.Dialer).DialContext(ctx, "tcp", server.Listener.Addr().String())
	}, &message.Limits{MaxHeaderBytes: 4096, MaxHeaders: 10})
	t.Cleanup(n.Close)
	return n, dials
}

func get(n *Network, c *Cluster, lane int) error {
	var lease Lease
	var request message.Request
	var response message.Response
	e, _ := c.Pick(&Choice{})
	if err := n.Acquire(&lease, c, &e, &Want{Lane: lane}, nil); err != nil {
		return err
	}
	defer lease.Release(true)
	request.Method, request.Target, request.Authority = http.MethodGet, "/", "web"
	lease.Stream.Send(&request)
	err := errors.Join(lease.Stream.Write(nil, true, nil), lease.Stream.Receive(&response))
	for last := false; err == nil && !last; {
		_, last, err = lease.Stream.Next()
	}
	return err
}

func TestARequestThatFindsAConnectionTakesNoLock(t *testing.T) {
	n, dials := backed(t, func(http.ResponseWriter, *http.Request) {})
	c := lone(model.TrafficPolicy{Pool: &model.Pool{Limits: model.Limits{MaxRequests: 1}}})
	if err := get(n, c, 0); err != nil {
		t.Fatal(err)
	}
	g := n.lockGroup(c, false)
	defer g.mu.Unlock()
	for lane := range 3 {
		if err := get(n, c, lane); err != nil || dials.Load() != 1 {
			t.Fatalf("after %d dials: %v", dials.Load(), err)
		}
	}
}

func TestLimitsAreExactUnderACrowd(t *testing.T) {
	const most, clients = 3, 8
	for name, limits := range map[string]model.Limits{"connections": {MaxConnections: most}, "requests": {MaxRequests: most}, "room for all": {MaxRequests: clients}} {
		t.Run(name, func(t *testing.T) {
			var active atomic.Uint32
			n, _ := backed(t, func(http.ResponseWriter, *http.Request) {
				defer active.Add(^uint32(0))
				if now := active.Add(1); now > limits.MaxConnections+limits.MaxRequests {
					t.Errorf("the backend has %d requests at once", now)
				}
			})
			c := lone(model.TrafficPolicy{Pool: &model.Pool{Limits: limits}})
			var all sync.WaitGroup
			for lane := range clients {
				all.Go(func() {
					for i := range 100 {
						if err := get(n, c, lane%2); err != nil && (limits.MaxRequests != most || !errors.Is(err, ErrOverflow)) {
							t.Error(err)
						}
						if i%20 == 0 {
							n.Sweep(time.Now())
						}
					}
				})
			}
			all.Wait()
			g := n.lockGroup(c, false)
			defer g.mu.Unlock()
			if g.requests.Load() != 0 || g.pending != 0 {
				t.Errorf("%d requests and %d waiters are left", g.requests.Load(), g.pending)
			}
		})
	}
}
