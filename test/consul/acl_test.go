package consul

import (
	"strings"
	"syscall"
	"testing"

	"github.com/hashicorp/consul/api"

	"shunt/daemon/admin"
	"shunt/test/harness"
)

const (
	readNodes    = `node_prefix "" { policy = "read" } `
	readServices = `service_prefix "" { policy = "read" } `
	readWeb      = readNodes + `service "web" { policy = "read" } `
	// toV2 shows whether a configuration entry is in force.
	toV2 = `{"Kind": "service-resolver", "Name": "web", "DefaultSubset": "v2", "Subsets": {"v2": {"Filter": "Service.Meta.version == v2"}}}`
)

// guardedShop has web, which an entry sends to web2, and db.
func guardedShop(t *testing.T, settings ...string) (*harness.Node, *agent) {
	n := harness.New(t)
	a := startServer(t, n, append(settings, denyByDefault)...)
	a.add(web1, web2, db1)
	a.write(toV2)
	return n, a
}

func expectShop(c *harness.Client) {
	for range 4 {
		c.Expect(webURL, "web2")
	}
	c.Expect(dbURL, "db1")
}

func awaitWhole(t *testing.T, n *harness.Node, c *harness.Client) {
	t.Helper()
	awaitSource(t, n, "whole", func(s admin.Source) bool { return s.Synced && !s.Stale && s.Limited == "" && s.Inputs == 3 })
	c.Await(webURL, "web2")
	c.Await(dbURL, "db1")
}

// Nothing is written to the catalog here after the start, so no index moves.
func TestCorrectedPolicy(t *testing.T) {
	n, a := guardedShop(t)
	_, file := a.issue("shunt", "")
	a.follow("--consul-token-file", file)
	c := n.Client()
	awaitStale(t, n, "denied", "may not read any")

	a.grant("shunt", readWeb)
	c.Await(webURL, "web2")
	if limited := awaitFresh(t, n); !strings.Contains(limited, "hides") || !strings.Contains(n.Shunt("status"), limited) {
		t.Errorf("nothing says that db is hidden: %q", limited)
	}
	n.AwaitMetric(`shunt_config_source_limited{source="consul"}`, harness.Is(1))

	a.grant("shunt", readAll)
	awaitWhole(t, n, c)
}

func TestRotatedAndDeletedToken(t *testing.T) {
	n, a := guardedShop(t)
	first, file := a.issue("first", readWeb)
	daemon, c := a.follow("--consul-token-file", file), n.Client()
	c.Await(webURL, "web2")

	second, _ := a.issue("second", readAll)
	awaitWhole(t, n, c)

	_, err := a.ACL().TokenDelete(second.AccessorID, nil)
	harness.Must(t, err)
	awaitStale(t, n, "denied", "ACL not found")
	expectShop(c)
	shown := n.Shunt("status") + n.Shunt("status", "-o", "json") + n.Shunt("explain", webURL) + n.Admin("/metrics") + daemon.Output()
	if strings.Contains(shown, first.SecretID) || strings.Contains(shown, second.SecretID) {
		t.Errorf("a token is shown:\n%s", shown)
	}

	a.issue("third", readAll)
	a.add(db2)
	a.remove(db1)
	c.Await(dbURL, "db2")
	awaitFresh(t, n)
}

func TestLostPermissionKeepsTheRouting(t *testing.T) {
	for name, c := range map[string]struct {
		rules, settings string
		// reason counts the troubles, so that every query has seen the loss before the routing is checked.
		reason string
		// blind says that the token is left with nothing of use, so that even a new daemon keeps what was saved.
		blind bool
	}{
		"all":                    {"", "", "(and 3 more)", true},
		"nodes":                  {readServices, "", "(and 2 more)", true},
		"one service":            {readNodes + `service "db" { policy = "read" }`, "", "(and 1 more)", false},
		"one node, no streaming": {readAll + ` node "node-web2" { policy = "deny" }`, "use_streaming_backend = false", "node-web2", false},
	} {
		t.Run(name, func(t *testing.T) {
			n, a := guardedShop(t, c.settings)
			_, file := a.issue("shunt", readAll)
			a.follow("--consul-token-file", file)
			client := n.Client()
			awaitWhole(t, n, client)

			a.grant("shunt", c.rules)
			awaitStale(t, n, "denied", c.reason)
			expectShop(client)
			if c.blind {
				a.follow("--consul-token-file", file)
				awaitStale(t, n, "denied", "may not read")
				expectShop(client)
			}

			// What has left meanwhile goes once that can be seen.
			a.remove(db1)
			a.grant("shunt", readAll)
			awaitSource(t, n, "without db", func(s admin.Source) bool { return !s.Stale && s.Limited == "" && s.Inputs == 2 })
			client.Expect(webURL, "web2")
		})
	}
}

// Every list is filtered for this token, and yet what leaves Consul must leave shunt.
func TestScopedTokenSeesRemovals(t *testing.T) {
	n, a := guardedShop(t)
	hidden := instance{service: "web", id: "hidden", address: "10.1.0.9"}
	a.add(hidden, instance{service: "secret", id: "secret", address: "10.3.0.1"})
	a.write(`{"Kind": "service-resolver", "Name": "secret", "ConnectTimeout": "1s"}`)
	_, file := a.issue("shunt", readAll+` service "secret" { policy = "deny" } node "node-hidden" { policy = "deny" }`)
	a.follow("--consul-token-file", file)
	c := n.Client()
	c.Await(webURL, "web2")

	_, err := a.ConfigEntries().Delete(api.ServiceResolver, "web", nil)
	harness.Must(t, err)
	a.remove(web2)
	c.Await(webURL, "web1")
	a.add(db2)
	a.removeNode(db1)
	c.Await(dbURL, "db2")
	a.remove(db2)
	awaitSource(t, n, "left with web", func(s admin.Source) bool { return s.Inputs == 1 && !s.Stale })
}

// Consul does not tell a caller with no token that it has filtered an answer.
func TestNoToken(t *testing.T) {
	n, a := guardedShop(t)
	a.follow()
	c := n.Client()
	awaitStale(t, n, "denied", "no ACL token")

	a.grant("anonymous", readAll)
	_, _, err := a.ACL().TokenUpdate(&api.ACLToken{AccessorID: "00000000-0000-0000-0000-000000000002", Policies: []*api.ACLLink{{Name: "anonymous"}}}, nil)
	harness.Must(t, err)
	c.Await(webURL, "web2")
	if limited := awaitFresh(t, n); !strings.Contains(limited, "no ACL token") {
		t.Errorf("the source is limited by %q", limited)
	}
	a.add(db2)
	a.removeNode(db1)
	c.Await(dbURL, "db2")

	// In trouble are the list, web and db, and without service:read also the entry.
	for rules, reason := range map[string]string{readServices: "(and 2 more)", readNodes: "(and 3 more)"} {
		a.grant("anonymous", rules)
		awaitStale(t, n, "denied", reason)
		c.Expect(webURL, "web2")
		c.Expect(dbURL, "db2")
	}
}

func TestTheAgentsDefaultTokenIsAToken(t *testing.T) {
	n, a := guardedShop(t, `acl { tokens { default = "`+rootToken+`" } }`)
	a.follow()
	awaitWhole(t, n, n.Client())
}

func TestATokenScopedToSomeNodesIsNotStale(t *testing.T) {
	n, a := guardedShop(t)
	_, file := a.issue("shunt", readAll+` node "node-`+db1.id+`" { policy = "deny" }`)
	daemon := a.follow("--consul-token-file", file)
	c := n.Client()
	c.Await(webURL, "web2")
	if awaitFresh(t, n) == "" {
		t.Error("it does not say that it is limited")
	}
	daemon.End(syscall.SIGTERM)
	a.remove(web1)
	a.remove(web2)
	a.follow("--consul-token-file", file)
	awaitSource(t, n, "left with the entry", func(s admin.Source) bool { return s.Inputs == 1 && !s.Stale })
}

func TestAScopedServiceScalesToZero(t *testing.T) {
	n := harness.New(t)
	a := startServer(t, n, denyByDefault)
	a.add(web1, db1)
	_, file := a.issue("shunt", readWeb)
	a.follow("--consul-token-file", file)
	n.Client().Await(webURL, "web1")
	a.remove(web1)
	awaitSource(t, n, "empty", func(s admin.Source) bool { return s.Inputs == 0 })
	a.add(web2)
	awaitSource(t, n, "never stale", func(s admin.Source) bool {
		if s.Stale {
			t.Fatalf("it is stale: %+v", s)
		}
		return s.Inputs == 1
	})
}
