package kube

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"
)

// shop is a steered namespace with a client on each node and the Service web,
// whose pods are v1 on node a and v2 on node b. No rule names it yet.
type shop struct {
	*cluster
	ns      string
	v1, v2  *pod
	clients []*pod
	// http and tcp are the URLs of web's ports. The proxy serves one, and the kernel the other.
	http, tcp string
}

func newShop(t *testing.T, c *cluster, namespace string) *shop {
	c.namespace(t, namespace, steered)
	s := &shop{cluster: c, ns: namespace}
	s.v1, s.v2 = c.a.start(t, namespace, "v1", "app: web, version: v1"), c.b.start(t, namespace, "v2", "app: web, version: v2")
	for _, n := range c.nodes {
		s.clients = append(s.clients, n.start(t, namespace, "client-"+n.name, "role: "+n.name))
	}
	ip := s.service(t, "web", "")[0]
	s.http, s.tcp = "http://"+ip, "http://"+ip+":90"
	s.endpoints(t, "web", s.v1.endpoint(0, ready), s.v2.endpoint(0, ready))
	return s
}

// service returns the addresses that the API server gave it.
func (s *shop) service(t *testing.T, name, spec string) []string {
	t.Helper()
	return s.apply(t, `{apiVersion: v1, kind: Service, metadata: {name: %s, namespace: %s}, spec: {selector: {app: web},
 ports: [{name: main, port: 80, targetPort: api, appProtocol: http}, {name: tcp, port: 90, targetPort: 9090}], %s}}`, name, s.ns, spec).Spec.ClusterIPs
}

const (
	ready       = "ready: true"
	notReady    = "ready: false, serving: false"
	terminating = "ready: false, serving: true, terminating: true"
)

// endpoint has the pod's first or second address.
func (p *pod) endpoint(address int, conditions string) string {
	return fmt.Sprintf("{addresses: [%q], conditions: {%s}, nodeName: %s, targetRef: {kind: Pod, name: %s}}", p.addresses[address], conditions, p.node.name, p.name)
}

func (s *shop) endpoints(t *testing.T, service string, endpoints ...string) {
	t.Helper()
	family := "IPv4"
	if strings.Contains(endpoints[0], "::") {
		family = "IPv6"
	}
	s.apply(t, `{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, addressType: %s, endpoints: [%s],
 metadata: {name: %[3]s-%[4]s, namespace: %[5]s, labels: {kubernetes.io/service-name: %[3]s}}, ports: [{name: main, port: 8080}, {name: tcp, port: 9090}]}`,
		family, strings.Join(endpoints, ", "), service, strings.ToLower(family), s.ns)
}

// name makes a rule name a Service, and gives it the subsets v1 and v2.
func (s *shop) name(t *testing.T, service string) {
	t.Helper()
	s.istio(t, "DestinationRule", s.ns, service,
		"host: "+service+", subsets: [{name: v1, labels: {version: v1}}, {name: v2, labels: {version: v2}}]")
}

func to(subset string) string { return "route: [{destination: {host: web, subset: " + subset + "}}]" }

func (s *shop) route(t *testing.T, spec string) object {
	t.Helper()
	return s.istio(t, "VirtualService", s.ns, "web", "hosts: [web], "+spec)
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
			err = errors.Join(err, client.reaches(s.http, want...), client.reaches(s.tcp, want...))
		}
		return err
	}
}

// underLoad runs a change while new pods on both nodes send to both ports, on
// new and on kept connections. It fails the test if any request fails or is not steered.
func (s *shop) underLoad(t *testing.T, change func()) {
	t.Helper()
	var senders sync.WaitGroup
	done := make(chan struct{})
	defer senders.Wait()
	defer close(done)
	for _, n := range s.nodes {
		p := n.start(t, s.ns, "load-"+n.name, "")
		eventually(t, func() error {
			return unless(p.tally(order{URL: s.http, Count: 1})[unsteered] == 0, "%s is not steered", p.name)
		})
		senders.Go(func() {
			total := map[string]int{}
			for stopped := false; !stopped; {
				for _, o := range []order{{s.http, 5, false}, {s.http, 5, true}, {s.tcp, 5, false}} {
					for name, count := range p.tally(o) {
						total[name] += count
					}
				}
				select {
				case <-done:
					stopped = true
				case <-time.After(5 * time.Millisecond):
				}
			}
			t.Logf("%s: %v", p.name, total)
			if maps.DeleteFunc(total, func(name string, _ int) bool { return name[0] == 'v' }); len(total) > 0 {
				t.Errorf("%s: %v", p.name, total)
			}
		})
	}
	change()
}
