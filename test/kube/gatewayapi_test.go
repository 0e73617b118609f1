package kube

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"shunt/test/kube/internal/cluster"
)

// statusWriter waits until exactly one node's daemon is elected, and none is in trouble.
func statusWriter(t *testing.T) (writer *cluster.Node) {
	t.Helper()
	eventually(t, func() (err error) {
		elected := slices.DeleteFunc(slices.Clone(cluster.Nodes), func(n *cluster.Node) bool {
			source := status(t, n).Rules.Sources[0]
			err = errors.Join(err, unless(source.Unwritten+source.Limited == "", "node %s: %+v", n.Name, source))
			return !source.Writer
		})
		if len(elected) != 1 {
			return fmt.Errorf("%d daemons write status", len(elected))
		}
		writer = elected[0]
		return err
	})
	return writer
}

// The CRD comes after shunt, and goes with the test.
func TestGatewayAPI(t *testing.T) {
	s := newShop(t, "gateway-api")
	const definition = cluster.GatewayAPICRDs + "/standard/gateway.networking.k8s.io_httproutes.yaml"
	must(t, cluster.InstallCRDs(definition))
	t.Cleanup(func() { kubectl(t, "delete", "-f", definition) })
	for _, version := range []string{"v1", "v2"} {
		apply(t, `{apiVersion: v1, kind: Service, metadata: {name: web-%s, namespace: %s}, spec: {selector: {version: %[1]s}, ports: [{port: 80, targetPort: api}]}}`, version, s.ns)
	}
	route := func(backend string, resolved metav1.ConditionStatus) {
		t.Helper()
		o := apply(t, `{apiVersion: gateway.networking.k8s.io/v1, kind: HTTPRoute, metadata: {name: web, namespace: %s},
 spec: {parentRefs: [{group: "", kind: Service, name: web, port: 80}], rules: [{backendRefs: [{name: %s, port: 80}]}]}}`, s.ns, backend)
		path, err := cluster.PathOf(o)
		must(t, err)
		eventually(t, func() error {
			type httpRoute struct {
				Status struct {
					Parents []struct{ Conditions []metav1.Condition }
				}
			}
			parents := get[httpRoute](t, path).Status.Parents
			if len(parents) != 1 {
				return fmt.Errorf("the parents are %+v", parents)
			}
			refs := meta.FindStatusCondition(parents[0].Conditions, "ResolvedRefs")
			return unless(meta.IsStatusConditionTrue(parents[0].Conditions, "Accepted") && refs != nil && refs.Status == resolved && refs.ObservedGeneration == o.Generation,
				"the conditions of generation %d are %+v", o.Generation, parents[0].Conditions)
		})
	}
	route("missing", metav1.ConditionFalse)
	route("web-v1", metav1.ConditionTrue)
	for _, client := range s.clients {
		await(t, client, s.http, "v1")
	}

	holder := func() string {
		type lease struct {
			Spec struct{ HolderIdentity string }
		}
		return get[lease](t, "/apis/coordination.k8s.io/v1/namespaces/"+releaseNamespace+"/leases/shunt-status").Spec.HolderIdentity
	}
	node, first := statusWriter(t), holder()
	must(t, unless(strings.HasPrefix(first, node.Name+"_"), "node %s writes, and %s holds the Lease", node.Name, first))
	must(t, unless(metrics(t, node)[`shunt_config_source_status_writer{source="kubernetes"}`] == 1, "the metric names no writer"))
	pod := shuntPod(t, node)
	_, err := cluster.Request(http.MethodDelete, pod.Path(), "")
	must(t, errors.Join(err, cluster.AwaitGone(pod.Path())))
	route("web-v2", metav1.ConditionTrue)
	must(t, unless(holder() != first, "%s still holds the Lease", first))
	awaitShunt(t)
	for _, client := range s.clients {
		await(t, client, s.http, "v2")
	}
	statusWriter(t)
}

func TestChartHasAGatewayClassWhereItsCRDIs(t *testing.T) {
	t.Parallel()
	const served = "--api-versions=gateway.networking.k8s.io/"
	for flags, want := range map[string]string{
		"": "", served + "v1/GatewayClass": "v1", served + "v1beta1/GatewayClass": "v1beta1",
		"--set=gateway.createClass=true": "v1", served + "v1/GatewayClass --set=gateway.createClass=false": "",
	} {
		got := ""
		if class := rendered[cluster.Object](t, "GatewayClass", strings.Fields(flags)...); class != nil {
			got = class.GroupVersionKind().Version
		}
		must(t, unless(got == want, "%s: got %q, want %q", flags, got, want))
	}
}
