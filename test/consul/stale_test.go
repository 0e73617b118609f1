package consul

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/hashicorp/consul/api"

	"shunt/daemon/admin"
	"shunt/test/harness"
)

var (
	web1 = instance{service: "web", id: "web1", address: "10.1.0.1", virtual: "10.96.0.1", meta: map[string]string{"version": "v1"}}
	web2 = instance{service: "web", id: "web2", address: "10.1.0.2", virtual: "10.96.0.1", meta: map[string]string{"version": "v2"}}
	db1  = instance{service: "db", id: "db1", address: "10.2.0.1", virtual: "10.96.0.2"}
	db2  = instance{service: "db", id: "db2", address: "10.2.0.2", virtual: "10.96.0.2"}
)

const webURL, dbURL = "http://10.96.0.1", "http://10.96.0.2"

func awaitSource(t *testing.T, n *harness.Node, want string, holds func(admin.Source) bool) (source admin.Source) {
	t.Helper()
	harness.Eventually(t, func() error {
		source = n.Status().Rules.Sources[1] // The first is the files.
		return harness.Unless(holds(source), "want a source that is %s, got %+v", want, source)
	})
	return source
}

// awaitFresh returns what the source says that it may not see.
func awaitFresh(t *testing.T, n *harness.Node) (limited string) {
	t.Helper()
	source := awaitSource(t, n, "fresh", func(s admin.Source) bool { return s.Synced && !s.Stale })
	n.AwaitMetric(`shunt_config_source_stale{source="consul"}`, harness.Is(0))
	return source.Limited
}

// awaitStale also checks the metrics, and that "shunt status" says so and succeeds.
func awaitStale(t *testing.T, n *harness.Node, cause, reason string) {
	t.Helper()
	awaitSource(t, n, cause+": "+reason, func(s admin.Source) bool {
		return s.Stale && s.StaleCause == cause && strings.Contains(s.StaleReason, reason) && !s.StaleSince.IsZero()
	})
	n.AwaitMetric(`shunt_config_source_stale{source="consul"}`, harness.Is(1))
	n.AwaitMetric(fmt.Sprintf(`shunt_config_source_stale_since_timestamp_seconds{cause=%q,source="consul"}`, cause), harness.Positive)
	if text := n.Shunt("status"); !strings.Contains(text, "stale for") {
		t.Errorf("status says:\n%s", text)
	}
}

func TestAgentDown(t *testing.T) {
	n := harness.New(t)
	a := startServer(t, n)
	a.add(web1)
	a.follow()
	c := n.Client()
	c.Await(webURL, "web1")
	awaitFresh(t, n)

	a.kill()
	awaitStale(t, n, "unreachable", "connection refused")
	c.Expect(webURL, "web1")
	a.follow()
	awaitStale(t, n, "unreachable", "connection refused")
	c.Expect(webURL, "web1")

	a.start()
	a.add(web2)
	a.remove(web1)
	c.Await(webURL, "web2")
	awaitFresh(t, n)
}

func TestAgentHangs(t *testing.T) {
	n := harness.New(t)
	a := startServer(t, n)
	a.add(web1)
	a.follow()
	awaitFresh(t, n)
	harness.Must(t, a.process.Signal(syscall.SIGSTOP))
	awaitStale(t, n, "unreachable", "no answer in")
	n.Client().Expect(webURL, "web1")
	harness.Must(t, a.process.Signal(syscall.SIGCONT))
	awaitFresh(t, n)
}

// The agent still answers for its cache, and for itself.
func TestAgentLosesItsServers(t *testing.T) {
	n := harness.New(t)
	server := startServer(t, n)
	server.add(web1)
	startAgent(t, n, "127.0.1.2", `node_name = "client", retry_join = ["127.0.1.1"], limits { rpc_client_timeout = "5s" } performance { rpc_hold_timeout = "1s" }`).follow()
	awaitFresh(t, n)
	server.kill()
	awaitStale(t, n, "unreachable", "500")
	n.Client().Expect(webURL, "web1")
}

func TestWrongNodeName(t *testing.T) {
	n := harness.New(t)
	a := startServer(t, n)
	a.add(db1)
	a.follow()
	c := n.Client()
	c.Await(dbURL, "db1")
	awaitFresh(t, n) // The host name is no node's either, but nothing depends on it yet.

	harness.Must(t, a.Agent().ServiceRegister(&api.AgentServiceRegistration{
		Name: "web", Port: 8080, Connect: &api.AgentServiceConnect{SidecarService: &api.AgentServiceRegistration{
			Proxy: &api.AgentServiceConnectProxyConfig{Upstreams: []api.Upstream{{DestinationName: "db", LocalBindPort: 9001}}},
		}},
	}))
	awaitStale(t, n, "misconfigured", "--consul-node")
	a.follow("--consul-node", "hree")
	awaitStale(t, n, "misconfigured", `no node "hree"`)

	a.follow("--consul-node", "HERE")
	awaitFresh(t, n)
	c.Await("http://127.0.0.1:9001", "db1")
}
