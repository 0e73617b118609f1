package consul

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/hashicorp/consul/api"

	"shunt/test/harness"
)

const speakHTTP = `{"Kind": "proxy-defaults", "Name": "global", "Config": {"protocol": "http"}}`

// sidecar registers one beside an instance, so that Consul gives the service a virtual address, and returns that.
func (a *agent) sidecar(i instance) (virtual string) {
	a.t.Helper()
	a.register(&api.CatalogRegistration{Node: "node-" + i.id, SkipNodeUpdate: true, Service: &api.AgentService{
		Kind: api.ServiceKindConnectProxy, ID: i.id + "-sidecar", Service: i.service + "-sidecar-proxy", Port: 21000, Meta: i.meta,
		Proxy: &api.AgentServiceConnectProxyConfig{DestinationServiceName: i.service, DestinationServiceID: i.id},
	}})
	found, _, err := a.Health().Connect(i.service, "", false, nil)
	harness.Must(a.t, err)
	return found[0].Service.TaggedAddresses["consul-virtual"].Address
}

// awaitVirtualAddresses waits for the leader to turn them on, which it does some time after its election.
func (a *agent) awaitVirtualAddresses() {
	a.t.Helper()
	probe := instance{service: "probe", id: "probe", address: "10.9.9.9"}
	harness.Eventually(a.t, func() error {
		a.register(probe.registration())
		defer a.removeNode(probe)
		return harness.Unless(a.sidecar(probe) != "", "Consul assigns no virtual address")
	})
}

func TestFailoverAfterTheLastInstance(t *testing.T) {
	n := harness.New(t)
	a := startServer(t, n)
	a.add(web1)
	a.write(`{"Kind": "service-resolver", "Name": "web", "Failover": {"*": {"Service": "db"}}}`)
	a.follow()
	c := n.Client()
	c.Await(webURL, "web1")
	a.add(db1) // Until now only the entry has named it.
	a.remove(web1)
	c.Await(webURL, "db1")
	a.follow()
	awaitFresh(t, n)
	c.Expect(webURL, "db1")
	a.add(web2)
	c.Await(webURL, "web2")
}

func TestAnotherDatacenter(t *testing.T) {
	n := harness.New(t)
	a := startServer(t, n)
	far := startAgent(t, n, "127.0.2.1", `server = true, bootstrap = true, node_name = "there", datacenter = "dc2", retry_join_wan = ["127.0.1.1"]`)
	byNode := instance{service: "web", id: "by-node", address: "10.5.0.1"}
	r := byNode.registration()
	r.TaggedAddresses = map[string]string{"wan": "10.6.0.1"}
	far.register(r)
	n.HTTP("lan", "10.5.0.1:8080")
	n.HTTP("node-wan", "10.6.0.1:8080")
	n.HTTP("service-wan", "10.6.0.2:9090")

	a.add(web1)
	a.write(`{"Kind": "service-resolver", "Name": "web", "Failover": {"*": {"Datacenters": ["dc2"]}}}`)
	a.follow()
	c := n.Client()
	c.Await(webURL, "web1")
	a.check(web1, web1.id, api.HealthCritical)
	c.Await(webURL, "node-wan")

	byService := instance{service: "web", id: "by-service", address: "10.5.0.2"}
	r = byService.registration()
	r.Service.TaggedAddresses = map[string]api.ServiceAddress{"wan": {Address: "10.6.0.2", Port: 9090}}
	far.register(r)
	far.sidecar(byNode)
	awaitAnswers(t, c, webURL, "node-wan", "service-wan")
	far.register(&api.CatalogRegistration{Node: "node-by-node", SkipNodeUpdate: true, Check: &api.AgentCheck{
		CheckID: api.ServiceMaintPrefix + "by-node-sidecar", Name: "maintenance", ServiceID: "by-node-sidecar", Status: api.HealthCritical,
	}})
	awaitAnswers(t, c, webURL, "service-wan")
	awaitFresh(t, n)

	far.kill()
	awaitStale(t, n, "unreachable", "in the datacenter dc2")
	c.Expect(webURL, "service-wan")
	a.follow()
	awaitStale(t, n, "unreachable", "in the datacenter dc2")
	c.Expect(webURL, "service-wan")
}

func TestSidecars(t *testing.T) {
	n := harness.New(t)
	a := startServer(t, n)
	a.awaitVirtualAddresses()
	first, second := instance{service: "web", id: "web1", address: "10.1.0.1"}, instance{service: "web", id: "web2", address: "10.1.0.2"}
	a.add(first)
	url := "http://" + a.sidecar(first)
	a.follow()
	c := n.Client()
	for _, port := range []string{":80", ":8080", ":4321"} {
		c.Await(url+port, "web1")
	}

	// This one is the agent's own, which alone can be put in maintenance.
	n.HTTP(second.id, second.address+":8080")
	harness.Must(t, a.Agent().ServiceRegister(&api.AgentServiceRegistration{
		Name: "web", ID: second.id, Address: second.address, Port: 8080,
		Connect: &api.AgentServiceConnect{SidecarService: &api.AgentServiceRegistration{
			Check: &api.AgentServiceCheck{TTL: "1h", Status: api.HealthPassing},
		}},
	}))
	awaitAnswers(t, c, url, "web1", "web2")
	harness.Must(t, a.Agent().EnableServiceMaintenance("web2-sidecar-proxy", "a test"))
	awaitAnswers(t, c, url, "web1")
	harness.Must(t, a.Agent().DisableServiceMaintenance("web2-sidecar-proxy"))
	awaitAnswers(t, c, url, "web1", "web2")
}

// awaitAnswers waits until a URL gives each of the answers, and no other.
func awaitAnswers(t *testing.T, c *harness.Client, url string, want ...string) {
	t.Helper()
	harness.Eventually(t, func() error {
		result := c.Send(harness.Request{URL: url, Times: 40})
		all := len(result.Answers) == len(want)
		for _, answer := range want {
			all = all && result.Answers[answer] > 0
		}
		return harness.Unless(all, "%s: want %v, got %+v", url, want, result)
	})
}

func TestTwoSplitsToOneTarget(t *testing.T) {
	n := harness.New(t)
	a := startServer(t, n)
	n.Serve(web1.address+":8080", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprintln(w, r.Header.Get("x-leg")) }))
	a.register(web1.registration())
	a.write(speakHTTP, `{"Kind": "service-splitter", "Name": "web", "Splits": [
		{"Weight": 50, "RequestHeaders": {"Set": {"x-leg": "a"}}}, {"Weight": 50, "Service": "web", "RequestHeaders": {"Set": {"x-leg": "b"}}}]}`)
	a.follow()
	awaitAnswers(t, n.Client(), webURL, "a", "b")
}

// The agent says which instances each filter keeps.
func TestFiltersAgreeWithTheAgent(t *testing.T) {
	n := harness.New(t)
	a := startServer(t, n)
	bare := instance{service: "web", id: "bare", address: "10.1.0.3"}
	a.add(web1, web2, bare)
	a.check(web1, web1.id, api.HealthPassing)
	a.check(web1, "", api.HealthWarning)
	a.check(web2, web2.id, api.HealthPassing)
	a.follow()
	c := n.Client()
	for _, filter := range []string{
		`not Checks.Status == "warning"`, `Checks.Status == "warning"`, `Checks.Status != "warning"`, `Checks is empty`,
		`Service.Meta.version matches "2$"`, `Service.Meta.version not matches "^v"`, `Service.Meta is not empty`, `Service.Meta is empty`,
		`Service.Tags is empty`, `Node.Node matches "web"`,
	} {
		kept, _, err := a.Health().Service("web", "", false, &api.QueryOptions{Filter: filter})
		harness.Must(t, err)
		var want []string
		for _, entry := range kept {
			want = append(want, entry.Service.ID)
		}
		if len(want) == 0 {
			want = []string{"error"}
		}
		before := n.Status().Rules.Generation
		a.write(fmt.Sprintf(`{"Kind": "service-resolver", "Name": "web", "DefaultSubset": "some", "Subsets": {"some": {"Filter": %q}}}`, filter))
		harness.Eventually(t, func() error {
			rules := n.Status().Rules
			return harness.Unless(rules.Generation > before, "%s is not in force: %+v", filter, rules)
		})
		t.Logf("%s keeps %v", filter, want)
		awaitAnswers(t, c, webURL, want...)
	}
}
