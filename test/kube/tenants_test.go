package kube

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

func TestLeastPrivilege(t *testing.T) {
	t.Parallel()
	begin(t)
	for question, want := range map[string]string{
		"list services -A": "yes", "list secrets -n " + gatewayNamespace: "yes", "list configmaps -n " + gatewayNamespace: "yes",
		"list secrets -A": "no", "list secrets -n " + releaseNamespace: "no", "list configmaps -A": "no",
		"create pods -n default": "no", "delete services -n default": "no",
	} {
		got, err := cluster.Kubectl(strings.Fields("auth can-i --as system:serviceaccount:" + releaseNamespace + ":shunt " + question)...)
		if strings.TrimSpace(got) != want {
			t.Errorf("may the daemon %s? Got %q, want %s: %v", question, got, want, err)
		}
	}
	security := get[appsv1.DaemonSet](t, cluster.ShuntPath).Spec.Template.Spec.Containers[0].SecurityContext
	if security.Privileged != nil && *security.Privileged || !slices.Equal(security.Capabilities.Drop, []corev1.Capability{"ALL"}) {
		t.Errorf("the daemon's container must name its capabilities: %v", security)
	}
}

func TestExportTo(t *testing.T) {
	t.Parallel()
	s := newShop(t, "private")
	newNamespace(t, "neighbour", steered)
	neighbour := start(t, "neighbour", podSpec{node: cluster.A, name: "client"})[0]
	s.pin(t, "v1")
	await(t, neighbour, s.http, "v1")
	s.route(t, "exportTo: [.], http: [{"+to("v2")+"}], tcp: [{"+to("v2")+"}]")
	eventually(t, s.allReach("v2"))
	must(t, neighbour.Reaches(s.http, "v1", "v2"))
	must(t, neighbour.Reaches(s.tcp, "v1", "v2"))
}

// throughGateway sends HTTPS to a port of a node.
func throughGateway(n *cluster.Node, port int) (string, error) {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(shared.cert))
	body, err := app.Fetch(&http.Transport{
		DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: roots},
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, fmt.Sprint(n.Addresses()[0], ":", port))
		},
	}, http.MethodGet, "https://"+gatewayHost, nil)
	return string(body), err
}

func TestGateways(t *testing.T) {
	t.Parallel()
	s := newShop(t, "tenant")
	s.name(t, "web")
	certificate(t, gatewayNamespace, "own")
	certificate(t, s.ns, "theirs")
	inFolder := func(dir string) string {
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
		{8005, gatewayNamespace, "edge", inFolder("/etc/shunt/certs/../elsewhere"), "only in /etc/shunt/certs"},
		{8443, gatewayNamespace, "edge", inFolder("/etc/shunt/certs"), serves},
		{443, gatewayNamespace, "edge", "credentialName: own", serves},
	}
	var names []string
	var stored []cluster.Object
	for _, g := range gateways {
		o := istio(t, "Gateway", g.namespace, fmt.Sprint("port-", g.port), fmt.Sprintf(
			"selector: {istio: %s}, servers: [{hosts: [%s], port: {name: https, number: %d, protocol: HTTPS}, tls: {mode: SIMPLE, %s}}]",
			g.selector, gatewayHost, g.port, g.tls))
		defer remove(t, o)
		names, stored = append(names, g.namespace+"/"+o.Name), append(stored, o)
	}
	defer remove(t, istio(t, "VirtualService", s.ns, "ingress", "hosts: ["+gatewayHost+"], gateways: ["+strings.Join(names, ", ")+
		"], http: [{route: [{destination: {host: web, subset: v2, port: {number: 80}}}]}]"))

	for _, n := range cluster.Nodes {
		// The last Gateway is checked first: once it serves, the daemon has seen them all.
		for i, g := range slices.Backward(gateways) {
			if g.want == serves {
				eventually(t, func() error {
					body, err := throughGateway(n, g.port)
					return unless(strings.HasPrefix(body, "v2 "), "port %d of node %s: %q, %v", g.port, n.Name, body, err)
				})
				continue
			}
			if g.want != silent {
				awaitDiagnostic(t, n, stored[i], g.want)
			}
			if body, _ := throughGateway(n, g.port); body != "" {
				t.Errorf("port %d of node %s answers %q", g.port, n.Name, body)
			}
		}
	}
}
