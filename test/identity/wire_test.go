//go:build identity

package identity

import (
	"net"
	"strings"
	"testing"

	"shunt/internal/identity/identitytest"
	"shunt/internal/inspect"
	"shunt/l7"
	"shunt/test/harness"
)

func TestCoveredTrafficIsEncryptedAndTheRestIsDirect(t *testing.T) {
	w := startWorld(t, strict)
	cart := w.cart.client()
	everyWay := func() {
		for ip, source := range map[string]string{webIP: w.cart.ip4, listedIP: w.cart.ip4, w.web.ip4: w.cart.ip4, w.web.ip6: w.cart.ip6} {
			for _, to := range []string{url("http", ip, httpPort), url("h2c", ip, httpPort), url("tcp", ip, greeterPort), url("http", ip, opaquePort)} {
				if r := cart.Expect(to, secret); (r.Sources[source] != 4 && ip != webIP) || r.Sources[w.cart.ip4]+r.Sources[w.cart.ip6] != 4 {
					t.Errorf("%s: the server did not see the caller's address: %+v", to, r)
				}
			}
			if got := w.cart.callGRPC(net.JoinHostPort(ip, grpcPort)); !strings.HasPrefix(got, secret+" ") || !strings.Contains(got, w.cart.ip4) && !strings.Contains(got, w.cart.ip6) {
				t.Errorf("gRPC to %s: got %s", ip, got)
			}
			if plane, access := w.cart.explain(url("http", ip, httpPort)); plane != inspect.Proxy || !access.Encrypted || !access.Allowed || access.ServerIdentities[0] != identitytest.Name("web") {
				t.Errorf("explain says of %s: %s, %+v", ip, plane, access)
			}
		}
		for _, to := range []string{url("http", w.open.ip4, httpPort), url("tcp", w.open.ip6, greeterPort)} {
			if r := cart.Expect(to, "open"); r.Direct != 4 {
				t.Errorf("%s was not direct: %+v", to, r)
			}
		}
	}
	check := func() {
		t.Helper()
		all := w.listen(everyWay)
		harness.Must(t, all.With(w.web.ip4, w.web.ip6).OnlyOn(l7.TunnelPort))
		if open := all.With(w.open.ip4); all.Hold(secret) || !open.Hold("open "+w.cart.ip4) || open.OnlyOn(8080) != nil {
			t.Errorf("between the hosts, the covered server's answers are readable, or the open one's are not")
		}
	}
	check()
	if plane, access := w.cart.explain(url("http", w.open.ip4, httpPort)); plane != inspect.Nobody || access.Encrypted || !access.Allowed {
		t.Errorf("explain says of the open server: %s, %+v", plane, access)
	}

	t.Log("Rules on the Services, the headless one included, change nothing of that.")
	route := func(host string) string {
		return harness.Istio("VirtualService", host+", namespace: shop", "{hosts: ["+host+"], http: [{match: [{uri: {exact: /old}}], directResponse: {status: 410}}, {route: [{destination: {host: "+host+"}}]}]}")
	}
	w.a.Apply("routes.yaml", route("web")+route("listed")+route("headless"))
	cart.Expect(url("http", webIP, httpPort)+"/old", "410")
	check()

	t.Log("A pod reaches itself directly, and so do others where no policy asks for the tunnel.")
	if r := w.web.client().Expect(url("tcp", w.web.ip4, greeterPort), secret); r.Direct != 4 {
		t.Errorf("got %+v", r)
	}
	w.enforce(security("PeerAuthentication", "mode", "web", "mtls: {mode: STRICT}, portLevelMtls: {3306: {mode: DISABLE}}"))
	if r := cart.Expect(url("tcp", w.web.ip4, greeterPort), secret); r.Direct != 4 {
		t.Errorf("a port with DISABLE: got %+v", r)
	}
	w.stranger.Bystander().Expect(url("http", w.web.ip4, httpPort), failed)
	w.enforce("")
	if r := cart.Expect(url("http", w.web.ip4, httpPort), secret); r.Direct != 4 {
		t.Errorf("with no policy: got %+v", r)
	}
}

func TestIstioMutualReachesAWorkloadThatNoPolicySelects(t *testing.T) {
	w := startWorld(t, harness.Istio("DestinationRule", "web, namespace: shop", "{host: web, trafficPolicy: {tls: {mode: ISTIO_MUTUAL}}}"))
	cart := w.cart.client()
	all := w.listen(func() {
		cart.Expect(url("http", webIP, httpPort), secret)
		cart.Expect(url("tcp", webIP, greeterPort), secret)
	})
	harness.Must(t, all.With(w.web.ip4, w.web.ip6).OnlyOn(l7.TunnelPort))
	w.stranger.Bystander().Expect(url("http", w.web.ip4, httpPort), secret)
}

func TestAGatewayProvesAnIdentity(t *testing.T) {
	const front = "http://127.0.0.1:8001"
	from := func(principal string) string {
		return policy("from-gateway", "rules: [{from: [{source: {principals: [cluster.local/ns/"+principal+"]}}]}]")
	}
	w := startWorld(t, strict+from("shop/sa/default"))
	w.a.Apply("edge.yaml", harness.Istio("Gateway", "edge, namespace: shop", `{servers: [{port: {number: 8001, name: http, protocol: HTTP}, hosts: ["*"]}]}`)+
		harness.Istio("VirtualService", "edge, namespace: shop", `{hosts: ["*"], gateways: [edge], http: [{route: [{destination: {host: web, port: {number: 8080}}}]}]}`))
	visitor := w.a.Bystander()
	visitor.Expect(front, secret)

	w.a.flags = append(w.a.flags, "--gateway-account=system/edge")
	w.a.start().Succeeds()
	visitor.Expect(front, "403")
	w.enforce(strict + from("system/sa/edge"))
	visitor.Expect(front, secret)
}
