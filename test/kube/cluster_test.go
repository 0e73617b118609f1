package kube

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

const (
	checkout         = "../.."
	chart            = checkout + "/deploy/chart"
	releaseNamespace = cluster.ShuntNamespace
	gatewayNamespace = "edge"
	gatewayHost      = "shop.example"
	usualValues      = "--set=gateway.labels.istio=edge,gateway.namespaces={" + gatewayNamespace + "},certSecret=operator,metrics.podMonitor.enabled=true"

	steered   = "shunt/steer: enabled"
	unsteered = app.Unsteered
)

// shared is what the tests know of the cluster.
var shared struct {
	sync.Mutex
	// release identifies the last installation that had the usual values.
	release string
	// cert and key are the gateways'.
	cert, key string
}

// begin starts a test that needs shunt. It undoes what earlier tests did to the nodes and to the
// release, so a test need not: both nodes are up with their usual options, and the chart has its usual values.
func begin(t *testing.T) {
	t.Helper()
	beginWithNodes(t)
	shared.Lock()
	defer shared.Unlock()
	if releaseVersion(t) != shared.release || shared.release == "" {
		must(t, cluster.MakeShuntNamespace())
		apply(t, "{apiVersion: v1, kind: Namespace, metadata: {name: %s}}", gatewayNamespace)
		certificate(t, releaseNamespace, "operator")
		defineCRD(t, "monitoring.coreos.com", "v1", "PodMonitor")
		must(t, cluster.InstallShunt(checkout, usualValues))
		shared.release = releaseVersion(t)
	}
	awaitShunt(t)
}

// beginWithNodes is begin for a test that installs shunt itself. A release may be there or not.
func beginWithNodes(t *testing.T) {
	t.Helper()
	reportOnFailure(t)
	shared.Lock()
	defer shared.Unlock()
	if shared.cert == "" {
		var err error
		shared.cert, shared.key, err = cluster.SelfSigned(gatewayHost)
		must(t, err)
	}
	for _, n := range cluster.Nodes {
		options, err := n.Options()
		if must(t, err); options != n.Usual || !n.IsOn() {
			must(t, n.Reboot(n.Usual))
		}
	}
}

var reported sync.Map

// reportOnFailure describes the cluster once, in the first of a failed test's clean-ups that asks for it.
func reportOnFailure(t *testing.T) {
	start, _ := reported.LoadOrStore(t, time.Now())
	t.Cleanup(func() {
		if t.Failed() && reported.CompareAndDelete(t, start) {
			t.Log(cluster.Report(start.(time.Time)))
		}
	})
}

// releaseVersion changes with the Helm release and with the DaemonSet. It is empty if either is missing.
func releaseVersion(t *testing.T) string {
	set, err := cluster.Get[appsv1.DaemonSet](cluster.ShuntPath)
	records := get[metav1.PartialObjectMetadataList](t, "/api/v1/namespaces/"+releaseNamespace+"/secrets?labelSelector=owner=helm,status=deployed").Items
	if cluster.IsNotFound(err) || len(records) == 0 {
		return ""
	}
	must(t, err)
	return fmt.Sprint(set.UID, set.Generation, records[0].UID)
}

// helm runs a verb on the release, such as helm(t, "upgrade", chart, "--reuse-values", "--set=services=all").
func helm(t *testing.T, verb string, args ...string) string {
	t.Helper()
	out, err := cluster.Helm(append([]string{verb, "shunt", "-n", releaseNamespace}, args...)...)
	must(t, err)
	return out
}

func kubectl(t *testing.T, args ...string) string {
	t.Helper()
	out, err := cluster.Kubectl(args...)
	must(t, err)
	return out
}

func get[T any](t *testing.T, path string) T {
	t.Helper()
	value, err := cluster.Get[T](path)
	must(t, err)
	return value
}

// apply applies YAML documents, and returns the last as it was stored.
func apply(t *testing.T, format string, args ...any) cluster.Object {
	t.Helper()
	o, err := cluster.Apply(fmt.Sprintf(format, args...))
	must(t, err)
	return o
}

func remove(t *testing.T, o cluster.Object) {
	t.Helper()
	must(t, cluster.Delete(o))
}

// newNamespace makes one that is deleted when the test ends.
func newNamespace(t *testing.T, name, labels string) {
	t.Helper()
	path := "/api/v1/namespaces/" + name
	must(t, cluster.AwaitGone(path))
	o := labelNamespace(t, name, labels)
	t.Cleanup(func() {
		_, err := cluster.Request(http.MethodDelete, path+"/pods?gracePeriodSeconds=1", "")
		must(t, err)
		remove(t, o)
	})
	reportOnFailure(t) // While the pods are still there.
	eventually(t, func() error {
		_, err := cluster.Get[cluster.Object](path + "/serviceaccounts/default")
		return err
	})
}

func labelNamespace(t *testing.T, name, labels string) cluster.Object {
	t.Helper()
	return apply(t, "{apiVersion: v1, kind: Namespace, metadata: {name: %s, labels: {%s}}}", name, labels)
}

func certificate(t *testing.T, namespace, name string) {
	t.Helper()
	encode := base64.StdEncoding.EncodeToString
	apply(t, "{apiVersion: v1, kind: Secret, type: kubernetes.io/tls, metadata: {name: %s, namespace: %s}, data: {tls.crt: %s, tls.key: %s}}",
		name, namespace, encode([]byte(shared.cert)), encode([]byte(shared.key)))
}

// defineCRD installs one with no schema, and waits until it is served.
func defineCRD(t *testing.T, group, version, kind string) cluster.Object {
	t.Helper()
	crd := apply(t, `{apiVersion: apiextensions.k8s.io/v1, kind: CustomResourceDefinition, metadata: {name: %[1]ss.%[2]s},
 spec: {group: %[2]s, scope: Namespaced, names: {kind: %[3]s, plural: %[1]ss}, versions: [{name: %[4]s, served: true, storage: true,
  schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}}]}}`, strings.ToLower(kind), group, kind, version)
	_, err := cluster.PathOf(cluster.Object{TypeMeta: metav1.TypeMeta{APIVersion: group + "/" + version, Kind: kind}})
	must(t, err)
	return crd
}

const crds = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/"

// needIstioCRDs installs them if they are missing.
func needIstioCRDs(t *testing.T) {
	t.Helper()
	shared.Lock()
	defer shared.Unlock()
	if _, err := cluster.Get[cluster.Object](crds + "virtualservices.networking.istio.io"); cluster.IsNotFound(err) {
		must(t, cluster.InstallCRDs(cluster.IstioCRDs))
	}
}

// istio applies one of Istio's networking resources.
func istio(t *testing.T, kind, namespace, name, spec string) cluster.Object {
	t.Helper()
	needIstioCRDs(t)
	return apply(t, "{apiVersion: networking.istio.io/v1, kind: %s, metadata: {name: %s, namespace: %s}, spec: {%s}}", kind, name, namespace, spec)
}
