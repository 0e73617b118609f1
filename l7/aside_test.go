package l7_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/netip"
	"runtime"
	"sync/atomic"
	"testing"

	"shunt/l7/internal/wire"
)

// Each case makes requests wait for something other than a socket, on every poller. With no watchdog, one that kept its poller would hang the rest.
func TestARequestThatWaitsHoldsUpNoOther(t *testing.T) {
	defer wire.Unwatched()()
	hung := func(w http.ResponseWriter, r *http.Request) {
		if _, err := io.Copy(io.Discard, r.Body); err == nil && r.URL.Path == "/slow" {
			<-r.Context().Done()
		}
	}
	quick, slow := serve(t, hung), serve(t, hung)
	slowRoute := func(fields string) string {
		return resource("VirtualService", "hosts: [app.test], http: [{match: [{uri: {exact: /slow}}], "+fields+"}, {route: [{destination: {host: app.test, subset: quick}}]}]") +
			resource("DestinationRule", "host: app.test, subsets: [{name: quick, labels: {v: quick}}, {name: slow, labels: {v: slow}}]")
	}
	endpoints := []string{quick.address + " labels: {v: quick}", slow.address + " labels: {v: slow}"}
	const toSlow, toQuick = "route: [{destination: {host: app.test, subset: slow}}]", "route: [{destination: {host: app.test, subset: quick}}]"
	for name, c := range map[string]struct{ rules, request string }{
		"a delay":           {service("HTTP", endpoints...) + slowRoute("fault: {delay: {fixedDelay: 600s, percentage: {value: 100}}}, "+toQuick), head("GET", "/slow")},
		"a dial":            {service("HTTP", endpoints...) + slowRoute(toSlow), head("GET", "/slow")},
		"an HTTP/2 backend": {service("HTTP2", endpoints...) + slowRoute(toQuick), head("GET", "/slow")},
		"a body":            {service("HTTP", endpoints...) + slowRoute(toQuick), head("POST", "/slow", "content-length: 10") + "half"},
	} {
		t.Run(name, func(t *testing.T) {
			var stuck atomic.Int32
			w := start(t, c.rules, func(w *world) {
				w.dialer = func(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
					if address.String() == slow.address {
						stuck.Add(1)
						<-ctx.Done()
					}
					return dialLoopback(ctx, address)
				}
			})
			bystander := w.dial()
			for range 2 * runtime.GOMAXPROCS(0) {
				s := w.dial()
				defer s.reset()
				// Its first request is not yet served by a poller.
				for range 3 {
					s.send(head("GET", "/")).answer().is(t, 200, "")
				}
				s.send(c.request)
				for range 10 {
					bystander.send(head("GET", "/")).answer().is(t, 200, "")
				}
			}
			equal(t, "whether a dial hangs", stuck.Load() > 0, name == "a dial")
		})
	}
}
