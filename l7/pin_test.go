package l7_test

import (
	"io"
	"net"
	"net/netip"
	"runtime"
	"sync/atomic"
	"testing"
	"weak"

	"shunt/config/model"
	"shunt/l7"
)

// It is not parallel, because it runs the collector.
func TestWhatIsOpenKeepsNoOldPlan(t *testing.T) {
	var reached atomic.Int32
	// The backend answers in part, as the first bytes ask, and stays open.
	backend := script(t, func(s *socket) {
		switch line, _ := s.in.ReadString('\n'); line {
		case "GET /tunnel HTTP/1.1\r\n":
			s.send(switched + "half")
		case "GET /idle HTTP/1.1\r\n":
			s.send(emptyOK)
		case "GET /stream HTTP/1.1\r\n":
			s.send(halfAnswer)
		}
		reached.Add(1)
		_, _ = io.Copy(io.Discard, s.in)
	})
	other := "\f" + `
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: other}
spec: {hosts: [other.test], addresses: [10.96.0.2], resolution: STATIC, ports: [{number: 80, name: web, protocol: HTTP}], endpoints: [{address: 127.0.0.1}]}`
	web, sniffed := service("HTTP", backend), service(`""`, backend)+noRetries+policy("proxyProtocol: {version: V1}")
	cases := map[string]struct {
		rules string
		open  func(*world)
	}{
		"a WebSocket": {web, func(w *world) {
			w.dial().send(head("GET", "/tunnel", "Connection: upgrade", "Upgrade: echo")).through("half")
		}},
		"an HTTP/1.1 stream": {web, func(w *world) { w.dial().send(head("GET", "/stream")).through("half") }},
		"an HTTP/2 stream":   {web, func(w *world) { w.frames().headers(1, true, pseudo("GET", "/stream")...) }},
		"an upload":          {web, func(w *world) { w.dial().send(head("POST", "/", "Content-Length: 9")) }},
		"an idle connection": {web, func(w *world) { w.dial().send(head("GET", "/idle")).answer() }},
		"a mirror":           {mirrored("HTTP", canned(t, emptyOK), backend, ""), func(w *world) { w.dial().send(head("GET", "/")).answer() }},
		"a mirror whose client has left": {mirrored("HTTP", canned(t, emptyOK), backend, ""), func(w *world) {
			w.dial().send(head("GET", "/", "Connection: close")).rest()
			eventually(t, "the connection ends", func() bool { return w.Report().Connections == 0 })
		}},
		"a relay": {sniffed, func(w *world) {
			// Its byte comes first, or the proxy could take it for silent and dial twice.
			accepted := make(chan net.Conn, 1)
			dial(t, listen(t, func(conn net.Conn) { accepted <- conn })).send("\x00")
			w.Serve(await(t, "the connection", accepted), l7.Peer{Network: w.network, Source: netip.MustParseAddrPort("127.0.0.1:1"), Destination: serviceAddress})
		}},
		"a silent client": {sniffed, func(w *world) { w.dial() }},
	}
	gone := map[string]func() bool{}
	for name, c := range cases {
		w, before := start(t, c.rules+other), reached.Load()
		c.open(w)
		reaches(t, "at the backend for "+name, &reached, before+1)
		whole, server, cluster := weak.Make(w.plan), weak.Make(w.plan.Frontend(model.TCP, serviceAddress).Server.HTTP), weak.Make(w.plan.Clusters["other.test:80"])
		equal(t, "the other service has a cluster", cluster.Value() != nil, true)
		open := w.Report().Connections
		w.apply(c.rules + other)
		gone[name] = func() bool { return whole.Value() == nil && server.Value() == nil && cluster.Value() == nil }
		defer func() { equal(t, "the open connections of "+name, w.Report().Connections, open) }()
	}
	for name, isGone := range gone {
		eventually(t, name+" lets go of its plan", func() bool {
			runtime.GC()
			return isGone()
		})
	}
}
