//go:build identity

package identity

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"shunt/internal/identity/identitytest"
	"shunt/internal/sandbox"
	"shunt/l7"
	"shunt/test/harness"
)

func TestWorkloadsThatShareAHost(t *testing.T) {
	const address = harness.NeighbourAddress
	entry := func(name, ip, port string) string {
		return harness.Istio("ServiceEntry", name+", namespace: shop", fmt.Sprintf(`{hosts: [%s.test], addresses: [%s], resolution: STATIC,
 ports: [{number: 80, name: http, protocol: HTTP, targetPort: %s}], endpoints: [{address: %s, serviceAccount: %[1]s, labels: {app: %[1]s}}]}`, name, ip, port, address))
	}
	w := newWorld(t)
	w.write("hosts.yaml", entry("till", "10.96.1.1", "8081")+entry("stock", "10.96.1.2", "8082")+
		security("PeerAuthentication", "till", "till", "mtls: {mode: STRICT}")+
		security("AuthorizationPolicy", "stock", "stock", "rules: [{from: [{source: {serviceAccounts: [thief]}}]}, {to: [{operation: {paths: [/public]}}]}]"))
	unit := w.b.Cgroup("stock")
	w.b.Write("stock.yaml", "{apiVersion: shunt/v1, kind: Workload, metadata: {name: stock, labels: {app: stock}}, spec: {namespace: shop, serviceAccount: stock, cgroup: stock, ports: [8082]}}")
	w.a.start()
	w.b.start()
	w.b.HTTP("bystander", ":8083")
	stranger, neighbour, cart, thief := w.stranger.Bystander(), w.b.Bystander(), w.cart.client(), w.thief.client()

	till := w.b.Spawn(w.b.self(append(as("till"), "--port=8081"), serveArgument, secret, "8081"))
	till.AwaitOutput(serving)
	self, err := os.Executable()
	harness.Must(t, err)
	home := w.b.Home
	w.b.Home = unit
	stock := w.b.Spawn(exec.Command(self, serveArgument, "stock", "8082", "8084"))
	w.b.Home = home
	stock.AwaitOutput(serving)
	stranger.Await(url("http", address, "8082"), "403")

	t.Log("Each proves its own identity, and has its own policies.")
	all := w.listen(func() {
		if r := cart.Expect("http://10.96.1.1", secret); r.Sources[w.cart.ip4] != 4 {
			t.Errorf("got %+v", r)
		}
		cart.Expect("http://10.96.1.2", "403")
		thief.Expect("http://10.96.1.2", "stock")
	})
	harness.Must(t, all.With(w.cart.ip4, w.thief.ip4).OnlyOn(l7.TunnelPort))
	for _, c := range []*harness.Client{stranger, neighbour} {
		c.Expect(url("http", address, "8081"), failed)
		c.Expect(url("http", address, "8082"), "403")
		c.Expect(url("http", address, "8082")+"/public", "stock")
		if r := c.Expect(url("http", address, "8083"), "bystander"); r.Direct != 4 {
			t.Errorf("a port that nobody has declared: got %+v", r)
		}
	}
	w.b.Client(as("cart")...).Expect("http://10.96.1.1", secret)
	contains(t, w.stranger.connect(issue(t, w.ca, "cart", harness.Patience), address, address+":8083"), "refused: ")

	t.Log("A port that is not declared is open, and everything says so.")
	stranger.Expect(url("http", address, "8084"), "stock")
	doctor, _ := w.b.Run(w.b.Program, "doctor", "identity")
	for _, output := range []string{w.b.Shunt("status"), w.b.Shunt("get", "workloads"), doctor} {
		contains(t, strings.Join(strings.Fields(output), " "), "port 8084, which it does not declare")
	}
	w.b.AwaitMetric("shunt_unguarded_workloads", harness.Is(1))
	w.b.Apply("stock.yaml", "{apiVersion: shunt/v1, kind: Workload, metadata: {name: stock, labels: {app: stock}}, spec: {namespace: shop, serviceAccount: stock, cgroup: stock, ports: [8082, 8084]}}")
	w.b.AwaitMetric("shunt_unguarded_workloads", harness.Is(0))
	w.b.AwaitMetric("shunt_guarded_workloads", harness.Is(2))
	stranger.Expect(url("http", address, "8084"), "403")

	t.Log("A port is the host's again once its command has ended, and no server starts unguarded.")
	till.End(syscall.SIGKILL)
	w.b.HTTP("heir", ":8081")
	stranger.Await(url("http", address, "8081"), "heir")

	// A Workload's ports are not, since its next process may listen before its cgroup is seen.
	harness.Must(t, unit.Close())
	w.b.AwaitMetric("shunt_guarded_workloads", harness.Is(0))
	w.b.HTTP("early", ":8082")
	stranger.Expect(url("http", address, "8082"), "403")
	w.b.daemon.End(syscall.SIGKILL)
	w.b.start()
	stranger.Expect(url("http", address, "8082"), "403")
	w.b.Apply("stock.yaml", "")
	stranger.Expect(url("http", address, "8082"), "early")

	w.b.daemon.End(syscall.SIGKILL)
	late := w.b.Spawn(w.b.self(append(as("till"), "--port=8085"), serveArgument, secret, "8085"))
	if late.Wait() == 0 {
		t.Error("it has started")
	}
	contains(t, late.Output(), "nothing would guard")
}

func TestNeighboursAreJudgedBesideAWorkloadThatDeclaresNoPort(t *testing.T) {
	w := newWorld(t)
	w.write(policyFile, security("AuthorizationPolicy", "till", "till", "rules: [{to: [{operation: {paths: [/public]}}]}]"))
	w.b.start()
	w.web.serve("web")
	w.web.Spawn(w.b.self(append(as("till"), "--port=8081"), serveArgument, secret, "8081")).AwaitOutput(serving)
	neighbour, till := w.web.client(), url("http", w.web.ip4, "8081")
	neighbour.Expect(till, "403")
	neighbour.Expect(till+"/public", secret)
	neighbour.Expect(url("http", w.web.ip4, httpPort), "web")
}

func TestTheExample(t *testing.T) {
	h := &host{Node: harness.New(t), t: t}
	for _, name := range []string{"web.yaml", "policies.yaml"} {
		text, err := os.ReadFile("../../examples/identity/" + name)
		harness.Must(t, err)
		h.Write(name, strings.ReplaceAll(string(text), "192.0.2.10", sandbox.Source4.String()))
	}
	h.Start("--identity=ca", "--identity-dir", identitytest.NewCA(t).Write(t, h.Dir+"/ca"))
	h.Spawn(h.self(append(as("web"), "--port=8081"), serveArgument, secret, "8081")).AwaitOutput(serving)
	h.Client(as("cart")...).Expect("http://10.96.0.10", secret)
	h.Client(as("other")...).Expect("http://10.96.0.10", "403")
	h.Bystander().Expect(url("http", sandbox.Source4.String(), "8081"), failed)
}
