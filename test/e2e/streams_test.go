package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"shunt/l7/accesslog"
	"shunt/test/harness"
	"shunt/test/internal/streams"
)

const inherited = "shunt_proxy_inherited_streams_total"

// streamURLs lead through the proxy of a node that has addStreams: the first three from a workload, and the others at a gateway.
var streamURLs = []string{
	"ws://10.96.1.1:80", "tcp://10.96.1.2:80", "tls://10.96.1.3:80?name=secure.test",
	"ws://10.5.0.1:8001", "tcp://10.5.0.1:8002", "tls://10.5.0.1:8003?name=secure.test",
}

func addStreams(n *harness.Node) {
	n.ServeStreams("10.4.0.1:8080")
	to := func(name string) string { return "route: [{destination: {host: " + name + ".test}}]" }
	n.Write("streams.yaml", harness.Service("chat", "10.96.1.1", "HTTP", "10.4.0.1")+
		// An HTTP rule has a port with no protocol sniffed, and so relayed.
		harness.Service("plain", "10.96.1.2", `""`, "10.4.0.1")+harness.Istio("VirtualService", "plain", "{hosts: [plain.test], http: [{"+to("plain")+"}]}")+
		harness.Service("secure", "10.96.1.3", "TLS", "10.4.0.1")+
		harness.Istio("VirtualService", "secure", "{hosts: [secure.test], gateways: [mesh, edge], tls: [{match: [{sniHosts: [secure.test]}], "+to("secure")+"}]}")+
		harness.Istio("Gateway", "edge", `{servers: [{port: {number: 8001, name: ws, protocol: HTTP}, hosts: ["*"]}, {port: {number: 8002, name: tcp, protocol: TCP}, hosts: ["*"]},
  {port: {number: 8003, name: tls, protocol: TLS}, hosts: [secure.test], tls: {mode: PASSTHROUGH}}]}`)+
		harness.Istio("VirtualService", "edge", `{hosts: ["*"], gateways: [edge], http: [{`+to("chat")+"}], tcp: [{match: [{port: 8002}], "+to("plain")+"}]}"))
}

// holdingStreams makes a daemon that kept one outlast the test.
var holdingStreams = []string{"--drain-timeout", "10m"}

// expectLogged checks that the daemons, which wrote to one log, have accounted for each stream once.
func expectLogged(t *testing.T, log string, reports ...streams.Report) {
	t.Helper()
	var count int
	var carried int64
	for _, r := range reports {
		count, carried = count+r.Streams+1, carried+r.Bytes // It took one more to finish them.
	}
	t.Logf("%d streams carried %d bytes", count, carried)
	harness.Eventually(t, func() error {
		text, _ := os.ReadFile(log)
		var records int
		var logged int64
		for line := range strings.Lines(string(text)) {
			var r accesslog.Record
			if err := json.Unmarshal([]byte(line), &r); err != nil {
				return err
			} else if r.Protocol != "TCP" && r.Status != http.StatusSwitchingProtocols {
				continue
			} else if r.Reason != "" {
				return fmt.Errorf("a record tells of a failure: %s", line)
			}
			records, logged = records+1, logged+r.ReceivedBytes+r.SentBytes
		}
		// Blocks and TLS add a little to the data.
		return harness.Unless(records == count && logged >= carried && logged < carried+carried/50, "%d records tell of %d bytes", records, logged)
	})
}

func TestManyStreamsSurviveTakeoversThatOverlap(t *testing.T) {
	n := harness.New(t)
	addStreams(n)
	first := n.Start(holdingStreams...)
	client := n.Client()
	client.OpenStreams(streamURLs[0]+"?idle=100", streamURLs[1]+"?idle=100", streamURLs[0], streamURLs[1])
	a, b := n.Spawn(n.Daemon(holdingStreams...)), n.Spawn(n.Daemon(holdingStreams...))
	first.Succeeds()
	harness.Eventually(t, func() error { return harness.Unless(!a.Running() || !b.Running(), "both still run") })
	n.AwaitMetric(inherited, harness.Is(210))
	client.FinishStreams()
}
