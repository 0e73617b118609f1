package kube

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
)

func testLeastPrivilege(t *testing.T, c *cluster) {
	for _, line := range []string{
		"GET /api/v1/secrets", "GET /api/v1/namespaces/" + releaseNamespace + "/secrets", "GET /api/v1/configmaps",
		"POST /api/v1/namespaces/default/pods", "DELETE /api/v1/namespaces/default/services/kubernetes",
	} {
		method, path, _ := strings.Cut(line, " ")
		if _, err := c.request(c.token, method, path+"?dryRun=All", "{}"); err == nil || !strings.Contains(err.Error(), "403 Forbidden") {
			t.Errorf("%s: got %v, want a refusal", line, err)
		}
	}
}

func testExportTo(t *testing.T, c *cluster) {
	s := newShop(t, c, "private")
	c.namespace(t, "neighbour", steered)
	neighbour := c.a.start(t, "neighbour", "client", "")
	s.pin(t, "v1")
	neighbour.await(t, s.http, "v1")
	s.route(t, "exportTo: [.], http: [{"+to("v2")+"}], tcp: [{"+to("v2")+"}]")
	eventually(t, s.allReach("v2"))
	must(t, neighbour.reaches(s.http, "v1", "v2"))
	must(t, neighbour.reaches(s.tcp, "v1", "v2"))
}

// throughGateway sends HTTPS to a port of the node.
func (n *node) throughGateway(port int) (string, error) {
	return fetch(&http.Transport{
		DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: n.roots},
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, fmt.Sprint(n.address, ":", port))
		},
	}, http.MethodGet, "https://"+gatewayHost)
}

func testGateways(t *testing.T, c *cluster) {
	s := newShop(t, c, "tenant")
	s.name(t, "web")
	c.certificate(t, gatewayNamespace, "own")
	c.certificate(t, s.ns, "theirs")
	files := func(dir string) string {
		return "serverCertificate: " + dir + "/tls.crt, privateKey: " + dir + "/tls.key"
	}
	const serves, silent = "serves", ""
	gateways := []struct {
		port                           int
		namespace, selector, tls, want string
	}{
		{8001, gatewayNamespace, "other", "credentialName: own", silent},
		{8002, s.ns, "edge", "credentialName: theirs", "may not open this node's ports"},
		{8003, gatewayNamespace, "edge", "credentialName: theirs", "no Secret edge/theirs"},
		{8004, gatewayNamespace, "edge", "credentialName: tenant/theirs", "a Secret in the namespace edge"},
		{8005, gatewayNamespace, "edge", files("/etc/shunt/certs/../elsewhere"), "only in /etc/shunt/certs"},
		{8443, gatewayNamespace, "edge", files("/etc/shunt/certs"), serves},
		{443, gatewayNamespace, "edge", "credentialName: own", serves},
	}
	var names []string
	var stored []object
	for _, g := range gateways {
		o := c.istio(t, "Gateway", g.namespace, fmt.Sprint("port-", g.port), fmt.Sprintf(
			"selector: {istio: %s}, servers: [{hosts: [%s], port: {name: https, number: %d, protocol: HTTPS}, tls: {mode: SIMPLE, %s}}]",
			g.selector, gatewayHost, g.port, g.tls))
		defer c.remove(t, o)
		names, stored = append(names, g.namespace+"/"+o.Metadata.Name), append(stored, o)
	}
	defer c.remove(t, c.istio(t, "VirtualService", s.ns, "ingress", "hosts: ["+gatewayHost+"], gateways: ["+strings.Join(names, ", ")+
		"], http: [{route: [{destination: {host: web, subset: v2, port: {number: 80}}}]}]"))

	for _, n := range c.nodes {
		// The last Gateway is checked first: once it serves, the daemon has seen them all.
		for i, g := range slices.Backward(gateways) {
			if g.want == serves {
				eventually(t, func() error {
					body, err := n.throughGateway(g.port)
					return unless(strings.HasPrefix(body, "v2 "), "port %d of node %s: %q, %v", g.port, n.name, body, err)
				})
				continue
			}
			if g.want != silent {
				n.awaitDiagnostic(t, stored[i], g.want)
			}
			if body, _ := n.throughGateway(g.port); body != "" {
				t.Errorf("port %d of node %s answers %q", g.port, n.name, body)
			}
		}
	}
}
