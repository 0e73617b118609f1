package e2e

import (
	"net"
	"net/http"
	"net/netip"
	"sync"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"shunt/test/harness"
)

// resolver is a stub on loopback, as systemd-resolved has.
type resolver struct {
	mu        sync.Mutex
	addresses map[string]string
	// asked has "udp NAME" or "tcp NAME" for each query.
	asked map[string]bool
}

func startResolver(t *testing.T, n *harness.Network, addresses map[string]string) *resolver {
	r := &resolver{addresses: addresses, asked: map[string]bool{}}
	for _, server := range []*dns.Server{{PacketConn: n.ListenUDP(harness.Resolver)}, {Listener: n.Listen(harness.Resolver)}} {
		server.Handler = r
		go func() { _ = server.ActivateAndServe() }()
		t.Cleanup(func() { _ = server.Shutdown() })
	}
	return r
}

func (r *resolver) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	r.mu.Lock()
	defer r.mu.Unlock()
	question, reply := query.Question[0], new(dns.Msg).SetReply(query)
	r.asked[w.LocalAddr().Network()+" "+question.Name] = true
	reply.RecursionAvailable = true
	switch address := r.addresses[question.Name]; {
	case address == "":
		reply.Rcode = dns.RcodeNameError
	case address == "fail":
		reply.Rcode = dns.RcodeServerFailure
	case question.Qtype == dns.TypeA:
		reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.ParseIP(address)}}
	}
	_ = w.WriteMsg(reply)
}

func (r *resolver) set(name, address string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.addresses[name] = address
}

func (r *resolver) wasAsked(query string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.asked[query]
}

func TestEndpointsFollowDNS(t *testing.T) {
	n := shop(t)
	r := startResolver(t, n.Network, map[string]string{"web.example.": "10.1.0.1", "db.example.": "10.2.0.1"})
	n.Write("shop.yaml",
		harness.Istio("ServiceEntry", "web", "{hosts: [web.test], addresses: [10.96.0.1], ports: [{number: 80, name: http, protocol: HTTP, targetPort: 8080}], resolution: DNS, endpoints: [{address: web.example}]}")+
			harness.Istio("ServiceEntry", "db", "{hosts: [db.example], addresses: [10.96.0.2], ports: [{number: 80, name: tcp, protocol: TCP, targetPort: 8080}], resolution: DNS}"))
	daemon, c := n.Start("--resolve-interval", "100ms"), n.Client()
	expectShop(t, c, "v1")

	r.set("web.example.", "10.1.0.2")
	r.set("db.example.", "10.2.0.2")
	c.Await(harness.Web, "v2")
	c.Await(harness.DB, "v2")

	// The last answers outlast both the resolver and the daemon.
	r.set("web.example.", "fail")
	r.set("db.example.", "fail")
	daemon.End(syscall.SIGTERM)
	n.Start("--resolve-interval", "100ms")
	expectShop(t, c, "v2")
}

func TestNamesForAnUnmodifiedClient(t *testing.T) {
	// glibc asks over TCP with this option.
	for transport, options := range map[string]string{"udp": "", "tcp": "use-vc"} {
		t.Run(transport, func(t *testing.T) {
			const noSuchHost = 6
			n := shop(t)
			n.Env = append(n.Env, "RES_OPTIONS="+options)
			r := startResolver(t, n.Network, map[string]string{"other.example.": "10.1.0.3"})
			n.Write("bare.yaml", harness.Istio("ServiceEntry", "bare",
				"{hosts: [bare.test], ports: [{number: 80, name: http, protocol: HTTP, targetPort: 8080}], resolution: STATIC, endpoints: [{address: 10.1.0.2}]}"))
			daemon := n.Start("--dns")
			assigned := func() string {
				address, _ := curl(n, "-o", "/dev/null", "-w", "%{remote_ip}", "http://bare.test/")
				return address
			}
			expectCurl(t, n, "v1", "http://web.test/")
			expectCurl(t, n, "v2", "http://bare.test/")
			expectCurl(t, n, "v3", "http://other.example:8080/")
			if _, code := curl(n, "http://missing.example/"); code != noSuchHost {
				t.Errorf("an unknown name gave exit code %d", code)
			}
			if !r.wasAsked(transport+" other.example.") || r.wasAsked(transport+" web.test.") {
				t.Error("want the resolver to be asked for other names only, by the client's transport")
			}
			first := assigned()
			if address, _ := netip.ParseAddr(first); !netip.MustParsePrefix("240.240.0.0/16").Contains(address) {
				t.Errorf("the service with no address is at %q", first)
			}

			daemon.End(syscall.SIGKILL)
			expectCurl(t, n, "v3", "http://other.example:8080/")
			if _, code := curl(n, "http://web.test/"); code != noSuchHost {
				t.Errorf("with no daemon, a service's name gave exit code %d", code)
			}
			n.Start("--dns")
			n.Start("--dns")
			if again := assigned(); again != first {
				t.Errorf("the address changed from %s to %s", first, again)
			}
		})
	}
}

func TestQueriesAreForwardedInTheWorkloadsNamespace(t *testing.T) {
	n := shop(t)
	pod, _, _ := n.Pod()
	defer pod.Close()
	startResolver(t, n.Network, map[string]string{"other.example.": "10.1.0.2"})
	startResolver(t, pod, map[string]string{"other.example.": "10.1.0.3"})
	n.Start("--dns")
	clients := []*harness.Client{pod.Client(), n.Client()}
	clients[0].Expect("http://other.example:8080", "v3")
	clients[1].Expect("http://other.example:8080", "v2")
	for _, c := range clients {
		c.Load(harness.Request{URL: "http://web.test"})
	}
	n.Start("--dns")
	stopLoads(t, clients, "v1")
}

func TestAnAssignedAddressTakesOnlyItsOwnPort(t *testing.T) {
	n := shop(t)
	r := startResolver(t, n.Network, map[string]string{"db.test.": "10.2.0.2", "other.test.": "10.2.0.2"})
	n.TCP("real", "10.2.0.2:5432")
	n.UDP("real", "10.2.0.2:5432")
	n.Write("shop.yaml", harness.Istio("ServiceEntry", "db",
		"{hosts: [db.test], ports: [{number: 5432, name: tcp, protocol: TCP, targetPort: 8080}], resolution: STATIC, endpoints: [{address: 10.2.0.1}]}"))
	n.Start("--dns", "--resolve-interval", "100ms")
	c := n.Client()
	if r.wasAsked("udp db.test.") {
		t.Error("a name was looked up that no workload had asked for")
	}
	c.Expect("tcp://db.test:5432", "v1")
	c.Expect("tcp://other.test:5432", "real")
	c.Await("tcp://db.test:8080", "v2")
	c.Await("udp://db.test:5432", "real")

	r.set("db.test.", "10.2.0.3")
	c.Await("tcp://db.test:8080", "v3")
	// The answer outlasts the resolver and the daemon.
	r.set("db.test.", "fail")
	n.Start("--dns", "--resolve-interval", "100ms")
	c.Expect("tcp://db.test:8080", "v3")
	r.set("db.test.", "")
	c.Await("tcp://db.test:8080", "error")
	c.Expect("tcp://db.test:5432", "v1")
}

func TestARealNameIsAskedAgainAfterAFailure(t *testing.T) {
	n := shop(t)
	r := startResolver(t, n.Network, map[string]string{"db.test.": "fail"})
	n.Write("shop.yaml", harness.Istio("ServiceEntry", "db", "{hosts: [db.test], ports: [{number: 1, protocol: TCP}], resolution: STATIC, endpoints: [{address: 10.2.0.1}]}"))
	n.Start("--dns", "--resolve-interval", "1h")
	c := n.Client()
	c.Expect("tcp://db.test:8080", "error")
	r.set("db.test.", "10.2.0.2")
	c.Await("tcp://db.test:8080", "v2")
}

func TestTargetPortOfAHostThatIsPassedThrough(t *testing.T) {
	n := shop(t)
	n.Write("shop.yaml", harness.Istio("ServiceEntry", "web", "{hosts: [web.test], ports: [{number: 81, name: http, protocol: HTTP, targetPort: 8080}]}"))
	n.Start()
	if r := n.Client().Send(harness.Request{URL: "http://10.1.0.2:81", Header: http.Header{"Host": {"web.test"}}}); !r.Only("v2") {
		t.Errorf("got %+v", r)
	}
}
