package inspect

import (
	"fmt"
	"net/netip"
	"testing"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/accesslog"
)

func TestGrowthSurvivesACountThatStartsAgain(t *testing.T) {
	var g Growth[string]
	for _, step := range [][2]uint64{{10, 10}, {25, 15}, {25, 0}, {4, 4}} {
		g.Note("a", Counter{Count: step[0] - 1})
		g.Note("a", Counter{Count: 1})
		if got := g.Take()["a"].Count; got != step[1] {
			t.Errorf("at %d it grew by %d, want %d", step[0], got, step[1])
		}
	}
}

func TestCallersAreBoundedAndLoseNoCount(t *testing.T) {
	var c Callers
	for i := range maxCalls + 100 {
		c.Count(&accesslog.Record{Service: "web", Caller: model.Caller{Labels: model.Labels{"app": fmt.Sprint(i)}}})
	}
	calls, total := c.Take(new(plan.Plan)), uint64(0)
	for _, call := range calls {
		total += call.Count
	}
	if len(calls) != maxCalls+1 || total != maxCalls+100 || len(c.Take(new(plan.Plan))) > 0 {
		t.Errorf("%d calls count %d flows", len(calls), total)
	}
}

func TestReplicasAreOneCallerAndAListenerIsAnother(t *testing.T) {
	var c Callers
	pod := func(hash string) model.Caller {
		return model.Caller{Namespace: "shop", Labels: model.Labels{"app": "cart", "pod-template-hash": hash}}
	}
	front, port := model.Caller{Namespace: "shop"}, netip.MustParseAddrPort("10.0.0.1:80")
	c.Take(&plan.Plan{
		Listeners:    []*plan.Listener{{Name: "front", Address: netip.MustParseAddrPort("[::]:80"), Caller: front}},
		UDPListeners: []*plan.UDPListener{{UDPListener: &model.UDPListener{Name: "dns", Address: port}}},
	})
	for _, r := range []accesslog.Record{
		{Caller: pod("a")}, {Caller: pod("b"), Status: 503}, {Caller: pod("a"), Verdict: "proxied"}, {Caller: front}, {Caller: front, Inbound: true, MutualTLS: true},
		{Protocol: "UDP"},
	} {
		r.Dialled = port
		c.Count(&r)
	}
	got := map[string]string{}
	for _, call := range c.Take(new(plan.Plan)) {
		got[call.From.Name+call.From.Listener+string(call.From.Encryption)] = fmt.Sprint(call.Count, "/", call.Errors)
	}
	if text := fmt.Sprint(got); text != "map[cart:2/1 dns10.0.0.1:80/udp:1/0 front[::]:80:1/0 mutual:1/0]" {
		t.Errorf("got %s", text)
	}
}

func TestEncryption(t *testing.T) {
	covered := plan.Endpoint{Peer: &plan.Peer{Protection: &plan.Protection{Other: &plan.Inbound{Tunnel: true}}}}
	tls := func(mode model.ClientTLSMode) model.TrafficPolicy {
		return model.TrafficPolicy{TLS: &model.ClientTLS{Mode: mode}}
	}
	for i, c := range []struct {
		cluster plan.Cluster
		want    Encryption
	}{
		{plan.Cluster{Endpoints: []plan.Endpoint{covered}}, Unencrypted},
		{plan.Cluster{Policy: tls(model.Plaintext)}, Unencrypted},
		{plan.Cluster{Policy: tls(model.Originate)}, OneWay},
		{plan.Cluster{Tunnel: &plan.Tunnel{Always: true}, Endpoints: []plan.Endpoint{{}}}, Mutual},
		{plan.Cluster{Tunnel: &plan.Tunnel{}, Endpoints: []plan.Endpoint{covered, covered}}, Mutual},
		{plan.Cluster{Tunnel: &plan.Tunnel{}, Endpoints: []plan.Endpoint{covered, {}}}, PartlyMutual},
	} {
		if got := encryptionOf(&c.cluster); got != c.want {
			t.Errorf("%d: got %s, want %s", i, got, c.want)
		}
	}
}
