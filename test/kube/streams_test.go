package kube

import (
	"testing"

	corev1 "k8s.io/api/core/v1"

	"shunt/test/internal/streams"
	"shunt/test/kube/internal/cluster"
)

// openStreams has each client keep upgraded, relayed and passed-through streams open to v1.
// Its result checks that each node's daemon has inherited them, and that they were intact.
func (s *shop) openStreams(t *testing.T) (finish func()) {
	t.Helper()
	apply(t, `{apiVersion: v1, kind: Service, metadata: {name: chat, namespace: %s}, spec: {selector: {version: v1}, ports: [
 {name: http, port: 80, targetPort: 9191}, {name: plain, port: 81, targetPort: 9191}, {name: tls, port: 443, targetPort: 9191}, {name: http-probe, port: 82, targetPort: api}]}}`, s.ns)
	ip := get[corev1.Service](t, "/api/v1/namespaces/"+s.ns+"/services/chat").Spec.ClusterIP
	name := "chat." + s.ns + ".svc.cluster.local"
	const toChat = "route: [{destination: {host: chat}}]"
	istio(t, "VirtualService", s.ns, "chat", "hosts: [chat], http: [{"+toChat+"}], tls: [{match: [{port: 443, sniHosts: ["+name+"]}], "+toChat+"}]")
	var finishes []func() (streams.Report, error)
	for _, client := range s.clients {
		await(t, client, "http://"+ip+":82", "v1")
		finish, err := client.OpenStreams("ws://"+ip+":80", "tcp://"+ip+":81", "tls://"+ip+":443?name="+name)
		must(t, err)
		finishes = append(finishes, finish)
	}
	return func() {
		t.Helper()
		for i, n := range cluster.Nodes {
			report, err := finishes[i]()
			must(t, err)
			inherited := metrics(t, n)["shunt_proxy_inherited_streams_total"]
			must(t, unless(int(inherited) == report.Streams, "node %s inherited %v of %d streams", n.Name, inherited, report.Streams))
			t.Logf("node %s: %d streams carried %d bytes", n.Name, report.Streams, report.Bytes)
		}
	}
}
