package kube

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"

	appsv1 "k8s.io/api/apps/v1"

	"shunt/daemon/admin"
	"shunt/test/kube/internal/cluster"
)

// sourcesAre checks that each node's source is stale for a cause, or with none that it is not.
func sourcesAre(t *testing.T, cause, reason string) func() error {
	return func() (err error) {
		for _, n := range cluster.Nodes {
			s := status(t, n).Rules.Sources[0]
			if s.Stale != (cause != "") || s.StaleCause != cause || !strings.Contains(s.StaleReason, reason) || s.Stale == s.StaleSince.IsZero() {
				return fmt.Errorf("want the cause %q on node %s, got %+v", cause, n.Name, s)
			}
			metric, exported := metrics(t, n)[`shunt_config_source_stale{source="kubernetes"}`]
			err = errors.Join(err, unless(exported && s.Stale == (metric == 1), "the metric of node %s is %v", n.Name, metric))
		}
		return err
	}
}

func TestStale(t *testing.T) {
	s := newShop(t, "stale")
	s.pin(t, "v1")
	daemons := shuntPods(t)
	probe := get[appsv1.DaemonSet](t, cluster.ShuntPath).Spec.Template.Spec.Containers[0].ReadinessProbe.Exec.Command
	stillServes := func(subset string) {
		t.Helper()
		must(t, s.allReach(subset)())
		for _, p := range daemons {
			_, err := p.Exec(probe...)
			must(t, err)
		}
	}

	func() {
		bindIn := func(namespace string) {
			kubectl(t, "patch", "clusterrolebinding", "shunt", "--field-manager=helm", "-p", "subjects: [{kind: ServiceAccount, name: shunt, namespace: "+namespace+"}]")
		}
		bindIn("default")
		defer bindIn(releaseNamespace)
		t.Log("a revoked permission showed after", eventually(t, sourcesAre(t, "denied", "forbidden")))
		stillServes("v1")
	}()
	eventually(t, sourcesAre(t, "", ""))
	s.pin(t, "v2")

	func() {
		must(t, cluster.APIServer.Signal(syscall.SIGSTOP))
		defer func() { must(t, cluster.APIServer.Signal(syscall.SIGCONT)) }()
		t.Log("a hung API server showed after", eventually(t, sourcesAre(t, "unreachable", "")))
		stillServes("v2")
	}()
	eventually(t, sourcesAre(t, "", ""))
	s.pin(t, "v1")
}

func TestAPIServerAway(t *testing.T) {
	s := newShop(t, "away")
	s.pin(t, "v1")
	restarting := shuntPod(t, cluster.A)
	startAPIServer := func() { must(t, errors.Join(cluster.APIServer.Start(), cluster.AwaitAPI())) }
	defer startAPIServer()

	// The daemon of node b stays, and its watches must recover. That of node a starts again from what it saved.
	onB := *s
	onB.clients = s.clients[1:]
	onB.steeredUnderLoad(t, func() {
		must(t, cluster.APIServer.Stop(syscall.SIGKILL))
		eventually(t, sourcesAre(t, "unreachable", "connection refused"))
		must(t, s.allReach("v1")())

		must(t, restarting.Signal(syscall.SIGTERM))
		eventually(t, func() error {
			must(t, s.clients[0].Reaches(s.tcp, "v1"))
			restarted, err := ask[admin.Status](t, cluster.A, admin.StatusPath)
			if err != nil {
				return err
			}
			source := restarted.Rules.Sources[0]
			return unless(source.Restored && !source.Synced && source.Stale, "the source is %+v", source)
		})
		eventually(t, s.allReach("v1"))

		startAPIServer()
		s.pin(t, "v2")
	})
	eventually(t, sourcesAre(t, "", ""))
}
