package kube

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"shunt/daemon/admin"
)

// sourcesAre checks that each node's source is stale for a cause, or with none that it is not, and that its pod is ready.
func (c *cluster) sourcesAre(t *testing.T, cause, reason string) func() error {
	return func() (err error) {
		for _, n := range c.nodes {
			s := ask[admin.Status](t, n, admin.StatusPath).Rules.Sources[0]
			if s.Stale != (cause != "") || s.StaleCause != cause || !strings.Contains(s.StaleReason, reason) || s.Stale == s.StaleSince.IsZero() {
				return fmt.Errorf("want the cause %q on node %s, got %+v", cause, n.name, s)
			}
			metric, exported := n.metrics(t)[`shunt_config_source_stale{source="kubernetes"}`]
			err = errors.Join(err, unless(exported && s.Stale == (metric == 1), "the metric of node %s is %v", n.name, metric), n.daemon.ready())
		}
		return err
	}
}

func testStale(t *testing.T, c *cluster) {
	s := newShop(t, c, "stale")
	s.pin(t, "v1")
	eventually(t, c.sourcesAre(t, "", ""))

	func() {
		const binding = `{apiVersion: rbac.authorization.k8s.io/v1, kind: ClusterRoleBinding, metadata: {name: shunt}, subjects: [%s],
 roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: shunt}}`
		c.apply(t, binding, "{kind: ServiceAccount, name: nobody, namespace: default}")
		defer c.helm(t, "upgrade", chart, "--reuse-values", "--force-conflicts")
		t.Log("a revoked permission showed after", eventually(t, c.sourcesAre(t, "denied", "forbidden")))
		must(t, s.allReach("v1")())
	}()
	eventually(t, c.sourcesAre(t, "", ""))
	s.pin(t, "v2")

	func() {
		must(t, c.server.cmd.Process.Signal(syscall.SIGSTOP))
		defer func() { must(t, c.server.cmd.Process.Signal(syscall.SIGCONT)) }()
		t.Log("a hung API server showed after", eventually(t, c.sourcesAre(t, "unreachable", "")))
		must(t, s.allReach("v2")())
	}()
	eventually(t, c.sourcesAre(t, "", ""))
	s.pin(t, "v1")
}
