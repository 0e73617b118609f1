package consul

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hashicorp/consul/api"

	"shunt/test/harness"
)

const (
	// rootToken is the tests' own. It may do anything.
	rootToken = "10000000-0000-0000-0000-000000000000"
	// denyByDefault is the setting that turns ACLs on.
	denyByDefault = `acl { enabled = true, default_policy = "deny", tokens { initial_management = "` + rootToken + `", agent = "` + rootToken + `" } }`
	readAll       = `service_prefix "" { policy = "read" } node_prefix "" { policy = "read" }`
	httpPort      = 8500
)

// agent is a Consul agent in a node's network. Each has a loopback address of its own.
type agent struct {
	*api.Client
	t       *testing.T
	node    *harness.Node
	ip      string
	args    []string
	process *harness.Process
}

// startServer starts the one server of dc1, whose node is "here".
func startServer(t *testing.T, n *harness.Node, settings ...string) *agent {
	return startAgent(t, n, "127.0.1.1", append(settings, `server = true, bootstrap = true, node_name = "here"`)...)
}

func startAgent(t *testing.T, n *harness.Node, ip string, settings ...string) *agent {
	a := &agent{t: t, node: n, ip: ip}
	for _, text := range append(settings, fmt.Sprintf(`bind_addr = %[1]q, client_addr = %[1]q, data_dir = %q, disable_update_check = true, log_level = "warn"
		connect { enabled = true } performance { raft_multiplier = 1 } ports { dns = 53, grpc = -1, grpc_tls = -1 }`, ip, filepath.Join(n.Dir, ip))) {
		a.args = append(a.args, "-hcl", text)
	}
	// The tests dial from another address than shunt, so that the agent counts their connections apart.
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP("127.0.0.9")}}
	transport := &http.Transport{DialContext: func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = n.Netns.Do(func() error {
			conn, err = dialer.DialContext(ctx, network, address)
			return err
		})
		return conn, err
	}}
	var err error
	a.Client, err = api.NewClient(&api.Config{
		Address: a.address(), Scheme: "http", Token: rootToken, HttpClient: &http.Client{Transport: transport, Timeout: harness.Patience},
	})
	harness.Must(t, err)
	a.start()
	return a
}

func (a *agent) address() string { return fmt.Sprint(a.ip, ":", httpPort) }

// start returns once the agent has a leader, and is in the catalog.
func (a *agent) start() {
	a.t.Helper()
	binary := os.Getenv("CONSUL_AGENT")
	if binary == "" {
		a.t.Fatal(`CONSUL_AGENT is not set; run "make test-consul"`)
	}
	a.process = a.node.Spawn(exec.Command(binary, a.args...))
	harness.Eventually(a.t, func() error {
		if !a.process.Running() {
			a.t.Fatal("the agent has exited")
		}
		nodes, _, err := a.Catalog().Nodes(&api.QueryOptions{RequireConsistent: true})
		return harness.Unless(slices.ContainsFunc(nodes, func(n *api.Node) bool { return n.Address == a.ip }), "the catalog has %v: %v", nodes, err)
	})
}

func (a *agent) kill() { a.process.End(syscall.SIGKILL) }

// follow starts a daemon, and waits until it is in charge.
func (a *agent) follow(flags ...string) *harness.Process {
	a.t.Helper()
	return a.node.Start(append([]string{"--consul-addr", a.address()}, flags...)...)
}

// connections counts those of shunt that the agent holds, as its limit does: with those that shunt has closed and the agent has not.
func (a *agent) connections() int {
	table, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/tcp", a.process.Pid))
	seen := map[string]bool{} // A table that changes while it is read can repeat a line.
	for line := range strings.Lines(string(table)) {
		const established, closeWait, tests = "01", "08", "0900007F:"
		f := strings.Fields(line)
		if strings.HasSuffix(f[1], fmt.Sprintf(":%04X", httpPort)) && !strings.HasPrefix(f[2], tests) && (f[3] == established || f[3] == closeWait) {
			seen[f[2]] = true
		}
	}
	return len(seen)
}

// instance is on a node of its own, "node-ID", at port 8080.
type instance struct {
	service, id, address string
	// virtual is the service's address, if any.
	virtual string
	meta    map[string]string
}

func (i instance) registration() *api.CatalogRegistration {
	r := &api.CatalogRegistration{
		Node: "node-" + i.id, Address: i.address,
		Service: &api.AgentService{ID: i.id, Service: i.service, Port: 8080, Meta: maps.Clone(i.meta)},
	}
	if i.virtual != "" {
		r.Service.TaggedAddresses = map[string]api.ServiceAddress{"virtual": {Address: i.virtual, Port: 80}}
	}
	return r
}

func (a *agent) register(r *api.CatalogRegistration) {
	a.t.Helper()
	_, err := a.Catalog().Register(r, nil)
	harness.Must(a.t, err)
}

// add registers instances, and starts for each a backend that answers with its ID.
func (a *agent) add(instances ...instance) {
	a.t.Helper()
	for _, i := range instances {
		a.node.HTTP(i.id, i.address+":8080")
		a.register(i.registration())
	}
}

// remove takes an instance away, and leaves its node.
func (a *agent) remove(i instance) {
	a.t.Helper()
	_, err := a.Catalog().Deregister(&api.CatalogDeregistration{Node: "node-" + i.id, ServiceID: i.id}, nil)
	harness.Must(a.t, err)
}

func (a *agent) removeNode(i instance) {
	a.t.Helper()
	_, err := a.Catalog().Deregister(&api.CatalogDeregistration{Node: "node-" + i.id}, nil)
	harness.Must(a.t, err)
}

// check sets a check of an instance, or with no serviceID one of its node.
func (a *agent) check(i instance, serviceID, status string) {
	a.t.Helper()
	node := "node-" + i.id
	a.register(&api.CatalogRegistration{
		Node: node, SkipNodeUpdate: true, Check: &api.AgentCheck{Node: node, CheckID: "of:" + serviceID, Name: "probe", ServiceID: serviceID, Status: status},
	})
}

// write sets configuration entries, given as JSON.
func (a *agent) write(entries ...string) {
	a.t.Helper()
	for _, entry := range entries {
		_, err := a.Raw().Write("/v1/config", json.RawMessage(entry), nil, nil)
		harness.Must(a.t, err)
	}
}

// grant makes a policy, or replaces its rules.
func (a *agent) grant(policy, rules string) {
	a.t.Helper()
	old, _, err := a.ACL().PolicyReadByName(policy, nil)
	if err == nil && old != nil {
		old.Rules = rules
		_, _, err = a.ACL().PolicyUpdate(old, nil)
	} else {
		_, _, err = a.ACL().PolicyCreate(&api.ACLPolicy{Name: policy, Rules: rules}, nil)
	}
	harness.Must(a.t, err)
}

// issue makes a token with a policy of its own, and puts it in the file that it returns. That is always the same one.
func (a *agent) issue(policy, rules string) (token *api.ACLToken, file string) {
	a.t.Helper()
	a.grant(policy, rules)
	token, _, err := a.ACL().TokenCreate(&api.ACLToken{Policies: []*api.ACLLink{{Name: policy}}}, nil)
	harness.Must(a.t, err)
	file = filepath.Join(a.node.Dir, "token")
	harness.Must(a.t, os.WriteFile(file+".new", []byte(token.SecretID+"\n"), 0o600))
	harness.Must(a.t, os.Rename(file+".new", file))
	return token, file
}
