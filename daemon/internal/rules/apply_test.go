package rules

import (
	"net/netip"
	"testing"

	"shunt/config"
	"shunt/daemon/source"
)

// Those who change a rule wait for the next generation.
func TestARuleThatAltersNothingIsAGeneration(t *testing.T) {
	n, write := startGiven(t, t.TempDir(), entries("a"))
	before := n.State()
	write(entries("a") + "---\n{apiVersion: networking.istio.io/v1, kind: DestinationRule, metadata: {name: d}, spec: {host: unknown.test}}\n")
	n.until("the rule's warning", func() bool { return len(n.State().Diagnostics) == 1 })
	if after := n.State(); after.Generation != before.Generation+1 {
		t.Errorf("the state went from %+v to %+v", before, after)
	}
}

// A caller that followed the refused policy would send plaintext to a pod that still refuses it.
func TestARefusedPolicyLeavesThePodsAsTheyWere(t *testing.T) {
	const (
		strict = "---\n{apiVersion: security.istio.io/v1, kind: PeerAuthentication, metadata: {name: p}, spec: {mtls: {mode: STRICT}}}\n"
		stays  = "---\n{apiVersion: v1, kind: Pod, metadata: {name: a}, spec: {serviceAccountName: s}, status: {podIP: 10.1.0.1}}\n"
		comes  = "---\n{apiVersion: v1, kind: Pod, metadata: {name: b}, spec: {serviceAccountName: s}, status: {podIP: 10.1.0.2}}\n"
		// The planes have no room to spare these Services from this range.
		tooMany = "---\n{apiVersion: networking.istio.io/v1, kind: VirtualService, metadata: {name: v}, spec: {hosts: [outside.test], http: [{directResponse: {status: 204}}]}}\n" +
			"---\n{apiVersion: v1, kind: Service, metadata: {name: a}, spec: {clusterIP: 10.96.0.1, ports: [{name: http, port: 80}]}}\n" +
			"---\n{apiVersion: v1, kind: Service, metadata: {name: b}, spec: {clusterIP: 10.96.0.2, ports: [{name: http, port: 80}]}}\n"
	)
	files := make(given, 1)
	files <- source.Change{Name: "all", FromAPI: true, Data: []byte(stays + strict)}
	n := startWith(t, files, config.Options{Identity: true}, t.TempDir())
	n.mu.Lock()
	n.room = 1
	n.mu.Unlock()
	files <- source.Change{Name: "all", FromAPI: true, Data: []byte(stays + comes + tooMany)}
	n.until("the new pod, under the old rules", func() bool {
		return n.State().Refused == "no room" && n.Plan().Peers[netip.MustParseAddr("10.1.0.2")] != nil
	})
	if n.Plan().Peers.Direct(netip.MustParseAddrPort("10.1.0.1:80")) == nil {
		t.Error("calls to a pod that is still STRICT no longer take the tunnel")
	}
}
