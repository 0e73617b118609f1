package e2e

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"shunt/test/harness"
)

func TestEachNamespaceKeepsItsAddress(t *testing.T) {
	n := shop(t)
	n.HTTP("six", "[fd00:1::1]:8080")
	n.Write("six.yaml", harness.Service("six", "fd00:96::1", "HTTP", "fd00:1::1"))
	daemon := n.Start()
	var checks []func()
	for range 2 {
		pod, ipv4, ipv6 := n.Pod()
		c := pod.Client()
		harness.Must(t, pod.Close()) // Only the process keeps the namespace.
		checks = append(checks, func() {
			for _, want := range []struct{ url, answer, address string }{
				{harness.Web, "v1", ipv4}, {harness.WebH2, "v1", ipv4}, {harness.DB, "v1", ipv4}, {"http://[fd00:96::1]", "six", ipv6},
			} {
				r := c.Expect(want.url, want.answer)
				if all := r.Answers[want.answer]; r.Sources[want.address] != all || r.Locals[want.address] != all || (r.Direct == all) != (want.url == harness.DB) {
					t.Errorf("%s from %s: %+v", want.url, want.address, r)
				}
			}
		})
	}
	for _, next := range []func(){func() {}, func() { daemon = n.Start() }, func() { daemon.End(syscall.SIGKILL); n.Start() }} {
		next()
		for _, check := range checks {
			check()
		}
	}
}

func TestNoLoops(t *testing.T) {
	n := harness.New(t)
	own, other := n.HTTP("own", "10.96.0.1:80"), n.HTTP("any", "10.7.7.7:80")
	n.Write("loops.yaml",
		harness.Istio("ServiceEntry", "own", "{hosts: [own.test], addresses: [10.96.0.1], ports: [{number: 80, name: http, protocol: HTTP}], resolution: STATIC, endpoints: [{address: 10.96.0.1}]}")+
			harness.Istio("ServiceEntry", "all", "{hosts: [all.test], addresses: [0.0.0.0/0], ports: [{number: 80, name: http, protocol: HTTP}], resolution: NONE}"))
	// The daemon, its successor and a neighbour all start in the steered cgroup.
	neighbour := n.Bystander()
	for round := int64(1); round <= 2; round++ {
		n.Start("--cgroup", n.Home.Path)
		for _, c := range []*harness.Client{n.Client(), neighbour} {
			if a, b := c.Expect("http://10.96.0.1", "own"), c.Expect("http://10.7.7.7", "any"); a.Direct+b.Direct > 0 {
				t.Errorf("requests did not pass the proxy: %+v, %+v", a, b)
			}
		}
		if own.Hits.Load() != 8*round || other.Hits.Load() != 8*round {
			t.Errorf("want %d requests at each backend, got %d and %d", 8*round, own.Hits.Load(), other.Hits.Load())
		}
		n.AwaitMetric("shunt_proxy_connections", harness.Is(0))
	}
}

func TestProxyDown(t *testing.T) {
	for _, mode := range []struct{ name, answer string }{{"bypass", "plain"}, {"refuse", "error"}} {
		for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
			t.Run(mode.name+"/"+signal.String(), func(t *testing.T) {
				n := shop(t)
				n.HTTP("plain", "10.3.0.1:8080")
				firstBytes := recordFirstBytes(n, "10.3.0.2:8080")
				n.Write("more.yaml", harness.Service("plain", "10.96.0.3", "HTTP", "10.3.0.1")+harness.Service("secure", "10.96.0.4", "HTTP", "10.3.0.2")+
					harness.Istio("DestinationRule", "secure", "{host: secure.test, trafficPolicy: {tls: {mode: SIMPLE, insecureSkipVerify: true}}}"))
				firstBytes.alsoAt(n, "10.96.0.4:80")
				daemon, c := n.Start("--proxy-down", mode.name), n.Client()
				c.Expect("http://10.96.0.4", "503")

				daemon.End(signal)
				c.Expect(harness.DB, "v1")
				if r := c.Expect("http://10.96.0.3", mode.answer); r.Direct != r.Answers["plain"] {
					t.Errorf("want direct connections, got %+v", r)
				}
				contains(t, c.Expect("http://10.96.0.4", "error").Error, "connection refused")
				if firstBytes.handshakes.Load() == 0 || firstBytes.others.Load() > 0 {
					t.Errorf("the TLS backend saw %d handshakes and %d connections in the clear", firstBytes.handshakes.Load(), firstBytes.others.Load())
				}
			})
		}
	}
}

// firstBytes counts connections by how they begin, and closes them.
type firstBytes struct{ handshakes, others atomic.Int64 }

func recordFirstBytes(n *harness.Node, address string) *firstBytes {
	f := new(firstBytes)
	f.alsoAt(n, address)
	return f
}

func (f *firstBytes) alsoAt(n *harness.Node, address string) {
	const handshakeRecord = 22
	listener := n.Listen(address)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			var first [1]byte
			if _, err := io.ReadFull(conn, first[:]); first[0] == handshakeRecord {
				f.handshakes.Add(1)
			} else if err == nil {
				f.others.Add(1)
			}
			_ = conn.Close()
		}
	}()
}

// byLabel sends the callers of a namespace and label to v2, and all others to v1.
func byLabel() (text string) {
	for i, s := range []struct{ name, protocol, section string }{{"web", "HTTP", "http"}, {"db", "TCP", "tcp"}} {
		text += harness.Service(s.name, fmt.Sprint("10.96.0.", i+1), s.protocol, fmt.Sprintf("10.%d.0.1", i+1)) +
			harness.Service(s.name+"2", fmt.Sprint("10.96.1.", i+1), s.protocol, fmt.Sprintf("10.%d.0.2", i+1)) +
			harness.Istio("VirtualService", s.name, fmt.Sprintf(`{hosts: [%s.test], %s: [
  {match: [{sourceNamespace: shop, sourceLabels: {app: cart}}], route: [{destination: {host: %[1]s2.test}}]},
  {route: [{destination: {host: %[1]s.test}}]}]}`, s.name, s.section))
	}
	return text
}

var asCart = []string{"--namespace", "shop", "--label", "app=cart"}

func TestSteeringOutlivesTheDaemon(t *testing.T) {
	n := shop(t)
	n.Write("shop.yaml", byLabel())
	daemon := n.Start()
	loaded := n.Client(asCart...).Load(harness.Request{URL: harness.DB, Load: 2})
	daemon.End(syscall.SIGKILL)

	pod, _, _ := n.Pod()
	defer pod.Close()
	late, plain := pod.Client(asCart...), n.Client()
	late.Expect(harness.DB, "v2")
	plain.Expect(harness.DB, "v1")
	n.Shunt("exec", "--", "true")
	late.Load(harness.Request{URL: harness.DB})

	n.Start()
	late.Stop("v2")
	expectShop(t, late, "v2")
	expectShop(t, plain, "v1")
	loaded.Stop("v2")
	harness.Eventually(t, func() error {
		left, _ := filepath.Glob(n.Status().Cgroup + "/shunt-exec-*")
		return harness.Unless(len(left) == 3 && n.Status().Workloads == 3, "want the 3 running commands, got %v", left)
	})
}

func workloadAt(cgroup string) string {
	return fmt.Sprintf("apiVersion: shunt/v1\nkind: Workload\nmetadata: {name: cart, namespace: shop, labels: {app: cart}}\nspec: {cgroup: %q}\n", cgroup)
}

func TestWorkloadSelectsALaterCgroup(t *testing.T) {
	n := shop(t)
	n.TCP("unsteered", "10.96.0.2:80")
	n.Write("shop.yaml", byLabel())
	n.Write("workload.yaml", workloadAt("apps/cart-*"))
	n.Start()
	pod, address, _ := n.Pod()
	defer pod.Close()
	cart, other := pod.Bystander(), n.Bystander()
	harness.Must(t, n.Cgroup("apps/other").Add(other.Pid))
	harness.Must(t, n.Cgroup("apps/cart-1").Add(cart.Pid))
	harness.Eventually(t, func() error {
		r := cart.Send(harness.Request{URL: harness.Web})
		return harness.Unless(r.Only("v2") && r.Direct == 0 && r.Sources[address] == 1, "not proxied from its own namespace: %+v", r)
	})
	other.Expect(harness.DB, "unsteered")

	cart.Load(harness.Request{URL: harness.DB})
	n.Start()
	cart.Stop("v2")
	expectShop(t, cart, "v2")

	harness.Must(t, os.Remove(filepath.Join(n.Rules, "workload.yaml")))
	cart.Await(harness.DB, "unsteered")
}

func TestWorkloadMayNameTheSteeredCgroup(t *testing.T) {
	n := shop(t)
	n.Write("shop.yaml", byLabel())
	n.Write("workload.yaml", workloadAt("apps"))
	apps, c := n.Cgroup("apps"), n.Bystander()
	harness.Must(t, apps.Add(c.Pid))
	n.Start("--cgroup", apps.Path)
	c.Await(harness.DB, "v2")
	c.Load(harness.Request{URL: harness.DB})
	n.Start("--cgroup", apps.Path)
	c.Stop("v2")
	expectShop(t, c, "v2")

	harness.Must(t, os.Remove(filepath.Join(n.Rules, "workload.yaml")))
	c.Await(harness.DB, "v1")
}

func TestConnectedUDPLeavesARemovedEndpoint(t *testing.T) {
	n := harness.New(t)
	n.UDP("old", "10.1.0.1:8080")
	n.UDP("new", "10.1.0.2:8080")
	n.Write("udp.yaml", harness.Service("udp", "10.96.0.1", "UDP", "10.1.0.1"))
	n.Start()
	pod, _, _ := n.Pod()
	defer pod.Close()
	service, direct := harness.Request{URL: "udp://10.96.0.1", Reuse: true}, harness.Request{URL: "udp://10.1.0.1:8080", Reuse: true}
	steered, bystander := []*harness.Client{n.Client(), pod.Client()}, pod.Client()
	for _, r := range []harness.Result{steered[0].Send(service), steered[1].Send(service), bystander.Send(direct)} {
		if !r.Only("old") {
			t.Fatalf("before the change: %+v", r)
		}
	}
	n.Apply("udp.yaml", harness.Service("udp", "10.96.0.1", "UDP", "10.1.0.2"))
	for _, c := range steered {
		// The client connects again only after an error.
		harness.Eventually(t, func() error {
			r := c.Send(service)
			return harness.Unless(r.Only("new"), "the socket stays: %+v", r)
		})
	}
	if r := bystander.Send(direct); !r.Only("old") {
		t.Errorf("the socket that dialled the endpoint itself: %+v", r)
	}
}
