package kube

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"shunt/test/kube/internal/cluster"
)

func TestDeploymentRollout(t *testing.T) {
	t.Parallel()
	s := newShop(t, "rollout")
	s.name(t, "web")
	eventually(t, s.allReach("v1", "v2"))
	s.steeredUnderLoad(t, func() {
		s.deploy(t, "v3")
		kubectl(t, "-n", s.ns, "delete", "pod", "v1", "v2")
		eventually(t, s.allReach("v3"))
		s.deploy(t, "v4")
		eventually(t, s.allReach("v4"))
		awaitEndpoints(t, s.ns, "web", 2) // The old pods have ended, which they do once nobody calls them.
	})
}

func TestHelmUpgrade(t *testing.T) {
	s := newShop(t, "upgrade")
	s.pin(t, "v1")
	unnamed := "http://" + s.service(t, "unnamed", "")[0]
	awaitKubeProxy(t, unnamed, "v1", "v2")
	must(t, s.clients[0].Reaches(unnamed, unsteered))
	must(t, cluster.PushArchive(cluster.ShuntRepository+":next", checkout+"/dist/shunt.oci.tar"))
	old, finishStreams := shuntPods(t), s.openStreams(t)
	s.steeredUnderLoad(t, func() {
		helm(t, "upgrade", chart, "--reuse-values", "--set=image.tag=next,services=all,extraArgs={--dns}")
		kubectl(t, "-n", releaseNamespace, "rollout", "status", "daemonset/shunt", "--timeout", cluster.Patience.String())
		for _, p := range old {
			must(t, cluster.AwaitGone(p.Path()))
		}
		s.pin(t, "v2")
	})
	finishStreams()
	await(t, s.clients[0], unnamed, "v1", "v2")

	awaitNRI(t, cluster.A, 1)
	pods := start(t, s.ns, podSpec{node: cluster.A, name: "after-a", first: s.http}, podSpec{node: cluster.B, name: "after-b", first: s.http})
	info, err := pods[0].Info()
	must(t, err)
	must(t, unless(info.First["v2"] == 1, "with NRI, a new pod's first request: %v", info.First))
	eventually(t, func() error {
		info, err = pods[1].Info()
		return errors.Join(err, unless(info.Window >= 0, "without NRI, a new pod is not steered"))
	})
	t.Log("without NRI, a new pod was steered", info.Window.Round(time.Millisecond), "after its first request")

	// With --dns the daemon answers for this name, and the load above has shown that CoreDNS still answers for the Services.
	istio(t, "ServiceEntry", s.ns, "legacy", fmt.Sprintf(
		"hosts: [legacy.example], ports: [{name: http, number: 80, protocol: HTTP, targetPort: 8080}], resolution: STATIC, endpoints: [{address: %s}]", s.v1.Addresses[0]))
	for _, client := range s.clients {
		await(t, client, "http://legacy.example", "v1")
	}
}

func TestUninstallValue(t *testing.T) {
	s := newShop(t, "uninstall")
	s.pin(t, "v1")
	helm(t, "upgrade", chart, "--reuse-values", "--set=uninstall=true")
	for again := range 2 { // A pod may be started again.
		if again > 0 {
			kubectl(t, "-n", releaseNamespace, "delete", "pods", "-l", "app.kubernetes.io/name=shunt")
		}
		must(t, cluster.AwaitShunt())
		for _, n := range cluster.Nodes {
			if left := leftovers(n); len(left) > 0 {
				t.Errorf("node %s still has %v", n.Name, left)
			}
		}
		must(t, s.allReach(unsteered)())
	}
	helm(t, "uninstall")
}

func TestPlainManifestsAreValid(t *testing.T) {
	t.Parallel()
	begin(t)
	for _, name := range []string{"shunt.yaml", "uninstall.yaml"} {
		kubectl(t, "apply", "--dry-run=server", "--validate=strict", "-f", checkout+"/deploy/kubernetes/"+name)
	}
}
