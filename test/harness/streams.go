package harness

import (
	"cmp"

	"shunt/test/internal/streams"
)

// InheritedStreams is the metric that shows that streams have passed the proxy, and been handed on.
const InheritedStreams = "shunt_proxy_inherited_streams_total"

// These lead to ServeStreams through the proxy: an upgrade, a relay, and TLS that passes through. The first three are for a workload.
var (
	Streams        = []string{"ws://10.96.1.1:80", "tcp://10.96.1.2:80", "tls://10.96.1.3:80?name=secure.test"}
	GatewayStreams = []string{"ws://127.0.0.1:8001", "tcp://127.0.0.1:8002", "tls://127.0.0.1:8003?name=secure.test"}
)

// ServeStreams starts the backend of checksummed streams, and returns the rules that lead there.
func (n *Network) ServeStreams() (rules string) {
	listener := n.Listen("10.4.0.1:8080")
	go func() { _ = streams.Serve(listener) }()
	to := func(name string) string { return "route: [{destination: {host: " + name + ".test}}]" }
	return Service("chat", "10.96.1.1", "HTTP", "10.4.0.1") +
		// An HTTP rule has a port with no protocol sniffed, and so relayed.
		Service("plain", "10.96.1.2", `""`, "10.4.0.1") + Istio("VirtualService", "plain", "{hosts: [plain.test], http: [{"+to("plain")+"}]}") +
		Service("secure", "10.96.1.3", "TLS", "10.4.0.1") +
		Istio("VirtualService", "secure", "{hosts: [secure.test], gateways: [mesh, edge], tls: [{match: [{sniHosts: [secure.test]}], "+to("secure")+"}]}") +
		Istio("Gateway", "edge", `{servers: [{port: {number: 8001, name: ws, protocol: HTTP}, hosts: ["*"]}, {port: {number: 8002, name: tcp, protocol: TCP}, hosts: ["*"]},
  {port: {number: 8003, name: tls, protocol: TLS}, hosts: [secure.test], tls: {mode: PASSTHROUGH}}]}`) +
		Istio("VirtualService", "edge", `{hosts: ["*"], gateways: [edge], http: [{`+to("chat")+"}], tcp: [{match: [{port: 8002}], "+to("plain")+"}]}")
}

// OpenStreams is streams.Open. The client keeps them until its next request.
func (c *Caller) OpenStreams(urls ...string) {
	c.t.Helper()
	if result := c.Send(Request{Streams: urls}); result.Error != "" {
		c.t.Fatal(result.Error)
	}
}

// FinishStreams fails the test unless all that OpenStreams opened were intact.
func (c *Caller) FinishStreams() streams.Report {
	c.t.Helper()
	report := c.Send(Request{}).Streams
	if report.Streams == 0 || report.Failures != "" {
		c.t.Errorf("of %d streams: %.4000s", report.Streams, cmp.Or(report.Failures, "none was open"))
	}
	return report
}

// holdStreams is a client's part in those.
func holdStreams(urls []string, opened func(), finish <-chan Request) Result {
	set, err := streams.Open(urls...)
	if err != nil {
		return Result{Error: err.Error()}
	}
	opened()
	<-finish
	return Result{Streams: set.Finish()}
}
