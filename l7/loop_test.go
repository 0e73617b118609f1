package l7_test

import (
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"testing"

	"shunt/l7"
	"shunt/l7/accesslog"
)

// ring starts gateways, each of which has the next for its backend.
func ring(t *testing.T, size int, rules func(next string) string, options ...option) (nodes []*world) {
	running := make([]atomic.Pointer[world], size)
	var doors []string
	for i := range size {
		doors = append(doors, listen(t, func(conn net.Conn) {
			w := running[i].Load()
			w.Serve(conn, l7.Peer{
				Network: w.network, Listener: w.plan.Listeners[0].Address,
				Source: conn.RemoteAddr().(*net.TCPAddr).AddrPort(), Destination: conn.LocalAddr().(*net.TCPAddr).AddrPort(),
			})
		}))
	}
	for i := range size {
		w := start(t, rules(doors[(i+1)%size]), options...)
		w.address, nodes = doors[i], append(nodes, w)
		running[i].Store(w)
	}
	return nodes
}

func atGateway(server, routes string) string {
	return resource("Gateway", "servers: ["+server+"]") + resource("VirtualService", `hosts: ["*.test"], gateways: [app], `+routes)
}

func TestALoopIsAnswered508(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		for _, c := range []struct {
			nodes, requests int
			fields          string
		}{
			{1, 2, ""},
			{3, 4, ""},
			{2, 3, "retries: {attempts: 3, retryOn: 5xx}"},
			{1, 17, "rewrite: {uri: /more/}"},
		} {
			nodes := ring(t, c.nodes, func(next string) string {
				return service(protocol, next) + atGateway(plainServer, "http: [{"+toApp+", "+c.fields+"}]")
			})
			nodes[0].client(v).get("/").is(t, 508, "loop detected")
			var records []*accesslog.Record
			eventually(t, "every hop has its record", func() bool {
				records = nil
				for _, w := range nodes {
					records = append(records, w.records.all()...)
				}
				return len(records) >= c.requests
			})
			equal(t, fmt.Sprint("the count of requests for ", c), len(records), c.requests)
			equal(t, "the reason is logged", slices.ContainsFunc(records, func(r *accesslog.Record) bool { return r.Reason == "loop_detected" }), true)
		}
	})
}

func TestARequestMayPassAGatewayAgainForSomethingElse(t *testing.T) {
	t.Parallel()
	w := ring(t, 1, func(next string) string {
		return service("HTTP", next) + atGateway(plainServer, `http: [
   {match: [{headers: {checked: {exact: twice}}, authority: {exact: inner.test}}], directResponse: {status: 200, body: {string: arrived}}},
   {match: [{headers: {checked: {exact: once}}}], headers: {request: {set: {checked: twice}}}, `+toApp+`},
   {match: [{headers: {checked: {exact: twice}}}], rewrite: {authority: inner.test}, `+toApp+`},
   {headers: {request: {set: {checked: once}}}, `+toApp+"}]")
	})[0]
	w.client(h1).get("/").is(t, 200, "arrived")
}

func TestOnlyAListenerMarksARequest(t *testing.T) {
	t.Parallel()
	base := service("HTTP", serve(t, echo).address)
	equal(t, "the marks from the mesh", len(start(t, base).client(h1).get("/").header.Values("Got-X-Shunt-Hop")), 0)
	equal(t, "the marks from a gateway", len(start(t, base+gateway(plainServer)).client(h1).get("/").header.Values("Got-X-Shunt-Hop")), 1)
}

func TestALoopOfRelaysEnds(t *testing.T) {
	t.Parallel()
	const tcpServer = `{port: {number: 8080, name: tcp, protocol: TCP}, hosts: ["*"]}`
	for name, c := range map[string]struct {
		nodes int
		rules string
		open  func(*socket)
		with  []option
	}{
		"TCP on one node": {1, atGateway(tcpServer, "tcp: [{"+toApp+"}]"), func(*socket) {}, nil},
		"PROXY headers on two": {2, atGateway(tcpServer, "tcp: [{"+toApp+"}]") + policy("proxyProtocol: {version: V2}"),
			func(s *socket) { s.send(proxyLine) }, []option{proxyProtocol}},
		"TLS on two": {2, atGateway(`{port: {number: 8443, name: tls, protocol: TLS}, hosts: ["*"], tls: {mode: PASSTHROUGH}}`, "tls: [{match: [{sniHosts: [app.test]}], "+toApp+"}]"),
			func(s *socket) { _ = tls.Client(s.Conn, &tls.Config{ServerName: "app.test"}).Handshake() }, nil},
	} {
		parallel(t, name, func(t *testing.T) {
			nodes := ring(t, c.nodes, func(next string) string { return service("TCP", next) + c.rules }, c.with...)
			s := nodes[0].dial()
			c.open(s)
			s.rest()
			eventually(t, "the reason is logged", func() bool {
				return slices.ContainsFunc(nodes, func(w *world) bool {
					return slices.ContainsFunc(w.records.all(), func(r *accesslog.Record) bool { return r.Reason == "loop_detected" })
				})
			})
		})
	}
}
