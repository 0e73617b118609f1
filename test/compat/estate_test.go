//go:build compat

package compat

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"shunt/config/model"
	"shunt/test/harness"
)

// The URLs of an estate, beside those of harness.Shop.
const (
	datagrams = "udp://10.96.0.3"
	// direct is HTTP on a TCP port, so one connection that the kernel has steered can carry many requests.
	direct = "http://10.96.0.4"
	// byLabelL4 and byLabelL7 lead to v2 for a canary, and to v1 for others.
	byLabelL4, byLabelL7 = "tcp://10.96.0.5", "http://10.96.0.6"
	// resolved has an endpoint with a host name.
	resolved = "tcp://10.96.0.7"
	gateway  = "10.5.0.1:8000"

	ownName, assignedName = "dns://" + harness.Resolver + "/web.test", "dns://" + harness.Resolver + "/bare.test"
	// otherName is forwarded.
	otherName, otherAddress = "dns://" + harness.Resolver + "/other.example", "10.2.0.1"
)

var canary = []string{"--namespace", "shop", "--label", "track=canary"}

// estate is a node on which the release runs, and has saved all that it can.
type estate struct {
	*harness.Node
	t      *testing.T
	daemon *harness.Process
	pod    *harness.Network
	// plain and canary are workloads of the release's "shunt exec". The canary has the pod's network.
	plain, canary *harness.Client
	// assigned is the address of bare.test, which only the saved state can tell.
	assigned string
	// forgotten makes the resolver fail for the endpoint of resolved.
	forgotten atomic.Bool
	sockets   int
}

func newEstate(t *testing.T) *estate {
	e := &estate{Node: harness.New(t), t: t}
	e.Program = released(t)
	e.pod, _, _ = e.Pod()
	t.Cleanup(func() { _ = e.pod.Close() })
	e.StartShop()
	e.UDP("v1", "10.3.0.1:8080")
	e.UDP("v2", "10.3.0.2:8080")
	e.startResolver(e.Network)
	e.startResolver(e.pod)
	e.Write("shop.yaml", harness.Shop(1))
	e.Write("gateway.yaml", harness.Gateway(gateway, "10.1.0.1:8080"))
	e.Write("udp.yaml", harness.Service("udp", "10.96.0.3", "UDP", "10.3.0.1"))
	e.Write("more.yaml", harness.Service("direct", "10.96.0.4", "TCP", "10.1.0.1")+
		byLabel("l4", "10.96.0.5", "TCP", "tcp", "10.2.0.")+byLabel("l7", "10.96.0.6", "HTTP", "http", "10.1.0.")+
		harness.Istio("ServiceEntry", "resolved", "{hosts: [resolved.test], addresses: [10.96.0.7], ports: [{number: 80, name: tcp, protocol: TCP, targetPort: 8080}], resolution: DNS, endpoints: [{address: endpoint.example}]}")+
		harness.Istio("ServiceEntry", "bare", "{hosts: [bare.test], ports: [{number: 80, name: http, protocol: HTTP, targetPort: 8080}], resolution: STATIC, endpoints: [{address: 10.1.0.1}]}"))
	e.start()
	e.plain, e.canary = e.Client(), e.pod.Client(canary...)
	e.plain.Await(resolved, "v1")
	e.displaceAssigned()
	e.awaitSaved("\x00answer endpoint.example", e.assigned)

	e.forgotten.Store(true)
	e.Write("more.yaml", "kind: [")
	harness.Eventually(t, func() error {
		rules := e.Status().Rules
		return harness.Unless(rules.Count(model.Error) == 1, "want one broken file: %+v", rules)
	})
	e.expectAll()
	return e
}

func byLabel(name, address, protocol, section, subnet string) string {
	to := func(subset string) string {
		return fmt.Sprintf("route: [{destination: {host: %s.test, subset: %s}}]", name, subset)
	}
	return harness.Service(name, address, protocol, subnet+"1", subnet+"2") +
		harness.Istio("DestinationRule", name, fmt.Sprintf("{host: %s.test, subsets: [{name: v1, labels: {at: %s1}}, {name: v2, labels: {at: %[2]s2}}]}", name, subnet)) +
		harness.Istio("VirtualService", name, fmt.Sprintf("{hosts: [%s.test], %s: [{match: [{sourceNamespace: shop, sourceLabels: {track: canary}}], %s}, {%s}]}", name, section, to("v2"), to("v1")))
}

func (e *estate) startResolver(n *harness.Network) {
	handler := dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		question, reply := query.Question[0], new(dns.Msg).SetReply(query)
		switch reply.RecursionAvailable = true; {
		case question.Name == "endpoint.example." && e.forgotten.Load():
			reply.Rcode = dns.RcodeServerFailure
		case !dns.IsSubDomain("example.", question.Name):
			reply.Rcode = dns.RcodeNameError
		case question.Qtype == dns.TypeA:
			reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.ParseIP(otherAddress)}}
		}
		_ = w.WriteMsg(reply)
	})
	for _, server := range []*dns.Server{{PacketConn: n.ListenUDP(harness.Resolver)}, {Listener: n.Listen(harness.Resolver)}} {
		server.Handler = handler
		go func() { _ = server.ActivateAndServe() }() // It ends with its socket.
	}
}

// start puts a daemon of the node's Program in charge.
func (e *estate) start() {
	e.t.Helper()
	e.daemon = e.Start("--dns", "--drain-timeout", "10m")
}

// displaceAssigned moves bare.test off the address that its name hashes to, which a daemon would find with no saved state.
func (e *estate) displaceAssigned() {
	lookUp := func() string {
		result := e.plain.Send(harness.Request{URL: assignedName})
		for answer := range result.Answers {
			if _, err := netip.ParseAddr(answer); err == nil {
				return answer
			}
		}
		e.t.Fatalf("bare.test has no address: %+v", result)
		return ""
	}
	hashed := lookUp()
	e.Apply("squatter.yaml", harness.Service("squatter", hashed, "TCP", "10.2.0.3"))
	e.Apply("squatter.yaml", harness.Service("squatter", "10.96.0.99", "TCP", "10.2.0.3"))
	if e.assigned = lookUp(); e.assigned == hashed {
		e.t.Fatalf("bare.test stays at %s", hashed)
	}
}

// awaitSaved waits for the release's journal, which is written in the background.
func (e *estate) awaitSaved(texts ...string) {
	for _, text := range texts {
		harness.Eventually(e.t, func() error {
			journal, err := os.ReadFile(filepath.Join(e.RunDir, "inputs.journal"))
			return harness.Unless(bytes.Contains(journal, []byte(text)), "%q is not in the journal: %v", text, err)
		})
	}
}

// expectAll checks every rule from both workloads, on new sockets.
func (e *estate) expectAll() {
	e.t.Helper()
	for c, version := range map[*harness.Client]string{e.plain: "v1", e.canary: "v2"} {
		e.expectLabels(c, version)
		c.Expect(ownName, "10.96.0.1")
		c.Expect(otherName, otherAddress)
		c.Expect(assignedName, e.assigned)
		for _, url := range []string{harness.Web, harness.WebH2, harness.DB, datagrams, direct, resolved, "http://" + gateway, "http://bare.test"} {
			c.Expect(url, "v1")
		}
	}
}

// expectLabels checks that both planes know who a workload is.
func (e *estate) expectLabels(c *harness.Client, version string) {
	e.t.Helper()
	if r := c.Expect(byLabelL4, version); r.Direct != r.Answers[version] {
		e.t.Fatalf("TCP was not steered by the kernel: %+v", r)
	}
	if r := c.Expect(byLabelL7, version); r.Direct > 0 {
		e.t.Fatalf("HTTP did not pass the proxy: %+v", r)
	}
}

// expectControl checks that the daemon can change what the release's workloads reach, and that commands of both versions can join.
func (e *estate) expectControl() {
	e.t.Helper()
	e.Apply("shop.yaml", harness.Shop(2))
	for _, c := range []*harness.Client{e.plain, e.canary} {
		c.Await(harness.Web, "v2")
		c.Await(harness.DB, "v2")
	}
	for _, e.Program = range []string{released(e.t), harness.Binary()} {
		e.expectLabels(e.pod.Client(canary...), "v2")
	}
}

// socket is one that a workload keeps open.
type socket struct {
	*harness.Client
	t       *testing.T
	request harness.Request
}

func (e *estate) open(r harness.Request, answer string) socket {
	e.t.Helper()
	r.Reuse, r.CheckPeer = true, !r.Unconnected && r.URL != harness.WebH2
	// Workloads with the same labels share kernel state, which one would renew for another.
	e.sockets++
	s := socket{e.pod.Client("--label", fmt.Sprint("socket=", e.sockets)), e.t, r}
	s.expect(answer)
	return s
}

func (s socket) expect(answer string) {
	s.t.Helper()
	if result := s.Send(s.request); !result.Only(answer) {
		s.t.Errorf("the open socket of %+v: want %q, got %+v", s.request, answer, result)
	}
}

// expectAbort checks that a connected UDP socket of the release's time is still followed, and so leaves a removed endpoint.
func (e *estate) expectAbort(s socket) {
	e.t.Helper()
	e.Apply("udp.yaml", harness.Service("udp", "10.96.0.3", "UDP", "10.3.0.2"))
	harness.Eventually(e.t, func() error {
		result := s.Send(s.request)
		return harness.Unless(result.Only("v2"), "the connected UDP socket stays on a removed endpoint: %+v", result)
	})
}
