//go:build identity

package identity

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"shunt/internal/identity/identitytest"
	"shunt/internal/inspect"
	"shunt/test/harness"
	"shunt/test/internal/capture"
)

const (
	// secret is the name of the covered server, and so is in each of its answers.
	secret = "the-covered-server"
	// The addresses of its Service, and of one with no selector that lists it.
	webIP, listedIP = "10.96.0.1", "10.96.0.2"
	failed          = "error"
)

// host is one of the two, with its CA's folder.
type host struct {
	*harness.Node
	t      *testing.T
	ca     string
	flags  []string
	daemon *harness.Process
}

// pod is a network namespace with an identity in the namespace "shop". Its name is its label "app" and its service account too.
type pod struct {
	*harness.Network
	host           *host
	name, ip4, ip6 string
}

// world has callers on host a, and servers on host b.
type world struct {
	t    *testing.T
	ca   identitytest.CA
	a, b *host
	// No policy selects open. The stranger's processes are not steered.
	cart, thief, stranger, web, open *pod
}

// newWorld starts no daemon.
func newWorld(t *testing.T, flags ...string) *world {
	w := &world{t: t, ca: identitytest.NewCA(t)}
	first := harness.New(t)
	for at, n := range map[**host]*harness.Node{&w.a: first, &w.b: first.Neighbour()} {
		h := &host{Node: n, t: t, ca: w.ca.Write(t, filepath.Join(n.Dir, "ca"))}
		h.flags = append([]string{"--identity=ca", "--identity-dir", h.ca, "--access-log", h.Dir + "/access.log"}, flags...)
		*at = h
	}
	w.cart, w.thief, w.stranger = w.a.pod("cart"), w.a.pod("thief"), w.a.pod("stranger")
	w.web, w.open = w.b.pod("web"), w.b.pod("open")
	w.write("shop.yaml", w.cart.manifest()+w.thief.manifest()+w.web.manifest()+w.open.manifest()+
		service("web", webIP, "selector: {app: web},")+service("listed", listedIP, "")+service("headless", "None", "selector: {app: web},")+
		fmt.Sprintf(`---
{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: listed, namespace: shop, labels: {kubernetes.io/service-name: listed}}, addressType: IPv4,
 ports: [{name: http, port: 8080}, {name: grpc, port: 9000}, {name: tcp-greeter, port: 3306}, {name: tcp-opaque, port: 5432}], endpoints: [{addresses: [%s]}]}
`, w.web.ip4))
	return w
}

// startWorld starts both daemons with some policies, and both servers.
func startWorld(t *testing.T, policies string, flags ...string) *world {
	w := newWorld(t, flags...)
	w.write(policyFile, policies)
	w.a.start()
	w.b.start()
	w.web.serve(secret)
	w.open.serve("open")
	return w
}

func service(name, address, selector string) string {
	return fmt.Sprintf(`---
{apiVersion: v1, kind: Service, metadata: {name: %s, namespace: shop}, spec: {clusterIP: %s, %s
 ports: [{name: http, port: 8080}, {name: grpc, port: 9000}, {name: tcp-greeter, port: 3306}, {name: tcp-opaque, port: 5432}]}}
`, name, address, selector)
}

const policyFile = "policies.yaml"

func security(kind, name, app, spec string) string {
	return fmt.Sprintf("---\n{apiVersion: security.istio.io/v1, kind: %s, metadata: {name: %s, namespace: shop}, spec: {selector: {matchLabels: {app: %s}}, %s}}\n", kind, name, app, spec)
}

func mode(mode string) string {
	return security("PeerAuthentication", "mode", "web", "mtls: {mode: "+mode+"}")
}

func policy(name, spec string) string { return security("AuthorizationPolicy", name, "web", spec) }

var (
	strict   = mode("STRICT")
	onlyCart = policy("only-cart", "rules: [{from: [{source: {principals: [cluster.local/ns/shop/sa/cart]}}]}]")
	noAdmin  = policy("no-admin", `action: DENY, rules: [{to: [{operation: {ports: ["8080"], paths: [/admin, "/admin/*"]}}]}]`)
)

func (w *world) write(name, text string) {
	w.a.Write(name, text)
	w.b.Write(name, text)
}

// enforce replaces the policies, at the callers first.
func (w *world) enforce(policies string) {
	w.t.Helper()
	w.a.Apply(policyFile, policies)
	w.b.Apply(policyFile, policies)
}

// listen captures what passes between the hosts during f.
func (w *world) listen(f func()) capture.Segments {
	w.t.Helper()
	var c *capture.Capture
	w.a.Do(func() (err error) {
		c, err = capture.Start(harness.NeighbourLink)
		return err
	})
	f()
	all, err := c.Stop()
	harness.Must(w.t, err)
	return all
}

// start returns the daemon before it.
func (h *host) start() (old *harness.Process) {
	h.t.Helper()
	old, h.daemon = h.daemon, h.Start(h.flags...)
	return old
}

func (h *host) pod(name string) *pod {
	p := &pod{host: h, name: name}
	p.Network, p.ip4, p.ip6 = h.Pod()
	h.t.Cleanup(func() { _ = p.Close() })
	return p
}

// awaitRecord waits for a line of the access log with some texts.
func (h *host) awaitRecord(texts ...string) {
	h.t.Helper()
	harness.Eventually(h.t, func() error {
		log, _ := os.ReadFile(h.Dir + "/access.log")
		for line := range strings.Lines(string(log)) {
			if !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(line, text) }) {
				return nil
			}
		}
		return fmt.Errorf("no line of the access log has %q:\n%s", texts, log[max(0, len(log)-2000):])
	})
}

func (h *host) awaitDenials(policy string) {
	h.t.Helper()
	h.AwaitMetric(fmt.Sprintf(`shunt_policy_decisions_total{namespace="shop",policy=%q,result="denied"}`, policy), harness.Positive)
}

func (p *pod) manifest() string {
	return fmt.Sprintf(`---
{apiVersion: v1, kind: Pod, metadata: {name: %s, namespace: shop, labels: {app: %[1]s}}, spec: {serviceAccountName: %[1]s}, status: {podIPs: [{ip: %s}, {ip: %q}]}}
`, p.name, p.ip4, p.ip6)
}

func as(name string) []string {
	return []string{"--namespace=shop", "--label=app=" + name, "--service-account=" + name}
}

func (p *pod) client() *harness.Client { return p.Client(as(p.name)...) }

// self returns the command that runs the test binary as a workload.
func (h *host) self(flags []string, args ...string) *exec.Cmd {
	program, err := os.Executable()
	harness.Must(h.t, err)
	return exec.Command(h.Program, slices.Concat([]string{"exec"}, flags, []string{"--", program}, args)...)
}

func (p *pod) serve(name string) *harness.Process {
	server := p.Spawn(p.host.self(as(p.name), serveArgument, name))
	server.AwaitOutput(serving)
	return server
}

func (p *pod) callGRPC(address string) string {
	call := p.Spawn(p.host.self(as(p.name), callArgument, address))
	call.Succeeds()
	return strings.TrimSpace(call.Output())
}

// explain returns how a pod's call ends, and what its one destination's policies make of it.
func (p *pod) explain(url string) (inspect.Plane, inspect.Access) {
	t := p.host.t
	t.Helper()
	output, _ := p.host.Run(p.host.Program, slices.Concat([]string{"explain", "-o", "json", "--source", p.ip4}, as(p.name), []string{url})...)
	var answer inspect.Answer
	if err := json.Unmarshal([]byte(output), &answer); err != nil {
		t.Fatalf("explain %s: %v: %s", url, err, output)
	}
	if len(answer.Destinations) == 1 && len(answer.Destinations[0].Access) == 1 {
		answer.Access = &answer.Destinations[0].Access[0]
	}
	if answer.Access == nil {
		t.Fatalf("explain %s says nothing of the policies: %s", url, output)
	}
	return answer.Plane, *answer.Access
}

func url(scheme, ip, port string) string { return scheme + "://" + net.JoinHostPort(ip, port) }

// once sends one request on the client's kept connection.
func once(t *testing.T, c *harness.Client, url, want string) {
	t.Helper()
	if result := c.Send(harness.Request{URL: url, Reuse: true}); !result.Only(want) {
		t.Fatalf("%s on a kept connection: want %q, got %+v", url, want, result)
	}
}

// awaitCut waits until the client's kept connection fails.
func awaitCut(t *testing.T, c *harness.Client, url string) {
	t.Helper()
	harness.Eventually(t, func() error {
		result := c.Send(harness.Request{URL: url, Reuse: true})
		return harness.Unless(result.Only(failed), "%s is still open: %+v", url, result)
	})
}

func contains(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("want %q in: %s", want, text)
		}
	}
}
