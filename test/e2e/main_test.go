// Package e2e tests the real binary, with real workloads and traffic.
package e2e

import (
	"strings"
	"testing"

	"shunt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// shop returns a node with the rules and backends of harness.Shop, at version 1, and no daemon yet.
func shop(t *testing.T) *harness.Node {
	t.Helper()
	n := harness.New(t)
	n.StartShop()
	n.Write("shop.yaml", harness.Shop(1))
	return n
}

// expectShop checks both planes.
func expectShop(t *testing.T, c *harness.Client, version string) {
	t.Helper()
	if r := c.Expect(harness.Web, version); r.Direct > 0 {
		t.Fatalf("HTTP did not pass the proxy: %+v", r)
	}
	if r := c.Expect(harness.DB, version); r.Direct != r.Answers[version] {
		t.Fatalf("TCP was not steered by the kernel: %+v", r)
	}
}

// curl runs it as a workload, and returns the first word of its output.
func curl(n *harness.Node, args ...string) (word string, code int) {
	output, code := n.Run(harness.Binary(), append([]string{"exec", "--", "curl", "-qsS", "--max-time", "60"}, args...)...)
	word, _, _ = strings.Cut(output, " ")
	return word, code
}

func expectCurl(t *testing.T, n *harness.Node, want string, args ...string) {
	t.Helper()
	if got, code := curl(n, args...); got != want || code != 0 {
		t.Fatalf("curl %s: want %q, got %q and exit code %d", args, want, got, code)
	}
}

func contains(t *testing.T, text, want string) {
	t.Helper()
	if !strings.Contains(text, want) {
		t.Errorf("want %q in: %s", want, text)
	}
}
