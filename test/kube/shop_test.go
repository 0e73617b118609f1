package kube

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

// shop is a steered namespace with a client on each node and the Service web,
// whose pods are v1 on node a and v2 on node b. No rule names it yet.
type shop struct {
	ns      string
	v1, v2  *cluster.Pod
	clients []*cluster.Pod
	// http and tcp are the URLs of web's ports, by its address. The proxy serves one, and the kernel the other.
	http, tcp string
}

// newShop calls begin.
func newShop(t *testing.T, namespace string) *shop {
	t.Helper()
	begin(t)
	return openShop(t, namespace)
}

// openShop works with or without shunt. It returns once kube-proxy serves web on both nodes.
func openShop(t *testing.T, namespace string) *shop {
	t.Helper()
	newNamespace(t, namespace, steered)
	s := &shop{ns: namespace}
	ip := s.service(t, "web", "")[0]
	s.http, s.tcp = "http://"+ip, "http://"+ip+":90"
	start(t, namespace,
		podSpec{node: cluster.A, name: "v1", labels: "app: web, version: v1"}, podSpec{node: cluster.B, name: "v2", labels: "app: web, version: v2"},
		podSpec{node: cluster.A, name: "client-a", labels: "role: a"}, podSpec{node: cluster.B, name: "client-b", labels: "role: b"})
	s.findPods(t)
	awaitKubeProxy(t, s.http, "v1", "v2")
	return s
}

// findPods waits for the four pods, and learns their addresses, as is needed again after a reboot.
func (s *shop) findPods(t *testing.T) {
	t.Helper()
	s.v1, s.v2 = awaitApp(t, s.ns, "v1"), awaitApp(t, s.ns, "v2")
	s.clients = []*cluster.Pod{awaitApp(t, s.ns, "client-a"), awaitApp(t, s.ns, "client-b")}
}

// awaitKubeProxy waits until each node's own requests, which shunt leaves alone, reach exactly these pods.
func awaitKubeProxy(t *testing.T, url string, want ...string) {
	t.Helper()
	for _, n := range cluster.Nodes {
		awaitKubeProxyOn(t, n, url, want...)
	}
}

func awaitKubeProxyOn(t *testing.T, n *cluster.Node, url string, want ...string) {
	t.Helper()
	eventually(t, func() error {
		out, err := n.Run(append([]string{"timeout", "2", "busybox", "wget", "-Y", "off", "-qO-"}, slices.Repeat([]string{url}, 8*len(want))...)...)
		got := app.Tally{}
		for line := range strings.Lines(out) {
			name, _, _ := strings.Cut(line, " ")
			got[name]++
		}
		return errors.Join(err, unless(slices.Equal(got.Outcomes(), want), "node %s asked %s: got %v, want %v", n.Name, url, got, want))
	})
}

// service makes one for the pods with the label app=web, and returns its addresses.
func (s *shop) service(t *testing.T, name, spec string) []string {
	t.Helper()
	apply(t, `{apiVersion: v1, kind: Service, metadata: {name: %s, namespace: %s}, spec: {selector: {app: web},
 ports: [{name: main, port: 80, targetPort: api, appProtocol: http}, {name: tcp, port: 90, targetPort: 9090}], %s}}`, name, s.ns, spec)
	return get[corev1.Service](t, "/api/v1/namespaces/"+s.ns+"/services/"+name).Spec.ClusterIPs
}

// deploy makes or changes the Deployment web, whose two pods join the Service and answer with their version. It waits for the rollout.
func (s *shop) deploy(t *testing.T, version string) {
	t.Helper()
	apply(t, `{apiVersion: apps/v1, kind: Deployment, metadata: {name: web, namespace: %s}, spec: {replicas: 2, selector: {matchLabels: {deployed: web}},
 template: {metadata: {labels: {app: web, deployed: web, version: %s}, annotations: {answer: %[2]s}}, spec: {%s}}}}`, s.ns, version, appContainers)
	kubectl(t, "-n", s.ns, "rollout", "status", "deployment/web", "--timeout", cluster.Patience.String())
}

// name makes a rule name a Service, and gives it the subsets v1 and v2.
func (s *shop) name(t *testing.T, service string) {
	t.Helper()
	istio(t, "DestinationRule", s.ns, service,
		"host: "+service+", subsets: [{name: v1, labels: {version: v1}}, {name: v2, labels: {version: v2}}]")
}

func to(subset string) string { return "route: [{destination: {host: web, subset: " + subset + "}}]" }

func (s *shop) route(t *testing.T, spec string) cluster.Object {
	t.Helper()
	return istio(t, "VirtualService", s.ns, "web", "hosts: [web], "+spec)
}

// pin sends both ports to one subset, and waits until both nodes do.
func (s *shop) pin(t *testing.T, subset string) {
	t.Helper()
	s.name(t, "web")
	s.route(t, "http: [{"+to(subset)+"}], tcp: [{"+to(subset)+"}]")
	eventually(t, s.allReach(subset))
}

// allReach checks both ports from both nodes.
func (s *shop) allReach(want ...string) func() error {
	return func() (err error) {
		for _, client := range s.clients {
			err = errors.Join(err, client.Reaches(s.http, want...), client.Reaches(s.tcp, want...))
		}
		return err
	}
}

// underLoad runs a change while both clients send to both ports: on new connections, on a kept one, and by the Service's name.
// It fails the test if any request fails. It returns the outcomes.
func (s *shop) underLoad(t *testing.T, change func()) (total app.Tally) {
	t.Helper()
	total = app.Tally{}
	for _, client := range s.clients {
		stop, err := client.StartLoad(app.Order{URL: s.http, Count: 1}, app.Order{URL: s.http, Count: 2, KeepAlive: true},
			app.Order{URL: s.tcp, Count: 1}, app.Order{URL: fmt.Sprintf("http://web.%s.svc.cluster.local./", s.ns), Count: 1})
		must(t, err)
		defer func() {
			tally := stop()
			if t.Logf("%s: %v", client, tally); tally.Failures() > 0 {
				t.Errorf("%d requests of %s failed", tally.Failures(), client)
			}
			for outcome, count := range tally {
				total[outcome] += count
			}
		}()
	}
	change()
	return total
}

// steeredUnderLoad is underLoad that also fails the test if any request is not steered.
func (s *shop) steeredUnderLoad(t *testing.T, change func()) app.Tally {
	t.Helper()
	total := s.underLoad(t, change)
	if total[unsteered] > 0 {
		t.Errorf("%d requests were not steered", total[unsteered])
	}
	return total
}
